"""The weighted squared error of sparse slices, in a time that follows the non-zeros.

In ``Σ w (x − m)² = Σ w x² − 2 Σ w x m + Σ w m²`` only the last sum involves the zeros, and it
needs no data: it comes from the weights and the factors alone.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import tensorly as tl

from .._arrays import rowwise
from .._arrays.layout import Stack
from .._arrays.linalg import squared_norms, tiny, total
from .._backend import Tensor, as_float, column_dot, sum_over, tree
from .equations import RowEquations
from .pieces import Piece
from .storage import Product, Sparse
from .weighted import Weighted, column_grams, row_grams, weighted_row_sums


@dataclasses.dataclass(frozen=True)
class WithoutPieces(Weighted):
    """What sparse data terms answer from their weights, since they never form a dense piece."""

    def share_of_gaps_at_the_top(self, model: Product) -> Tensor:
        return 0 * self.number

    def column_scales(self) -> float:
        return 1.0

    def seen_shares(self, model: Product) -> Tensor:
        scores, loadings = self.layout.real_rows(model.scores), model.loadings
        flags = self.weights.map(lambda block: as_float(block > 0, block)[:, None])
        by_row = flags.map(lambda block: weighted_row_sums(block, loadings * loadings))
        seen = total(scores.per_matrix(lambda block, sums: column_dot(block * sums, block), by_row))
        whole = total(scores.per_matrix(squared_norms)) * squared_norms(loadings)
        return tl.where(whole > tiny(whole), seen / whole, 1.0)


@tree
@dataclasses.dataclass(frozen=True, kw_only=True)
class SparseWeighted(WithoutPieces):
    """The squared error of sparse slices with weights. Its storage holds ``w x``."""

    whitened: Sparse
    """The data times the roots of the weights."""

    @property
    def entry_passes(self) -> int:
        return 0

    def whitened_times(self, loadings: Tensor) -> Stack:
        return self.whitened.times(loadings)

    def whitened_transposed_times(self, scores: Stack) -> Tensor:
        return self.whitened.transposed_times(scores)

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        scores, equations = self.layout.real_rows(model.scores), self.score_equations(model)
        fit = scores.per_matrix(column_dot, equations.rhs + equations.rhs - equations.times(scores))
        errors = tl.abs(self.whitened.squared_norms() - sum_over(fit, (2,)))
        return errors, errors

    def _row_parts(
        self, model: Product | None, loadings: Tensor, against: Tensor, for_step: bool
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        left = loadings if against is None else against
        pairs = rowwise.pairs(left, loadings)
        for bucket, rhs in enumerate(self.storage.times(left).blocks):
            weights = self.weights.blocks[bucket][:, None]
            yield Piece(bucket), row_grams(weights, pairs, left.shape[2]), rhs

    def _column_equations(
        self, model: Product | None, scores: Stack, against: Stack | None, for_step: bool
    ) -> RowEquations:
        left = scores if against is None else against
        weights = self.weights.map(lambda block: block[:, None])
        grams = sum(weights.map(column_grams, left, scores).blocks)
        return RowEquations(Stack((grams,)), Stack((self.storage.transposed_times(left),)))
