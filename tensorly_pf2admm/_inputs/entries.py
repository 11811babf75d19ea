"""A look at the data's entries: what is missing, what is not finite, and how large they are."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import transposed
from .._backend import Tensor, compiled, host_dtype, place, to_host
from .._slices import DataTerm, building
from .._slices.losses import Loss
from .arrangement import Arranged, refuse_infinities, squared_norm
from .weights import Factored, in_buckets

_MODERATE = {"float32": 1e6, "float64": 1e30}
"""Entries between this size and its inverse have powers that are safe in the solver."""
_POSSIBLE = {"float32": 1e15, "float64": 1e70}
"""Entries between this size and its inverse can still be squared and summed."""


class AllZeroError(ValueError):
    pass


class Loaded(NamedTuple):
    term: DataTerm
    unit: float
    """What the data was divided by: 1, unless its squares would near the ends of its dtype."""
    loss: Loss
    """The loss with its number in the caller's units, unless that follows the residuals."""


class _Survey(NamedTuple):
    values: Stack
    observed: Stack
    peaks: Tensor
    slice_counts: Tensor
    column_counts: Tensor


def load(
    arranged: Arranged, weights: Factored, loss: Loss, may_rescale: bool, needs_columns: bool
) -> Loaded:
    """The data as the solver takes it, times the roots of the weights of slices and columns."""
    if arranged.sparse is None:
        term, unit = _load_dense(arranged, weights, type(loss), may_rescale, needs_columns)
    else:
        term, unit = _load_sparse(arranged, arranged.sparse, weights, type(loss), may_rescale)
    term, loss = building.with_loss(term, loss, unit, arranged.name, arranged.sides)
    size = math.sqrt(to_host(term.squared_norm))
    if arranged.weights is not None and not _is_within(size, _POSSIBLE, arranged.like):
        raise ValueError(
            f"{arranged.name} under entry_weights has a norm of {size:.0e}, which leaves nothing "
            "to fit or is too extreme for its dtype. Rescale the weights."
        )
    return Loaded(term, unit, loss)


def _load_dense(
    arranged: Arranged, weights: Factored, loss: type[Loss], may_rescale: bool, needs_columns: bool
) -> tuple[DataTerm, float]:
    layout, like = arranged.layout, arranged.like
    values, total = arranged.values, arranged.squared_norm
    assert values is not None
    if (roots := weights.roots(len(layout.lengths))) is not None:
        values = _multiplied(values, in_buckets(roots, layout, like))
        total = squared_norm(values)
    # A moderate norm clears ordinary data, with no further pass and no temporary.
    is_whole = loss is Loss and arranged.mask is None and weights.rest is None
    if is_whole and _is_within(math.sqrt(to_host(total)), _MODERATE, like):
        return building.of_complete(layout, values, total), 1.0

    rest = _rest(arranged, weights)
    survey = _survey(layout, values, arranged.mask, rest)
    counts = _in_slice_order(layout, survey.slice_counts)
    n_entries = sum(layout.lengths) * arranged.n_columns

    # Every slice needs an observed entry, and so does every column if its loadings are fitted.
    nothing = "nothing observed" + " with positive entry_weights" * (arranged.weights is not None)
    cure = "Drop it."
    if arranged.mask is not None and 2 * sum(counts) < n_entries:
        cure = "mask must be True where an entry is observed: invert it with ~, or drop this."
    if 0 in counts:
        raise ValueError(f"Slice {counts.index(0)} of {arranged.name} has {nothing}. {cure}")
    if needs_columns and len(empty := np.flatnonzero(to_host(survey.column_counts) == 0)):
        columns = arranged.labels.columns
        label = f" ({columns.values[empty[0]]!r})" if columns.is_labelled else ""
        raise ValueError(
            f"Column {empty[0]}{label} of {arranged.name} has {nothing} in any slice. {cure}"
        )

    unit = _unit(_in_slice_order(layout, survey.peaks), arranged, may_rescale)
    values = survey.values if unit == 1 else _divided(survey.values, place(unit, like))
    missing = 1 - sum(counts) / n_entries
    if loss is Loss and weights.is_mask and not missing:
        return building.of_complete(layout, values, squared_norm(values)), unit
    observed, are_even = survey.observed, weights.is_mask
    return building.of_dense(layout, values, observed, missing, rest, are_even, loss, like), unit


