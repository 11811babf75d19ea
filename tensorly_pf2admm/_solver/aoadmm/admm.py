"""The ADMM loop that all three modes share: the paper's Algorithms 2, 3 and 4."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._arrays.layout import Stack
from ..._arrays.linalg import eye, inverse
from ..._backend import Tensor, branch, repeat
from ..problem import Split
from ..state import Factor


class LeastSquares(NamedTuple):
    """The data term for one mode, ``Σ <x, gram x> − 2 <x, rhs>`` over its matrices."""

    gram: Tensor
    rhs: Stack


Fit = Callable[[Sequence[Stack], Sequence[Stack], Any], tuple[Stack, Any]]
"""The primal update, from the splits' copies and duals, and a hint."""


class Iterate(NamedTuple):
    primal: Stack
    copies: tuple[Stack, ...]
    duals: tuple[Stack, ...]
    hints: tuple[Any, ...]
    """The primal update's, and then each split's."""
    previous: Stack
    """The first copy, one iteration earlier."""
    left: Any
    """The number of iterations to come."""


def summed_targets(copies: Sequence[Stack], duals: Sequence[Stack]) -> Stack:
    """Each split pulls the primal to its copy less its dual. The sum may be overwritten."""
    target = copies[-1] - duals[-1]
    for copy, dual in zip(copies[:-1], duals[:-1], strict=True):
        target += copy
        target -= dual
    return target


def least_squares(data_term: LeastSquares, factor: Factor) -> Fit:
    """Minimise the data term plus ``rho / 2`` times the squared distance to each target."""
    half_rho = eye(data_term.gram) * (factor.rho / 2)
    resolvent = inverse(data_term.gram + len(factor.duals) * half_rho)
    offset, pull = data_term.rhs.mixed(resolvent), resolvent @ half_rho

    def fit(copies: Sequence[Stack], duals: Sequence[Stack], hint: Any) -> tuple[Stack, Any]:
        primal = summed_targets(copies, duals).mixed(pull)
        primal += offset
        return primal, hint

    return fit


def admm(
    fit: Fit, splits: Sequence[Split], factor: Factor, hints: tuple[Any, ...], n_iter: Any
) -> Iterate:
    """Minimise a data term plus one function for each split, from warm variables.

    The factor's duals are overwritten: on large problems, new tensors cost more than sums.
    """

    def update_primal(old: Iterate) -> Iterate:
        primal, hint = fit(old.copies, old.duals, old.hints[0])
        hints = (hint, *old.hints[1:])
        return Iterate(primal, old.copies, old.duals, hints, old.previous, old.left)

    def iterate(old: Iterate) -> Iterate:
        updates = []
        for prox, dual, hint in zip(proxes, old.duals, old.hints[1:], strict=True):
            dual += old.primal
            copy, hint = prox(dual, hint)
            dual -= copy
            updates.append((copy, dual, hint))
        copies, duals, hints = zip(*updates, strict=True)
        hints = (old.hints[0], *hints)
        new = Iterate(old.primal, copies, duals, hints, old.copies[0], old.left - 1)
        return branch(new.left > 0, lambda: update_primal(new), lambda: new)

    # The first primal update comes before the loop, as operators that search need its result.
    copies = factor.copies
    start = update_primal(Iterate(factor.value, copies, factor.duals, hints, copies[0], n_iter))
    proxes = [
        split(functools.partial(Stack.__add__, start.primal, dual), hint)
        for split, dual, hint in zip(splits, start.duals, hints[1:], strict=True)
    ]
    return repeat(n_iter, iterate, start)
