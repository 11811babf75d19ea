"""What each mode adds to the objective and to the merit, and its feasibility gap.

For a factor F with splits ``F = Z_k``, the mode adds ``Σ_k g_k(F)`` to the objective. To the merit,
which is the augmented Lagrangian, it adds

    Σ_k g_k(Z_k) + ρ <μ_k, F − Z_k> + ρ/2 ‖F − Z_k‖².

A hard constraint's g counts as zero in both. The gap is the paper's ``‖F − Z_k‖ / ‖F‖``, but taken
for each component, so that a weak component must be feasible too. The largest is reported.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import eps, run_max, run_sum, squared_norms, tiny, total
from .._backend import Tensor, column_dot
from .problem import Mode, Problem
from .state import Model, PenaltySlope, Variables


class ModeMeasures(NamedTuple):
    """One mode's penalty, share of the merit and largest gap, each ``(1, runs, 1, 1)``."""

    penalty: Tensor
    merit: Tensor
    gap: Tensor
    slope: PenaltySlope | None


def measure_mode(
    mode: Mode, variables: Variables, primal: Stack | None, size: Tensor
) -> ModeMeasures:
    """Measure one mode.

    `primal` is the result of the mode's last least squares solve, if that is not its value. `size`
    is the squared norm that a column had at the start.
    """
    penalty = merit = gap = size * 0
    distances = [] if primal is None else [component_sizes(primal - variables.value)]
    slopes = []
    if mode.ridge is not None:
        ridge = mode.ridge_penalties(variables.value)
        penalty = merit = run_sum(ridge)
        slopes.append(PenaltySlope(2 * ridge, 2))
    for number, (term, auxiliary, dual) in enumerate(
        zip(mode.terms, variables.auxiliaries, variables.duals, strict=True)
    ):
        is_value = number == 0 and mode.value_is_auxiliary
        if not is_value:
            difference = variables.value - auxiliary
            squares = difference.per_matrix(squared_norms)
            distances.append(total(squares))
            per_rho = difference.per_matrix(column_dot, dual) + squares / 2
            merit = merit + run_sum(variables.rho * (per_rho))
        if term.traits.hard:
            continue
        degree = term.traits.degree
        at_auxiliary = at_value = term.penalties(auxiliary)
        # A penalty with jumps, such as L0, means something only at its own prox's result.
        if not is_value and degree != 0:
            at_value = term.penalties(variables.value)
            at_value = tl.where(at_value < float("inf"), at_value, at_auxiliary)
        penalty, merit = penalty + run_sum(at_value), merit + run_sum(at_auxiliary)
        if degree:
            # A penalty that ties columns together is taken to be at least quadratic in each
            # column's scale, which keeps rebalancing from overshooting.
            bound = degree if term.traits.columnwise else max(degree, 2)
            # The slope is taken at the auxiliary variable. At the factor it would follow the
            # feasibility gap, and the scales would never settle.
            slopes.append(PenaltySlope(degree * at_auxiliary, bound))
    if distances:
        # A component that has vanished is measured against its size at the start.
        sizes = component_sizes(variables.value) + eps(size) ** 0.5 * size
        gap = tl.sqrt(run_max(functools.reduce(tl.maximum, distances) / sizes))
    if not slopes:
        return ModeMeasures(penalty, merit, gap, None)
    # The penalties' slopes add up, and the degree of the sum is their mean, weighted by slope.
    slope = sum(part.value for part in slopes)
    if len(slopes) == 1:
        mean_degree = tl.zeros_like(slope) + slopes[0].degree
    else:
        weighted = sum(part.degree * (part.value + tiny(slope)) for part in slopes)
        mean_degree = weighted / (slope + len(slopes) * tiny(slope))
    return ModeMeasures(penalty, merit, gap, PenaltySlope(slope, mean_degree))


def column_norms(columns: Tensor) -> Tensor:
    """The norm of each column, ``(..., rank, 1)``, with 1 for a column of zeros."""
    squares = squared_norms(columns)
    return tl.sqrt(tl.where(squares > tiny(squares), squares, 1.0))


def component_sizes(stack: Stack) -> Tensor:
    """The squared norm of each component over all matrices, ``(1, runs, rank, 1)``."""
    return total(stack.per_matrix(squared_norms))


def penalty_slopes(problem: Problem, model: Model) -> tuple[PenaltySlope | None, ...]:
    """Each mode's `PenaltySlope`, for a model that no step has measured."""
    one = 0 * model.blueprint[:, :, :1, :1] + 1
    return tuple(
        measure_mode(mode, variables, None, one).slope if mode.is_penalised else None
        for mode, variables in zip(problem.modes, model.modes, strict=True)
    )
