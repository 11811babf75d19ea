"""Nesterov extrapolation of the factors, for as long as it lowers the merit."""

from __future__ import annotations

import dataclasses

import tensorly as tl

from ..._arrays.layout import Stack
from ..._backend import Tensor, compiled
from ..problem import Mode, Problem
from ..state import Model, State, Variables


@dataclasses.dataclass(frozen=True)
class Momentum:
    flat_steps: int = 5
    """After so many steps with a flat merit, momentum stays off and lets the gaps settle."""
    oldest: int = 300
    """Momentum inflates each step's change, so it restarts at this age for the stopping test."""

    def prepare(self, problem: Problem, state: State, start: Model) -> tuple[State, Model]:
        """Carry on along the last step, with Nesterov's weight.

        The duals stay where they are. A mode's copies all move alike, which keeps their gaps.
        """
        is_spent = (state.n_flat >= self.flat_steps) | (state.momentum_age >= self.oldest)
        restarts = state.has_worsened | state.schedule.is_stalled | is_spent
        age = tl.where(restarts, 0.0, state.momentum_age + 1)
        weight = age / (age + 3)

        def stride(now: Tensor, before: Tensor) -> Tensor:
            result = now - before
            result *= weight
            return result

        def ahead(mode: Mode, own: Variables, before: Variables) -> Variables:
            return own if mode.fixed else own.moved(_lead(own).map(stride, before.value).__add__)

        modes = tuple(map(ahead, problem.modes, start.modes, state.previous.modes))
        blueprint = start.blueprint + stride(start.blueprint, state.previous.blueprint)
        return state._replace(previous=trail(start), momentum_age=age), Model(modes, blueprint)


def trail(model: Model) -> Model:
    """What momentum needs of a model later: one copy of each mode, and the blueprint."""
    return Model(
        tuple(Variables(_lead(own), (), (), own.rho) for own in model.modes), model.blueprint
    )


@compiled
def restarted(state: State, model: Model) -> State:
    """The state with this model and without momentum. It must pass the stopping test again."""
    zero = 0 * state.n_flat
    return state._replace(
        model=model,
        previous=trail(model),
        has_worsened=zero == 0,
        n_flat=zero,
        n_passed=zero,
        measures=state.measures._replace(converged=zero),
    )


def _lead(own: Variables) -> Stack:
    """The copy whose steps are extrapolated."""
    return (own.value, *own.copies)[-1]
