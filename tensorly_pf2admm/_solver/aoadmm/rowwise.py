"""A mode's subproblem when each of its rows has a Gram matrix of its own, as under weights."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorly as tl

from ..._arrays import rowwise
from ..._arrays.layout import Stack
from ..._arrays.linalg import absolute_sums, at_least, diagonal, eps, tiny
from ..._backend import Tensor, as_float
from ..._slices import RowTerms
from ..problem import Mode, Problem, Split
from ..state import Factor
from .admm import Iterate, admm
from .subproblem import Context, curvature_of, splits_of

_LEAST_STIFFNESS = 1e-2
"""Of an entry, relative to its row. A component may be absent from all that the row observes."""


class OwnSplit(NamedTuple):
    """PARAFAC2's split, whose copy is the factor's value."""

    split: Split
    hint: Any


class Rowwise(NamedTuple):
    mode: Mode
    number: int
    terms: RowTerms
    """With the mode's ridge."""
    base: Tensor
    """The curvature of each matrix's typical row."""
    stiffness: Stack
    """Each entry's curvature over the typical one."""

    @classmethod
    def of(cls, problem: Problem, index: int, terms: RowTerms, context: Context) -> Rowwise:
        mode, grams, like = problem.modes[index], terms.grams, context.misfit
        if (ridge := mode.ridge) is not None:
            grams = grams.map(lambda block: rowwise.with_diagonal(block, ridge[None]))
        masks = Stack(tuple(rows.mask(like) for rows in mode.layout.buckets))
        grams = grams.map(lambda block, mask: block * mask[:, None], masks)
        typical, stiffness = zip(*map(_typical, grams.blocks), strict=True)
        typical = tl.concatenate(list(typical), axis=0)
        base = curvature_of(problem, index, typical, context.sizes, context.misfit)
        return cls(mode, index, terms._replace(grams=grams), base, Stack(stiffness))

    def solved(self, current: Stack) -> Stack:
        """Least squares, with a pull to the current value to settle what the data leaves open."""
        damping = self.stiffness.scaled(self.base * eps(self.base) ** 0.5)
        inverses = self.terms.grams.map(rowwise.with_diagonal, damping).map(rowwise.inverses)
        return inverses.map(rowwise.applied, self.terms.rhs + _times(damping, current))

    def admm(self, factor: Factor, context: Context, own: OwnSplit | None = None) -> Iterate:
        """With `own` as the first split. Between calls, all duals are scaled by the plain rho.

        A constraint on single entries can take a rho for each, which then follows the curvature.
        """
        mode, ones = self.mode, self.stiffness.map(lambda block: block[..., :1] * 0 + 1)
        # A split that pulled less than `own` would never be met.
        stiffness = self.stiffness if own is None else self.stiffness.map(tl.maximum, ones)
        shares = [stiffness if term.is_entrywise else ones for term in mode.terms]
        splits = splits_of(mode, factor.rho, _over(ones, stiffness.scaled(factor.rho)))
        copies, duals = factor.copies, factor.duals
        hints: tuple[Any, ...] = context.current.factors[self.number].copies
        if own is not None:
            assert factor.parafac2_dual is not None
            splits, hints, shares = [own.split, *splits], (own.hint, *hints), [ones, *shares]
            copies, duals = (factor.value, *copies), (factor.parafac2_dual, *duals)
        pulls = [share.scaled(factor.rho / 2) for share in shares]
        grams = self.terms.grams.map(rowwise.with_diagonal, functools.reduce(operator.add, pulls))
        inverses = grams.map(rowwise.inverses)

        def fit(copies: Sequence[Stack], duals: Sequence[Stack], hint: Any) -> tuple[Stack, Any]:
            sides = sum(map(_times, pulls, map(operator.sub, copies, duals)), self.terms.rhs)
            return inverses.map(rowwise.applied, sides), hint

        start = factor._replace(copies=copies, duals=tuple(map(_over, duals, shares)))
        end = admm(fit, splits, start, (None, *hints), context.plan.inner(self.number))
        return end._replace(duals=tuple(map(_times, end.duals, shares)))


def _typical(grams: Tensor) -> tuple[Tensor, Tensor]:
    """The rows' mean Gram matrix, at their geometric mean size, and the entries' stiffness.

    ADMM is slow both for rows far stiffer than rho and for rows far softer.
    """
    diagonals = rowwise.diagonals(grams)
    sums = absolute_sums(diagonals)
    sizes = tl.sum(diagonals / (sums + tiny(sums)), axis=1)[:, None]
    is_seen = sizes > eps(sizes) ** 2
    seen, sizes = as_float(is_seen, sizes), tl.where(is_seen, sizes, 1.0)
    count = at_least(absolute_sums(seen), 1)
    sizes = sizes / tl.exp(tl.sum(tl.log(sizes), axis=-1)[..., None] / count)
    typical = tl.sum(grams * (seen / sizes / count)[:, None], axis=-1)
    stiffness = diagonals / (diagonal(typical) + tiny(sums))
    stiffness = tl.maximum(stiffness, _LEAST_STIFFNESS * sizes)
    return typical, tl.where(is_seen & (sums > tiny(sums)), stiffness, 1.0)


def _times(first: Stack, second: Stack) -> Stack:
    return first.map(operator.mul, second)


def _over(first: Stack, second: Stack) -> Stack:
    return first.map(operator.truediv, second)
