"""Large data sets, each as one stacked matrix and the lengths of its slices."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class Stacked(NamedTuple):
    matrix: Any
    lengths: np.ndarray
    is_centred: bool = False
    constraints: Any = None

    @property
    def labels(self):
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def means(self):
        return np.ravel(self.matrix.mean(axis=0)) if self.is_centred else None

    @property
    def megabytes(self):
        matrix = self.matrix
        parts = [matrix.data, matrix.indices] if scipy.sparse.issparse(matrix) else [matrix]
        return sum(part.nbytes for part in parts) / 1e6


def cells(n_slices=30, length=1000, n_genes=2000, seed=0):
    """Log counts of cells of twelve types, whose shares and 40 programmes vary between samples."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(length // 2, 3 * length // 2, n_slices)
    slices = list(_samples_of_cells(rng, lengths, n_genes))
    return Stacked(scipy.sparse.vstack(slices, "csr"), lengths, is_centred=True)


def write_cells(path, n_cells, n_donors=100, n_genes=2000, seed=0):
    """Write such cells in float32 as an AnnData file, and return the megabytes of their matrix.

    The donors' cells are mixed in the file, which is the harder case for a reader.
    """
    import anndata
    import pandas as pd

    rng = np.random.default_rng(seed)
    shares = rng.uniform(0.5, 1.5, n_donors)
    lengths = rng.multinomial(n_cells, shares / shares.sum())
    slices = [matrix.astype(np.float32) for matrix in _samples_of_cells(rng, lengths, n_genes)]
    order = rng.permutation(n_cells)
    data = Stacked(scipy.sparse.vstack(slices, "csr")[order], lengths)
    donors = pd.Categorical.from_codes(data.labels[order], [f"d{i}" for i in range(n_donors)])
    cells = pd.DataFrame({"donor": donors}, [f"cell {j}" for j in range(n_cells)])
    anndata.AnnData(data.matrix, cells).write_h5ad(path)
    return data.megabytes


def _samples_of_cells(rng, lengths, n_genes):
    base = rng.normal(-3.0, 1.1, n_genes)
    types = rng.normal(0, 1.2, (12, n_genes)) * (rng.random((12, n_genes)) < 0.15)
    programmes = rng.normal(0, 1, (40, n_genes)) * (rng.random((40, n_genes)) < 0.05)
    for count in lengths:
        kinds = rng.choice(12, count, p=rng.dirichlet(np.full(12, 2.0)))
        strengths = np.geomspace(0.7, 0.15, 40) * rng.lognormal(0, 0.4, 40)
        logs = base + types[kinds] + rng.standard_normal((count, 40)) * strengths @ programmes
        counts = rng.poisson(np.exp(np.minimum(logs + rng.normal(0, 0.3, (count, 1)), 5)))
        yield scipy.sparse.csr_array(np.log1p(counts))


def counts(n_columns, n_non_zeros=200_000, n_slices=20, length=290, rank=5, seed=0):
    """Poisson counts from a PARAFAC2 model, with exactly so many non-zeros for any columns."""
    rng = np.random.default_rng(seed)
    blueprint, amounts = rng.gamma(0.4, 1, (length, rank)), rng.uniform(0.3, 1.5, (n_slices, rank))
    scores = np.concatenate([rng.permutation(blueprint) * row for row in amounts])
    loadings = rng.gamma(0.3, 1, (n_columns, rank)) * rng.lognormal(0, 0.7, (n_columns, 1))
    # Events are drawn one by one, until they have hit enough different entries.
    shares = scores.sum(axis=0) * loadings.sum(axis=0)
    components = rng.choice(rank, 3 * n_non_zeros, p=shares / shares.sum())
    events = np.zeros((2, len(components)), np.int32)
    for r in range(rank):
        for places, column in zip(events, (scores[:, r], loadings[:, r]), strict=True):
            is_own = components == r
            places[is_own] = rng.choice(len(column), is_own.sum(), p=column / column.sum())
    firsts = np.unique(events[0].astype(int) * n_columns + events[1], return_index=True)[1]
    count = np.sort(firsts)[n_non_zeros]
    shape = len(scores), n_columns
    matrix = scipy.sparse.csr_array((np.ones(count), tuple(events[:, :count])), shape)
    return Stacked(matrix, np.full(n_slices, length), constraints="non_negative")


def records(n_slices=20_000, n_codes=1000, seed=0):
    """Counts of codes at each visit, as in health records: short slices, a few codes in a row."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(2, 101, n_slices)
    conditions = rng.dirichlet(np.full(n_codes, 0.02), 12)
    rates = np.repeat(rng.gamma(0.5, 1, (n_slices, 12)), lengths, axis=0)
    events = rng.poisson(rates * rng.gamma(0.7, 0.7, rates.shape))
    rows = [np.repeat(np.arange(len(events)), column) for column in events.T]
    codes = [rng.choice(n_codes, len(at), p=p) for at, p in zip(rows, conditions, strict=True)]
    places = np.concatenate(rows).astype(np.int32), np.concatenate(codes).astype(np.int32)
    matrix = scipy.sparse.csr_array((np.ones(len(places[0])), places), (len(events), n_codes))
    return Stacked(matrix, lengths, constraints={0: "non_negative", 2: "non_negative"})


def eeg(folder):
    trials = np.load(folder / "real/eeg_alcohol.npz")["X"].astype(float)
    trials -= trials.mean(axis=1, keepdims=True)
    return Stacked(trials.reshape(-1, trials.shape[2]), np.full(len(trials), trials.shape[1]))
