"""The ADMM loop that all three modes share: the paper's Algorithms 2, 3 and 4."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._arrays.layout import Stack
from ..._backend import branch, repeat
from ..problem import Split

PrimalUpdate = Callable[[Sequence[Stack], Sequence[Stack], Any], tuple[Stack, Any]]
"""The primal variable and a new hint, from the splits' copies and duals, and the last hint."""


class Iterate(NamedTuple):
    primal: Stack
    copies: tuple[Stack, ...]
    duals: tuple[Stack, ...]
    hints: tuple[Any, ...]
    """Where the primal update, and then each split, starts its own iterations."""
    n_left: Any
    """The number of iterations to come."""


def admm(update: PrimalUpdate, splits: Sequence[Split], start: Iterate) -> Iterate:
    """Minimise a data term plus one function for each split, from warm variables.

    The start's duals are overwritten, since on large problems new tensors cost more than sums.
    """

    def with_new_primal(old: Iterate) -> Iterate:
        primal, hint = update(old.copies, old.duals, old.hints[0])
        return Iterate(primal, old.copies, old.duals, (hint, *old.hints[1:]), old.n_left)

    @functools.cache
    def first() -> Iterate:
        return with_new_primal(start)

    def first_point(dual: Stack) -> Stack:
        return first().primal + dual

    proxes = [
        split(functools.partial(first_point, dual), hint)
        for split, dual, hint in zip(splits, start.duals, start.hints[1:], strict=True)
    ]
    # An operator that searches has asked for the first primal update, which the loop then skips.
    is_ahead = first.cache_info().currsize > 0

    def iterate(old: Iterate) -> Iterate:
        is_ready = is_ahead and old.n_left == start.n_left
        new = branch(is_ready, lambda: old, lambda: with_new_primal(old))
        updates = []
        for prox, dual, hint in zip(proxes, new.duals, new.hints[1:], strict=True):
            dual += new.primal
            copy, hint = prox(dual, hint)
            dual -= copy
            updates.append((copy, dual, hint))
        copies, duals, hints = zip(*updates, strict=True)
        return Iterate(new.primal, copies, duals, (new.hints[0], *hints), new.n_left - 1)

    return repeat(start.n_left, iterate, first() if is_ahead else start)
