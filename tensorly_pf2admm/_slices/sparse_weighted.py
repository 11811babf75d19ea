"""Sparse slices with weights for rows or columns, whose time still follows the non-zeros."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import tensorly as tl

from .._arrays import rowwise
from .._arrays.layout import Stack
from .._backend import Tensor, column_dot, tree
from .base import Product, RowTerms
from .pieces import Piece
from .sparse import SparseSlices
from .weighted import WeightedSlices, column_grams, row_grams


@tree
@dataclasses.dataclass(frozen=True, kw_only=True)
class SparseWeightedSlices(WeightedSlices):
    """Under squared loss. `entries` are `SparseSlices` of the data times its weights."""

    whitened: SparseSlices
    """The data times the roots of its weights."""

    has_residuals: ClassVar[bool] = False

    def times(self, loadings: Tensor) -> Stack:
        return self.whitened.times(loadings)

    def transposed_times(self, scores: Stack) -> Tensor:
        return self.whitened.transposed_times(scores)

    def column_scales(self) -> Tensor | float:
        return self.whitened.column_scales()

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        grams, rhs = self.row_terms(model)
        fit = model.scores.per_matrix(
            column_dot, rhs + rhs - grams.map(rowwise.applied, model.scores)
        )
        errors = tl.abs(self.whitened.squared_norms() - tl.sum(fit, axis=(1, 2)))
        return errors, errors

    def _row_parts(
        self, model: Product | None, loadings: Tensor, others: Tensor, for_step: bool
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        others = loadings if others is None else others
        pairs = rowwise.pairs(others, loadings)
        for bucket, rhs in enumerate(self.entries.times(others).blocks):
            yield Piece(bucket), row_grams(pairs, self.weights.blocks[bucket], rhs.shape[1]), rhs

    def _column_terms(
        self, model: Product | None, scores: Stack, others: Stack | None, for_step: bool
    ) -> RowTerms:
        others = scores if others is None else others
        grams = sum(others.map(column_grams, scores, self.weights).blocks)
        return RowTerms(Stack((grams,)), Stack((self.entries.transposed_times(others),)))
