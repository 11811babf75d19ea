"""Nesterov extrapolation of the factors, for as long as it lowers the merit."""

from __future__ import annotations

import tensorly as tl

from .._backend import Tensor
from .._layout import Stack
from .problem import Problem
from .state import Model

_FLAT_STEPS = 5
_LONGEST_STREAK = 300
"""Momentum inflates the change per step, so the stopping test must now and then see it plain."""


def extrapolate(problem: Problem, model: Model, previous: Model, streak: Tensor) -> Model:
    """Carry on along the last step. The duals stay where they are."""
    weight = streak / (streak + 3)

    def onwards(now: Tensor, before: Tensor) -> Tensor:
        result = now - before
        result *= weight
        result += now
        return result

    def ahead(mode: int, index: int, copy: Stack) -> Stack:
        if problem.modes[mode].fixed:
            return copy
        return copy.map(onwards, previous.factors[mode].copies[index])

    return model.with_copies(ahead)._replace(blueprint=onwards(model.blueprint, previous.blueprint))


def next_streak(streak: Tensor, restart: Tensor, flat: Tensor) -> Tensor:
    """Restart if asked to, and stay off once the merit is flat, so that gaps settle."""
    return tl.where(restart | (flat >= _FLAT_STEPS) | (streak >= _LONGEST_STREAK), 0, streak + 1)
