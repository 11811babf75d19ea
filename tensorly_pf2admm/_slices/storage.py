"""The ways in which slices are stored: dense, sparse, centred, and within a few directions.

Each kind offers the two products that least squares needs, ``X_i C`` and ``Σ X_iᵀ S_i``. The
runs' columns are put side by side for them, so that all runs share one pass over the data.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.factorisations import qr
from .._arrays.layout import Layout, Stack
from .._arrays.linalg import as_columns, by_run, cross, transposed
from .._backend import (
    STATIC,
    Tensor,
    column_dot,
    compiled,
    compiles,
    few_column_kernel,
    gram,
    place,
    place_sparse,
    positive_part,
    rows_combined,
    rows_times,
    slice_squares,
    sparse_matmul,
    sum_over,
    tall_basis,
    tree,
)
from .pieces import PIECE_ENTRIES, Piece
from .tall import tall_matrix, transposed_view

_SPARSE_COST = 5
"""A product gets through about this many dense entries in the time of one stored entry."""


class Product(NamedTuple):
    """A model of the slices for each run, ``X_i ≈ profiles_i diag(amounts_i) loadingsᵀ``."""

    profiles: Stack
    loadings: Tensor
    amounts: Tensor | None = None
    """``(slices, runs, rank, 1)``, or None if the profiles hold them."""

    @property
    def scores(self) -> Stack:
        """The profiles times their amounts, which are computed anew on each request."""
        return self.profiles if self.amounts is None else self.profiles.scaled(self.amounts)


@dataclasses.dataclass(frozen=True)
class Storage:
    """Slices in the buckets of `layout`. The runs of a batch share each pass over them."""

    layout: Layout
    n_columns: int = dataclasses.field(metadata=STATIC)

    forms_residuals: ClassVar[bool] = True
    """Whether `squared_errors` forms the residual, and so stays accurate near an exact fit."""

    @property
    def cost(self) -> int:
        """The time of a product with the slices, in entries of a dense one."""
        return sum(self.layout.lengths) * self.n_columns

    def times(self, loadings: Tensor) -> Stack:
        """``X_i C`` for every slice and run, in the shape of the scores."""
        n_runs = loadings.shape[1]
        return self._times(as_columns(loadings)[0]).map(lambda block: by_run(block, n_runs))

    def transposed_times(self, scores: Stack) -> Tensor:
        """``Σ_i X_iᵀ S_i`` for every run, in the shape of the loadings."""
        sums = self._transposed_times(scores.map(as_columns))
        return by_run(sums[None], scores.blocks[0].shape[1])

    def squared_norms(self) -> Tensor:
        """The squared norm of each slice, ``(slices, 1, 1, 1)`` in bucket order."""
        raise NotImplementedError

    def squared_errors(self, scores: Stack, loadings: Tensor) -> Tensor:
        """The squared error of each slice and run, ``(slices, runs, 1, 1)`` in bucket order."""
        inner = scores.per_matrix(column_dot, self.times(loadings))
        squares = column_dot(scores.per_matrix(gram), gram(loadings))
        return tl.abs(self.squared_norms() + sum_over(squares - 2 * inner, (2,)))

    @property
    def row_width(self) -> int | None:
        """How many numbers each row is stored as, if `triangles` can shorten the slices to that."""
        return None

    def triangles(self, layout: Layout) -> tuple[Storage, Stack]:
        """The R of each slice's QR factorisation, in `layout`, and each Q as columns."""
        raise NotImplementedError

    def _times(self, columns: Tensor) -> Stack:
        """From ``(runs * rank, columns)``, blocks of ``(slices, runs * rank, rows)``."""
        raise NotImplementedError

    def _transposed_times(self, columns: Stack) -> Tensor:
        """From blocks of ``(slices, runs * rank, rows)``, ``(runs * rank, columns)``."""
        raise NotImplementedError


