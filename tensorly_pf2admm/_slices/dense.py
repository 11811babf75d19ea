"""Slices that are stored whole, padded with rows of zeros."""

from __future__ import annotations

import dataclasses
import functools
import operator

import tensorly as tl

from .._arrays.layout import Stack
from .._backend import (
    Tensor,
    few_column_kernel,
    rows_combined,
    rows_times,
    slice_squares,
    tree,
    zero_unless,
)
from .base import Product, Slices
from .pieces import DenseEntries


@tree
@dataclasses.dataclass(frozen=True)
class DenseSlices(Slices):
    values: Stack

    def times(self, loadings: Tensor) -> Stack:
        return self.values.map(lambda block: rows_times(block, loadings[0]))

    def transposed_times(self, scores: Stack) -> Tensor:
        parts = self.values.map(rows_combined, scores).blocks
        return functools.reduce(operator.add, parts)[None]

    def squared_norms(self) -> Tensor:
        return self.values.per_matrix(slice_squares)

    def squared_errors(self, model: Product) -> Tensor:
        return dense_errors(self.values, model)


def dense_errors(values: Stack, model: Product, observed: Stack | None = None) -> Tensor:
    """The squared error of each slice, from the residual of its `observed` entries."""
    errors = []
    if fast := few_column_kernel("squared_errors", model.loadings):
        for bucket, pair in enumerate(zip(values.blocks, model.scores.blocks, strict=True)):
            errors.append(fast(*pair, model.loadings, observed and observed.blocks[bucket]))
        return tl.concatenate(errors, axis=0)
    for piece, part in DenseEntries(values).pieces():
        residual = piece.of_model(model)
        residual -= part
        if observed is not None:
            residual = zero_unless(piece.of_entries(observed), residual)
        errors.append(slice_squares(residual))
    return tl.concatenate(errors, axis=0)
