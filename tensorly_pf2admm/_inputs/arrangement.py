"""Slices and their mask, padded into buckets on the device, or as plain host matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.checks import available_dtype
from .._arrays.labels import Labels
from .._arrays.layout import Layout, Rows, Stack, group_by_length
from .._backend import (
    Tensor,
    as_float,
    as_working_tensor,
    compiled,
    host_dtype,
    is_sharded,
    is_split_within_slices,
    numerical_context,
    padded_length,
    place,
    slice_squares,
)
from .._slices.pieces import SparseOnHost
from .containers import Opened, dense
from .reading import Data


class Arranged(NamedTuple):
    """The data in buckets, with its entries not yet looked at."""

    layout: Layout
    like: Tensor
    n_columns: int
    labels: Labels
    values: Stack | None = None
    mask: Stack | None = None
    """Non-zero where an entry is missing."""
    squared_norm: Tensor | None = None
    """The sum of the squares of `values`, which is NaN if they hold one."""
    sparse: list[scipy.sparse.csr_array] | None = None
    weights: list[np.ndarray] | None = None
    name: str = "tensor_slices"
    """The name of the argument that held the slices, for errors."""
    means: Any = None
    """What is to be subtracted from the sparse slices: a vector of the columns' means, or after
    censoring a list with a matrix for each slice, which broadcasts against it."""
    sides: Stack | SparseOnHost | None = None
    """Under a censored loss, 1 for an entry at its upper limit, -1 at its lower, and else 0."""

    @property
    def offsets(self) -> list[np.ndarray] | None:
        """The `means` as a matrix for each slice."""
        if self.means is None or isinstance(self.means, list):
            return self.means
        return [self.means[None]] * len(self.layout.lengths)


def arrange(read: Data, rank: int, like: Tensor = None) -> Arranged:
    """With `like`, the data goes to its device and dtype."""
    data, masks, weights, labels, name = read
    if any(len(part.shape) == 3 and is_split_within_slices(part) for part in data.parts):
        raise ValueError(
            f"{name} is split among devices along its rows or columns, but a fit needs each slice "
            "whole, and would copy it to all of those devices. Shard the first axis alone."
        )
    like = like_for(data, name) if like is None else like
    data, shapes = data._replace(dtype=host_dtype(like)), data.shapes
    lengths, n_columns = [rows for rows, _ in shapes], shapes[0][1]

    if data.is_grouped:
        ends = np.cumsum([group.shape[0] for group in data.slices])
        members = [part.tolist() for part in np.split(np.arange(ends[-1]), ends[:-1])]
    else:
        members = group_by_length(lengths)
    size = math.inf if is_sharded(like) else sum(lengths) * n_columns
    layout = Layout.build(lengths, like, members, rank, lambda n: padded_length(n, size))
    arranged = Arranged(layout, like, n_columns, labels, weights=weights, name=name)
    if masks is None and (sparse := _as_sparse(data)):
        return arranged._replace(sparse=sparse, means=data.means)
    with numerical_context(like):
        missing = masks and _blocks(_missing(masks), layout, like, np.dtype(bool))
        values = _blocks(data, layout, like, data.dtype)
        with np.errstate(all="ignore"):
            return arranged._replace(values=values, mask=missing, squared_norm=squared_norm(values))


@compiled
def squared_norm(values: Stack) -> Tensor:
    return tl.sum(values.per_matrix(slice_squares))


@compiled
def count_hidden(values: Stack, mask: Stack) -> Tensor:
    """How many entries the mask hides that are not NaN anyway."""

    def count(block: Tensor, is_gone: Tensor) -> Tensor:
        return slice_squares(as_float(is_gone & (block == block), block))

    return tl.sum(values.per_matrix(count, mask))


class OnHost(NamedTuple):
    slices: list[Any]
    """Float64 matrices with NaN where missing, or CSR ones if sparse with nothing missing."""
    weights: list[np.ndarray]
    """Each slice's weights, which broadcast against it."""
    opened: Opened
    labels: Labels
    name: str
    means: np.ndarray | None = None
    """What is to be subtracted from each column of sparse slices."""

    def times(self, i: int, columns: np.ndarray) -> np.ndarray:
        """A slice without gaps, times these columns."""
        product = self.slices[i] @ columns
        return product if self.means is None else product - self.means @ columns

    def like(self) -> Tensor:
        return like_for(self.opened, self.name)


