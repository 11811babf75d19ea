"""Slices that are stored whole, padded with rows of zeros."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import transposed
from .._backend import Tensor, compiles, rows_times, slice_squares, tree, zero_unless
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

    def _observed_part(self, residual: Tensor, bucket: int, chunk: slice) -> Tensor:
        return zero_unless(self.observed.blocks[bucket][chunk], residual)


def _rebuild(scores: Tensor, loadings: Tensor) -> Tensor:
    return tl.matmul(transposed(scores), loadings[0])


def _chunks(block: Tensor) -> Iterator[slice]:
    count, length, width = block.shape
    # Cutting a compiled, perhaps sharded, tensor would move it between devices.
    size = count if compiles() else max(1, _CHUNK_ENTRIES // (length * width))
    return (slice(first, first + size) for first in range(0, count, size))
