"""Slices and their mask, checked for shape and padded into buckets on the device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.checks import available_dtype
from .._arrays.layout import Layout, Rows, Stack, group_by_length, pad
from .._backend import Tensor, as_working_tensor, compiled, device_of, is_sharded, place, to_host
from .containers import Opened, open_slices


class Arranged(NamedTuple):
    """The data in buckets, with its entries not yet looked at."""

    layout: Layout
    like: Tensor
    n_columns: int
    labels: list[Any] | None
    values: Stack | None = None
    mask: Stack | None = None
    """Non-zero where an entry is missing."""
    sparse: list[scipy.sparse.csr_array] | None = None


def arrange(
    tensor_slices: Any, mask: Any, rank: int, labels: list[Any] | None = None, like: Tensor = None
) -> Arranged:
    data, masks = _open(tensor_slices, mask, labels)
    dtype = available_dtype("tensor_slices", data.dtype, data.parts, data.origin)
    data, shapes = data._replace(dtype=dtype), data.shapes
    lengths, n_columns = [rows for rows, _ in shapes], shapes[0][1]

    if data.is_grouped:
        ends = np.cumsum([group.shape[0] for group in data.slices])
        members = [part.tolist() for part in np.split(np.arange(ends[-1]), ends[:-1])]
    else:
        members = group_by_length(lengths)
    like = _like(data) if like is None else like
    layout = Layout.build(lengths, like, members, minimum=rank)
    arranged = Arranged(layout, like, n_columns, data.labels)
    if masks is None and (sparse := _as_sparse(data)):
        return arranged._replace(sparse=sparse)
    values = _blocks(data, layout, like, data.dtype)
    if masks is None:
        return arranged._replace(values=values)
    return arranged._replace(
        values=values, mask=_blocks(_missing(masks), layout, like, np.dtype(bool))
    )


def on_host(tensor_slices: Any, mask: Any) -> list[Any]:
    """Float64 matrices with NaN where missing, or CSR ones if sparse with nothing missing."""
    data, masks = _open(tensor_slices, mask, None)
    data = data._replace(dtype=np.dtype(float))
    if masks is None and (sparse := _as_sparse(data)):
        matrices, entries = sparse, [matrix.data for matrix in sparse]
    else:
        matrices = entries = [_dense(matrix).astype(float) for matrix in _matrices(data)]
        for matrix, gone in zip(
            matrices, _matrices(_missing(masks)) if masks else [], strict=False
        ):
            matrix[gone] = np.nan
    refuse_infinities([np.isinf(values).any() for values in entries])
    return matrices


def refuse_infinities(is_infinite: Sequence[bool]) -> None:
    if any(is_infinite):
        raise ValueError(
            f"tensor_slices[{int(np.argmax(is_infinite))}] holds an infinite value. Use NaN or "
            "the mask for missing entries."
        )


def _open(tensor_slices: Any, mask: Any, labels: list[Any] | None) -> tuple[Opened, Opened | None]:
    data = open_slices(tensor_slices, "tensor_slices", labels)
    shapes = data.shapes
    _check_shapes(shapes)
    return data, None if mask is None else _open_mask(mask, data, shapes)


def _matrices(source: Opened) -> list[Any]:
    if isinstance(source.slices, list) and not source.is_grouped:
        return source.slices
    return [matrix for part in source.parts for matrix in to_host(part)]


def _check_shapes(shapes: Sequence[tuple[int, int]]) -> None:
    if not shapes:
        raise ValueError("tensor_slices holds no slices.")
    for i, shape in enumerate(shapes):
        if 0 in shape:
            raise ValueError(f"tensor_slices[{i}] is empty: it has shape {shape}.")
    for i, (_, columns) in enumerate(shapes):
        if columns != shapes[0][1]:
            advice = " Slices may differ only in their number of rows."
            if len({rows for rows, _ in shapes}) == 1:
                advice = (
                    " Their row counts agree: transpose each slice, as in [x.T for x in slices]."
                )
            raise ValueError(
                f"tensor_slices[{i}] has {columns} columns, but tensor_slices[0] has "
                f"{shapes[0][1]}.{advice}"
            )


def _open_mask(mask: Any, data: Opened, shapes: Sequence[tuple[int, int]]) -> Opened:
    masks = open_slices(mask, "mask", data.labels)
    found = masks.shapes
    if len(found) != len(shapes):
        raise ValueError(f"mask has {len(found)} slices, but tensor_slices has {len(shapes)}.")
    for i, (own, wanted) in enumerate(zip(found, shapes, strict=True)):
        if own != wanted:
            raise ValueError(f"mask[{i}] has shape {own}, but tensor_slices[{i}] has {wanted}.")
    devices = [device_of(part.origin) for part in (masks, data) if part.origin is not None]
    if len(set(devices)) > 1:
        raise ValueError(
            f"mask is on device {devices[0]}, but tensor_slices is on {devices[1]}. Put both on "
            "one device."
        )
    return masks


def _missing(masks: Opened) -> Opened:
    """True where the mask is 0, or is itself missing."""

    def flags(part: Any) -> Any:
        part = _dense(part)
        return (part == 0) | (part != part) if isinstance(part, np.ndarray) else _flags(part)

    parts = masks.slices
    return masks._replace(
        slices=list(map(flags, parts)) if isinstance(parts, list) else flags(parts)
    )


@compiled
def _flags(mask: Tensor) -> Tensor:
    return (mask == 0) | (mask != mask)


def _like(data: Opened) -> Tensor:
    """A small tensor that stands for the data's dtype, device and sharding."""
    origin = data.origin
    size = origin.shape[0] if origin is not None and is_sharded(origin) else 1
    return place(np.zeros(size), origin, slice_axis=0, dtype=data.dtype)


def _as_sparse(data: Opened) -> list[scipy.sparse.csr_array] | None:
    """Private CSR copies, if any slice is sparse and nothing is missing."""
    if not isinstance(data.slices, list) or not any(map(scipy.sparse.issparse, data.slices)):
        return None
    matrices = []
    for matrix in data.slices:
        matrix = matrix if scipy.sparse.issparse(matrix) else matrix.astype(data.dtype)
        matrices.append(scipy.sparse.csr_array(matrix, copy=True).astype(data.dtype, copy=False))
        matrices[-1].sum_duplicates()
    return None if any(np.isnan(matrix.data).any() for matrix in matrices) else matrices


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _blocks(source: Opened, layout: Layout, like: Tensor, dtype: np.dtype) -> Stack:
    """A padded tensor for each bucket. A 3-way tensor that needs no change is not copied."""
    parts = source.parts
    if len(parts[0].shape) == 3 and len(parts) == len(layout.buckets):
        blocks = [
            place(part, like, slice_axis=0, dtype=dtype)
            if isinstance(part, np.ndarray)
            else as_working_tensor(part, dtype)
            for part in parts
        ]
        return Stack(tuple(map(_with_virtual_rows, blocks, layout.buckets)))
    matrices = _matrices(source)
    padded = (
        pad([_dense(matrices[i]) for i in rows.members], rows.padded_length, dtype)
        for rows in layout.buckets
    )
    return Stack(tuple(place(block, like, slice_axis=0, dtype=dtype) for block in padded))


def _with_virtual_rows(block: Tensor, rows: Rows) -> Tensor:
    return block if block.shape[1] == rows.padded_length else _lengthened(block, rows)


@compiled
def _lengthened(block: Tensor, rows: Rows) -> Tensor:
    zeros = [tl.zeros_like(block[:, :1])] * (rows.padded_length - block.shape[1])
    return tl.concatenate([block, *zeros], axis=1)
