"""The ADMM loop that all three modes share: the paper's Algorithms 2, 3 and 4."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backend import Tensor, repeat
from .._layout import Stack
from .._linalg import eye, inverse
from .problem import Projection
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
    proxes: Sequence[Projection],
    factor: Factor,
    hints: tuple[Any, ...],
    n_iter: Any,
) -> Iterate:
    """Minimise the data term plus one function for each prox, from warm variables.

    The factor's duals are overwritten: on large problems, new tensors cost more than sums.
    """
    half_rho = eye(data_term.gram) * (factor.rho / 2)
    resolvent = inverse(data_term.gram + len(proxes) * half_rho)
    offset, pull = data_term.rhs.mixed(resolvent), resolvent @ half_rho

    def iterate(old: Iterate) -> Iterate:
        target = old.copies[0] - old.duals[0]
        for copy, dual in zip(old.copies[1:], old.duals[1:], strict=True):
            target += copy
            target -= dual
        primal = target.mixed(pull)
        primal += offset
        updates = []
        for prox, dual, hint in zip(proxes, old.duals, old.hints, strict=True):
            dual += primal
            copy, hint = prox(dual, hint)
            dual -= copy
            updates.append((copy, dual, hint))
        copies, duals, hints = zip(*updates, strict=True)
        return Iterate(primal, copies, duals, hints, old.copies[0])

    return repeat(
        n_iter, iterate, Iterate(factor.value, factor.copies, factor.duals, hints, factor.value)
    )
