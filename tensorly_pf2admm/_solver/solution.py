"""A state's model with explicit projections, measured afresh."""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import tiny
from .._backend import Tensor, column_dot, compiled, positive_part, read
from .aoadmm.coupling import Pull, mean_blueprint, penalty, pulls_of
from .aoadmm.projection import Blueprint, explicit_projections
from .measures import component_sizes, measure_mode
from .problem import Problem
from .state import Measures, Model, State


class Solution(NamedTuple):
    """One run's model, whose mode 1 is exactly the projections times the blueprint."""

    model: Model
    projections: Stack
    measures: Measures
    is_feasible: bool
    to_target: Tensor | None
    """Under a finite coupling, the matrix that turns B's columns into those it pulled towards."""


def solution_of(problem: Problem, state: State, last: Measures) -> Solution:
    """The run has converged only if the model that the user gets is feasible too."""
    model, projections, to_target, numbers = _explicit(problem, state)
    objective, error, gap, tolerance = read(numbers)
    gap = max(gap, last.gap)
    measures = last._replace(
        objective=objective, error=error, gap=gap, has_passed=last.has_passed * (gap <= tolerance)
    )
    return Solution(model, projections, measures, gap <= tolerance, to_target)


@compiled
def _explicit(problem: Problem, state: State) -> tuple[Model, Stack, Tensor, list[Tensor]]:
    model, pulled, to_target = state.model, 0, None
    if not problem.is_parafac2:
        blueprint, undoing = mean_blueprint(model.modes[1].value)
        projections, model = (
            model.modes[1].value.mixed(undoing),
            model._replace(blueprint=blueprint),
        )
    elif state.coupling is None:
        projections = explicit_projections(model)
        value = projections.mixed(model.blueprint)
        model = model.with_mode(1, model.modes[1]._replace(value=value))
    else:
        pull = Pull(pulls_of(problem, model, state.coupling), True, True)
        target = pull.nearest(model.modes[1].value, Blueprint(model.blueprint, None))
        pulled = penalty(problem, model, state.coupling, target.distances)
        blueprint, undoing = mean_blueprint(model.modes[1].value)
        projections, to_target = model.modes[1].value.mixed(undoing), undoing @ model.blueprint
        model = model._replace(blueprint=blueprint)
    by_mode = [
        measure_mode(mode, variables, None, size)
        for mode, variables, size in zip(problem.modes, model.modes, state.sizes, strict=True)
    ]
    squared_error, loss = problem.data.total_misfits(problem.product(model))
    objective = sum((part.penalty for part in by_mode), loss + pulled)
    error = tl.sqrt(squared_error / problem.data.squared_norm)
    numbers = [objective, error, by_mode[1].gap, problem.settings.feasibility_tol]
    return model, projections, to_target, numbers


@compiled
def ball_multipliers(problem: Problem, model: Model) -> Tensor:
    """The ridge strengths ``(rank, 1)`` that would hold one run's mode 0 where its norms do."""
    variables = model.modes[0]
    splits = zip(problem.modes[0].terms, variables.duals, strict=True)
    duals = [
        dual
        for term, dual in splits
        if (term.traits.hard and term.traits.limits_scale) or term.fused.ball
    ]
    sizes = component_sizes(variables.value)
    pull = variables.rho * sum(duals[1:], duals[0]).per_matrix(column_dot, variables.value)
    return (positive_part(pull) / (2 * sizes + tiny(sizes)))[0, 0]
