"""The data's entries a piece at a time, so that no temporary is of the data's size."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import transposed
from .._backend import STATIC, Tensor, compiles, place, tree

PIECE_ENTRIES = 2**17
"""A piece has so few entries that it stays in the cache."""
_MOST_COMPILED_PIECES = 16
"""A sparse bucket is cut into at most this many pieces, as each takes time to compile."""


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
        return stack.blocks[self.bucket][self.first : self.end, :, :, self.top : self.bottom]

    def of_model(self, scores: Stack, loadings: Tensor) -> Tensor:
        """The model's entries, ``(slices, runs, rows, columns)``."""
        return tl.matmul(transposed(self.of_columns(scores)), loadings)


def joined(parts: Iterable[tuple[Piece, Tensor]]) -> Stack:
    """Results for each piece, with slices first and rows last, as a tensor for each bucket."""

    def along(axis: int, tensors: list[Tensor]) -> Tensor:
        return tensors[0] if len(tensors) == 1 else tl.concatenate(tensors, axis=axis)

    blocks = []
    for _, in_bucket in itertools.groupby(parts, lambda part: part[0].bucket):
        ranges = itertools.groupby(in_bucket, lambda part: part[0].first)
        blocks.append(along(0, [along(-1, [t for _, t in group]) for _, group in ranges]))
    return Stack(tuple(blocks))


@tree
@dataclasses.dataclass(frozen=True)
class SparsePieces:
    """Each piece's non-zeros, which are scattered into a dense tensor when it is needed."""

    forms_residuals: ClassVar[bool] = True

    layout: Layout
    n_columns: int = dataclasses.field(metadata=STATIC)
    places: tuple[Tensor, ...]
    values: tuple[Tensor, ...]
    shapes: tuple[tuple[Piece, tuple[int, int, int]], ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def build(
        cls, slices: Sequence[scipy.sparse.csr_array], layout: Layout, like: Tensor
    ) -> SparsePieces:
        # A piece holds a few whole slices, or a range of the rows of one long slice.
        shapes, width = [], slices[0].shape[1]
        for bucket, rows in enumerate(layout.buckets):
            count, length = len(rows.members), rows.padded_length
            n_rows = max(2, PIECE_ENTRIES // width)
            if compiles():
                n_rows = max(n_rows, count * length // _MOST_COMPILED_PIECES)
            size = max(1, n_rows // length)
            for first, top in itertools.product(range(0, count, size), range(0, length, n_rows)):
                end, bottom = min(first + size, count), min(top + n_rows, length)
                piece = Piece(bucket, first, end, top, bottom)
                shapes.append((piece, (end - first, bottom - top, width)))
        places, values = [], []
        for piece, shape in shapes:
            members = layout.buckets[piece.bucket].members[piece.first : piece.end]
            parts = [slices[i][piece.top : piece.bottom].tocoo() for i in members]
            flat = [np.ravel_multi_index((k, *part.coords), shape) for k, part in enumerate(parts)]
            places.append(place(np.concatenate(flat), like, dtype=np.int64))
            values.append(place(np.concatenate([part.data for part in parts]), like))
        return cls(layout, width, tuple(places), tuple(values), tuple(shapes))

    @property
    def cost(self) -> int:
        return sum(self.layout.lengths) * self.n_columns

    def pieces(self, width: int) -> Iterator[tuple[Piece, Tensor]]:
        parts = zip(self.places, self.values, self.shapes, strict=True)
        for places, values, (piece, shape) in parts:
            zeros = tl.zeros((shape[0] * shape[1] * shape[2],), **tl.context(values))
            yield piece, tl.reshape(tl.index_update(zeros, places, values), shape)

    def stored(self, number: int, dense: Tensor) -> Tensor:
        return tl.reshape(dense, (-1,))[self.places[number]]