def on_host(read: Data) -> OnHost:
    opened, masks, weights, labels, name = read
    data = opened._replace(dtype=np.dtype(float))
    weights = weights or [np.ones((1, 1))] * len(data.shapes)
    if masks is None and (sparse := _as_sparse(data)):
        matrices, entries = sparse, [matrix.data for matrix in sparse]
    else:
        matrices = entries = [dense(matrix).astype(float) for matrix in data.matrices]
        for matrix in matrices if data.means is not None else ():
            matrix -= data.means
        for matrix, gone in zip(matrices, _missing(masks).matrices if masks else [], strict=False):
            matrix[gone] = np.nan
        for matrix, slice_weights in zip(matrices, weights, strict=True):
            np.copyto(matrix, np.nan, where=slice_weights == 0)
    refuse_infinities([np.isinf(values).any() for values in entries], name)
    means = None if entries is matrices else data.means
    return OnHost(matrices, weights, opened, labels, name, means)


def refuse_infinities(is_infinite: Sequence[bool], name: str) -> None:
    if any(is_infinite):
        raise ValueError(
            f"{name}[{int(np.argmax(is_infinite))}] holds an infinite value. Use NaN or the mask "
            "for missing entries."
        )


def _missing(masks: Opened) -> Opened:
    """True where the mask is 0, or is itself missing."""

    def flags(part: Any) -> Any:
        part = dense(part)
        return (part == 0) | (part != part) if isinstance(part, np.ndarray) else _flags(part)

    parts = masks.slices
    flagged = list(map(flags, parts)) if isinstance(parts, list) else flags(parts)
    return masks._replace(slices=flagged)


@compiled
def _flags(mask: Tensor) -> Tensor:
    return (mask == 0) | (mask != mask)


def like_for(data: Opened, name: str) -> Tensor:
    """A small tensor that stands for the data's dtype, device and sharding."""
    origin = data.origin
    size = origin.shape[0] if origin is not None and is_sharded(origin) else 1
    dtype = available_dtype(name, data.dtype, data.parts, origin)
    return place(np.zeros(size), origin, slice_axis=0, dtype=dtype)


def _as_sparse(data: Opened) -> list[scipy.sparse.csr_array] | None:
    """CSR matrices, if any slice is sparse and nothing is missing. They may be the caller's."""
    if not isinstance(data.slices, list) or not any(map(scipy.sparse.issparse, data.slices)):
        return None
    matrices = []
    for matrix in data.slices:
        matrix = matrix if scipy.sparse.issparse(matrix) else dense(matrix).astype(data.dtype)
        if not isinstance(matrix, scipy.sparse.csr_array):
            matrix = scipy.sparse.csr_array(matrix)
        if matrix.dtype != data.dtype or not matrix.has_canonical_format:
            matrix = matrix.copy().astype(data.dtype, copy=False)
            matrix.sum_duplicates()
        matrices.append(matrix)
    return None if any(np.isnan(matrix.data).any() for matrix in matrices) else matrices


def _blocks(
    source: Opened,
    layout: Layout,
    like: Tensor,
    dtype: np.dtype,
) -> Stack:
    """A padded tensor for each bucket. A 3-way tensor that needs no change is not copied.

    Each slice of a list loses the source's means.
    """
    parts, blocks = source.parts, []
    if len(parts[0].shape) == 3 and len(parts) == len(layout.buckets):
        for part, rows in zip(parts, layout.buckets, strict=True):
            if isinstance(part, np.ndarray):
                block = place(part, like, slice_axis=0, dtype=dtype)
            else:
                block = as_working_tensor(part, dtype)
            is_short = block.shape[1] != rows.padded_length
            blocks.append(_lengthened(block, rows) if is_short else block)
        return Stack(tuple(blocks))
    matrices = source.matrices
    for rows in layout.buckets:
        block = np.zeros((len(rows.members), rows.padded_length, matrices[0].shape[1]), dtype)
        for padded, i, length in zip(block, rows.members, rows.lengths, strict=True):
            padded[:length] = dense(matrices[i])
            if source.means is not None:
                padded[:length] -= source.means
        blocks.append(place(block, like, slice_axis=0, dtype=dtype))
    return Stack(tuple(blocks))


@compiled
def _lengthened(block: Tensor, rows: Rows) -> Tensor:
    zeros = [tl.zeros_like(block[:, :1])] * (rows.padded_length - block.shape[1])
    return tl.concatenate([block, *zeros], axis=1)
