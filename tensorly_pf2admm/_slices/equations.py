"""The data term as one mode sees it: ``Σ <x, gram x> − 2 <x, rhs>`` over its factor's rows x.

Without weights, the rows of a matrix share one Gram matrix, ``(matrices or 1, runs, rank,
rank)``. With them each row has its own, ``(matrices, runs, rank, rank, length)``. The right
sides have the factor's shape. Both kinds offer the same operations, so the sweep is the same for
all data.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorly as tl

from .._arrays import rowwise
from .._arrays.layout import Layout, Stack
from .._arrays.linalg import (
    SOLVABLE,
    absolute_sums,
    diagonal,
    eps,
    eye,
    inverse,
    outer,
    tiny,
    total,
)
from .._backend import Tensor, as_float, at_least, column_dot, gram, kernel, sum_over

Solver = Callable[[Sequence[Stack], Sequence[Stack]], Stack]
"""From the splits' auxiliary and dual variables, the minimiser of the augmented Lagrangian."""

_LEAST_STIFFNESS = 1e-2
"""An entry's curvature is taken to be at least this share of its row's. It would be zero, and so
would its rho, where the row observes none of the columns that a component has."""
_MANY_ENTRIES = 2**15
"""Gram matrices with fewer entries in all take too little time to repay compiling a kernel."""


class Curvatures(NamedTuple):
    """What rho is chosen from: how steeply the data term bends along each component."""

    typical: Tensor
    """The Gram matrix of each matrix's typical row."""
    stiffness: Stack | None
    """Each entry's curvature over the typical one, or None if all rows are alike."""


class SharedEquations(NamedTuple):
    """Normal equations in which the rows of a matrix share one Gram matrix."""

    gram: Tensor
    rhs: Stack

    def times(self, factor: Stack) -> Stack:
        """The Gram matrices times a factor. `rhs` less this is minus half the gradient."""
        return factor.mixed(self.gram)

    def without_padding(self, layout: Layout, factor: Callable[[], Stack]) -> SharedEquations:
        """The equations with the virtual rows treated as missing, and filled in from `factor`.

        *Virtual* rows complete a slice that has fewer rows than the rank. They hold no data.
        """
        if not layout.has_virtual_rows:
            return self
        whole, blocks = factor(), []
        grams = whole.split(self.gram)
        for rows, rhs, part, gram_part in zip(
            layout.buckets, self.rhs.blocks, whole.blocks, grams, strict=True
        ):
            blocks.append(
                rhs if rows.virtual is None else rhs + gram_part @ (part * rows.virtual[:, None])
            )
        return self._replace(rhs=Stack(tuple(blocks)))

    def for_profiles(self, amounts: Tensor) -> SharedEquations:
        """From the equations for the scores, those for mode 1."""
        return SharedEquations(self.gram * outer(amounts), self.rhs.scaled(amounts))

    def for_amounts(
        self, layout: Layout, profiles: Stack, amounts: Tensor, are_alike: bool
    ) -> Equations:
        """From the equations for the scores, those for mode 0.

        If the profiles' cross products `are_alike`, as PARAFAC2 makes them, the slices can share
        their mean. The present `amounts` then make up for the rounding that sets them apart.
        """
        grams = profiles.per_matrix(gram) * self.gram
        rhs = profiles.per_matrix(column_dot, self.rhs)
        if not are_alike or self.gram.shape[0] > 1:
            return RowEquations.of_slices(layout, grams, rhs)
        mean = total(grams) / grams.shape[0]
        return SharedEquations(mean, Stack((layout.collect(rhs + (mean - grams) @ amounts),)))

    def pulled(self, strengths: Tensor, towards: Stack | None) -> SharedEquations:
        """Add `strengths` times each column's squared distance from `towards`, or from zero."""
        rhs = self.rhs
        if towards is not None:
            rhs = towards.scaled(strengths)
            rhs += self.rhs
        return SharedEquations(self.gram + eye(self.gram) * strengths, rhs)

    def curvatures(self, layout: Layout) -> Curvatures:
        return Curvatures(self.gram, None)

    def solved(self) -> Stack:
        return self.rhs.mixed(inverse(self.gram))

    def solver(self, half_rho: Tensor, shares: Sequence[Stack | None]) -> Solver:
        """ADMM's primal update, with the inverse computed once for all inner iterations.

        Each split adds `half_rho` times its squared distance. `shares` has an item for each
        split, which scales that for each entry. Here all rows are alike, so the items are None.
        """
        pulls = eye(self.gram) * half_rho
        resolvent = inverse(self.gram + len(shares) * pulls)
        offset, response = self.rhs.mixed(resolvent), resolvent @ pulls

        def solve(auxiliaries: Sequence[Stack], duals: Sequence[Stack]) -> Stack:
            primal = summed_targets(auxiliaries, duals).mixed(response)
            primal += offset
            return primal

        return solve


def summed_targets(auxiliaries: Sequence[Stack], duals: Sequence[Stack]) -> Stack:
    """The sum over the splits of auxiliary less dual, as a new stack that may be overwritten."""
    target = auxiliaries[-1] - duals[-1]
    for k in range(len(duals) - 1):
        target += auxiliaries[k]
        target -= duals[k]
    return target