@tree
@dataclasses.dataclass(frozen=True)
class Dense(Storage):
    """Slices that are stored whole, as ``(slices, rows, columns)`` with zeros as padding."""

    values: Stack

    def _times(self, columns: Tensor) -> Stack:
        return self.values.map(lambda block: rows_times(block, columns))

    def _transposed_times(self, columns: Stack) -> Tensor:
        return functools.reduce(operator.add, self.values.map(rows_combined, columns).blocks)

    def squared_norms(self) -> Tensor:
        return self.values.per_matrix(slice_squares)[:, None, None, None]

    def squared_errors(self, scores: Stack, loadings: Tensor) -> Tensor:
        n_entries = sum(math.prod(block.shape) for block in self.values.blocks)
        if fast := few_column_kernel("loss_sums", loadings, n_entries):
            return self.values.per_matrix(
                lambda block, rows: fast("squared", block, None, rows, loadings, 0)[0], scores
            )
        errors = []
        for piece, part in self.pieces(loadings.shape[1] * self.n_columns):
            residual = piece.of_model(scores, loadings)
            residual -= part[:, None]
            squares = slice_squares(tl.reshape(residual, (-1, *residual.shape[2:])))
            errors.append(tl.reshape(squares, (*residual.shape[:2], 1, 1)))
        return tl.concatenate(errors, axis=0)

    def pieces(self, width: int) -> Iterator[tuple[Piece, Tensor]]:
        """A few slices at a time, each piece with its entries.

        `width` is how many numbers the caller will make for each row, which sets a piece's size.
        """
        for bucket, block in enumerate(self.values.blocks):
            count, length, _ = block.shape
            # Cutting a compiled, and perhaps sharded, tensor would move it between devices.
            size = count if compiles() else max(1, PIECE_ENTRIES // (length * width))
            for first in range(0, count, size):
                yield Piece(bucket, first, first + size), block[first : first + size]

    def stored(self, number: int, dense: Tensor) -> Tensor:
        """From a tensor in the shape of that piece, at least the entries whose data is not 0."""
        return dense

    @property
    def row_width(self) -> int:
        return self.n_columns

    def triangles(self, layout: Layout) -> tuple[Dense, Stack]:
        triangles, bases = _factorised(self.values)
        return Dense(layout, self.n_columns, triangles), bases


@compiled
def _factorised(values: Stack) -> tuple[Stack, Stack]:
    def of_block(block: Tensor) -> tuple[Tensor, ...]:
        return tall_basis(block) or tuple(map(transposed, qr(transposed(block))))

    bases, triangles = zip(*map(of_block, values.blocks), strict=True)
    return Stack(triangles), Stack(bases).map(lambda block: transposed(block)[:, None])


@tree
@dataclasses.dataclass(frozen=True)
class Sparse(Storage):
    """Each bucket's slices as one tall sparse matrix, with empty rows as padding."""

    matrices: tuple[Any, ...]
    transposes: tuple[Any, ...]
    slice_norms: Tensor
    density: float = dataclasses.field(metadata=STATIC)

    forms_residuals: ClassVar[bool] = False

    @classmethod
    def build(
        cls, slices: Sequence[scipy.sparse.csr_array], layout: Layout, like: Tensor
    ) -> Sparse:
        # The slices of each bucket are padded and stacked into one tall matrix.
        width = slices[0].shape[1]
        talls = [
            tall_matrix([slices[i] for i in rows.members], [rows.padded_length] * len(rows.members))
            for rows in layout.buckets
        ]
        norms = [stored_squares(slices[i]) for i in layout.members]
        return cls(
            layout,
            width,
            tuple(place_sparse(tall, like) for tall in talls),
            tuple(place_sparse(transposed_view(tall), like) for tall in talls),
            place(np.reshape(norms, (-1, 1, 1, 1)), like),
            sum(matrix.nnz for matrix in slices) / (sum(layout.lengths) * width),
        )

    @property
    def cost(self) -> int:
        return int(super().cost * self.density * _SPARSE_COST)

    def _times(self, columns: Tensor) -> Stack:
        dense, blocks = tl.transpose(columns), []
        for matrix, rows in zip(self.matrices, self.layout.buckets, strict=True):
            shape = (len(rows.lengths), rows.padded_length, -1)
            blocks.append(transposed(tl.reshape(sparse_matmul(matrix, dense), shape)))
        return Stack(tuple(blocks))

    def _transposed_times(self, columns: Stack) -> Tensor:
        parts = [
            sparse_matmul(matrix, tl.reshape(transposed(block), (-1, block.shape[1])))
            for matrix, block in zip(self.transposes, columns.blocks, strict=True)
        ]
        return tl.transpose(sum(parts[1:], parts[0]))

    def squared_norms(self) -> Tensor:
        return self.slice_norms


def stored_squares(matrix: scipy.sparse.csr_array) -> float:
    """The squared norm, summed in float64, since errors are small differences from it."""
    return float(np.einsum("i,i", matrix.data, matrix.data, dtype=float))


@tree
@dataclasses.dataclass(frozen=True)
class Centred(Storage):
    """Sparse slices less their columns' means μ, which would be dense if they were formed.

    Each product subtracts a term of rank one instead: ``(X_i − 1 μᵀ) C = X_i C − 1 (μᵀ C)``.
    """

    sparse: Sparse
    means: Tensor
    """``(1, n_columns)``."""
    scales: Tensor
    """The multiple of the means that each slice loses, ``(slices, 1, 1)`` in bucket order."""
    slice_norms: Tensor

    forms_residuals: ClassVar[bool] = False

    @property
    def cost(self) -> int:
        return self.sparse.cost

    def _times(self, columns: Tensor) -> Stack:
        offsets, result = cross(columns, self.means), self.sparse._times(columns)
        result -= self._row_scales().map(lambda scales: scales * offsets)
        return result

    def _transposed_times(self, columns: Stack) -> Tensor:
        sums = tl.sum(columns.per_matrix(column_dot, self._row_scales()), axis=0)
        return self.sparse._transposed_times(columns) - sums * self.means

    def _row_scales(self) -> Stack:
        masks = Stack(tuple(rows.mask(self.means) for rows in self.layout.buckets))
        return masks.scaled(self.scales)

    def squared_norms(self) -> Tensor:
        return self.slice_norms


@tree
@dataclasses.dataclass(frozen=True)
class Projected(Storage):
    """Slices that are projected on a few directions V, so that ``X_i ≈ (X_i Vᵀ) V``.

    The part of the data outside those directions is counted as error, whatever the model.
    """

    basis: Tensor
    """Orthonormal columns, ``(size, n_columns)``."""
    coordinates: Dense
    """``X_i basisᵀ``."""
    outside: Tensor
    """The squared norm of the rest of each slice."""

    @staticmethod
    @compiled
    def of(whole: Storage, basis: Tensor, scores: Stack) -> Projected:
        """From one run's basis, and the slices' scores in it."""
        values = scores.map(lambda block: tl.copy(transposed(block[:, 0])))
        coordinates = Dense(whole.layout, basis.shape[2], values)
        outside = positive_part(whole.squared_norms() - coordinates.squared_norms())
        return Projected(whole.layout, whole.n_columns, basis[0, 0], coordinates, outside)

    @property
    def cost(self) -> int:
        return self.coordinates.cost + self.coordinates.n_columns * self.n_columns

    def _times(self, columns: Tensor) -> Stack:
        return self.coordinates._times(cross(columns, self.basis))

    def _transposed_times(self, columns: Stack) -> Tensor:
        return tl.matmul(self.coordinates._transposed_times(columns), self.basis)

    def squared_norms(self) -> Tensor:
        return self.outside + self.coordinates.squared_norms()

    def squared_errors(self, scores: Stack, loadings: Tensor) -> Tensor:
        within = cross(loadings, self.basis)
        beyond = loadings - tl.matmul(within, self.basis)
        strays = sum_over(column_dot(scores.per_matrix(gram), gram(beyond)), (2,))
        return self.outside + self.coordinates.squared_errors(scores, within) + tl.abs(strays)

    @property
    def row_width(self) -> int:
        return self.coordinates.n_columns

    def triangles(self, layout: Layout) -> tuple[Projected, Stack]:
        coordinates, bases = self.coordinates.triangles(layout)
        return dataclasses.replace(self, layout=layout, coordinates=coordinates), bases
