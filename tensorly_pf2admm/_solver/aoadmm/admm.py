"""The ADMM loop that all three modes share: the paper's Algorithms 2, 3 and 4."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._arrays.layout import Stack
from ..._backend import repeat
from ..problem import Split

PrimalUpdate = Callable[[Sequence[Stack], Sequence[Stack], Any], tuple[Stack, Any]]
"""The primal variable and a new hint, from the splits' auxiliaries and duals, and the last hint."""


class Iterate(NamedTuple):
    primal: Stack
    auxiliaries: tuple[Stack, ...]
    duals: tuple[Stack, ...]
    hints: tuple[Any, ...]
    """Where the primal update, and then each split, starts its own iterations."""


def admm(update: PrimalUpdate, splits: Sequence[Split], start: Iterate, n_iter: Any) -> Iterate:
    """Minimise a data term plus one function for each split, from warm variables.

    The start's duals are overwritten, since on large problems new tensors cost more than sums.
    """
    first: list[tuple[Stack, Any]] = []

    def first_point(dual: Stack) -> Stack:
        """Only a split that searches, as for a peak, asks for this ahead of the loop."""
        if not first:
            first.append(update(start.auxiliaries, start.duals, start.hints[0]))
        return first[0][0] + dual

    proxes = [
        split(functools.partial(first_point, start.duals[k]), start.hints[k + 1])
        for k, split in enumerate(splits)
    ]

    def after_splits(primal: Stack, hint: Any, old: Iterate) -> Iterate:
        auxiliaries, duals, hints = [], [], [hint]
        for k, dual in enumerate(old.duals):
            dual += primal
            auxiliary, split_hint = proxes[k](dual, old.hints[k + 1])
            dual -= auxiliary
            auxiliaries.append(auxiliary)
            duals.append(dual)
            hints.append(split_hint)
        return Iterate(primal, tuple(auxiliaries), tuple(duals), tuple(hints))

    def iterate(old: Iterate) -> Iterate:
        return after_splits(*update(old.auxiliaries, old.duals, old.hints[0]), old)

    if first:
        return repeat(n_iter - 1, iterate, after_splits(*first[0], start))
    return repeat(n_iter, iterate, start)
