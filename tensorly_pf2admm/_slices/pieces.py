"""The data's entries a piece at a time, so that no temporary is of the data's size.

A loss other than the squared error needs the model at every entry. A *piece* is a few slices of
one bucket, or some rows of one long slice, for which the model is formed, used and dropped.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import transposed
from .._backend import STATIC, Tensor, compiles, place, tree

PIECE_ENTRIES = 2**17
"""A piece has about this many entries, which is 1 MB in float64, so that it stays in the cache."""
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
        """This piece's part of tensors ``(slices, rows or 1, columns or 1)``."""
        block = stack.blocks[self.bucket][self.first : self.end]
        return block if block.shape[1] == 1 else block[:, self.top : self.bottom]

    def of_columns(self, stack: Stack) -> Tensor:
        """This piece's part of scores ``(slices, runs, rank, rows)``."""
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


class SparseOnHost(NamedTuple):
    """Sparse slices that are not yet on the device, in the caller's order.

    Slice i is ``matrices[i] − offsets[i]``. Offsets and weights broadcast against their slice.
    """

    layout: Layout
    matrices: Sequence[scipy.sparse.csr_array]
    weights: Sequence[np.ndarray] | None = None
    offsets: Sequence[np.ndarray] | None = None

    @property
    def n_columns(self) -> int:
        return self.matrices[0].shape[1]

    def stored_weights(self, i: int) -> np.ndarray:
        """The weights of the entries that slice i stores."""
        return at_stored(self.matrices[i], np.ones(1) if self.weights is None else self.weights[i])


def at_stored(matrix: scipy.sparse.csr_array, array: np.ndarray) -> np.ndarray:
    """An array that broadcasts against a sparse matrix, at the entries that the matrix stores."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return np.broadcast_to(array, matrix.shape)[rows, matrix.indices]


@tree
@dataclasses.dataclass(frozen=True)
class SparsePieces:
    """Sparse slices for a loss that must see the zeros too. One piece at a time is made dense.

    So the memory follows the non-zeros, but the time does not.
    """

    forms_residuals: ClassVar[bool] = True

    layout: Layout
    n_columns: int = dataclasses.field(metadata=STATIC)
    places: tuple[Tensor, ...]
    """For each piece, where its non-zeros lie in the flattened dense piece."""
    values: tuple[Tensor, ...]
    shapes: tuple[tuple[Piece, tuple[int, int, int]], ...] = dataclasses.field(metadata=STATIC)
    offsets: Stack | None = None
    """``(slices, rows or 1, columns or 1)``: what is subtracted from every entry of a real row."""

    @classmethod
    def build(cls, source: SparseOnHost, like: Tensor) -> SparsePieces:
        layout, slices = source.layout, source.matrices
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
        offsets = None if source.offsets is None else in_buckets(source.offsets, layout, like)
        return cls(layout, width, tuple(places), tuple(values), tuple(shapes), offsets)

    @property
    def cost(self) -> int:
        return sum(self.layout.lengths) * self.n_columns

    def pieces(self, width: int) -> Iterator[tuple[Piece, Tensor]]:
        """Each piece with its dense entries. The pieces were cut once, so `width` is not used."""
        return ((piece, self.dense(index)) for index, (piece, _) in enumerate(self.shapes))

    def dense(self, index: int) -> Tensor:
        """The entries of the piece with this index, ``(slices, rows, columns)``."""
        (piece, shape), values = self.shapes[index], self.values[index]
        zeros = tl.zeros((shape[0] * shape[1] * shape[2],), **tl.context(values))
        # The index is a tuple, because one of TensorLy's backends takes a bare tensor as a mask.
        entries = tl.reshape(tl.index_update(zeros, (self.places[index],), values), shape)
        if self.offsets is None:
            return entries
        offsets, real = piece.of_entries(self.offsets), self.layout.buckets[piece.bucket].real
        if real is not None:
            offsets = offsets * transposed(real)[piece.first : piece.end, piece.top : piece.bottom]
        return entries - offsets

    def stored(self, index: int, dense: Tensor) -> Tensor:
        """From a tensor in the shape of that piece, at least the entries whose data is not 0.

        With offsets that would be all of them. Large data then gives an even sample, of about as
        many entries as are stored, which is enough for a quantile.
        """
        flat = tl.reshape(dense, (-1,))
        if self.offsets is None:
            return flat[self.places[index]]
        n_entries = sum(math.prod(shape) for _, shape in self.shapes)
        wanted = max(sum(values.shape[0] for values in self.values), PIECE_ENTRIES)
        # A stride that shared a divisor with the width would keep to some of the columns.
        strides = itertools.count(max(n_entries // wanted, 1))
        stride = next(n for n in strides if math.gcd(n, self.n_columns) == 1)
        return tl.copy(flat[index % stride :: stride])


def in_buckets(matrices: Sequence[np.ndarray], layout: Layout, like: Tensor) -> Stack:
    """Matrices that broadcast against the slices, such as weights, as a tensor for each bucket.

    An axis that has length 1 for every slice keeps that length.
    """
    height, width = np.max([matrix.shape for matrix in matrices], axis=0)
    blocks = []
    for rows in layout.buckets:
        block = np.zeros((len(rows.members), rows.padded_length if height > 1 else 1, width))
        for padded, i, length in zip(block, rows.members, rows.lengths, strict=True):
            padded[:length] = matrices[i]
        blocks.append(place(block, like, slice_axis=0))
    return Stack(tuple(blocks))
