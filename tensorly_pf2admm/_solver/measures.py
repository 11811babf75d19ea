"""The objective and the feasibility gaps of a model."""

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
    """What one mode adds to the objective and to the merit, and its largest gap."""

    penalty: Tensor
    merit: Tensor
    gap: Tensor
    slope: PenaltySlope | None


def measure_mode(mode: Mode, own: Variables, primal: Stack | None, size: Tensor) -> ModeMeasures:
    """`primal` is the result of the mode's last least squares solve, if that is not its value."""
    penalty = merit = gap = size * 0
    distances = [] if primal is None else [component_sizes(primal - own.value)]
    slopes = []
    if mode.ridge is not None:
        ridge = mode.ridge_penalties(own.value)
        penalty = merit = run_sum(ridge)
        slopes.append(PenaltySlope(2 * ridge, 2))
    for number, (term, copy, dual) in enumerate(
        zip(mode.terms, own.copies, own.duals, strict=True)
    ):
        is_value = number == 0 and mode.value_is_copy
        if not is_value:
            difference = own.value - copy
            squares = difference.per_matrix(squared_norms)
            distances.append(total(squares))
            merit = merit + run_sum(
                own.rho * (difference.per_matrix(column_dot, dual) + squares / 2)
            )
        if term.traits.hard:
            continue
        degree = term.traits.degree
        at_copy = at_value = term.penalties(copy)
        # A penalty with jumps, such as L0, means something only at its own prox's result.
        if not is_value and degree != 0:
            at_value = term.penalties(own.value)
            at_value = tl.where(at_value < float("inf"), at_value, at_copy)
        penalty, merit = penalty + run_sum(at_value), merit + run_sum(at_copy)
        if degree:
            # Where columns are coupled, a quadratic bound keeps a step from overshooting.
            bound = degree if term.traits.columnwise else max(degree, 2)
            # The slope is the copy's, since chasing the gap would keep the scales jittering.
            slopes.append(PenaltySlope(degree * at_copy, bound))
    if distances:
        # A component that has vanished is measured against its size at the start.
        sizes = component_sizes(own.value) + eps(size) ** 0.5 * size
        gap = tl.sqrt(run_max(functools.reduce(tl.maximum, distances) / sizes))
    return ModeMeasures(penalty, merit, gap, _combined(slopes) if slopes else None)


def _combined(parts: list[PenaltySlope]) -> PenaltySlope:
    slope = sum(part.value for part in parts)
    if len(parts) == 1:
        return PenaltySlope(slope, tl.zeros_like(slope) + parts[0].degree)
    degree = sum(part.degree * (part.value + tiny(slope)) for part in parts)
    return PenaltySlope(slope, degree / (slope + len(parts) * tiny(slope)))


def column_norms(columns: Tensor) -> Tensor:
    """The norm of each column, with 1 for a column of zeros."""
    squares = squared_norms(columns)
    return tl.sqrt(tl.where(squares > tiny(squares), squares, 1.0))


def component_sizes(stack: Stack) -> Tensor:
    """The squared norm of each component over all matrices, ``(1, runs, rank, 1)``."""
    return total(stack.per_matrix(squared_norms))


def penalty_slopes(problem: Problem, model: Model) -> tuple[PenaltySlope | None, ...]:
    one = 0 * model.blueprint[:, :, :1, :1] + 1
    return tuple(
        measure_mode(mode, own, None, one).slope if mode.is_penalised else None
        for mode, own in zip(problem.modes, model.modes, strict=True)
    )
