"""A start at a given model, with the duals and the rho that hold it there if it is optimal."""

from __future__ import annotations

import tensorly as tl

from .._backend import Tensor, compiled, place, positions, read
from .._solver.driver import Run, advance
from .._solver.initialisation import Factors, hard_projection, state_from_model
from .._solver.measures import component_sizes, measure_mode
from .._solver.problem import Mode, Problem
from .._solver.state import State

_SETTLING_STEPS = 6
"""Operators that search do so once per step, so one long step would not do."""
_SETTLING_ITERATIONS = 16
"""In each of them: about 100 in all bring the duals to rest."""
_TRIAL_STEPS = 12
"""Enough for an unstable split to show."""
_BOOSTS = 1, 8, 64, 512, 4096
"""Coarse, as the schedule goes on from there in both directions."""
_FEASIBLE = 1e-3
"""A model that is further from its constraints has to get worse, which is no drift."""
_DRIFT = 1e-6
"""The relative rise of the objective that shows a split to be unstable."""


def warm_start(problem: Problem, factors: Factors) -> State:
    """Mode 1's rho is the least at which a short trial does not drift away from the model."""
    start = state_from_model(problem, factors)
    plain = _settled(problem, start)
    if not problem.modes[1].terms or problem.modes[1].fixed:
        return plain
    objective, violation = read(_as_given(problem, start))
    if violation > _FEASIBLE:
        return plain
    for boost in _BOOSTS:
        state = (
            plain if boost == 1 else _settled(problem, _boosted(start, place(boost, problem.like)))
        )
        trial = advance(problem, Run(state), _TRIAL_STEPS)
        if trial.last.objective <= (1 + _DRIFT) * objective:
            return state
    return plain


def _settled(problem: Problem, state: State) -> State:
    """The state with the duals that ADMM finds while its values are held."""
    many = place(_SETTLING_ITERATIONS, problem.like)
    plan = state.plan._replace(inner_0=many, inner_1=many, inner_2=many)
    values = [factor.value for factor in state.model.factors]
    for _ in range(_SETTLING_STEPS):
        stepped = advance(problem, Run(state._replace(plan=plan)), 1).state
        factors = tuple(map(Mode.with_value, problem.modes, stepped.model.factors, values))
        state = state._replace(model=state.model._replace(factors=factors))
    return state


@compiled
def _as_given(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """The objective of a new state, and its relative distance from the hard constraints."""
    objective, distances = state.measures.objective, []
    for mode, factor, size in zip(problem.modes, state.model.factors, state.sizes, strict=True):
        objective = objective + measure_mode(mode, factor, None, size).penalty
        excess = hard_projection(mode.terms, factor.value) - factor.value
        distances.append(tl.max(component_sizes(excess)) / size)
    return objective, tl.sqrt(tl.max(tl.stack(distances)))


@compiled
def _boosted(state: State, boost: Tensor) -> State:
    boosts = state.schedule.boost
    boosts = tl.where(positions(boosts) == 1, boost, boosts)
    return state._replace(schedule=state.schedule._replace(boost=boosts))
