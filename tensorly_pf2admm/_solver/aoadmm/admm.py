"""The ADMM loop that all three modes share: the paper's Algorithms 2, 3 and 4.

To minimise ``f(F) + Σ_k g_k(F)``, where f is the data term as one mode sees it, each ``g_k`` gets
an auxiliary variable ``Z_k`` and a scaled dual variable ``μ_k``. One iteration is

    F    ←  argmin f(F) + ρ/2 Σ_k ‖F − Z_k + μ_k‖²     (the primal update)
    Z_k  ←  prox of g_k / ρ, at F + μ_k
    μ_k  ←  μ_k + F − Z_k

The caller brings the primal update and the proxes. All variables have the shape of the mode's
factor.
"""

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
    """F, each split's Z, and each split's μ."""

    primal: Stack
    auxiliaries: tuple[Stack, ...]
    duals: tuple[Stack, ...]
    hints: tuple[Any, ...]
    """What the primal update, and then each prox, keeps in order to start its next call warm."""


def admm(update: PrimalUpdate, splits: Sequence[Split], start: Iterate, n_iter: Any) -> Iterate:
    """Take `n_iter` iterations from `start`.

    The start's duals are overwritten, since on large problems new tensors cost more than sums.
    """
    first: list[tuple[Stack, Any]] = []

    def first_point(dual: Stack) -> Stack:
        """The first ``F + μ``, at which a prox such as `Unimodal` searches once for its peak."""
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
            # The dual's memory first holds F + μ, and then the new μ.
            dual += primal
            auxiliary, split_hint = proxes[k](dual, old.hints[k + 1])
            dual -= auxiliary
            auxiliaries.append(auxiliary)
            duals.append(dual)
            hints.append(split_hint)
        return Iterate(primal, tuple(auxiliaries), tuple(duals), tuple(hints))

    def iterate(old: Iterate) -> Iterate:
        return after_splits(*update(old.auxiliaries, old.duals, old.hints[0]), old)

    # If a prox has asked for its first point, the first primal update has been made already.
    if first:
        return repeat(n_iter - 1, iterate, after_splits(*first[0], start))
    return repeat(n_iter, iterate, start)