class RowEquations(NamedTuple):
    """Normal equations with a Gram matrix for each row, held as in `_arrays.rowwise`."""

    grams: Stack
    rhs: Stack

    @classmethod
    def of_slices(cls, layout: Layout, grams: Tensor, rhs: Tensor) -> RowEquations:
        """The equations for mode 0, from a Gram matrix and a right side for each slice."""
        flat = layout.collect(tl.reshape(grams, (*grams.shape[:2], -1, 1)))
        blocks = (rowwise.from_pairs(flat, grams.shape[2]),)
        return cls(Stack(blocks), Stack((layout.collect(rhs),)))

    def times(self, factor: Stack) -> Stack:
        return self.grams.map(applied, factor)

    def without_padding(self, layout: Layout, factor: Callable[[], Stack]) -> RowEquations:
        """The equations with no data in the rows that are padding or virtual."""
        pairs = zip(self.grams.blocks, layout.buckets, strict=True)
        masked = (g if rows.real is None else g * rows.real[:, None, None] for g, rows in pairs)
        return self._replace(grams=Stack(tuple(masked)))

    def for_profiles(self, amounts: Tensor) -> RowEquations:
        return RowEquations(self.grams.scaled(outer(amounts)[..., None]), self.rhs.scaled(amounts))

    def for_amounts(
        self, layout: Layout, profiles: Stack, amounts: Tensor, are_alike: bool
    ) -> Equations:
        def over_rows(columns: Tensor, grams: Tensor) -> Tensor:
            return column_dot(grams * columns[:, :, None], columns[:, :, :, None])[..., 0]

        grams = profiles.per_matrix(over_rows, self.grams)
        return self.of_slices(layout, grams, profiles.per_matrix(column_dot, self.rhs))

    def pulled(self, strengths: Tensor | Stack, towards: Stack | None) -> RowEquations:
        """As for shared equations, but `strengths` may also be a stack with one for each entry."""
        each = strengths if isinstance(strengths, Stack) else Stack(self.rhs.split(strengths))
        rhs = self.rhs if towards is None else self.rhs + towards.map(operator.mul, each)
        return RowEquations(self.grams.map(rowwise.with_diagonal, each), rhs)

    def curvatures(self, layout: Layout) -> Curvatures:
        grams = self.without_padding(layout, lambda: self.rhs).grams
        typical, stiffness = zip(*map(_typical, grams.blocks), strict=True)
        return Curvatures(tl.concatenate(list(typical), axis=0), Stack(stiffness))

    def solved(self) -> Stack:
        return self.grams.map(_inverses).map(applied, self.rhs)

    def solver(self, half_rho: Tensor, shares: Sequence[Stack | None]) -> Solver:
        even = Stack(self.rhs.split(half_rho))
        pulls = [even if share is None else share.scaled(half_rho) for share in shares]
        grams = self.grams.map(rowwise.with_diagonal, functools.reduce(operator.add, pulls))
        inverses = grams.map(_inverses)

        def solve(auxiliaries: Sequence[Stack], duals: Sequence[Stack]) -> Stack:
            sides = self.rhs
            for pull, auxiliary, dual in zip(pulls, auxiliaries, duals, strict=True):
                sides = sides + (auxiliary - dual).map(operator.mul, pull)
            return inverses.map(applied, sides)

        return solve


Equations = SharedEquations | RowEquations


def applied(matrices: Tensor, columns: Tensor) -> Tensor:
    """Each row's matrix times that row."""
    *leading, _, _, length = matrices.shape
    broadcasts = (*leading, length) != (*columns.shape[:2], columns.shape[3])
    is_large = math.prod(matrices.shape) >= _MANY_ENTRIES
    if is_large and not broadcasts and (fast := kernel("row_products", matrices)):
        return fast(matrices, columns)
    return rowwise.applied(matrices, columns)


def _inverses(grams: Tensor) -> Tensor:
    """The inverse of each row's Gram matrix."""
    if math.prod(grams.shape) >= _MANY_ENTRIES and (fast := kernel("row_inverses", grams)):
        return fast(grams, SOLVABLE * eps(grams), tiny(grams))
    return rowwise.inverses(grams)


def _typical(grams: Tensor) -> tuple[Tensor, Tensor]:
    """The rows' mean Gram matrix, at their geometric mean size, and the entries' stiffness.

    The geometric mean suits ADMM, which is slow for rows far stiffer than rho and far softer alike.
    """
    diagonals = rowwise.diagonals(grams)
    sums = absolute_sums(diagonals)
    sizes = sum_over(diagonals / (sums + tiny(sums)), (2,))
    is_seen = sizes > eps(sizes) ** 2
    seen, sizes = as_float(is_seen, sizes), tl.where(is_seen, sizes, 1.0)
    count = at_least(absolute_sums(seen), 1)
    sizes = sizes / tl.exp(sum_over(tl.log(sizes), (3,)) / count)
    typical = column_dot(grams, (seen / sizes / count)[:, :, None])[..., 0]
    stiffness = diagonals / (diagonal(typical) + tiny(sums))
    stiffness = tl.maximum(stiffness, _LEAST_STIFFNESS * sizes)
    return typical, tl.where(is_seen & (sums > tiny(sums)), stiffness, 1.0)
