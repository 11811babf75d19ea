"""The Poisson deviance of counts that are mostly zero, in a time that follows the non-zeros.

Under `FlooredPoisson`, a zero costs ``2 w m``, which is linear in the model m. So the loss is

    ``2 Σ w m`` over all entries, plus ``Σ (w ℓ(x, m) − 2 w m)`` over the non-zeros,

and the first sum is a product of the factors' sums. The gradient splits in the same way.

A step also needs a curvature. The loss has none at a zero, and a row with few counts would
overshoot without one. The dense path takes the expected curvature ``w / m`` there, which has no
closed form. Here m is replaced by what the totals of its row and its column predict, as in a
chi-squared test, so that the curvature is a row's factor times a column's. That changes the way
to a minimum, but neither the loss nor its gradient.

Two names come from the base classes:

- `number` is the loss's one parameter, here the *floor* of `FlooredPoisson` in the solver's units.
  It counts nothing. An entry's own floor is `number` times its row's and its column's
  `floor_shares`. Being a scalar tensor, it also stands for the data's dtype and device.
- `against` is a factor that replaces the left one in the normal equations. With loadings C and
  curvatures H, a row's Gram matrix is ``Cᵀ H C``, and with `against` = L it is ``Lᵀ H C``. The
  right side changes alike, so that the equations' residual is the weighted residual times L. The
  corrections use that to get the gradient within a basis L. In a sweep it is None, meaning L = C.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import tensorly as tl

from .._arrays import rowwise
from .._arrays.layout import Stack
from .._arrays.linalg import eps, tiny, transposed
from .._backend import Tensor, as_float, column_dot, kernel, sum_over, tree
from .equations import RowEquations, applied
from .losses import Entries
from .non_zeros import Bundles, BundleSums, as_table
from .pieces import Piece
from .sparse_weighted import WithoutPieces
from .storage import Product
from .weighted import weighted_column_sums, weighted_row_sums

_LEAST_TOTAL = 0.1
"""This share of the mean total is added to each row's and column's, as some have no count."""
_VISIT_COST = 6
"""A step spends as long on one non-zero as on about this many entries of a dense pass."""


@tree
@dataclasses.dataclass(frozen=True)
class SparseCounts(WithoutPieces):
    """Its storage is `NonZeros`. Within a slice, its weights vary by row or by column, not both."""

    row_curvatures: Stack | None = None
    """``(slices, 1, 1, rows)``, with zeros as padding. `measured` fills it in."""
    column_curvatures: Tensor | None = None
    """``(1, 1, 1, columns)``. Times a row's, it is one over the count that the totals predict."""

    @property
    def entry_passes(self) -> int:
        return _VISIT_COST * self.storage.cost

    def resolution(self, objective: Tensor, model: Callable[[], Product]) -> Tensor:
        # The loss is the difference of a few sums of the counts' size, which is the energy.
        return eps(objective) * (2 * objective + 8 * self.energy)

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        scores, loadings = self.layout.real_rows(model.scores), model.loadings
        tables, fast = self._tables(scores, loadings), kernel("count_misfits", loadings)

        def beyond_zeros(group: Bundles) -> tuple[Tensor, ...]:
            """What the non-zeros cost more than zeros in their places would."""
            if fast:
                return fast(*tables.for_kernel(group))
            at, _ = tables.entries(group)
            squares = column_dot(at.weights * at.data, at.data - 2 * at.model)
            return squares, sum_over(self.loss._values(tl, at) - 2 * at.weights * at.model, (2,))

        squares, losses = self.storage.row_sums(beyond_zeros)
        sums = self._over_columns(loadings)
        losses += scores.map(lambda block, each: 2 * sum_over(block * each, (2,)), sums)
        squares += scores.map(_weighted_squares, self._over_columns(_self_pairs(loadings)))
        over_rows = functools.partial(sum_over, axes=(3,))
        # Near an exact fit, rounding or a slightly negative model can take a sum under zero.
        return tl.abs(squares.per_matrix(over_rows)), tl.abs(losses.per_matrix(over_rows))

    def residual_times(self, model: Product, columns: Tensor) -> Stack:
        tables = self._tables(self.layout.real_rows(model.scores), model.loadings)
        left = as_table(columns)

        def beyond_zeros(group: Bundles) -> tuple[Tensor, ...]:
            at, _ = tables.entries(group)
            curvatures, targets = self.loss._quadratic(tl, at)
            return (_combined(targets - curvatures * at.model + at.weights, group.gathered(left)),)

        return self.storage.row_sums(beyond_zeros)[0] - self._of_real_rows(columns)

    def whitened_times(self, loadings: Tensor) -> Stack:
        return self.storage.row_sums(_data_times(loadings, 0.5))[0]

    def whitened_transposed_times(self, scores: Stack) -> Tensor:
        return self.storage.column_sums(_data_times(scores, 0.5))[0]

    def totals(self) -> tuple[Stack, Tensor]:
        def sums(group: Bundles) -> tuple[Tensor, ...]:
            return (sum_over(group.values, (2,)),)

        return self.storage.row_sums(sums)[0], self.storage.column_sums(sums)[0]

    def measured(self) -> SparseCounts:
        """The data term with its norms and its curvatures filled in."""
        assert self.floor_shares is not None
        sums, tables = 0 * self.number, self._tables(*self.floor_shares)
        for group in self.storage.by_row:
            at = tables.entries(group)[0]._replace(model=group.values)
            weights = at.weights, self.loss._weights(tl, at), as_float(at.weights > 0, at.data)
            sums = sums + tl.stack([tl.sum(each * at.data * at.data) for each in weights])

        of_rows, of_columns = self.totals()
        whole = tl.sum(of_columns) + tiny(of_columns)
        added = _LEAST_TOTAL * whole / float(self.n_rows)
        by_row = of_rows.map(
            lambda block, rows: rows.masked(1 / (block + added)), Stack(self.layout.buckets)
        )
        return dataclasses.replace(
            self,
            squared_norm=sums[0],
            sizes=(sums[1], sums[2]),
            row_curvatures=by_row,
            column_curvatures=1 / (of_columns / whole + _LEAST_TOTAL / self.n_columns),
        )

    # The normal equations of the rows and of the columns mirror each other. A regression, which
    # only makes starts, is least squares with the predicted curvatures as its weights.

    def _row_parts(
        self, model: Product | None, loadings: Tensor, against: Tensor, for_step: bool
    ) -> Iterator[tuple[Piece, Tensor, Tensor]]:
        assert self.row_curvatures is not None
        left = loadings if against is None else against
        scaled = left * self.column_curvatures
        as_grams = functools.partial(rowwise.from_pairs, rank=left.shape[2])
        pairs = self._over_columns(rowwise.pairs(scaled, loadings))
        grams = pairs.map(operator.mul, self.row_curvatures).map(as_grams)
        if model is None or not for_step:
            (rhs,) = self.storage.row_sums(_data_times(scaled, 1))
            rhs = rhs.map(operator.mul, self.row_curvatures)
        else:
            scores = self.layout.real_rows(model.scores)
            pairs, rhs = self.storage.row_sums(self._beyond_zeros(scores, loadings, against))
            rhs += grams.map(applied, scores) - self._of_real_rows(left)
            grams += pairs.map(as_grams)
        for bucket, parts in enumerate(zip(grams.blocks, rhs.blocks, strict=True)):
            yield Piece(bucket), *parts

    def _column_equations(
        self, model: Product | None, scores: Stack, against: Stack | None, for_step: bool
    ) -> RowEquations:
        assert self.row_curvatures is not None
        left = scores if against is None else against
        scaled, rank = left.map(operator.mul, self.row_curvatures), left.blocks[0].shape[2]
        pairs = self._over_rows(scaled.map(rowwise.pairs, scores))
        grams = rowwise.from_pairs(pairs * self.column_curvatures, rank)
        if model is None or not for_step:
            rhs = self.storage.column_sums(_data_times(scaled, 1))[0] * self.column_curvatures
        else:
            loadings = model.loadings
            pairs, rhs = self.storage.column_sums(self._beyond_zeros(loadings, scores, against))
            rhs += applied(grams, loadings) - self._over_rows(left)
            grams += rowwise.from_pairs(pairs, rank)
        return RowEquations(Stack((grams,)), Stack((rhs,)))

    def _beyond_zeros(self, own: Tensor, crossing: Tensor, against: Tensor) -> BundleSums:
        """What the non-zeros add to the Gram matrices and right sides of the factor `own`.

        `crossing` is the other factor: the loadings if `own` is the scores, and the reverse. Unless
        `against` is None, it replaces `crossing` on the left of each product, but not in the model.
        """
        tables, fast = self._tables(own, crossing), kernel("count_equations", self.number)
        against = None if against is None else as_table(against)

        def sums(group: Bundles) -> tuple[Tensor, ...]:
            if fast:
                return fast(against, *tables.for_kernel(group))
            at, right = tables.entries(group)
            left = right if against is None else group.gathered(against)
            curvatures, targets = self.loss._quadratic(tl, at)
            # Adding the weights takes back the slope of a zero, which all entries were given.
            grams = tl.matmul(transposed(left * curvatures[..., None]), right)
            return grams, _combined(targets + at.weights, left)

        return sums

    def _tables(self, own: Stack | Tensor, crossing: Stack | Tensor) -> _Tables:
        """For sums by row, `own` is the stack of scores. For sums by column it is the loadings."""
        assert self.floor_shares is not None
        shares = self.floor_shares if isinstance(own, Stack) else self.floor_shares[::-1]
        floors = self.loss_parameter * as_table(shares[0])
        return _Tables(as_table(own), as_table(crossing), floors, as_table(shares[1]))

    def _over_columns(self, columns: Tensor) -> Stack:
        """``Σ_k w_ijk columns_k``, as ``(slices, runs, width, rows or 1)``."""
        return self.weights.map(lambda block: weighted_row_sums(block[:, None], columns))

    def _of_real_rows(self, columns: Tensor) -> Stack:
        """`_over_columns`, with zeros in the rows that are padding."""
        buckets = Stack(self.layout.buckets)
        return buckets.map(lambda rows, sums: rows.masked(sums), self._over_columns(columns))

    def _over_rows(self, scores: Stack) -> Tensor:
        """``Σ_ij w_ijk scores_ij``, as ``(1, runs, width, columns or 1)``."""
        sums = self.weights.map(lambda w, block: weighted_column_sums(w[:, None], block), scores)
        return functools.reduce(operator.add, sums.blocks)


