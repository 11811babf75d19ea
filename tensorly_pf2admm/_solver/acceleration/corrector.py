"""When a run gets a correction, and when one is taken back."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import tensorly as tl

from ..._backend import Tensor, compiled, read
from ..aoadmm.stopping import exact_objective, resolution
from ..problem import Problem
from ..state import Measures, Model, State
from .correction import correct
from .momentum import trail

_PERIOD = 16
"""Steps between corrections while they pay: enough for the duals to catch up with the last."""
_REMAINING = 100
"""How many times `tol` a converged fit may still gain by a correction."""
_ROUNDINGS = 4
"""Likewise, how many times the objective's rounding error."""
_UNSETTLED = 1e-2
"""While the gaps cost this share of the objective, the duals are no guide for a correction."""
_BRISK = 0.25
"""Steps whose gain shrinks to this share every quarter of a period need no help."""
_KEPT_SHARE = 0.1
"""How much of its gain a correction must still show when the next is due."""


@dataclasses.dataclass
class Corrector:
    wait: int = _PERIOD
    """The steps until the next correction."""
    period: int = _PERIOD
    n_failures: int = 0
    is_resting: bool = False
    """Whether the last one failed, so that not even the end of the run calls for another yet."""
    before: tuple[State, Measures] | None = None
    """The run before the last correction, until that has proved itself."""
    gain: float = 0

    def propose(
        self, problem: Problem, state: State, history: Sequence[Measures]
    ) -> tuple[State, Measures] | None:
        """A better state to go on from, if there is one, with the measures that it stands for."""
        last, before, self.before = history[-1], self.before, None
        if self.is_resting and self.wait > 0:
            return None
        # A gain can be had by straining the constraints, which the duals then undo.
        self.is_resting = bool(before and last.merit > before[1].merit - _KEPT_SHARE * self.gain)
        if before and self.is_resting:
            self.n_failures += 1
            self.wait = _PERIOD * 2**self.n_failures
            return before if last.merit > before[1].merit else None

        self.wait, gap_cost = self.period, abs(last.objective - last.merit)
        if not gap_cost <= _UNSETTLED * last.objective:
            return None
        first, middle = (history[-n - 1 :][0].merit for n in (_PERIOD // 2, _PERIOD // 4))
        if not last.converged and abs(middle - last.merit) < _BRISK * (first - middle):
            return None
        by_steps = 0 if last.converged else first - last.merit
        better, self.gain = corrected(problem, state)
        pays = self.gain > max(by_steps, gap_cost)
        self.wait = self.period = _PERIOD if pays else 2 * self.period
        self.before = (state, last) if pays else None
        return (better, last) if pays else None


def corrected(problem: Problem, state: State, least_gain: float = 0) -> tuple[State, float]:
    """The state after a correction, and its gain, which is 0 if it would be negligible."""
    objective, negligible = read(_stakes(problem, state))
    model, gain = correct(problem, state.model, objective, max(negligible, least_gain))
    return (restarted(state, model), gain) if gain else (state, 0)


@compiled
def _stakes(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """The objective, and the least gain that counts."""
    objective = state.measures.objective
    least = tl.maximum(
        _REMAINING * problem.settings.tol * objective, _ROUNDINGS * resolution(problem, objective)
    )
    return objective, tl.where(objective > exact_objective(problem), least, math.inf)


@compiled
def restarted(state: State, model: Model) -> State:
    """The state with this model, and without momentum."""
    zero = 0 * state.n_flat
    return state._replace(model=model, previous=trail(model), momentum_age=zero, n_flat=zero)
