"""Slices and their mask, checked for shape and padded into buckets on the device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.checks import available_dtype
from .._arrays.layout import Layout, Rows, Stack, group_by_length, pad
from .._backend import (
    Tensor,
    as_working_tensor,
    compiled,
    device_of,
    host_dtype,
    is_sharded,
    place,
    to_host,
)
from .containers import Opened, in_order_of, open_slices
from .weights import open_weights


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
    weights: list[np.ndarray] | None = None
    name: str = "tensor_slices"
    """Of the argument, for errors."""


def arrange(
    tensor_slices: Any,
    mask: Any,
    rank: int,
    entry_weights: Any = None,
    labels: list[Any] | None = None,
    like: Tensor = None,
    name: str = "tensor_slices",
) -> Arranged:
    """With `like`, the data goes to its device and dtype."""
    data, masks, weights = _open(tensor_slices, mask, entry_weights, labels, name)
    like = _like(data, name) if like is None else like
    data, shapes = data._replace(dtype=host_dtype(like)), data.shapes
    lengths, n_columns = [rows for rows, _ in shapes], shapes[0][1]

    if data.is_grouped:
        ends = np.cumsum([group.shape[0] for group in data.slices])
        members = [part.tolist() for part in np.split(np.arange(ends[-1]), ends[:-1])]
    else:
        members = group_by_length(lengths)
    layout = Layout.build(lengths, like, members, minimum=rank)
    arranged = Arranged(layout, like, n_columns, data.labels, weights=weights, name=name)
    if masks is None and (sparse := _as_sparse(data)):
        return arranged._replace(sparse=sparse)
    values = _blocks(data, layout, like, data.dtype)
    if masks is None:
        return arranged._replace(values=values)
    return arranged._replace(
        values=values, mask=_blocks(_missing(masks), layout, like, np.dtype(bool))
    )


class OnHost(NamedTuple):
    slices: list[Any]
    """Float64 matrices with NaN where missing, or CSR ones if sparse with nothing missing."""
    weights: list[np.ndarray]
    """They broadcast."""
    opened: Opened
    name: str

    def like(self) -> Tensor:
        return _like(self.opened, self.name)


def on_host(
    tensor_slices: Any,
    mask: Any,
    entry_weights: Any = None,
    labels: list[Any] | None = None,
    name: str = "tensor_slices",
) -> OnHost:
    opened, masks, weights = _open(tensor_slices, mask, entry_weights, labels, name)
    data = opened._replace(dtype=np.dtype(float))
    weights = weights or [np.ones((1, 1))] * len(data.shapes)
    if masks is None and (sparse := _as_sparse(data)):
        matrices, entries = sparse, [matrix.data for matrix in sparse]
    else:
        matrices = entries = [_dense(matrix).astype(float) for matrix in _matrices(data)]
        for matrix, gone in zip(
            matrices, _matrices(_missing(masks)) if masks else [], strict=False
        ):
            matrix[gone] = np.nan
        for matrix, own in zip(matrices, weights, strict=True):
            np.copyto(matrix, np.nan, where=own == 0)
    refuse_infinities([np.isinf(values).any() for values in entries], name)
    return OnHost(matrices, weights, opened, name)


def refuse_infinities(is_infinite: Sequence[bool], name: str) -> None:
    if any(is_infinite):
        raise ValueError(
            f"{name}[{int(np.argmax(is_infinite))}] holds an infinite value. Use NaN or the mask "
            "for missing entries."
        )


def _open(
    tensor_slices: Any, mask: Any, weights: Any, labels: list[Any] | None, name: str
) -> tuple[Opened, Opened | None, list[np.ndarray] | None]:
    data = open_slices(tensor_slices, name, labels)
    shapes = data.shapes
    _check_shapes(shapes, name)
    if mask is not None:
        mask = _open_mask(in_order_of(data, mask, "mask"), data, shapes, name)
    if weights is not None:
        weights = open_weights(in_order_of(data, weights, "entry_weights"), shapes, data.labels)
    return data, mask, weights


def _matrices(source: Opened) -> list[Any]:
    if isinstance(source.slices, list) and not source.is_grouped:
        return source.slices
    return [matrix for part in source.parts for matrix in to_host(part)]


def _check_shapes(shapes: Sequence[tuple[int, int]], name: str) -> None:
    if not shapes:
        raise ValueError(f"{name} holds no slices.")
    for i, shape in enumerate(shapes):
        if 0 in shape:
            raise ValueError(f"{name}[{i}] is empty: it has shape {shape}.")
    for i, (_, columns) in enumerate(shapes):
        if columns != shapes[0][1]:
            advice = " Slices may differ only in their number of rows."
            if len({rows for rows, _ in shapes}) == 1:
                advice = (
                    " Their row counts agree: transpose each slice, as in [x.T for x in slices]."
                )
            raise ValueError(
                f"{name}[{i}] has {columns} columns, but {name}[0] has {shapes[0][1]}.{advice}"
            )


def _open_mask(mask: Any, data: Opened, shapes: Sequence[tuple[int, int]], name: str) -> Opened:
    masks = open_slices(mask, "mask", data.labels)
    found = masks.shapes
    if len(found) != len(shapes):
        raise ValueError(f"mask has {len(found)} slices, but {name} has {len(shapes)}.")
    for i, (own, wanted) in enumerate(zip(found, shapes, strict=True)):
        if own != wanted:
            raise ValueError(f"mask[{i}] has shape {own}, but {name}[{i}] has {wanted}.")
    devices = [device_of(part.origin) for part in (masks, data) if part.origin is not None]
    if len(set(devices)) > 1:
        raise ValueError(
            f"mask is on device {devices[0]}, but {name} is on {devices[1]}. Put both on "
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


def _like(data: Opened, name: str) -> Tensor:
    """A small tensor that stands for the data's dtype, device and sharding."""
    origin = data.origin
    size = origin.shape[0] if origin is not None and is_sharded(origin) else 1
    dtype = available_dtype(name, data.dtype, data.parts, origin)
    return place(np.zeros(size), origin, slice_axis=0, dtype=dtype)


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
