"""Slices that are stored whole, padded with rows of zeros."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import eye, total, transposed
from .._backend import (
    Tensor,
    as_float,
    compiles,
    rows_times,
    slice_squares,
    solve,
    tree,
    zero_unless,
)
from .base import Product, Slices

# Residuals are formed this many entries at a time, so that the data is never doubled.
_CHUNK_ENTRIES = 2**21


@tree
@dataclasses.dataclass(frozen=True)
class DenseSlices(Slices):
    values: Stack

    def times(self, loadings: Tensor) -> Stack:
        return self.values.map(lambda block: rows_times(block, loadings[0]))

    def transposed_times(self, scores: Stack) -> Tensor:
        parts = [tl.sum(part, axis=0) for part in scores.map(tl.matmul, self.values).blocks]
        return sum(parts[1:], parts[0])[None]

    def squared_norms(self) -> Tensor:
        return self.values.per_matrix(slice_squares)

    def squared_errors(self, model: Product) -> Tensor:
        errors = []
        for bucket, values in enumerate(self.values.blocks):
            for chunk in _chunks(values):
                residual = _rebuild(model.scores.blocks[bucket][chunk], model.loadings)
                residual -= values[chunk]
                errors.append(slice_squares(self._observed_part(residual, bucket, chunk)))
        return tl.concatenate(errors, axis=0)

    def _observed_part(self, residual: Tensor, bucket: int, chunk: slice) -> Tensor:
        return residual


@tree
@dataclasses.dataclass(frozen=True)
class MaskedSlices(DenseSlices):
    """Slices with gaps, where `values` is 0 and the boolean `observed` is false."""

    observed: Stack

    has_gaps: ClassVar[bool] = True

    def completed(self, model: Product) -> Slices:
        def fill(values: Tensor, observed: Tensor, scores: Tensor) -> Tensor:
            estimate = zero_unless(~observed, _rebuild(scores, model.loadings))
            estimate += values
            return estimate

        filled = self.values.map(fill, self.observed, model.scores)
        return DenseSlices(self.layout, self.squared_norm, self.n_columns, filled)

    def best_scores(self, loadings: Tensor, ridge: Tensor) -> Stack:
        pairs, blocks = transposed(_pairs(loadings))[0], []
        for observed, sides in zip(self.observed.blocks, self.times(loadings).blocks, strict=True):
            parts = [
                _solved(tl.matmul(as_float(observed[chunk], pairs), pairs), sides[chunk], ridge)
                for chunk in _chunks(observed, pairs.shape[1])
            ]
            blocks.append(tl.concatenate(parts, axis=0))
        return Stack(tuple(blocks))

    def best_loadings(self, scores: Stack, ridge: Tensor) -> Tensor:
        grams = sum(
            total(tl.matmul(_pairs(block[chunk]), as_float(observed[chunk], block)))
            for observed, block in zip(self.observed.blocks, scores.blocks, strict=True)
            for chunk in _chunks(observed, block.shape[1] ** 2)
        )
        return _solved(tl.transpose(grams)[None], self.transposed_times(scores), ridge)

    def observed_rows(self) -> Stack:
        """How many entries each row has, ``(slices, 1, rows)``. Padding has none."""
        counts = [
            as_float(tl.sum(block, axis=2), self.squared_norm) for block in self.observed.blocks
        ]
        return Stack(
            tuple(
                rows.masked(n[:, None]) for rows, n in zip(self.layout.buckets, counts, strict=True)
            )
        )

    def n_observed(self) -> Tensor:
        return sum(map(tl.sum, self.observed_rows().blocks))

    def _observed_part(self, residual: Tensor, bucket: int, chunk: slice) -> Tensor:
        return zero_unless(self.observed.blocks[bucket][chunk], residual)


def _rebuild(scores: Tensor, loadings: Tensor) -> Tensor:
    return tl.matmul(transposed(scores), loadings[0])


def _pairs(columns: Tensor) -> Tensor:
    """The products of all pairs of columns, ``(matrices, rank * rank, length)``."""
    count, _, length = columns.shape
    return tl.reshape(columns[:, :, None] * columns[:, None], (count, -1, length))


def _solved(grams: Tensor, sides: Tensor, ridge: Tensor) -> Tensor:
    """Solve for columns whose every row has a Gram matrix ``(matrices, length, rank * rank)``."""
    count, rank, length = sides.shape
    grams = tl.reshape(grams, (count, length, rank, rank))
    return transposed(solve(grams + eye(grams) * ridge, transposed(sides)[..., None])[..., 0])


def _chunks(block: Tensor, least_width: int = 0) -> Iterator[slice]:
    count, length, width = block.shape
    width = max(width, least_width)
    # Cutting a compiled, perhaps sharded, tensor would move it between devices.
    size = count if compiles() else max(1, _CHUNK_ENTRIES // (length * width))
    return (slice(first, first + size) for first in range(0, count, size))
