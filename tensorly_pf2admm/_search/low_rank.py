"""The best matrix of the model's rank for the stacked slices, which no PARAFAC2 model can beat."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.factorisations import eigh, qr
from .._arrays.layout import Stack
from .._arrays.linalg import SOLVABLE, at_least, eps, squared_norms, tiny, total, transposed
from .._backend import Tensor, compiled, gram, loop, place, read
from .._slices import Product, Slices
from .._solver.problem import Problem

_SPARE_DIRECTIONS = 4
"""With them, the last direction converges even if the next one is about as strong."""
_MOST_PASSES = 20
"""Only directions that are about equally strong need more, and then it hardly matters."""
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
    squared_norm: float
    weakest: float
    """The energy along the last direction."""


def best_low_rank(problem: Problem) -> LowRank:
    data, rank = problem.data, min(problem.rank, problem.data.n_columns)
    size = min(rank + _SPARE_DIRECTIONS, data.n_columns)
    start = np.linalg.qr(np.random.RandomState(0).standard_normal((data.n_columns, size)))[0]
    parts = [place(part[None], problem.like) for part in (start.T, np.eye(rank, size))]
    directions, *numbers = _fit(data, *parts)
    error, n_observed, squared_norm, weakest = read(numbers)
    n_free = n_observed - rank * (data.n_rows + data.n_columns - rank)
    noise = max(error, squared_norm * eps(problem.like) ** 2) / max(n_free, 1)
    return LowRank(directions, error, noise, n_observed, squared_norm, weakest)


@compiled
def _fit(data: Slices, directions: Tensor, leading: Tensor) -> tuple[Tensor, ...]:
    """Subspace iteration from `directions`, of which the rows of `leading` pick the first."""
    n_observed = data.n_observed()

    def power_step(directions: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        scores = data.times(directions)
        energies, axes = _principal_axes(scores)
        # Turned first, so that no weak direction drowns in the rounding of a strong one.
        image = data.transposed_times(scores.mixed(axes)) / data.squared_norm
        return qr(image)[0], data.squared_norm - tl.sum(tl.matmul(leading, energies))

    def regression_step(loadings: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        # The noise's variance as a ridge keeps a row with few entries from running off.
        least = SOLVABLE * eps(error) * squared_norms(loadings)[0] + tiny(error)
        scores = data.best_scores(loadings, least + error / n_observed)
        scores = scores.scaled(1 / _deviations(data, scores))
        loadings = data.best_loadings(scores, SOLVABLE * eps(error) * data.n_rows)
        return loadings, tl.sum(data.squared_errors(Product(scores, loadings)))

    if directions.shape[1] < data.n_columns:
        directions = _until_settled(power_step, directions, data.squared_norm * math.inf)[0]
    scores = data.times(directions)
    axes = tl.matmul(leading, _principal_axes(scores)[1])
    model = Product(scores.mixed(axes), tl.matmul(axes, directions))
    # For scores of unit variance.
    loadings = model.loadings * _deviations(data, model.scores)
    error = tl.sum(data.squared_errors(model))
    if data.has_gaps:
        # So far, the gaps were zeros.
        loadings, error = _until_settled(regression_step, loadings, error)
    directions, coordinates = qr(loadings)
    weakest = coordinates[0, -1, -1] ** 2 * data.n_rows
    return directions, error, n_observed, data.squared_norm, weakest


def _until_settled(
    step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], value: Tensor, error: Tensor
) -> tuple[Tensor, Tensor]:
    def goes_on(carry: tuple[Any, ...]) -> Tensor:
        _, error, before, count = carry
        return (count == 0) | ((before - error > _SETTLED * tl.abs(error)) & (count < _MOST_PASSES))

    def once(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        value, error, _, count = carry
        return *step(value, error), error, count + 1

    return loop(goes_on, once, (value, error, error, tl.zeros_like(error)))[:2]


def _principal_axes(scores: Stack) -> tuple[Tensor, Tensor]:
    """The energies ``(1, size, 1)`` along them, largest first, and the axes as columns."""
    values, vectors = eigh(-total(scores.per_matrix(gram))[None])
    return -values[..., None], transposed(vectors)


def _deviations(data: Slices, scores: Stack) -> Tensor:
    energies = total(scores.per_matrix(squared_norms))[None]
    least = eps(energies) ** 2 * tl.max(energies) + tiny(energies)
    return tl.sqrt(at_least(energies, least) / data.n_rows)
