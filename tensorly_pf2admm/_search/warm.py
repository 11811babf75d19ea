"""A start at a given model, with the duals μ and the ρ that hold it there if it is optimal.

This is what ``init=model`` does. A model has its factors, but not ADMM's other variables, and two
of those must be found again before the fit can go on from it.

1. The duals μ. At a constrained minimum they balance the data's pull out of the constraints. With
   μ = 0, the first steps would follow that pull, and lose even a converged model. So μ is first
   *settled*: a few steps are taken, and after each the factors are put back while μ is kept.
2. The multipliers of ρ. The PARAFAC2 set is not convex, so under too low a ρ mode 1 *drifts* away
   from a minimum even with the right μ. Too high a ρ would freeze a model that is no minimum. So
   unless the model remembers its multipliers, short *trials* find the least that holds it.

Neither the settling steps nor the trials move the start, and none of them enters the run's history.
The margins here are shares of the objective, which `driver.py` does not allow to be negative.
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

    `ending` is given if the model converged in an earlier fit under the same settings.
    """
    start = state_from_model(problem, factors)
    objective = Run(problem, start).solution.measures.objective
    violation, negligible = read([_violation(problem, start), least_gains_of(problem, start)])
    is_feasible = violation <= _FEASIBLE
    # If the objective is still the same, so are the model and the data, and the old multipliers
    # hold. Reordered components have the same objective too, but may break their constraints.
    if ending and is_feasible and abs(objective - ending.objective) <= negligible:
        return _settled(problem, start, ending.rho_multipliers, objective)[0]

    # Multipliers of 1 will do for a model that has to move anyway, because it is clearly no minimum
    # or is infeasible. They also do if mode 1 cannot drift, because it has no split or is fixed.
    plain, is_descending = _settled(problem, start, (1, 1, 1), objective)
    if is_descending or not is_feasible or not problem.modes[1].terms or problem.modes[1].fixed:
        return plain
    # Otherwise take the least multiplier under which a trial ends no higher than the model is. The
    # trial's own result is thrown away. If every trial drifts, the model is not worth holding.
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
    other but similar data. Such a model is *descending*, so an exact μ for it would be wasted.
    `objective` is that of the factors in `state`, and there is one multiplier for each mode.
    """
    multipliers = place(np.reshape(rho_multipliers, (3, 1, 1, 1)), problem.like)
    state = state._replace(schedule=state.schedule._replace(multiplier=multipliers))
    count = place([[[[_SETTLING_ITERATIONS]]]], problem.like)
    plan = state.plan._replace(inner_0=count, inner_1=count, inner_2=count)
    values = [variables.value for variables in state.model.modes]
    for _ in range(_SETTLING_STEPS):
        (stepped,) = advance([Run(problem, state._replace(plan=plan))], 1)
        # Keep the step's μ and rho, and put the given factors back.
        modes = tuple(map(Mode.with_value, problem.modes, stepped.state.model.modes, values))
        state = state._replace(model=state.model._replace(modes=modes))
        # A step can also lower the objective by leaving the constraints, which its gaps then show.
        # So the gain counts only if it is well above what those gaps cost.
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
