"""Slices with weights, gaps or another loss: all are least squares with a weight for each entry."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any, ClassVar

import tensorly as tl

from .._arrays import rowwise
from .._arrays.layout import Stack
from .._arrays.linalg import cross, squared_norms, tiny, total
from .._backend import (
    STATIC,
    Tensor,
    as_float,
    column_dot,
    compiled,
    gram,
    rows_combined,
    rows_times,
    to_host,
    tree,
)
from .base import Product, RowTerms, Slices
from .losses import Entries, Loss
from .pieces import Piece, joined


@tree
@dataclasses.dataclass(frozen=True)
class WeightedSlices(Slices):
    entries: Any
    """`DenseEntries` or `SparseEntries`, with 0 in a gap."""
    weights: Stack
    """``(slices, rows or 1, columns or 1)``."""
    number: Tensor
    """The loss's."""
    sizes: tuple[Tensor, Tensor]
    """The `energy`, and the squared norm without weights."""
    loss: type[Loss] = dataclasses.field(metadata=STATIC)
    anchor: Product | None = None
    """The model whose weights the regressions use, if the loss's weights depend on one."""

    has_weights: ClassVar[bool] = True

    def sum_and_least(self) -> tuple[Tensor, Tensor]:
        """The sum of the observed entries, and the least of them and 0."""
        summed = least = 0 * self.number
        for _, at in self._pieces():
            observed = tl.where(at.weights > 0, at.data, 0.0)
            summed, least = summed + tl.sum(observed), tl.minimum(least, tl.min(observed))
        return summed, least

    def measured(self) -> WeightedSlices:
        """The data with its norms filled in."""
        sums: Any = 0
        for _, at in self._pieces():
            squares, own = at.data * at.data, self.loss._weights(tl, at._replace(model=at.data))
            plain = tl.where(at.weights > 0, squares, 0.0)
            sums += tl.stack([tl.sum(at.weights * squares), tl.sum(own * squares), tl.sum(plain)])
        return dataclasses.replace(self, squared_norm=sums[0], sizes=(sums[1], sums[2]))

    @property
    def is_squared(self) -> bool:
        return self.loss is Loss

    @property
    def has_uneven_rows(self) -> bool:
        varies = any(block.shape[1] > 1 for block in self.weights.blocks)
        return not self.is_filled and (varies or not self.is_squared)

    @property
    def energy(self) -> Tensor:
        return self.sizes[0]

    @property
    def unit_weight(self) -> Tensor:
        return self.sizes[0] / self.sizes[1]

    # For the steps

    def row_terms(self, model: Product, others: Tensor = None) -> RowTerms:
        parts = list(self._row_parts(model, model.loadings, others, for_step=True))
        grams = joined((piece, own) for piece, own, _ in parts)
        return RowTerms(grams, joined((piece, own) for piece, _, own in parts))

    def column_terms(self, model: Product, others: Stack | None = None) -> RowTerms:
        return self._column_terms(model, model.scores, others, for_step=True)

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        losses: list[type[Loss]] = [Loss] if self.is_squared else [Loss, self.loss]
        parts = []
        for piece, at in self._pieces(model):
            sums = [tl.sum(loss._values(tl, at), axis=(1, 2)) for loss in losses]
            parts.append((piece, tl.stack(sums, axis=1)[..., None]))
        sums = joined(parts).per_matrix(lambda block: tl.sum(block, axis=-1))
        return sums[:, 0], sums[:, -1]

    def squared_errors(self, model: Product) -> Tensor:
        return self.misfits(model)[0]

    def completed(self, model: Product) -> Slices:
        grams = self.row_terms(model).grams
        weighted = model.scores.per_matrix(column_dot, grams.map(rowwise.applied, model.scores))
        plain = tl.sum(model.scores.per_matrix(gram) * gram(model.loadings))
        weight = tl.where(plain > tiny(plain), tl.sum(weighted) / plain, self.unit_weight)
        return _Completed(self.layout, self.energy / weight, self.n_columns, self, model, weight)

    # For the starts

    def times(self, loadings: Tensor) -> Stack:
        """Of the data times the roots of its weights, and clipped if the loss is robust."""
        return joined((piece, rows_times(part, loadings[0])) for piece, part in self._whitened())

    def transposed_times(self, scores: Stack) -> Tensor:
        """Likewise."""
        parts = (rows_combined(part, piece.of_columns(scores)) for piece, part in self._whitened())
        return functools.reduce(operator.add, parts)[None]

    def column_scales(self) -> Tensor | float:
        squares = sum(tl.sum(part * part, axis=(0, 1)) for _, part in self._whitened())
        share = self.n_observed() / float(self.n_rows * self.n_columns)
        return 1 / tl.sqrt(share + (1 - share) * squares / (tl.mean(squares) + tiny(share)))

    def best_scores(self, loadings: Tensor, ridge: Tensor) -> Stack:
        parts = self._row_parts(self.anchor, loadings, None, for_step=False)
        return joined((piece, _solved(grams, rhs, ridge)) for piece, grams, rhs in parts)

    def best_loadings(self, scores: Stack, ridge: Tensor) -> Tensor:
        """The least squares loadings for these scores, with a ridge."""
        grams, rhs = self._column_terms(self.anchor, scores, None, for_step=False)
        return _solved(grams.blocks[0], rhs.blocks[0], ridge)

    def observed_rows(self) -> Stack:
        """How many entries each row has, ``(slices, 1, rows)``. Padding has none."""

        def counts(weights: Tensor, rows: Any) -> Tensor:
            seen = as_float(tl.sum(as_float(weights, self.number) > 0, axis=2), self.number)
            return rows.mask(seen) * seen[:, None] * float(self.n_columns // weights.shape[2])

        return self.weights.map(counts, Stack(self.layout.buckets))

    def count_observed(self) -> int:
        blocks = compiled(WeightedSlices.observed_rows)(self).blocks
        return sum(int(to_host(block).sum(dtype=float)) for block in blocks)

    def n_observed(self) -> Tensor:
        """The count as a tensor, which is only as exact as its dtype."""
        return sum(map(tl.sum, self.observed_rows().blocks))

    def seen_shares(self, model: Product) -> Tensor:
        """The share of each component's squared norm that lies in observed entries."""
        squares, seen = model.loadings * model.loadings, 0 * self.number
        for piece, at in self._pieces():
            scores = piece.of_columns(model.scores)
            flags = as_float(at.weights > 0, at.data) + 0 * at.data
            seen = seen + total(column_dot(scores * scores, rows_times(flags, squares[0])))
        whole = total(model.scores.per_matrix(squared_norms)) * squared_norms(model.loadings)[0]
        return tl.where(whole > tiny(whole), seen / whole, 1.0)[:, 0]

    def residual_sizes(self, model: Product | None) -> list[Tensor]:
        """``√w |x − m|`` for the observed entries that are not 0, among negative fillers."""
        sizes = []
        for number, (_, at) in enumerate(self._pieces(model)):
            own = tl.sqrt(at.weights) * tl.abs(at.data - at.model)
            own = tl.where((at.data != 0) & (at.weights > 0), own, -1.0)
            sizes.append(self.entries.stored(number, own))
        return sizes

    def _pieces(
        self, model: Product | None = None, least_width: int = 0
    ) -> Iterator[tuple[Piece, Entries]]:
        for piece, values in self.entries.pieces(least_width):
            weights = piece.of_entries(self.weights)
            weights = weights if weights.dtype == values.dtype else as_float(weights, values)
            modelled = 0 * self.number if model is None else piece.of_model(model)
            yield piece, Entries(values, modelled, weights, self.number)

    def _whitened(self) -> Iterator[tuple[Piece, Tensor]]:
        for piece, at in self._pieces():
            values = tl.sqrt(at.weights) * at.data
            if self.loss._deviations:
                values = tl.maximum(tl.minimum(values, at.number), -at.number)
            yield piece, values

    def _quadratics(
        self, model: Product | None, least_width: int, for_step: bool
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        """The weights near the model, and the data times them."""
        for piece, at in self._pieces(None if self.is_squared else model, least_width):
            if for_step:
                yield piece, *self.loss._quadratic(tl, at)
            else:
                weights = self.loss._weights(tl, at)
                yield piece, weights, weights * at.data

    def _row_parts(
        self, model: Product | None, loadings: Tensor, others: Tensor, for_step: bool
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        others = loadings if others is None else others
        pairs = rowwise.pairs(others, loadings)
        for piece, weights, values in self._quadratics(model, pairs.shape[1], for_step):
            grams = row_grams(pairs, weights, others.shape[1])
            yield piece, grams, rows_times(values, others[0])

    def _column_terms(
        self, model: Product | None, scores: Stack, others: Stack | None, for_step: bool
    ) -> RowTerms:
        others = scores if others is None else others
        grams = rhs = 0 * self.number
        for piece, weights, values in self._quadratics(model, 0, for_step):
            left = piece.of_columns(others)
            grams = grams + column_grams(left, piece.of_columns(scores), weights)
            rhs = rhs + rows_combined(values, left)
        return RowTerms(Stack((grams,)), Stack((rhs[None],)))


def row_grams(pairs: Tensor, weights: Tensor, rank: int) -> Tensor:
    pairs = pairs[0] if weights.shape[2] > 1 else tl.sum(pairs[0], axis=1)[:, None]
    return rowwise.from_pairs(rows_times(weights, pairs), rank)


def column_grams(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    pairs = rowwise.pairs(left, right)
    pairs = pairs if weights.shape[1] > 1 else tl.sum(pairs, axis=2)[..., None]
    return rowwise.from_pairs(total(tl.matmul(pairs, weights))[None], left.shape[1])


def _solved(grams: Tensor, rhs: Tensor, ridge: Tensor) -> Tensor:
    return rowwise.applied(rowwise.inverses(rowwise.with_diagonal(grams, ridge[None])), rhs)


@dataclasses.dataclass(frozen=True)
class _Completed(Slices):
    """The model less the loss's gradient, which is never formed."""

    source: WeightedSlices
    model: Product
    weight: Tensor

    @property
    def unit_weight(self) -> Tensor:
        return self.weight

    def times(self, loadings: Tensor) -> Stack:
        scores, (grams, rhs) = self.model.scores, self.source.row_terms(self.model, loadings)
        pull = (rhs - grams.map(rowwise.applied, scores)).map(lambda block: block / self.weight)
        return scores.mixed(cross(loadings, self.model.loadings)) + pull

    def transposed_times(self, scores: Stack) -> Tensor:
        loadings, (grams, rhs) = self.model.loadings, self.source.column_terms(self.model, scores)
        pull = (rhs.blocks[0] - rowwise.applied(grams.blocks[0], loadings)) / self.weight
        return tl.matmul(total(scores.per_matrix(cross, self.model.scores))[None], loadings) + pull
