"""Weights, many missing entries and other losses: least squares with a weight for each entry.

For ``Σ w_jk (x_jk − s_j · c_k)²``, row j of the scores has its own Gram matrix ``Σ_k w_jk c_k
c_kᵀ`` and the right side ``Σ_k w_jk x_jk c_k``. The loadings' rows have the like, summed over
all slices. All those Gram matrices come from one product of the weights with the pairs of a
factor's columns.

Another loss is replaced, near the present model, by a weighted squared error with the same
gradient. A *step* of the solver takes the cautious one of `Loss._quadratic`. A *regression*,
which only makes a start, takes the weights of `Loss._weights` at the `anchor`.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorly as tl

from .._arrays import rowwise
from .._arrays.layout import Stack
from .._arrays.linalg import (
    as_columns,
    by_run,
    cross,
    run_sum,
    squared_norms,
    tiny,
    total,
    transposed,
)
from .._backend import (
    STATIC,
    Tensor,
    as_float,
    column_dot,
    compiled,
    gram,
    kernel,
    positive_part,
    read,
    rows_combined,
    rows_times,
    sum_over,
    to_host,
    tree,
)
from .equations import Equations, RowEquations, SharedEquations
from .losses import Entries, FlooredPoisson, Loss
from .pieces import Piece, SparsePieces, joined
from .storage import Product
from .term import DataTerm
from .threshold import Gauge

_NEAR_THE_TOP = 0.8
"""Where the model is above this share of the largest observed entry, a gap may hide a peak."""


@tree
@dataclasses.dataclass(frozen=True)
class Weighted(DataTerm):
    """A data term that visits every entry, a piece at a time.

    Its storage must offer `pieces`, and holds 0 where an entry is missing.
    """

    weights: Stack
    """``(slices, rows or 1, columns or 1)``."""
    number: Tensor
    """The loss's parameter: Huber's threshold, or a background."""
    sizes: tuple[Tensor, Tensor]
    """The `energy`, and the squared norm without weights."""
    loss: type[Loss] = dataclasses.field(metadata=STATIC)
    anchor: Product | None = None
    """The model at which regressions take their weights, if the loss's weights depend on one."""
    sides: Stack | SparsePieces | None = None
    """Under censoring, 1 for the entries at their upper limit, and -1 for those at their lower."""
    floor_shares: tuple[Stack, Tensor] | None = None
    """Under `FlooredPoisson`, the factors of `number` for the rows, ``(slices, 1, 1, rows)``, and
    for the columns, ``(1, 1, 1, columns)``."""

    @property
    def is_squared(self) -> bool:
        """Whether the loss is the squared error."""
        return self.loss is Loss

    @property
    def _kernel(self) -> str | None:
        """The loss's name among the compiled kernels, which a subclass does not inherit."""
        return vars(self.loss).get("_kernel")

    @property
    def energy(self) -> Tensor:
        return self.sizes[0]

    @property
    def unit_weight(self) -> Tensor:
        return self.sizes[0] / self.sizes[1]

    @property
    def has_shared_equations(self) -> bool:
        keeps_weights = self.is_squared or self.loss._keeps_weights
        return keeps_weights and all(block.shape[1] == 1 for block in self.weights.blocks)

    @property
    def entry_passes(self) -> int:
        return self.storage.cost * (1 if self.is_squared else 3)

    @property
    def compressible_width(self) -> None:
        return None

    # A sweep asks for these.

    def _score_equations(self, model: Product, against: Tensor) -> Equations:
        parts = list(self._row_parts(model, model.loadings, against, for_step=True))
        grams, rhs = (joined((part[0], part[k]) for part in parts) for k in (1, 2))
        if self.has_shared_equations:
            return SharedEquations(grams.per_matrix(lambda block: block[..., 0]), rhs)
        return RowEquations(grams, rhs)

    def loading_equations(self, model: Product, against: Stack | None = None) -> Equations:
        scores = self.layout.real_rows(model.scores)
        return self._column_equations(Product(scores, model.loadings), scores, against, True)

    def misfits_after(
        self, model: Product, last: Equations, needs_residuals: Any
    ) -> tuple[Tensor, Tensor]:
        return self.total_misfits(model)

    # The corrections and the search ask for these.

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        model, parts = Product(self.layout.real_rows(model.scores), model.loadings), []
        if self._kernel and (fast := kernel("loss_sums", model.loadings)):
            parts = [(piece, fast(*given)) for piece, given in self._for_kernel(model)]
        else:
            for piece, at in self._entries(model):
                squares = sum_over(Loss._values(tl, at), (2, 3))
                losses = squares if self.is_squared else sum_over(self.loss._values(tl, at), (2, 3))
                parts.append((piece, (squares, losses)))
        squares, losses = (joined((piece, sums[k]) for piece, sums in parts) for k in (0, 1))
        over_pieces = functools.partial(sum_over, axes=(3,))
        # Under `FlooredPoisson`, a slightly negative model can take an exact fit's loss under zero.
        return squares.per_matrix(over_pieces), tl.abs(losses.per_matrix(over_pieces))

    def admissible(self, model: Product) -> Product:
        # The floored loss of a zero goes on falling where the model is negative.
        if self.floor_shares is None:
            return model
        return model._replace(profiles=model.profiles.map(positive_part))

    def mean_weight(self, model: Product) -> Tensor | None:
        scores = self.layout.real_rows(model.scores)
        weighted = scores.per_matrix(column_dot, self.score_equations(model).times(scores))
        plain = run_sum(scores.per_matrix(gram) * gram(model.loadings))
        return tl.where(plain > tiny(plain), run_sum(weighted) / plain, self.unit_weight)

    def best_scores(self, loadings: Tensor, ridge: Tensor) -> Stack:
        def solved(grams: Tensor, rhs: Tensor) -> Tensor:
            equations = RowEquations(Stack((grams,)), Stack((rhs,)))
            return equations.pulled(ridge, None).solved().blocks[0]

        parts = self._row_parts(self.anchor, loadings, None, for_step=False)
        return joined((piece, solved(grams, rhs)) for piece, grams, rhs in parts)

    def best_loadings(self, scores: Stack) -> Tensor:
        """The regression of each column on these scores."""
        return self._column_equations(self.anchor, scores, None, False).solved().blocks[0]

    @property
    def loss_parameter(self) -> Tensor:
        return self.number

    def with_threshold_for(self, model: Product) -> tuple[DataTerm, float, float]:
        threshold = _threshold(self, model, self.gauge(model.loadings.shape[2]))
        new, old = read([threshold, self.number])
        return dataclasses.replace(self, number=threshold), new, old

    def gauge(self, rank: int) -> Gauge:
        """How the residuals of a model of this rank tell the noise's standard deviation."""
        n_observed = sum(int(counts.sum()) for counts in self.row_counts())
        sizes = compiled(Weighted.residual_sizes)(self, None)
        return Gauge.of(rank * (self.n_rows + self.n_columns), n_observed, sizes, self.number)

    def residual_sizes(self, model: Product | None) -> list[Tensor]:
        """``√w |x − m|`` for the observed entries that are not 0, among negative fillers."""
        model = model and Product(self.layout.real_rows(model.scores), model.loadings)
        sizes = []
        for number, (_, at) in enumerate(self._entries(model)):
            scaled = tl.sqrt(at.weights) * tl.abs(at.data - at.model)
            scaled = tl.where((at.data != 0) & (at.weights > 0), scaled, -1.0)
            sizes.append(self.storage.stored(number, scaled))
        return sizes

    # The low-rank fit starts from the data times the roots of its weights, clipped if robust.

    def whitened_times(self, loadings: Tensor) -> Stack:
        """``(√W ∘ X) C``, in the shape of the scores."""
        return joined((piece, _row_sums(part, loadings)) for piece, part in self._whitened())

    def whitened_transposed_times(self, scores: Stack) -> Tensor:
        """``(√W ∘ X)ᵀ S``, in the shape of the loadings."""
        parts = (_column_sums(part, piece.of_columns(scores)) for piece, part in self._whitened())
        return functools.reduce(operator.add, parts)

    def column_scales(self) -> Tensor | float:
        """Factors that even out the noise which missing entries, taken as zeros, add to columns."""
        squares = sum(sum_over(part * part, (0, 2)) for _, part in self._whitened())
        share = self.n_observed() / float(self.n_rows * self.n_columns)
        return 1 / tl.sqrt(share + (1 - share) * squares / (tl.mean(squares) + tiny(share)))

    # Loading the data and the report ask for these.

    def tally(self) -> tuple[Tensor, ...]:
        """The numbers of a `Tally` of the observed entries."""
        summed = least = n_non_zeros = 0 * self.number
        for _, at in self._entries():
            observed = tl.where(at.weights > 0, at.data, 0.0)
            margins = self.loss._margins(tl, observed)
            summed, least = summed + tl.sum(observed), tl.minimum(least, tl.min(margins))
            n_non_zeros = n_non_zeros + as_float(tl.sum(observed != 0), summed)
        return summed, least, self.n_observed(), n_non_zeros

    def totals(self) -> tuple[Stack, Tensor]:
        """The sums of the observed entries by row and by column, shaped like `floor_shares`."""
        by_row, by_column = [], 0 * self.number
        for piece, at in self._entries():
            observed = tl.where(at.weights > 0, at.data, 0.0)
            by_row.append((piece, transposed(sum_over(observed, (3,)))))
            by_column = by_column + sum_over(observed, (0, 2))
        return joined(by_row), by_column

    def with_floor_shares(self) -> Weighted:
        """The data term with `floor_shares` filled in from the totals of its counts."""
        of_rows, of_columns = self.totals()
        whole, shares = tl.sum(of_columns) + tiny(of_columns), FlooredPoisson._floor_shares
        of_rows = of_rows.map(lambda block: shares(tl, block, whole / float(self.n_rows)))
        of_columns = shares(tl, of_columns, whole / self.n_columns)
        return dataclasses.replace(self, floor_shares=(of_rows, of_columns))

    def measured(self) -> Weighted:
        """The data term with its norms filled in."""
        sums: Any = 0
        for _, at in self._entries():
            squares, at_data = at.data * at.data, self.loss._weights(tl, at._replace(model=at.data))
            plain = tl.where(at.weights > 0, squares, 0.0)
            sums += tl.stack(
                [tl.sum(at.weights * squares), tl.sum(at_data * squares), tl.sum(plain)]
            )
        return dataclasses.replace(self, squared_norm=sums[0], sizes=(sums[1], sums[2]))

    def row_counts(self) -> list[np.ndarray]:
        blocks = compiled(Weighted._observed_rows)(self).blocks
        counts = self.layout.ordered([to_host(block)[:, 0].astype(np.int64) for block in blocks])
        return [row[:length] for row, length in zip(counts, self.layout.lengths, strict=True)]

    def n_observed(self) -> Tensor:
        """The number of observed entries, which is only as exact as the data's dtype."""
        return sum(map(tl.sum, self._observed_rows().blocks))

    def seen_shares(self, model: Product) -> Tensor:
        scores, seen = self.layout.real_rows(model.scores), 0 * self.number
        squares = model.loadings * model.loadings
        for piece, at in self._entries():
            columns = piece.of_columns(scores)
            flags = as_float(at.weights > 0, at.data) + 0 * at.data
            seen = seen + total(column_dot(columns * columns, _row_sums(flags, squares)))
        whole = total(scores.per_matrix(squared_norms)) * squared_norms(model.loadings)
        return tl.where(whole > tiny(whole), seen / whole, 1.0)

    def share_of_gaps_at_the_top(self, model: Product) -> Tensor:
        top = _NEAR_THE_TOP * tl.max(tl.stack([tl.max(at.data) for _, at in self._entries()]))
        model, count = Product(self.layout.real_rows(model.scores), model.loadings), 0 * self.number
        for _, at in self._entries(model):
            count = count + tl.sum(as_float((at.weights == 0) & (at.model > top), count))
        return count / (float(self.n_rows * self.n_columns) - self.n_observed())

    def _observed_rows(self) -> Stack:
        """The number of observed entries in each row, ``(slices, 1, rows)``."""

        def counts(weights: Tensor, rows: Any) -> Tensor:
            seen = as_float(tl.sum(as_float(weights, self.number) > 0, axis=2), self.number)
            return rows.mask(seen) * seen[:, None] * float(self.n_columns // weights.shape[2])

        return self.weights.map(counts, Stack(self.layout.buckets))

    # All passes over the entries go through these.

    def _entries(
        self, model: Product | None = None, width: int = 0
    ) -> Iterator[tuple[Piece, Entries]]:
        """The entries a piece at a time, as ``(slices, runs or 1, rows, columns)``."""
        n_runs = 1 if model is None else model.loadings.shape[1]
        pieces = self.storage.pieces(max(width, n_runs * self.n_columns))
        for index, (piece, values) in enumerate(pieces):
            weights = piece.of_entries(self.weights)
            weights = weights if weights.dtype == values.dtype else as_float(weights, values)
            fitted = (
                0 * self.number if model is None else piece.of_model(model.scores, model.loadings)
            )
            number = self.number
            if isinstance(self.sides, SparsePieces):
                number = self.sides.dense(index)[:, None]
            elif self.sides is not None:
                number = piece.of_entries(self.sides)[:, None]
            elif self.floor_shares is not None:
                of_rows, of_columns = self.floor_shares
                number = number * transposed(piece.of_columns(of_rows)) * of_columns
            yield piece, Entries(values[:, None], fitted, weights[:, None], number)

    def _step_kernel(self, name: str) -> Callable[..., Any] | None:
        """A compiled routine for a step's equations, or None.

        The squared error needs none: all runs share its weights, so one matrix product serves
        them.
        """
        return kernel(name, self.number) if self._kernel and not self.is_squared else None

    def _for_kernel(self, model: Product) -> Iterator[tuple[Piece, tuple[Any, ...]]]:
        """Each piece, with the arguments that the kernels of the losses take for it."""
        scores = self.layout.real_rows(model.scores)
        for piece, values in self.storage.pieces(1):
            given = values, piece.of_entries(self.weights), piece.of_columns(scores)
            yield piece, (self._kernel, *given, model.loadings, self.number)

    def _whitened(self) -> Iterator[tuple[Piece, Tensor]]:
        """Each piece's data times the roots of its weights, clipped at any robust threshold."""
        for piece, at in self._entries():
            values = tl.sqrt(at.weights) * at.data
            if self.loss._deviations:
                values = tl.maximum(tl.minimum(values, at.number), -at.number)
            yield piece, values

    def _quadratics(
        self, model: Product | None, width: int, for_step: bool
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        """The weights of the squared error that stands for the loss, and its data times them."""
        if model is not None and not self.is_squared:
            model = Product(self.layout.real_rows(model.scores), model.loadings)
        for piece, at in self._entries(None if self.is_squared else model, width):
            if for_step or self.loss._keeps_weights:
                yield piece, *self.loss._quadratic(tl, at)
            else:
                weights = self.loss._weights(tl, at)
                yield piece, weights, weights * at.data

    def _row_parts(
        self, model: Product | None, loadings: Tensor, against: Tensor, for_step: bool
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        """Each piece with its rows' Gram matrices and right sides.

        They are ``(slices, runs, rank, rank, rows or 1)`` and ``(slices, runs, rank, rows)``.
        """
        if model is not None and for_step and (fast := self._step_kernel("loss_by_row")):
            for piece, given in self._for_kernel(model):
                grams, rhs = fast(*given, against)
                yield piece, grams, rhs
            return
        left = loadings if against is None else against
        pairs = rowwise.pairs(left, loadings)
        width = pairs.shape[1] * pairs.shape[2]
        for piece, weights, values in self._quadratics(model, width, for_step):
            yield piece, row_grams(weights, pairs, left.shape[2]), _row_sums(values, left)

    def _column_equations(
        self, model: Product | None, scores: Stack, against: Stack | None, for_step: bool
    ) -> RowEquations:
        """The normal equations of the loadings, for a step or for a regression."""
        grams = rhs = 0 * self.number
        if model is not None and for_step and (fast := self._step_kernel("loss_by_column")):
            for piece, given in self._for_kernel(model):
                sums = fast(*given, against and piece.of_columns(against))
                grams, rhs = grams + sums[0], rhs + sums[1]
        else:
            for piece, weights, values in self._quadratics(model, 0, for_step):
                left = piece.of_columns(scores if against is None else against)
                grams = grams + column_grams(weights, left, piece.of_columns(scores))
                rhs = rhs + _column_sums(values, left)
        return RowEquations(Stack((grams,)), Stack((rhs,)))


@compiled
def _threshold(data: Weighted, model: Product, gauge: Gauge) -> Tensor:
    return data.loss._deviations * gauge.deviation(data.residual_sizes(model))


def _row_sums(entries: Tensor, columns: Tensor) -> Tensor:
    """Entries ``(slices, runs or 1, rows, columns)`` times each run's columns of mode 2."""
    if entries.shape[1] > 1:
        return cross(columns, entries)
    return by_run(rows_times(entries[:, 0], as_columns(columns)[0]), columns.shape[1])


def _column_sums(entries: Tensor, scores: Tensor) -> Tensor:
    """The transposed entries times each run's scores, summed over the slices."""
    if entries.shape[1] > 1:
        return total(tl.matmul(scores, entries))
    return by_run(rows_combined(entries[:, 0], as_columns(scores))[None], scores.shape[1])


def weighted_row_sums(weights: Tensor, columns: Tensor) -> Tensor:
    """Like `_row_sums`, for weights whose axis of columns may have length 1."""
    return _row_sums(weights, columns if weights.shape[3] > 1 else sum_over(columns, (3,)))


def weighted_column_sums(weights: Tensor, scores: Tensor) -> Tensor:
    """Like `_column_sums`, for weights whose axis of rows may have length 1."""
    return _column_sums(weights, scores if weights.shape[2] > 1 else sum_over(scores, (3,)))


def row_grams(weights: Tensor, pairs: Tensor, rank: int) -> Tensor:
    """Each row's Gram matrix, from the `rowwise.pairs` of the loadings."""
    return rowwise.from_pairs(weighted_row_sums(weights, pairs), rank)


def column_grams(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Each column's Gram matrix ``Σ w left rightᵀ`` over the rows of all slices."""
    sums = weighted_column_sums(weights, rowwise.pairs(left, right))
    return rowwise.from_pairs(sums, left.shape[2])
