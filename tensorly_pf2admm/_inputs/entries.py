"""A look at the data's entries: what is missing, what is not finite, and how large they are."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import transposed
from .._backend import Tensor, compiled, host_dtype, place, slice_squares, to_host
from .._slices import DenseSlices, MaskedSlices, Slices, SparseSlices
from .arrangement import Arranged, refuse_infinities

# Sizes of data whose powers are safe in the solver, and sizes that can still be squared.
_MODERATE = {"float32": 1e6, "float64": 1e30}
_POSSIBLE = {"float32": 1e15, "float64": 1e70}


class _Survey(NamedTuple):
    values: Stack
    observed: Stack
    peaks: Tensor
    slice_counts: Tensor
    column_counts: Tensor


def load(arranged: Arranged, may_rescale: bool, needs_columns: bool = True) -> tuple[Slices, float]:
    """The data as the solver takes it, and the unit that it was divided by.

    The unit is 1 unless squares of the data would come near the ends of its dtype's range.
    """
    layout, like, values = arranged.layout, arranged.like, arranged.values
    if arranged.sparse is not None:
        peaks = [float(np.abs(matrix.data).max(initial=0)) for matrix in arranged.sparse]
        unit = _unit(peaks, like, may_rescale)
        matrices = arranged.sparse if unit == 1 else [m / unit for m in arranged.sparse]
        return SparseSlices.build(matrices, layout, like), unit

    assert values is not None
    if arranged.mask is None:
        # One pass, and no temporary, clears ordinary data.
        total = _squared_norm(values)
        if _is_within(math.sqrt(to_host(total)), _MODERATE, like):
            return DenseSlices(layout, total, arranged.n_columns, values), 1.0

    survey = _survey(layout, values, arranged.mask)
    counts = _in_slice_order(layout, survey.slice_counts)
    if 0 in counts:
        raise ValueError(f"Slice {counts.index(0)} of tensor_slices has nothing observed. Drop it.")
    if needs_columns and len(empty := np.flatnonzero(to_host(survey.column_counts) == 0)):
        label = f" ({arranged.labels[empty[0]]!r})" if arranged.labels else ""
        raise ValueError(
            f"Column {empty[0]}{label} of tensor_slices has nothing observed in any slice. Drop it."
        )
    unit = _unit(_in_slice_order(layout, survey.peaks), like, may_rescale)
    values = survey.values if unit == 1 else _divided(survey.values, place(unit, like))
    total = _squared_norm(values)
    if sum(counts) == sum(layout.lengths) * arranged.n_columns:
        return DenseSlices(layout, total, arranged.n_columns, values), unit
    return MaskedSlices(layout, total, arranged.n_columns, values, survey.observed), unit


def _in_slice_order(layout: Layout, per_slice: Tensor) -> list[Any]:
    ends = np.cumsum([len(rows.members) for rows in layout.buckets])
    return layout.ordered([part.tolist() for part in np.split(to_host(per_slice), ends[:-1])])


def _is_within(size: float, limits: dict[str, float], like: Tensor) -> bool:
    limit = limits[host_dtype(like).name]
    return 1 / limit < size < limit


def _unit(peaks: list[float], like: Tensor, may_rescale: bool) -> float:
    refuse_infinities([math.isinf(peak) for peak in peaks])
    peak = max(peaks)
    if peak == 0:
        raise ValueError("tensor_slices is all zero, so there is nothing to fit.")
    if may_rescale and not _is_within(peak, _MODERATE, like):
        return peak
    if not _is_within(peak, _POSSIBLE, like):
        raise ValueError(
            f"tensor_slices has entries of size {peak:.0e}, too extreme for {host_dtype(like)} "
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
def _survey(layout: Layout, values: Stack, missing: Stack | None) -> _Survey:
    observed = values.map(lambda block: block == block)
    if missing is not None:
        observed = observed.map(lambda known, gone: known & ~gone, missing)
    values = values.map(lambda block, known: tl.where(known, block, 0.0), observed)
    real = values.map(lambda block, rows: transposed(rows.mask(block)) > 0, Stack(layout.buckets))
    counts = observed.per_matrix(lambda known, own: tl.sum(known & own, axis=1), real)
    peaks = values.per_matrix(lambda block: tl.max(tl.max(tl.abs(block), axis=1), axis=1))
    return _Survey(values, observed, peaks, tl.sum(counts, axis=1), tl.sum(counts, axis=0))
