"""The model that the user gets from a state, and its objective, error and gap.

During the iteration the projections ``P_i`` are never formed: the state has only ``B_i`` and B.
Here they are computed, ``B_i`` is replaced by exactly ``P_i B``, and that model is measured afresh
from its residuals. The figures that a fit reports are thus those of the model that it returns.
"""

from __future__ import annotations

from typing import Any, NamedTuple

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
    """The columns of each ``P_i``, ``(slices, 1, rank, rows)`` for each bucket."""
    measures: Measures
    is_feasible: bool
    to_target: Tensor | None
    """Under a finite coupling, the matrix that turns B's columns into those it pulled towards."""


@compiled
def with_projections(problem: Problem, state: State) -> tuple[Any, ...]:
    """The model with ``B_i = P_i B`` exactly, and the projections.

    Under a finite coupling, the coupling's penalty and `Solution.to_target` follow as well.
    """
    model = state.model
    if state.coupling is None:
        projections = explicit_projections(model)
        value = projections.mixed(model.blueprint)
        return model.with_mode(1, model.modes[1]._replace(value=value)), projections
    pull = Pull(pulls_of(problem, model, state.coupling), True, True)
    target = pull.nearest(model.modes[1].value, Blueprint(model.blueprint, None))
    pulled = penalty(problem, model, state.coupling, target.distances)
    mean, projections, undoing = around_mean_blueprint(model)
    return mean, projections, pulled, undoing @ model.blueprint


@compiled
def around_mean_blueprint(model: Model) -> tuple[Model, Stack, Tensor]:
    """Write free profiles as ``B_i = P_i B``, with ``P_i`` that are orthonormal only on average.

    The results are the model with that B, the ``P_i``, and the inverse of B.
    """
    blueprint, undoing = mean_blueprint(model.modes[1].value)
    return model._replace(blueprint=blueprint), model.modes[1].value.mixed(undoing), undoing


def measured(
    problem: Problem,
    state: State,
    last: Measures,
    model: Model,
    projections: Stack,
    pulled: Tensor = None,
    to_target: Tensor = None,
) -> Solution:
    """The solution with its own measures, in place of the `last` step's.

    The run has passed the stopping test only if this model too is feasible. `pulled` is the penalty
    of a finite coupling.
    """
    objective, error, gap, tolerance = read(_measures(problem, state, model, pulled))
    gap = max(gap, last.gap)
    measures = last._replace(
        objective=objective, error=error, gap=gap, has_passed=last.has_passed * (gap <= tolerance)
    )
    return Solution(model, projections, measures, gap <= tolerance, to_target)


@compiled
def _measures(problem: Problem, state: State, model: Model, pulled: Tensor) -> list[Tensor]:
    """The objective, the relative error, mode 1's gap, and the tolerance for that gap."""
    by_mode = [
        measure_mode(mode, variables, None, size)
        for mode, variables, size in zip(problem.modes, model.modes, state.sizes, strict=True)
    ]
    squared_error, loss = problem.data.total_misfits(problem.product(model))
    objective = sum((part.penalty for part in by_mode), loss if pulled is None else loss + pulled)
    error = tl.sqrt(squared_error / problem.data.squared_norm)
    return [objective, error, by_mode[1].gap, problem.settings.feasibility_tol]


@compiled
def ball_multipliers(problem: Problem, model: Model) -> Tensor:
    """The ridge strengths ``(rank, 1)`` that would act on one run's A as its bounds on norms do.

    They are the Lagrange multipliers of those bounds, ``ρ <μ, a_r> / (2 ‖a_r‖²)`` for each column.
    New slices are fitted under this ridge, as a bound would tie each slice to the others in the
    call.
    """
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
