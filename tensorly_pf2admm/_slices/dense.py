"""Slices that are stored whole, padded with rows of zeros."""

from __future__ import annotations

import dataclasses
import functools
import operator

import tensorly as tl

from .._arrays.layout import Stack
from .._backend import Tensor, rows_combined, rows_times, slice_squares, tree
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
        errors = []
        for piece, values in DenseEntries(self.values).pieces():
            residual = piece.of_model(model)
            residual -= values
            errors.append(slice_squares(residual))
        return tl.concatenate(errors, axis=0)
