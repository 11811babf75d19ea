"""What the solver may ask of the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import eye, inverse
from .._backend import STATIC, Tensor, column_dot, gram


class Product(NamedTuple):
    """A model of the slices, ``X_i ≈ scores_i @ loadings.T``, with both held as columns."""

    scores: Stack
    loadings: Tensor


class RowTerms(NamedTuple):
    """The data term for one mode, ``Σ <x, gram x> − 2 <x, rhs>`` over the rows x of its factor."""

    grams: Stack
    """As in `_arrays.rowwise`."""
    rhs: Stack


@dataclasses.dataclass(frozen=True)
class Slices:
    """The data, in the buckets of `layout`. Norms are weighted, and a gap has no weight."""

    layout: Layout
    squared_norm: Tensor
    n_columns: int = dataclasses.field(metadata=STATIC)

    has_residuals: ClassVar[bool] = True
    """Whether `squared_errors` forms the residual, and so is accurate near an exact fit."""

    has_weights: ClassVar[bool] = False
    """Whether entries differ in their weight, so that each row has a Gram matrix of its own."""

    is_filled: ClassVar[bool] = False
    """Whether a step takes the `completed` data, in place of the weights."""

    @property
    def needs_residuals(self) -> bool:
        """Whether a step's two products cannot tell the error."""
        return self.has_weights

    @property
    def is_squared(self) -> bool:
        """Whether the loss is."""
        return True

    @property
    def has_uneven_rows(self) -> bool:
        """Whether a step finds different Gram matrices for the rows of one slice."""
        return False

    @property
    def energy(self) -> Tensor:
        """The squared norm in the units of the loss."""
        return self.squared_norm

    @property
    def unit_weight(self) -> Tensor | float:
        """About what a change of the model adds to the loss, over its plain squared norm."""
        return 1.0

    @property
    def n_rows(self) -> int:
        """Of all the caller's slices together."""
        return sum(self.layout.lengths)

    @property
    def cost(self) -> int:
        """Of a product with the data, in entries of a dense one."""
        return sum(self.layout.lengths) * self.n_columns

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
        """Data without gaps or weights, whose squared error has the loss's gradient at `model`.

        That is after multiplying it by their `unit_weight`.
        """
        return self

    def observed_fit(self, fit: Tensor, model: Callable[[], Product]) -> Tensor:
        """From ``2 <X, model> − ‖model‖²`` for `completed` data, the share of observed entries."""
        return fit

    def row_terms(self, model: Product, others: Tensor = None) -> RowTerms:
        """The loss near the model, as least squares for the scores. Only weights call for it.

        With `others`, the Gram matrices and the right sides are taken against those loadings.
        """
        raise NotImplementedError

    def column_terms(self, model: Product, others: Stack | None = None) -> RowTerms:
        """Likewise for the loadings."""
        raise NotImplementedError

    def best_scores(self, loadings: Tensor, ridge: Tensor) -> Stack:
        """The least squares scores for these loadings, with a ridge ``(rank, 1)``."""
        grams = gram(loadings)
        return self.times(loadings).mixed(inverse(grams + eye(grams) * ridge))

    def column_scales(self) -> Tensor | float:
        """Factors that even out the noise which gaps, taken as zeros, add to each column."""
        return 1.0

    def count_observed(self) -> int:
        """The exact number of observed entries, which float32 could not hold beyond 2**24."""
        return self.n_rows * self.n_columns

    def squared_errors(self, model: Product) -> Tensor:
        """The squared error of each slice, in bucket order."""
        inner = model.scores.per_matrix(column_dot, self.times(model.loadings))
        squares = column_dot(model.scores.per_matrix(gram), gram(model.loadings))
        return tl.abs(self.squared_norms() + tl.sum(squares - 2 * inner, axis=(1, 2)))

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        """The squared error and the loss of each slice."""
        errors = self.squared_errors(model)
        return errors, errors
