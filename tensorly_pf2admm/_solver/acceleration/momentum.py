"""Nesterov extrapolation of the factors, for as long as it lowers the merit."""

from __future__ import annotations

import tensorly as tl

from ..._backend import Tensor
from ..problem import Mode, Problem
from ..state import Factor, Model

_FLAT_STEPS = 5
_LONGEST_STREAK = 300
"""Momentum inflates the change per step, so the stopping test must now and then see it plain."""


def trail(model: Model) -> Model:
    """What `extrapolate` needs of a model later: each mode's last copy, and the blueprint."""
    return model._replace(factors=tuple(Factor(f.copies[-1:], (), f.rho) for f in model.factors))


def extrapolate(problem: Problem, model: Model, previous: Model, streak: Tensor) -> Model:
    """Carry on along the last step.

    The duals stay where they are. A mode's copies all move alike, which leaves their gaps alone.
    """
    weight = streak / (streak + 3)

    def stride(now: Tensor, before: Tensor) -> Tensor:
        result = now - before
        result *= weight
        return result

    def ahead(mode: Mode, factor: Factor, before: Factor) -> Factor:
        if mode.fixed:
            return factor
        shift = factor.copies[-1].map(stride, before.value)
        others = [copy + shift for copy in factor.copies[:-1]]
        shift += factor.copies[-1]
        return factor._replace(copies=(*others, shift))

    factors = tuple(map(ahead, problem.modes, model.factors, previous.factors))
    return Model(factors, model.blueprint + stride(model.blueprint, previous.blueprint))


def next_streak(streak: Tensor, restart: Tensor, flat: Tensor) -> Tensor:
    """Restart if asked to, and stay off once the merit is flat, so that gaps settle."""
    return tl.where(restart | (flat >= _FLAT_STEPS) | (streak >= _LONGEST_STREAK), 0, streak + 1)
