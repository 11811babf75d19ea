"""Simulated slices with tables, and a plain solver of their joint objective in NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize


class Study(NamedTuple):
    slices: list
    truth: tuple
    deviation: float
    rng: np.random.Generator

    def factor(self, mode):
        return self.truth[1][mode]

    def table(self, mode, *shape, noise=0.1, components=slice(None), extra_rank=0):
        """A matrix or a CP array on this mode, with positive factors and relative noise."""
        scores = self.factor(mode)[:, components]
        own = self.rng.standard_normal((len(scores), extra_rank)) * scores.std()
        scores = np.hstack([scores, own])
        factors = [self.rng.uniform(size=(n, scores.shape[1])) ** 2 for n in shape]
        clean = np.einsum("ir,jr->ij" if len(shape) == 1 else "ir,jr,kr->ijk", scores, *factors)
        return clean + noise * np.sqrt(np.mean(clean**2)) * self.rng.standard_normal(clean.shape)


def study(seed=0, n_slices=12, rows=(8, 13), columns=10, rank=2, noise=0.3, one_ratio=False):
    """Ragged slices with positive amounts, whose profiles and loadings have either sign."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(*rows, n_slices)
    projections = [np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in lengths]
    amounts = rng.uniform(0.2, 2, (n_slices, 1 if one_ratio else rank)) * np.ones(rank)
    blueprint, loadings = np.eye(rank) + 0.1, rng.standard_normal((columns, rank))
    clean = [p @ blueprint * a @ loadings.T for p, a in zip(projections, amounts, strict=True)]
    deviation = noise * np.sqrt(np.mean(np.concatenate(clean) ** 2))
    slices = [x + deviation * rng.standard_normal(x.shape) for x in clean]
    return Study(
        slices, (np.ones(rank), [amounts, blueprint, loadings], projections), deviation, rng
    )


def column_error(found, true):
    """The root mean square distance between matched unit columns."""
    units = [np.asarray(f) / np.linalg.norm(f, axis=0) for f in (found, true)]
    congruences = np.abs(units[0].T @ units[1])
    matched = congruences[scipy.optimize.linear_sum_assignment(congruences, maximize=True)]
    return np.sqrt(np.mean(np.maximum(2 - 2 * matched, 0)))


class PlainTable:
    """A table's term of the objective, and its own unknowns."""

    def __init__(
        self, values, mode, weight, shared, *, owners=None, extra=None, offset=False, positive=False
    ):
        self.values, self.mode, self.shared = values.reshape(len(values), -1), mode, list(shared)
        self.owners = np.arange(len(values)) if owners is None else np.array(owners)
        self.roots = np.sqrt(np.ravel(weight) * ~np.isnan(self.values))
        self.values, self.offset, self.positive = np.nan_to_num(self.values), offset, positive
        self.extra = np.zeros((self.owners.max() + 1, 0)) if extra is None else extra.copy()
        rank, rng = len(self.shared) + self.extra.shape[1], np.random.default_rng(0)
        self.factors = [rng.uniform(size=(n, rank)) for n in values.shape[1:]]
        self.offsets = np.zeros(self.values.shape[1])

    @property
    def loadings(self):
        first, *others = self.factors
        return scipy.linalg.khatri_rao(first, *others) if others else first

    def scores(self, factor):
        return np.hstack([factor[self.owners][:, self.shared], self.extra[self.owners]])

    def loss(self, factor):
        model = self.scores(factor) @ self.loadings.T + self.offsets
        return np.sum((self.roots * (self.values - model)) ** 2)

    def update(self, factor):
        """Each row of each own factor by least squares, with the offsets of its columns."""
        scores, shape = self.scores(factor), [len(f) for f in self.factors]
        index = np.indices(shape).reshape(len(shape), -1)
        for axis, own in enumerate(self.factors):
            others = (
                self.factors[1 - axis][index[1 - axis]] if len(shape) == 2 else np.ones((*shape, 1))
            )
            for j in range(len(own)):
                columns = np.flatnonzero(index[axis] == j)
                roots = self.roots[:, columns].reshape(-1, 1)
                design = (scores[:, None] * others[columns]).reshape(len(roots), -1)
                levels = np.tile(np.eye(len(columns)), (len(scores), 1))[
                    :, : len(columns) * self.offset
                ]
                target = roots[:, 0] * self.values[:, columns].ravel()
                found = _solved(roots * np.hstack([design, levels]), target, self.positive)
                own[j] = found[: own.shape[1]]
                self.offsets[columns] = found[own.shape[1] :] if self.offset else 0
        n_shared = len(self.shared)
        for i in np.unique(self.owners) if self.extra.size else ():
            design, target = self.rows_of(
                i, slice(n_shared, None), slice(n_shared), factor[i, self.shared]
            )
            self.extra[i] = _solved(design, target, False)

    def rows_of(self, i, free, held, held_scores):
        """The least squares problem for some of the scores of the factor's row i."""
        roots, loadings = self.roots[self.owners == i], self.loadings
        rest = self.values[self.owners == i] - self.offsets - loadings[:, held] @ held_scores
        design = roots[..., None] * loadings[:, free]
        return design.reshape(-1, design.shape[-1]), (roots * rest).ravel()


def _solved(design, target, is_non_negative):
    if is_non_negative:
        return scipy.optimize.nnls(design, target)[0]
    return np.linalg.lstsq(design, target, rcond=None)[0]


def plain_solver(slices, start, tables, tol=1e-10):
    """Alternating least squares with non-negative amounts. Returns the objective, A and C."""
    factors = [np.array(factor) for factor in start[1]]
    (amounts, blueprint, loadings), rank, last = factors, len(start[0]), np.inf
    for _ in range(5000):
        for table in tables:
            table.update(factors[table.mode])
        bases = [
            scipy.linalg.polar(x @ loadings * a @ blueprint.T)[0]
            for x, a in zip(slices, amounts, strict=True)
        ]
        core = np.array([p.T @ x for p, x in zip(bases, slices, strict=True)])
        for mode in (1, 0, 2):
            design = scipy.linalg.khatri_rao(*factors[:mode], *factors[mode + 1 :])
            for i, target in enumerate(np.moveaxis(core, mode, 0)):
                designs, targets = [design], [target.ravel()]
                for table in (t for t in tables if t.mode == mode and i in t.owners):
                    n = len(table.shared)
                    part, rest = table.rows_of(i, slice(n), slice(n, None), table.extra[i])
                    designs.append(part @ np.eye(rank)[table.shared])
                    targets.append(rest)
                factors[mode][i] = _solved(np.vstack(designs), np.concatenate(targets), mode == 0)
        models = (p @ blueprint * a @ loadings.T for p, a in zip(bases, amounts, strict=True))
        objective = sum(np.sum((x - model) ** 2) for x, model in zip(slices, models, strict=True))
        objective += sum(table.loss(factors[table.mode]) for table in tables)
        if last - objective < tol * objective:
            return objective, amounts, loadings
        last = objective
    raise AssertionError("The plain solver has not converged.")
