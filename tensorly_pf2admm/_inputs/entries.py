"""A look at the data's entries: what is missing, what is not finite, and how large they are."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import tiny, transposed
from .._backend import Tensor, as_float, compiled, host_dtype, place, read, slice_squares, to_host
from .._slices import (
    DenseSlices,
    MaskedSlices,
    Slices,
    SparseSlices,
    SparseWeightedSlices,
    WeightedSlices,
)
from .._slices.losses import Loss
from .._slices.pieces import DenseEntries, SparseEntries
from .arrangement import Arranged, refuse_infinities
from .weights import Factored, in_buckets

# Sizes of data whose powers are safe in the solver, and sizes that can still be squared.
_MODERATE = {"float32": 1e6, "float64": 1e30}
_POSSIBLE = {"float32": 1e15, "float64": 1e70}
_FEW_GAPS = 0.1
"""Up to this share, filling gaps in from the model is cheaper than weighting them."""


class AllZeroError(ValueError):
    pass


class Loaded(NamedTuple):
    slices: Slices
    unit: float
    """What the data was divided by: 1, unless its squares would near the ends of its dtype."""
    loss: Loss
    """With its number in the caller's units, unless that follows the residuals."""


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
    if arranged.sparse is not None:
        return _load_sparse(arranged, arranged.sparse, weights, loss, may_rescale)
    layout, like, values = arranged.layout, arranged.like, arranged.values
    assert values is not None
    if (roots := weights.roots(len(layout.lengths))) is not None:
        values = _multiplied(values, in_buckets(roots, layout, like))
    is_plain = type(loss) is Loss and weights.is_mask
    if is_plain and arranged.mask is None and weights.rest is None:
        # One pass, and no temporary, clears ordinary data.
        total = _squared_norm(values)
        if _is_within(math.sqrt(to_host(total)), _MODERATE, like):
            return Loaded(DenseSlices(layout, total, arranged.n_columns, values), 1.0, loss)

    rest = _rest(arranged, weights)
    survey = _survey(layout, values, arranged.mask, rest)
    counts = _in_slice_order(layout, survey.slice_counts)
    _refuse_blanks(arranged, counts, to_host(survey.column_counts) if needs_columns else [])
    unit = _unit(_in_slice_order(layout, survey.peaks), arranged, may_rescale)
    values = survey.values if unit == 1 else _divided(survey.values, place(unit, like))
    missing = 1 - sum(counts) / (sum(layout.lengths) * arranged.n_columns)
    if is_plain and not missing:
        return Loaded(
            DenseSlices(layout, _squared_norm(values), arranged.n_columns, values), unit, loss
        )
    if is_plain and missing <= _FEW_GAPS:
        return _weighted(MaskedSlices, arranged, DenseEntries(values), survey.observed, loss, unit)
    rest = _without_gaps(rest, survey.observed) if missing else rest
    return _weighted(WeightedSlices, arranged, DenseEntries(values), rest, loss, unit)


def _load_sparse(
    arranged: Arranged, matrices: list[Any], weights: Factored, loss: Loss, may_rescale: bool
) -> Loaded:
    layout, like = arranged.layout, arranged.like
    if (roots := weights.roots(len(matrices))) is not None:
        matrices = list(map(_scaled, matrices, roots))
    unit = _unit([float(np.abs(m.data).max(initial=0)) for m in matrices], arranged, may_rescale)
    matrices = matrices if unit == 1 else [m / unit for m in matrices]
    if type(loss) is not Loss:
        entries = SparseEntries.build(matrices, layout, like)
        return _weighted(WeightedSlices, arranged, entries, _rest(arranged, weights), loss, unit)
    if weights.rest is None:
        return Loaded(SparseSlices.build(matrices, layout, like), unit, loss)
    whitened, weighted, plain = (
        [_scaled(m, own**power * (own > 0)) for m, own in zip(matrices, weights.rest, strict=True)]
        for power in (0.5, 1, 0)
    )
    sizes = tuple(place(sum(m.data @ m.data for m in part), like) for part in (whitened, plain))
    slices = SparseWeightedSlices(
        *(layout, sizes[0], arranged.n_columns, SparseSlices.build(weighted, layout, like)),
        *(_rest(arranged, weights), place(0, like), sizes, Loss),
        whitened=SparseSlices.build(whitened, layout, like),
    )
    return Loaded(_checked(slices, arranged), unit, loss)