class _Tables(NamedTuple):
    """The two factors of a model, as a pass over the non-zeros reads them."""

    own: Tensor
    """The factor of the lines that are summed over."""
    crossing: Tensor
    own_floors: Tensor
    crossing_shares: Tensor
    """An entry's floor is its own line's floor, times the share of the line that crosses it."""

    def entries(self, group: Bundles) -> tuple[Entries, Tensor]:
        """The group's entries, ``(bundles, runs or 1, length)``, and the crossing factor there."""
        gathered = group.gathered(self.crossing)
        model = tl.matmul(gathered, group.of_lines(self.own)[..., None])[..., 0]
        floors = group.of_lines(self.own_floors) * group.gathered(self.crossing_shares)[..., 0]
        return Entries(group.values, model, group.weights, floors), gathered

    def for_kernel(self, group: Bundles) -> tuple[Tensor, ...]:
        data = group.values, group.given_weights, group.crossing
        floors = group.of_lines(self.own_floors), self.crossing_shares
        return *data, group.of_lines(self.own), self.crossing, *floors


def _combined(coefficients: Tensor, gathered: Tensor) -> Tensor:
    """Each bundle's sum of its entries' gathered rows, each times its coefficient."""
    return tl.matmul(coefficients[:, :, None], gathered)


def _data_times(factor: Stack | Tensor, power: float) -> BundleSums:
    """The product with a factor of the data, times its weights to this power."""
    table = as_table(factor)
    return lambda group: (_combined(group.weights**power * group.values, group.gathered(table)),)


def _self_pairs(loadings: Tensor) -> Tensor:
    return rowwise.pairs(loadings, loadings)


def _weighted_squares(scores: Tensor, pairs: Tensor) -> Tensor:
    """Each row's ``Σ w m²``, from its weighted sums of the pairs of loadings."""
    images = applied(rowwise.from_pairs(pairs, scores.shape[2]), scores)
    return sum_over(scores * images, (2,))
