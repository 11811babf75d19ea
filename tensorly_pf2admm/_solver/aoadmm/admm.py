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
    # Only a split that searches, as for a peak, asks for the first primal update ahead of the loop.
    first = functools.cache(lambda: update(start.auxiliaries, start.duals, start.hints[0]))
    proxes = [
        split(functools.partial(lambda dual: first()[0] + dual, dual), split_hint)
        for split, dual, split_hint in zip(splits, start.duals, start.hints[1:], strict=True)
    ]

    def after_splits(primal: Stack, hint: Any, old: Iterate) -> Iterate:
        auxiliaries, duals, hints = [], [], [hint]
        for prox, dual, split_hint in zip(proxes, old.duals, old.hints[1:], strict=True):
            dual += primal
            auxiliary, split_hint = prox(dual, split_hint)
            dual -= auxiliary
            auxiliaries.append(auxiliary)
            duals.append(dual)
            hints.append(split_hint)
        return Iterate(primal, tuple(auxiliaries), tuple(duals), tuple(hints))

    def iterate(old: Iterate) -> Iterate:
        return after_splits(*update(old.auxiliaries, old.duals, old.hints[0]), old)

    if first.cache_info().currsize:
        return repeat(n_iter - 1, iterate, after_splits(*first(), start))
    return repeat(n_iter, iterate, start)
