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

    def ahead(mode: int, index: int, copy: Stack) -> Stack:
        if problem.modes[mode].fixed:
            return copy
        before = previous.factors[mode].copies[index]
        return copy.map(lambda now, then: now + weight * (now - then), before)

    blueprint = model.blueprint
    model = model.with_copies(ahead)
    return model._replace(blueprint=blueprint + weight * (blueprint - previous.blueprint))


def next_streak(streak: Tensor, restart: Tensor, flat: Tensor) -> Tensor:
    """Restart if asked to, and stay off once the merit is flat, so that gaps settle."""
    return tl.where(restart | (flat >= _FLAT_STEPS) | (streak >= _LONGEST_STREAK), 0, streak + 1)
