"""The best matrix of the model's rank for the stacked slices, which no PARAFAC2 model can beat.

Its error bounds the fit's from below and tells the noise's level, and its directions make the
first start. For plain least squares it is the truncated SVD, found by subspace iteration. With
weights, gaps or another loss, alternating regressions go on from such an SVD.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.factorisations import eigh, qr
from .._arrays.layout import Stack
from .._arrays.linalg import eps, squared_norms, tiny, total, transposed
from .._backend import Tensor, at_least, branch, compiled, gram, loop, place, read
from .storage import Product, Projected
from .term import DataTerm
from .threshold import Gauge, quantile
from .weighted import Weighted

_SPARE_DIRECTIONS = 4
"""With these extra directions, the last one converges even if the next is about as strong."""
_MOST_PASSES = 20
"""Only directions that are about equally strong need more passes, and then it hardly matters."""
_SETTLED = 1e-4
"""The passes end when the error would fall by less than this share."""
LARGE = 2_000_000
"""With fewer entries, the two products with the data take no longer than the rest of a step."""
_LEAST_SAVING = 4
"""Compressed data must be this many times cheaper to multiply by."""
_STIFF = 1e-3
"""A problem is stiff if its lower bound leaves under this share of the data's energy."""
_BULK = 0.95
"""A robust fit starts from the data clipped at this quantile, so that spikes cannot lead it."""


class LowRank(NamedTuple):
    directions: Tensor
    """Orthonormal columns, strongest first. There are fewer than the rank if the data has."""
    squared_error: float
    """The fit's loss. With missing entries or weights it is only a local minimum."""
    is_bound: bool
    """Whether the loss is the squared error. If not, `squared_error` only tells the noise."""
    noise: float
    """The variance of an entry, if all that is left is noise."""
    n_observed: int
    squared_norm: float
    weakest: float
    """The energy along the last direction."""
    unit_weight: float
    data: DataTerm
    """The data term for regressions, with the weights that its loss has at this fit."""
    model: Product | None
    """The fit itself, which is kept if the loss is not the squared error."""
    compressed: DataTerm | None
    """The data within its leading directions, if that is allowed and far cheaper."""

    @property
    def is_stiff(self) -> bool:
        """Whether the fit can be so close that parts far weaker than the rest still count."""
        return self.squared_error < _STIFF * self.squared_norm


def best_low_rank(data: DataTerm, wanted_rank: int, like: Tensor, may_compress: bool) -> LowRank:
    """Fit the stacked slices by a matrix of this rank, or of as many as they have columns.

    With `may_compress`, large data is also projected on its leading directions, for the search.
    """
    rank = min(wanted_rank, data.n_columns)
    # PARAFAC2's best C leans out of the leading directions, so a compression keeps many more.
    width, rows, cost = 2 * rank + 10, sum(data.layout.lengths), data.storage.cost
    is_large = cost >= max(LARGE, _LEAST_SAVING * width * (rows + data.n_columns))
    compresses = may_compress and is_large and not isinstance(data, Weighted)
    size = min(width if compresses else rank + _SPARE_DIRECTIONS, data.n_columns)
    start = np.linalg.qr(np.random.RandomState(0).standard_normal((data.n_columns, size)))[0]
    axes, leading = (place(part[None, None], like) for part in (start.T, np.eye(rank, size)))
    fit = compressed = None
    if isinstance(data, Weighted):
        gauge = data.gauge(wanted_rank) if data.loss._deviations else None
        fit, found = _weighted_fit(data, axes, leading, gauge)
        fit = None if data.is_squared else fit
        n_observed = sum(int(counts.sum()) for counts in data.row_counts())
    else:
        span, found = _plain_fit(data, axes, leading)
        n_observed = data.n_rows * data.n_columns
        if compresses:
            compressed = data.with_storage(Projected.of(data.storage, *span))

    error, squared_norm, weakest, weight = read(found[1:])
    n_free = n_observed - rank * (data.n_rows + data.n_columns - rank)
    return LowRank(
        directions=found[0],
        squared_error=error,
        is_bound=fit is None,
        noise=max(error, squared_norm * eps(like) ** 2) / max(n_free, 1),
        n_observed=n_observed,
        squared_norm=squared_norm,
        weakest=weakest,
        unit_weight=weight,
        data=data if fit is None else _around(data, fit),
        model=None if fit is None else fit.model,
        compressed=compressed,
    )


class _Span(NamedTuple):
    """A subspace of the columns during the iteration, with the rows' coordinates in it."""

    directions: Tensor
    scores: Stack
    axes: Tensor
    """The scores' principal axes as columns, strongest first."""
    rate: Tensor
    """About the share of a pass's gain that the next pass would gain."""


@compiled
def _plain_fit(data: DataTerm, start: Tensor, leading: Tensor) -> tuple[Any, tuple[Tensor, ...]]:
    """The truncated SVD of complete slices: its span, and the numbers of `_summary`.

    `start` is an orthonormal basis ``(1, 1, size, columns)``. `leading` is ``(1, 1, rank,
    size)``, and picks the strongest directions of such a basis.
    """
    span = _leading_span(data, data.storage.times, data.storage.transposed_times, start, leading)
    axes = tl.matmul(leading, span.axes)
    scores, loadings = span.scores.mixed(axes), tl.matmul(axes, span.directions)
    error = data.squared_norm - tl.sum(scores.per_matrix(squared_norms))
    # The residual costs a pass over the data, and only a close fit needs its digits.
    error = branch(
        error > eps(error) ** 0.25 * data.squared_norm,
        lambda: error,
        lambda: tl.sum(data.misfits(Product(scores, loadings))[0]),
    )
    return span[:2], _summary(data, loadings * _deviations(data, scores), error)


