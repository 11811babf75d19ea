"""The best matrix of the model's rank for the stacked slices, which no PARAFAC2 model can beat."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.factorisations import eigh, qr
from .._arrays.layout import Stack
from .._arrays.linalg import SOLVABLE, at_least, eps, squared_norms, tiny, total, transposed
from .._backend import Tensor, compiled, gram, place, read
from .._slices import Product, Slices
from .._solver.problem import Problem

_SPARE_DIRECTIONS = 4
"""With them, the last direction converges even if the next one is about as strong."""
_MOST_PASSES = 20
_SETTLED = 1e-4
"""The relative fall of the error at which the passes end."""


class LowRank(NamedTuple):
    directions: Tensor
    """Orthonormal columns, strongest first. There are fewer than the rank if the data has."""
    squared_error: float
    """With gaps it is a local minimum, and so only an estimate of the bound."""
    noise: float
    """The variance of an entry, if all that is left is noise."""
    n_observed: float


def best_low_rank(problem: Problem) -> LowRank:
    data, rank = problem.data, min(problem.rank, problem.data.n_columns)
    size = min(rank + _SPARE_DIRECTIONS, data.n_columns)
    start = np.random.RandomState(0).standard_normal((data.n_columns, size))
    directions = place(np.linalg.qr(start)[0].T[None], problem.like)
    leading = place(np.eye(rank, size)[None], problem.like)

    before, (n_observed, squared_norm) = math.inf, read(_totals(data))
    for _ in range(_MOST_PASSES):
        directions, missed = _power_step(data, directions, leading)
        (error,) = read([missed])
        if size == data.n_columns or not before - error > _SETTLED * error:
            break
        before = error
    loadings, error_tensor = _leading(data, directions, leading)
    n_free = n_observed - rank * (sum(data.layout.lengths) + data.n_columns - rank)

    before, (error,) = math.inf, read([error_tensor])
    if data.has_gaps:
        # So far, the gaps were zeros.
        for _ in range(_MOST_PASSES):
            variance = place(error / n_observed, problem.like)
            loadings, error_tensor = _regression_step(data, loadings, variance)
            before, (error,) = error, read([error_tensor])
            if not before - error > 10 * _SETTLED * error:
                break
    noise = max(error, squared_norm * eps(problem.like) ** 2) / max(n_free, 1)
    return LowRank(_orthonormal(loadings), error, noise, n_observed)


@compiled
def _totals(data: Slices) -> tuple[Tensor, Tensor]:
    return data.n_observed(), data.squared_norm


@compiled
def _orthonormal(loadings: Tensor) -> Tensor:
    return qr(loadings)[0]


def _principal_axes(scores: Stack) -> tuple[Tensor, Tensor]:
    """The energies ``(1, size, 1)`` along them, largest first, and the axes as columns."""
    values, vectors = eigh(-total(scores.per_matrix(gram))[None])
    return -values[..., None], transposed(vectors)


@compiled
def _power_step(data: Slices, directions: Tensor, leading: Tensor) -> tuple[Tensor, Tensor]:
    """Better directions, and the energy that the best of the old ones missed."""
    scores = data.times(directions)
    energies, axes = _principal_axes(scores)
    # Turned first, so that no weak direction drowns in the rounding of a strong one.
    image = data.transposed_times(scores.mixed(axes)) / data.squared_norm
    return qr(image)[0], data.squared_norm - tl.sum(tl.matmul(leading, energies))


@compiled
def _leading(data: Slices, directions: Tensor, leading: Tensor) -> tuple[Tensor, Tensor]:
    """Loadings for scores of unit variance, and their squared error."""
    scores = data.times(directions)
    axes = tl.matmul(leading, _principal_axes(scores)[1])
    model = Product(scores.mixed(axes), tl.matmul(axes, directions))
    return model.loadings * _deviations(data, model.scores), tl.sum(data.squared_errors(model))


def _deviations(data: Slices, scores: Stack) -> Tensor:
    energies = total(scores.per_matrix(squared_norms))[None]
    return tl.sqrt(
        at_least(energies, eps(energies) ** 2 * data.squared_norm) / sum(data.layout.lengths)
    )


@compiled
def _regression_step(data: Slices, loadings: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Alternating least squares over the observed entries.

    The noise's variance as a ridge keeps a row with few entries from running off.
    """
    least = SOLVABLE * eps(variance) * squared_norms(loadings)[0]
    scores = data.best_scores(loadings, least + variance + tiny(variance))
    scores = scores.scaled(1 / _deviations(data, scores))
    loadings = data.best_loadings(
        scores, 0 * least + SOLVABLE * eps(variance) * sum(data.layout.lengths)
    )
    return loadings, tl.sum(data.squared_errors(Product(scores, loadings)))
