"""What the solver may ask of the data."""

from __future__ import annotations

import dataclasses
from typing import ClassVar, NamedTuple

import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import eye, inverse
from .._backend import STATIC, Tensor, column_dot, gram


class Product(NamedTuple):
    """A model of the slices, ``X_i ≈ scores_i @ loadings.T``, with both held as columns."""

    scores: Stack
    loadings: Tensor


@dataclasses.dataclass(frozen=True)
class Slices:
    """The data, in the buckets of `layout`. Norms count observed entries only."""

    layout: Layout
    squared_norm: Tensor
    n_columns: int = dataclasses.field(metadata=STATIC)

    has_residuals: ClassVar[bool] = True
    """Whether `squared_errors` forms the residual, and so is accurate near an exact fit."""

    has_gaps: ClassVar[bool] = False
    """Whether entries are missing."""

    @property
    def n_rows(self) -> int:
        """Of all the caller's slices together."""
        return sum(self.layout.lengths)

    def unpack(self, matrices: Stack) -> list[Tensor]:
        """Padded matrices ``(rows, rank)`` as a list, with the caller's order and rows."""
        return self.layout.unpack(matrices)

    def times(self, loadings: Tensor) -> Stack:
        """``X_i C`` for every slice."""
        raise NotImplementedError

    def transposed_times(self, scores: Stack) -> Tensor:
        """``Σ_i X_iᵀ scores_i``."""
        raise NotImplementedError

    def squared_norms(self) -> Tensor:
        """The squared norm of each slice, in bucket order."""
        raise NotImplementedError

    def completed(self, model: Product) -> Slices:
        """The data with the model's values in place of the missing ones."""
        return self

    def best_scores(self, loadings: Tensor, ridge: Tensor) -> Stack:
        """The least squares scores for these loadings, with a ridge ``(rank, 1)``."""
        grams = gram(loadings)
        return self.times(loadings).mixed(inverse(grams + eye(grams) * ridge))

    def best_loadings(self, scores: Stack, ridge: Tensor) -> Tensor:
        """The least squares loadings for these scores, with a ridge. Only gaps call for them."""
        raise NotImplementedError

    def n_observed(self) -> Tensor:
        return 0 * self.squared_norm + float(self.n_rows * self.n_columns)

    def squared_errors(self, model: Product) -> Tensor:
        """The squared error of each slice, in bucket order."""
        inner = model.scores.per_matrix(column_dot, self.times(model.loadings))
        squares = column_dot(model.scores.per_matrix(gram), gram(model.loadings))
        return tl.abs(self.squared_norms() + tl.sum(squares - 2 * inner, axis=(1, 2)))