def _scaled(matrix: scipy.sparse.csr_array, factors: np.ndarray) -> scipy.sparse.csr_array:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    values = matrix.data * np.broadcast_to(factors, matrix.shape)[rows, matrix.indices]
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _rest(arranged: Arranged, weights: Factored) -> Stack:
    ones = [np.ones((1, 1))] * len(arranged.layout.lengths)
    return in_buckets(weights.rest or ones, arranged.layout, arranged.like)


def _weighted(
    kind: type[WeightedSlices],
    arranged: Arranged,
    entries: Any,
    weights: Stack,
    loss: Loss,
    unit: float,
) -> Loaded:
    like, zero = arranged.like, place(0, arranged.like)
    slices = kind(
        arranged.layout, zero, arranged.n_columns, entries, weights, zero, (zero, zero), type(loss)
    )
    if loss._is_non_negative:
        total, least, count = read(_sum_least_and_count(slices))
        loss._check_least(least * unit, arranged.name)
        loss = loss._for_mean(unit * total / count)
    number = place(loss._number / unit if loss._number else tiny(like), like)
    return Loaded(
        _checked(_measured(dataclasses.replace(slices, number=number)), arranged), unit, loss
    )


def _checked(slices: WeightedSlices, arranged: Arranged) -> WeightedSlices:
    size = math.sqrt(to_host(slices.squared_norm))
    if not _is_within(size, _POSSIBLE, slices.squared_norm):
        raise ValueError(
            f"{arranged.name} under entry_weights has a norm of {size:.0e}, which leaves nothing "
            "to fit or is too extreme for its dtype. Rescale the weights."
        )
    return slices


def _refuse_blanks(arranged: Arranged, slice_counts: list[int], column_counts: Any) -> None:
    nothing = "nothing observed" + " with positive entry_weights" * (arranged.weights is not None)
    if 0 in slice_counts:
        raise ValueError(
            f"Slice {slice_counts.index(0)} of {arranged.name} has {nothing}. Drop it."
        )
    if len(empty := np.flatnonzero(np.equal(column_counts, 0))):
        columns = arranged.labels.columns
        label = f" ({columns.values[empty[0]]!r})" if columns.is_labelled else ""
        raise ValueError(
            f"Column {empty[0]}{label} of {arranged.name} has {nothing} in any slice. Drop it."
        )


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
        raise AllZeroError(f"{arranged.name} is all zero, so there is nothing to fit.")
    if may_rescale and not _is_within(peak, _MODERATE, like):
        return peak
    if not _is_within(peak, _POSSIBLE, like):
        raise ValueError(
            f"{arranged.name} has entries of size {peak:.0e}, too extreme for {host_dtype(like)} "
            "when the constraints fix the scale of every mode. Rescale the data."
        )
    return 1.0


@compiled
def _squared_norm(values: Stack) -> Tensor:
    return tl.sum(values.per_matrix(slice_squares))


@compiled
def _divided(values: Stack, unit: Tensor) -> Stack:
    return values.map(lambda block: block / unit)


@compiled
def _multiplied(values: Stack, factors: Stack) -> Stack:
    return values.map(lambda block, own: block * own, factors)


@compiled
def _without_gaps(weights: Stack, observed: Stack) -> Stack:
    return weights.map(lambda own, known: own * as_float(known, own), observed)


@compiled
def _measured(slices: WeightedSlices) -> WeightedSlices:
    return slices.measured()


@compiled
def _sum_least_and_count(slices: WeightedSlices) -> tuple[Tensor, ...]:
    return *slices.sum_and_least(), slices.n_observed()


@compiled
def _survey(layout: Layout, values: Stack, missing: Stack | None, weights: Stack) -> _Survey:
    observed = values.map(lambda block, own: (block == block) & (own > 0), weights)
    if missing is not None:
        observed = observed.map(lambda known, gone: known & ~gone, missing)
    values = values.map(lambda block, known: tl.where(known, block, 0.0), observed)
    real = values.map(lambda block, rows: transposed(rows.mask(block)) > 0, Stack(layout.buckets))
    counts = observed.per_matrix(lambda known, own: tl.sum(known & own, axis=1), real)
    peaks = values.per_matrix(lambda block: tl.max(tl.max(tl.abs(block), axis=1), axis=1))
    return _Survey(values, observed, peaks, tl.sum(counts, axis=1), tl.sum(counts, axis=0))
