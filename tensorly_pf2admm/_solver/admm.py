"""The ADMM loop that all three modes share: the paper's Algorithms 2, 3 and 4."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backend import Tensor, repeat
from .._layout import Stack
from .._linalg import eye, inverse
from .problem import Split
from .state import Factor


class LeastSquares(NamedTuple):
    """The data term for one mode, ``Σ <x, gram x> − 2 <x, rhs>`` over its matrices."""

    gram: Tensor
    rhs: Stack


class Iterate(NamedTuple):
    primal: Stack
    copies: tuple[Stack, ...]
    duals: tuple[Stack, ...]
    hints: tuple[Any, ...]
    previous: Stack
    """The first copy, one iteration earlier."""


def admm(
    data_term: LeastSquares,
    splits: Sequence[Split],
    factor: Factor,
    hints: tuple[Any, ...],
    n_iter: Any,
) -> Iterate:
    """Minimise the data term plus one function for each split, from warm variables.

    The factor's duals are overwritten: on large problems, new tensors cost more than sums.
    """
    half_rho = eye(data_term.gram) * (factor.rho / 2)
    resolvent = inverse(data_term.gram + len(splits) * half_rho)
    offset, pull = data_term.rhs.mixed(resolvent), resolvent @ half_rho

    def least_squares(old: Iterate) -> Stack:
        target = old.copies[-1] - old.duals[-1]
        for copy, dual in zip(old.copies[:-1], old.duals[:-1], strict=True):
            target += copy
            target -= dual
        primal = target.mixed(pull)
        primal += offset
        return primal

    def iterate(old: Iterate) -> Iterate:
        primal, updates = least_squares(old), []
        for prox, dual, hint in zip(proxes, old.duals, old.hints, strict=True):
            dual += primal
            copy, hint = prox(dual, hint)
            dual -= copy
            updates.append((copy, dual, hint))
        copies, duals, hints = zip(*updates, strict=True)
        return Iterate(primal, copies, duals, hints, old.copies[0])

    def first_point(dual: Stack) -> Stack:
        return least_squares(start) + dual

    start = Iterate(factor.value, factor.copies, factor.duals, hints, factor.value)
    proxes = [
        split(functools.partial(first_point, dual), hint)
        for split, dual, hint in zip(splits, start.duals, hints, strict=True)
    ]
    return repeat(n_iter, iterate, start)
