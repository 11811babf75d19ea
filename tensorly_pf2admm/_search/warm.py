"""A start at a given model, with the duals and the rho that hold it there if it is optimal."""

from __future__ import annotations

import tensorly as tl

from .._arrays.linalg import run_max
from .._backend import Tensor, compiled, place, read
from .._solver.driver import advance
from .._solver.initialisation import hard_projection, state_from_model
from .._solver.measures import component_sizes
from .._solver.problem import Mode, Problem
from .._solver.run import Run
from .._solver.state import Factors, State

_SETTLING_STEPS = 6
"""Operators that search do so once in a step, so the duals settle over several steps."""
_SETTLING_ITERATIONS = 16
"""Each of those steps has so many inner iterations. About 100 bring the duals to rest."""
_TRIAL_STEPS = 12
"""So many steps are enough for an unstable split to show."""
_MULTIPLIERS = 1, 8, 64, 512, 4096
"""The multipliers of mode 1's rho to try. They are coarse, as rho adapts from there."""
_FEASIBLE = 1e-3
"""A model that is further from its constraints has to get worse, which is no drift."""
_DRIFT = 1e-6
"""This relative rise of the objective shows a split to be unstable."""


def warm_start(problem: Problem, factors: Factors) -> Run:
    """Mode 1's rho is the least at which a short trial does not drift away from the model."""
    start = state_from_model(problem, factors)
    plain = _settled(problem, start)
    if not problem.modes[1].terms or problem.modes[1].fixed:
        return plain
    if not read([_violation(problem, start)])[0] <= _FEASIBLE:
        return plain
    objective = Run(problem, start).solution.measures.objective
    for multiplier in _MULTIPLIERS:
        multipliers = place([[[[1]]], [[[multiplier]]], [[[1]]]], problem.like)
        stiffer = start._replace(schedule=start.schedule._replace(multiplier=multipliers))
        run = plain if multiplier == 1 else _settled(problem, stiffer)
        if advance([run], _TRIAL_STEPS)[0].measures.objective <= (1 + _DRIFT) * objective:
            return run
    return plain


def _settled(problem: Problem, state: State) -> Run:
    """A run with the duals that ADMM finds while the factors are held."""
    count = place([[[[_SETTLING_ITERATIONS]]]], problem.like)
    plan = state.plan._replace(inner_0=count, inner_1=count, inner_2=count)
    values = [variables.value for variables in state.model.modes]
    for _ in range(_SETTLING_STEPS):
        (stepped,) = advance([Run(problem, state._replace(plan=plan))], 1)
        modes = tuple(map(Mode.with_value, problem.modes, stepped.state.model.modes, values))
        state = state._replace(model=state.model._replace(modes=modes))
    return Run(problem, state)


@compiled
def _violation(problem: Problem, state: State) -> Tensor:
    """A new state's relative distance from the hard constraints."""
    distances = []
    for mode, variables, size in zip(problem.modes, state.model.modes, state.sizes, strict=True):
        excess = hard_projection(mode.terms, variables.value) - variables.value
        distances.append(run_max(component_sizes(excess)) / size)
    return tl.sqrt(tl.max(tl.stack(distances)))
