"""The data's entries a piece at a time, so that no temporary is of the data's size."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import transposed
from .._backend import STATIC, Tensor, compiles, place, tree
from .base import Product

_PIECE_ENTRIES = 2**18
"""Few enough to stay in the cache."""
_MOST_COMPILED_PIECES = 16
"""Of a sparse bucket. Each adds to the time that compiling takes."""


class Piece(NamedTuple):
    """A range of a bucket's slices, and a range of their rows. None means to the end."""

    bucket: int
    first: int = 0
    end: int | None = None
    top: int = 0
    bottom: int | None = None

    def of_entries(self, stack: Stack) -> Tensor:
        """From tensors ``(slices, rows or 1, columns or 1)``."""
        block = stack.blocks[self.bucket][self.first : self.end]
        return block if block.shape[1] == 1 else block[:, self.top : self.bottom]

    def of_columns(self, stack: Stack) -> Tensor:
        return stack.blocks[self.bucket][self.first : self.end, :, self.top : self.bottom]

    def of_model(self, model: Product) -> Tensor:
        return tl.matmul(transposed(self.of_columns(model.scores)), model.loadings[0])


def joined(parts: Iterable[tuple[Piece, Tensor]]) -> Stack:
    """Results for each piece, with slices first and rows last, as a tensor for each bucket."""

    def along(axis: int, tensors: list[Tensor]) -> Tensor:
        return tensors[0] if len(tensors) == 1 else tl.concatenate(tensors, axis=axis)

    blocks = []
    for _, in_bucket in itertools.groupby(parts, lambda part: part[0].bucket):
        ranges = itertools.groupby(in_bucket, lambda part: part[0].first)
        blocks.append(along(0, [along(-1, [t for _, t in own]) for _, own in ranges]))
    return Stack(tuple(blocks))


@tree
@dataclasses.dataclass(frozen=True)
class DenseEntries:
    values: Stack

    def pieces(self, least_width: int = 0) -> Iterator[tuple[Piece, Tensor]]:
        """`least_width` is how many numbers the caller will make for each row."""
        for bucket, block in enumerate(self.values.blocks):
            count, length, width = block.shape
            size = max(1, _PIECE_ENTRIES // (length * max(width, least_width)))
            # Cutting a compiled, perhaps sharded, tensor would move it between devices.
            size = count if compiles() else size
            for first in range(0, count, size):
                yield Piece(bucket, first, first + size), block[first : first + size]

    def stored(self, number: int, dense: Tensor) -> Tensor:
        """Of a tensor in the shape of that piece, at least the entries where the data is not 0."""
        return dense


@tree
@dataclasses.dataclass(frozen=True)
class SparseEntries:
    """Each piece's non-zeros, which are scattered into a dense tensor when it is needed."""

    places: tuple[Tensor, ...]
    values: tuple[Tensor, ...]
    shapes: tuple[tuple[Piece, tuple[int, int, int]], ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def build(
        cls, slices: Sequence[scipy.sparse.csr_array], layout: Layout, like: Tensor
    ) -> SparseEntries:
        places, values, shapes = [], [], []
        for piece, shape in _sparse_pieces(layout, slices[0].shape[1]):
            members = layout.buckets[piece.bucket].members[piece.first : piece.end]
            parts = [slices[i][piece.top : piece.bottom].tocoo() for i in members]
            flat = [np.ravel_multi_index((k, *part.coords), shape) for k, part in enumerate(parts)]
            places.append(place(np.concatenate(flat), like, dtype=np.int64))
            values.append(place(np.concatenate([part.data for part in parts]), like))
            shapes.append((piece, shape))
        return cls(tuple(places), tuple(values), tuple(shapes))

    def pieces(self, least_width: int = 0) -> Iterator[tuple[Piece, Tensor]]:
        for places, values, (piece, shape) in zip(
            self.places, self.values, self.shapes, strict=True
        ):
            zeros = tl.zeros((shape[0] * shape[1] * shape[2],), **tl.context(values))
            yield piece, tl.reshape(tl.index_update(zeros, places, values), shape)

    def stored(self, number: int, dense: Tensor) -> Tensor:
        return tl.reshape(dense, (-1,))[self.places[number]]


def _sparse_pieces(layout: Layout, width: int) -> Iterator[tuple[Piece, tuple[int, int, int]]]:
    for bucket, rows in enumerate(layout.buckets):
        count, length = len(rows.members), rows.padded_length
        n_rows = max(2, _PIECE_ENTRIES // width)
        if compiles():
            n_rows = max(n_rows, count * length // _MOST_COMPILED_PIECES)
        size = max(1, n_rows // length)
        for first, top in itertools.product(range(0, count, size), range(0, length, n_rows)):
            end, bottom = min(first + size, count), min(top + n_rows, length)
            yield Piece(bucket, first, end, top, bottom), (end - first, bottom - top, width)