def _load_sparse(
    arranged: Arranged, matrices: list[Any], weights: Factored, loss: type[Loss], may_rescale: bool
) -> tuple[DataTerm, float]:
    if (roots := weights.roots(len(matrices))) is not None:
        matrices = list(map(building.scaled, matrices, roots))
    peaks = [float(max(m.data.max(initial=0), -m.data.min(initial=0))) for m in matrices]
    unit = _unit(peaks, arranged, may_rescale)
    matrices = matrices if unit == 1 else [m / unit for m in matrices]
    if arranged.means is not None and loss is Loss and weights.rest is None:
        of_slices = np.ones(len(matrices)) if weights.of_slices is None else weights.of_slices
        of_columns = 1 if weights.of_columns is None else weights.of_columns
        means, scales = arranged.means / unit * np.sqrt(of_columns), np.sqrt(of_slices)
        return building.of_centred(arranged.layout, matrices, means, scales, arranged.like), unit
    rest = weights.rest, _rest(arranged, weights)
    if (offsets := arranged.offsets) is not None:
        factors = [1] * len(offsets) if roots is None else roots
        offsets = [offset * factor / unit for offset, factor in zip(offsets, factors, strict=True)]
    return building.of_sparse(arranged.layout, matrices, *rest, loss, arranged.like, offsets), unit


def _rest(arranged: Arranged, weights: Factored) -> Stack:
    ones = [np.ones((1, 1))] * len(arranged.layout.lengths)
    return in_buckets(weights.rest or ones, arranged.layout, arranged.like)


def _in_slice_order(layout: Layout, per_slice: Tensor) -> list[Any]:
    ends = np.cumsum([len(rows.members) for rows in layout.buckets])
    return layout.ordered([part.tolist() for part in np.split(to_host(per_slice), ends[:-1])])


def _is_within(size: float, limits: dict[str, float], like: Tensor) -> bool:
    limit = limits[host_dtype(like).name]
    return 1 / limit < size < limit


def _unit(peaks: list[float], arranged: Arranged, may_rescale: bool) -> float:
    refuse_infinities([math.isinf(peak) for peak in peaks], arranged.name)
    peak, like = max(peaks), arranged.like
    if peak == 0:
        raise AllZeroError(
            f"{arranged.name} is all zero, so there is nothing to fit."
            + " If mask is True where entries are missing, invert it with ~."
            * (arranged.mask is not None)
        )
    if may_rescale and not _is_within(peak, _MODERATE, like):
        return peak
    if not _is_within(peak, _POSSIBLE, like):
        raise ValueError(
            f"{arranged.name} has entries of size {peak:.0e}, too extreme for {host_dtype(like)} "
            "when the constraints fix the scale of every mode. Rescale the data."
        )
    return 1.0


@compiled
def _divided(values: Stack, unit: Tensor) -> Stack:
    return values.map(lambda block: block / unit)


@compiled
def _multiplied(values: Stack, factors: Stack) -> Stack:
    return values.map(lambda block, factor: block * factor, factors)


def observed_entries(values: Stack, missing: Stack | None, weights: Stack) -> Stack:
    observed = values.map(lambda block, weight: (block == block) & (weight > 0), weights)
    return observed if missing is None else observed.map(lambda known, gone: known & ~gone, missing)


@compiled
def _survey(layout: Layout, values: Stack, missing: Stack | None, weights: Stack) -> _Survey:
    observed = observed_entries(values, missing, weights)
    values = values.map(lambda block, known: tl.where(known, block, 0.0), observed)
    real = values.map(lambda block, rows: transposed(rows.mask(block)) > 0, Stack(layout.buckets))
    counts = observed.per_matrix(lambda known, is_real: tl.sum(known & is_real, axis=1), real)
    peaks = values.per_matrix(lambda block: tl.max(tl.max(tl.abs(block), axis=1), axis=1))
    return _Survey(values, observed, peaks, tl.sum(counts, axis=1), tl.sum(counts, axis=0))
