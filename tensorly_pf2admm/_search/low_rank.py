"""The best matrix of the model's rank for the stacked slices, which no PARAFAC2 model can beat."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.factorisations import eigh, qr
from .._arrays.layout import Stack
from .._arrays.linalg import at_least, eps, squared_norms, tiny, total, transposed
from .._backend import Tensor, compiled, gram, loop, place, read
from .._slices import Product, ProjectedSlices, Slices, WeightedSlices, is_worth_projecting
from .._solver.problem import Problem
from .._solver.state import Factor, State
from .threshold import Gauge, quantile

_SPARE_DIRECTIONS = 4
"""With them, the last direction converges even if the next one is about as strong."""
_MOST_PASSES = 20
"""Only directions that are about equally strong need more, and then it hardly matters."""
_SETTLED = 1e-4
"""The relative fall of the error at which the passes end."""
_BULK = 0.95
"""A robust fit starts from the data clipped at this quantile, so that spikes cannot lead it."""


class LowRank(NamedTuple):
    directions: Tensor
    """Orthonormal columns, strongest first. There are fewer than the rank if the data has."""
    squared_error: float
    """With gaps or weights it is a local minimum, and so only an estimate of the bound.

    Under another loss it only tells the noise.
    """
    noise: float
    """The variance of an entry, if all that is left is noise."""
    n_observed: int
    squared_norm: float
    weakest: float
    """The energy along the last direction."""
    unit_weight: float
    data: Slices
    """For regressions: with the weights that its loss has at this fit, or its stand-in."""

    @property
    def stands_in(self) -> bool:
        return isinstance(self.data, ProjectedSlices)

    @property
    def model(self) -> Product:
        """Only under a loss that is not squared."""
        assert isinstance(self.data, WeightedSlices)
        assert self.data.anchor is not None
        return self.data.anchor


def best_low_rank(problem: Problem) -> LowRank:
    data, rank = problem.data, min(problem.rank, problem.data.n_columns)
    size = min(rank + _SPARE_DIRECTIONS, data.n_columns)
    start = np.linalg.qr(np.random.RandomState(0).standard_normal((data.n_columns, size)))[0]
    axes, leading = (place(part[None], problem.like) for part in (start.T, np.eye(rank, size)))
    is_robust = isinstance(data, WeightedSlices) and data.loss._deviations
    gauge = Gauge.of(problem) if is_robust else None
    directions, fit, span, *numbers = _fit(data, axes, leading, gauge)
    error, squared_norm, weakest, weight = read(numbers)
    n_observed = data.count_observed()
    n_free = n_observed - rank * (data.n_rows + data.n_columns - rank)
    noise = max(error, squared_norm * eps(problem.like) ** 2) / max(n_free, 1)
    if fit is not None:
        data = _around(data, fit)
    elif is_worth_projecting(data, size):
        data = _projected(data, *span)
    return LowRank(directions, error, noise, n_observed, squared_norm, weakest, weight, data)


@compiled
def _fit(data: Any, directions: Tensor, leading: Tensor, gauge: Gauge | None) -> tuple[Any, ...]:
    """Subspace iteration from `directions`, of which the rows of `leading` pick the first."""
    start = data
    if gauge is not None:
        start = dataclasses.replace(
            data, number=tl.maximum(data.number, quantile(data.residual_sizes(None), _BULK))
        )
    scales = start.column_scales()

    def with_scores(directions: Tensor) -> tuple[tuple[Tensor, Stack, Tensor], Tensor]:
        scores = start.times(directions * scales)
        energies, axes = _principal_axes(scores)
        return (directions, scores, axes), data.squared_norm - tl.sum(tl.matmul(leading, energies))

    def power_step(found: tuple[Tensor, Stack, Tensor], _: Tensor) -> tuple[Any, Tensor]:
        _, scores, axes = found
        # Turned first, so that no weak direction drowns in the rounding of a strong one.
        image = start.transposed_times(scores.mixed(axes)) * (scales / data.squared_norm)
        return with_scores(qr(image)[0])

    found, error = with_scores(directions)
    if directions.shape[1] < data.n_columns:
        found = _until_settled(power_step, found, error)[0]
    directions, scores, axes = found
    span, axes = (directions, scores), tl.matmul(leading, axes)
    scores, fit = scores.mixed(axes), None
    if data.has_weights:
        fit, error = _regressed(data, start, scores, gauge)
        loadings, fit = fit.model.loadings, None if data.is_squared else fit
    else:
        loadings = tl.matmul(axes, directions)
        error = tl.sum(data.squared_errors(Product(scores, loadings)))
        # For scores of unit variance.
        loadings = loadings * _deviations(data, scores)
    directions, coordinates = qr(loadings)
    weight = 0 * error + data.unit_weight
    weakest = coordinates[0, -1, -1] ** 2 * data.n_rows * weight
    return directions, fit, span, error, data.squared_norm, weakest, weight


@compiled
def _projected(data: Slices, directions: Tensor, scores: Stack) -> Slices:
    return ProjectedSlices.of(data, directions, scores)


def with_all_rows(problem: Problem, state: State) -> State:
    """The state, with the data's own rows in its model if it is of a compressed stand-in."""
    if not isinstance(problem.data, ProjectedSlices) or problem.data.row_bases is None:
        return state
    evolving = _expanded(state.model.factors[1], problem.data.row_bases)
    return state._replace(model=state.model.with_factor(1, evolving))


@compiled
def _expanded(factor: Factor, bases: Stack) -> Factor:
    return factor._replace(value=factor.value.map(tl.matmul, bases))


class _Fit(NamedTuple):
    model: Product
    number: Tensor
    """The loss's."""


def _around(data: Any, fit: _Fit) -> Any:
    return dataclasses.replace(data, anchor=fit.model, number=fit.number)


def _regressed(
    data: WeightedSlices, start: WeightedSlices, scores: Stack, gauge: Gauge | None
) -> tuple[_Fit, Tensor]:
    """Alternating regressions, with the loss's weights renewed for each."""
    n_observed = data.n_observed()

    def with_loadings(near: WeightedSlices, scores: Stack) -> tuple[_Fit, Tensor]:
        scores = scores.scaled(1 / _deviations(data, scores))
        model = Product(scores, near.best_loadings(scores, 0 * n_observed[None, None]))
        if gauge is None:
            return _Fit(model, data.number), tl.sum(data.misfits(model)[1])
        deviation = gauge.deviation(data, model)
        threshold = tl.maximum(data.number, data.loss._deviations * deviation)
        return _Fit(model, threshold), n_observed * deviation * deviation

    def step(fit: _Fit, error: Tensor) -> tuple[_Fit, Tensor]:
        # The noise's variance as a ridge keeps a row with few entries from running off.
        loadings, ridge = fit.model.loadings, (error / n_observed)[None, None]
        scores = _around(data, fit).best_scores(loadings, ridge)
        return with_loadings(_around(data, fit._replace(model=Product(scores, loadings))), scores)

    return _until_settled(step, *with_loadings(start, scores))


def _until_settled(
    step: Callable[[Any, Tensor], tuple[Any, Tensor]], value: Any, error: Tensor
) -> tuple[Any, Tensor]:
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