@compiled
def _weighted_fit(
    data: Weighted, start: Tensor, leading: Tensor, gauge: Gauge | None
) -> tuple[_Fit, tuple[Tensor, ...]]:
    """The like for a weighted data term. A `gauge` is given if the loss is Huber's."""
    clipped = data
    if gauge is not None:
        level = tl.maximum(data.number, quantile(data.residual_sizes(None), _BULK))
        clipped = dataclasses.replace(data, number=level)
    scales = clipped.column_scales()
    span = _leading_span(
        data,
        lambda directions: clipped.whitened_times(directions * scales),
        lambda scores: clipped.whitened_transposed_times(scores) * scales,
        start,
        leading,
    )
    fit, error = _regressed(data, clipped, span.scores.mixed(tl.matmul(leading, span.axes)), gauge)
    return fit, _summary(data, fit.model.loadings, error)


def _summary(data: DataTerm, loadings: Tensor, error: Tensor) -> tuple[Tensor, ...]:
    """The directions and the numbers of a `LowRank`, from loadings for scores of unit variance."""
    directions, coordinates = qr(loadings)
    weight = 0 * error + data.unit_weight
    weakest = coordinates[0, 0, -1, -1] ** 2 * data.n_rows * weight
    return directions, error, data.squared_norm, weakest, weight


def _leading_span(
    data: DataTerm,
    times: Callable[[Tensor], Stack],
    transposed_times: Callable[[Stack], Tensor],
    start: Tensor,
    leading: Tensor,
) -> _Span:
    """Subspace iteration from `start`, until the directions that `leading` picks have settled."""

    def with_scores(directions: Tensor) -> tuple[_Span, Tensor]:
        scores = times(directions)
        values, vectors = eigh(-total(scores.per_matrix(gram)))
        kept = tl.matmul(leading, values[..., None])
        # The excess error falls as the square of the weakest spare energy over the weakest kept.
        ratio = tl.abs(values[0, 0, -1]) / (tl.abs(kept[0, 0, -1, 0]) + tiny(values))
        span = _Span(directions, scores, transposed(vectors), ratio * ratio)
        return span, data.squared_norm + tl.sum(kept)

    def power_step(span: _Span, _: Tensor) -> tuple[_Span, Tensor]:
        # The scores are turned first, so that no weak direction drowns in a strong one's rounding.
        image = transposed_times(span.scores.mixed(span.axes)) / data.squared_norm
        return with_scores(qr(image)[0])

    span, error = with_scores(start)
    if start.shape[2] == data.n_columns:
        return span
    return _until_settled(power_step, span, error, lambda span: span.rate)[0]


class _Fit(NamedTuple):
    model: Product
    number: Tensor
    """The loss's parameter at this model."""


def _around(data: Any, fit: _Fit) -> Any:
    """The data term whose regressions take their weights at this fit."""
    return dataclasses.replace(data, anchor=fit.model, number=fit.number)


def _regressed(
    data: Weighted, start: Weighted, scores: Stack, gauge: Gauge | None
) -> tuple[_Fit, Tensor]:
    """Alternating regressions, with the loss's weights renewed for each."""
    n_observed = data.n_observed()

    def with_loadings(near: Weighted, scores: Stack) -> tuple[_Fit, Tensor]:
        scores = scores.scaled(1 / _deviations(data, scores))
        model = Product(scores, near.best_loadings(scores))
        if gauge is None:
            return _Fit(model, data.number), tl.sum(data.misfits(model)[1])
        deviation = gauge.deviation(data.residual_sizes(model))
        threshold = tl.maximum(data.number, data.loss._deviations * deviation)
        return _Fit(model, threshold), n_observed * deviation * deviation

    def step(fit: _Fit, error: Tensor) -> tuple[_Fit, Tensor]:
        # The noise's variance as a ridge keeps a row with few entries from running off.
        loadings, ridge = fit.model.loadings, tl.reshape(error / n_observed, (1, 1, 1, 1))
        scores = _around(data, fit).best_scores(loadings, ridge)
        return with_loadings(_around(data, fit._replace(model=Product(scores, loadings))), scores)

    return _until_settled(step, *with_loadings(start, scores))


def _until_settled(
    step: Callable[[Any, Tensor], tuple[Any, Tensor]],
    value: Any,
    error: Tensor,
    rate_of: Callable[[Any], Any] = lambda _: 1,
) -> tuple[Any, Tensor]:
    """Step until the next gain would be negligible. The first gain says nothing about the next."""

    def goes_on(carry: tuple[Any, ...]) -> Tensor:
        value, error, before, count = carry
        is_gaining = (before - error) * rate_of(value) > _SETTLED * tl.abs(error)
        return (count < 2) | (is_gaining & (count < _MOST_PASSES))

    def once(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        value, error, _, count = carry
        return *step(value, error), error, count + 1

    return loop(goes_on, once, (value, error, error, tl.zeros_like(error)))[:2]


def _deviations(data: DataTerm, scores: Stack) -> Tensor:
    """Each component's root mean square score, kept away from zero."""
    energies = total(scores.per_matrix(squared_norms))
    least = eps(energies) ** 2 * tl.max(energies) + tiny(energies)
    return tl.sqrt(at_least(energies, least) / data.n_rows)
