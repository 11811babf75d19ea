"""Nesterov extrapolation of the factors, for as long as it lowers the merit.

After k steps in a row that lowered the merit, the next sweep starts from

    F + k / (k + 3) · (F − F_before)

in every mode, and in B. A step that raises the merit is rejected by `step.py`, and k returns to 0.
"""

from __future__ import annotations

import tensorly as tl

from ..._arrays.layout import Stack
from ..._backend import Tensor, compiled
from ..problem import Problem
from ..state import Model, State, Variables

_FLAT_STEPS = 5
"""The steps in a row with a flat merit after which momentum stays off, to let the gaps settle."""
_OLDEST = 300
"""The k at which momentum restarts. It inflates each step's change, and so delays the stopping
test.
"""


def extrapolated(problem: Problem, state: State) -> tuple[State, Model]:
    """The state with momentum's memory renewed, and the model from which the sweep is to start.

    The duals stay where they are. A mode's value and auxiliaries all move alike, which keeps their
    gaps.
    """
    is_spent = (state.n_flat >= _FLAT_STEPS) | (state.momentum_age >= _OLDEST)
    restarts = state.has_worsened | state.schedule.is_stalled | is_spent
    age = tl.where(restarts, 0.0, state.momentum_age + 1)
    start, weight = state.model, age / (age + 3)

    def stride(now: Tensor, before: Tensor) -> Tensor:
        result = now - before
        result *= weight
        return result

    modes = []
    for mode, variables, last in zip(problem.modes, start.modes, state.previous.modes, strict=True):
        if not mode.fixed:
            shift = _extrapolated_part(variables).map(stride, last.value)
            variables = variables.moved(shift.__add__)
        modes.append(variables)
    blueprint = start.blueprint + stride(start.blueprint, state.previous.blueprint)
    state = state._replace(previous=momentum_memory(start), momentum_age=age)
    return state, Model(tuple(modes), blueprint)


def momentum_memory(model: Model) -> Model:
    """What momentum needs of a model later: one auxiliary of each mode, and the blueprint."""
    modes = [Variables(_extrapolated_part(mode), (), (), mode.rho) for mode in model.modes]
    return Model(tuple(modes), model.blueprint)


@compiled
def restarted(state: State, model: Model) -> State:
    """The state with this model and without momentum. It must pass the stopping test again."""
    zero = 0 * state.n_flat
    return state._replace(
        model=model,
        previous=momentum_memory(model),
        has_worsened=zero == 0,
        n_flat=zero,
        n_passed=zero,
        measures=state.measures._replace(has_passed=zero),
    )


def _extrapolated_part(variables: Variables) -> Stack:
    """The variable whose change is extrapolated: a mode's last Z, or its value if it has none."""
    return (variables.value, *variables.auxiliaries)[-1]
