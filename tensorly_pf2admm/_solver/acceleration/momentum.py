"""Nesterov extrapolation of the factors, for as long as it lowers the merit."""

from __future__ import annotations

import tensorly as tl

from ..._arrays.layout import Stack
from ..._backend import Tensor
from ..problem import Mode, Problem
from ..state import Factor, Model

_FLAT_STEPS = 5
"""After so many steps with a flat merit, momentum stays off and lets the gaps settle."""
_OLDEST = 300
"""Momentum inflates the change per step, so the stopping test must now and then see it plain."""


def trail(model: Model) -> Model:
    """What `extrapolate` needs of a model later: one copy of each mode, and the blueprint."""
    return model._replace(factors=tuple(Factor(_lead(f), (), (), f.rho) for f in model.factors))


def _lead(factor: Factor) -> Stack:
    """The copy whose steps are extrapolated."""
    return (factor.value, *factor.copies)[-1]


def extrapolate(problem: Problem, model: Model, previous: Model, age: Tensor) -> Model:
    """Carry on along the last step, with Nesterov's weight.

    The duals stay where they are. A mode's copies all move alike, which leaves their gaps alone.
    """
    weight = age / (age + 3)

    def stride(now: Tensor, before: Tensor) -> Tensor:
        result = now - before
        result *= weight
        return result

    def ahead(mode: Mode, factor: Factor, before: Factor) -> Factor:
        if mode.fixed:
            return factor
        return factor.moved(_lead(factor).map(stride, before.value).__add__)

    factors = tuple(map(ahead, problem.modes, model.factors, previous.factors))
    return Model(factors, model.blueprint + stride(model.blueprint, previous.blueprint))


def next_momentum_age(age: Tensor, restart: Tensor, n_flat: Tensor) -> Tensor:
    return tl.where(restart | (n_flat >= _FLAT_STEPS) | (age >= _OLDEST), 0.0, age + 1)
