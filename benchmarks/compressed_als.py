"""The plain fit that large data is held against: unconstrained compressed ALS, one start."""

import numpy as np
import scipy.sparse


def fit(stacked, lengths, rank, means=None, seed=0, n_iter_max=2000):
    """The squared error that it reaches on the slices, which are the rows of `stacked` in turn."""
    rng, (n_rows, n_columns) = np.random.default_rng(seed), stacked.shape
    means = np.zeros(n_columns) if means is None else means
    values = stacked.data if scipy.sparse.issparse(stacked) else stacked.ravel()
    sums = np.ravel(stacked.sum(axis=0))
    energy = values @ values - 2 * sums @ means + n_rows * means @ means
    lengths = np.asarray(lengths)
    # Slices of one length share a batch, and `rows` says where their rows are.
    groups = [np.flatnonzero(lengths == n) for n in np.unique(lengths)]
    firsts = np.cumsum(lengths) - lengths
    rows = [firsts[group, None] + np.arange(lengths[group[0]]) for group in groups]

    def times(loadings):
        return stacked @ loadings - means @ loadings

    def transposed_times(scores):
        return stacked.T @ scores - np.outer(means, scores.sum(axis=0))

    width = min(2 * rank + 10, n_columns)
    basis = rng.standard_normal((n_columns, width))
    for _ in range(3):
        basis = np.linalg.qr(transposed_times(times(basis)))[0]
    scores, cores = times(basis), np.zeros((len(lengths), width, width))
    for group, index in zip(groups, rows, strict=True):
        cores[group, : index.shape[1]] = np.linalg.qr(scores[index], mode="r")

    leading = np.linalg.svd(cores.reshape(-1, width), full_matrices=False)[2][:rank].T
    now = before = np.ones((len(lengths), rank)), np.eye(rank), leading
    explained, age, core_energy = -np.inf, 0, np.sum(cores**2)
    for _ in range(n_iter_max):
        a, b, c = (x + age / (age + 3) * (x - y) for x, y in zip(now, before, strict=True))
        along_c = cores @ c
        projections = _polar(along_c * a[:, None] @ b.T)
        a, b = _amounts_and_blueprint(projections.mT @ along_c, a, b, c)
        c, new = _loadings(np.sum(cores.mT @ (projections @ b * a[:, None]), axis=0), a, b)
        if new < explained and age:
            age = 0
            continue
        before, now, age, gain, explained = now, (a, b, c), age + 1, new - explained, new
        if gain < 1e-7 * core_energy:
            break

    a, b, c = now[0], now[1], basis @ now[2]
    for _ in range(6):
        along_c, turned = times(c), np.empty((len(lengths), rank, rank))
        projections = []
        for group, index in zip(groups, rows, strict=True):
            projections.append(_polar(along_c[index] * a[group, None] @ b.T))
            turned[group] = projections[-1].mT @ along_c[index]
        a, b = _amounts_and_blueprint(turned, a, b, c)
        scores = along_c
        for group, index, projection in zip(groups, rows, projections, strict=True):
            scores[index] = projection @ b * a[group, None]
        sides = transposed_times(scores)
        c = _loadings(sides, a, b)[0]
    return energy - 2 * np.sum(sides * c) + np.sum((scores.T @ scores) * (c.T @ c))


def _polar(matrices):
    values, vectors = np.linalg.eigh(matrices.mT @ matrices)
    roots = np.sqrt(np.maximum(values, 1e-15 * values[:, -1:] + 1e-300))
    return matrices @ (vectors / roots[:, None] @ vectors.mT)


def _amounts_and_blueprint(turned, a, b, c):
    gram = c.T @ c
    b = np.linalg.solve(a.T @ a * gram, np.sum(turned * a[:, None], axis=0).T).T
    return np.linalg.solve(b.T @ b * gram, np.sum(turned * b, axis=1).T).T, b


def _loadings(sides, a, b):
    c = np.linalg.solve((a.T @ a) * (b.T @ b), sides.T).T
    return c, np.sum(c * sides)
