"""A start at a given model, with the duals μ and the ρ that hold it there if it is optimal.

A model has only its factors. If ADMM started from them with μ = 0, the first steps would leave the
constraints and lose even a converged model. So μ is first *settled*: a few steps are taken, and
after each the factors are put back while μ is kept. These steps are not part of the run's history.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.linalg import run_max
from .._backend import Tensor, compiled, place, read
from .._solver.acceleration.corrector import least_gains_of
from .._solver.aoadmm.stopping import DOMINANCE
from .._solver.driver import advance
from .._solver.initialisation import hard_projection, state_from_model
from .._solver.measures import component_sizes
from .._solver.problem import Mode, Problem
from .._solver.run import Run
from .._solver.state import Factors, State

_SETTLING_STEPS = 6
"""The most steps that settle μ. One would not do, as operators that search do so once in a step."""
_SETTLING_ITERATIONS = 16
"""The inner iterations in each settling step. About 100 in all bring μ to rest."""
_TRIAL_STEPS = 12
"""The steps of a trial, which are enough for an unstable split to drift away from the model."""
_TRIAL_MULTIPLIERS = 1, 8, 64, 512, 4096
"""The multipliers of mode 1's ρ to try in turn. They are coarse, as ρ adapts from there."""
_FEASIBLE = 1e-3
"""A model at a greater relative distance from its constraints has to get worse to meet them."""
_DRIFT = 1e-6
"""The relative rise of the objective, in a trial, that shows a split to be unstable."""
_CLEAR_GAIN = 1e-4
"""A model from which one step gains this share of the objective is not at a minimum."""


class Ending(NamedTuple):
    """How the earlier fit of a model ended."""

    objective: float
    """In the solver's units."""
    rho_multipliers: Sequence[float]
    """One for each mode."""


def warm_start(problem: Problem, factors: Factors, ending: Ending | None = None) -> Run:
    """A run at these factors that has taken no step yet.

    If the model still has the objective of its `ending`, ρ is as it was then. Otherwise mode 1's ρ
    is the least at which a short trial does not drift away from the model.
    """
    start = state_from_model(problem, factors)
    objective = Run(problem, start).solution.measures.objective
    violation, negligible = read([_violation(problem, start), least_gains_of(problem, start)])
    # Reordering the components keeps the objective too, but may take them out of their constraints.
    is_feasible = violation <= _FEASIBLE
    if ending and is_feasible and abs(objective - ending.objective) <= negligible:
        return _settled(problem, start, ending.rho_multipliers, objective)[0]

    plain, is_descending = _settled(problem, start, (1, 1, 1), objective)
    if is_descending or not is_feasible or not problem.modes[1].terms or problem.modes[1].fixed:
        return plain
    for multiplier in _TRIAL_MULTIPLIERS:
        run = plain
        if multiplier > 1:
            run = _settled(problem, start, (1, multiplier, 1), objective)[0]
        if advance([run], _TRIAL_STEPS)[0].measures.objective <= (1 + _DRIFT) * objective:
            return run
    return plain


def _settled(
    problem: Problem, state: State, rho_multipliers: Sequence[float], objective: float
) -> tuple[Run, bool]:
    """A run with the μ that ADMM finds while the factors are held, and whether it is descending.

    Settling ends as soon as a step clearly lowers the `objective`, as it does from the model of
    other but similar data. Such a model is going to move, so an exact μ for it would be wasted.
    """
    multipliers = place(np.reshape(rho_multipliers, (3, 1, 1, 1)), problem.like)
    state = state._replace(schedule=state.schedule._replace(multiplier=multipliers))
    count = place([[[[_SETTLING_ITERATIONS]]]], problem.like)
    plan = state.plan._replace(inner_0=count, inner_1=count, inner_2=count)
    values = [variables.value for variables in state.model.modes]
    for _ in range(_SETTLING_STEPS):
        (stepped,) = advance([Run(problem, state._replace(plan=plan))], 1)
        modes = tuple(map(Mode.with_value, problem.modes, stepped.state.model.modes, values))
        state = state._replace(model=state.model._replace(modes=modes))
        # A step can also lower the objective by leaving the constraints, which its gaps then show.
        gain = objective - stepped.measures.objective
        if gain > max(_CLEAR_GAIN * objective, DOMINANCE * stepped.gap_cost):
            return Run(problem, state), True
    return Run(problem, state), False


@compiled
def _violation(problem: Problem, state: State) -> Tensor:
    """A new state's largest relative distance from the hard constraints."""
    distances = []
    for mode, variables, size in zip(problem.modes, state.model.modes, state.sizes, strict=True):
        excess = hard_projection(mode.terms, variables.value) - variables.value
        distances.append(run_max(component_sizes(excess)) / size)
    return tl.sqrt(tl.max(tl.stack(distances)))
