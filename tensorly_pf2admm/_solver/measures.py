"""The objective and the feasibility gaps of a model."""

from __future__ import annotations

import functools
from typing import NamedTuple

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import eps, squared_norms, tiny, total
from .._backend import Tensor, column_dot
from .problem import Mode, Problem
from .state import Factor, Model, PenaltySlope


class ModeMeasures(NamedTuple):
    """What one mode adds to the objective and to the merit, and its largest gap."""

    penalty: Tensor
    merit: Tensor
    gap: Tensor
    slope: PenaltySlope | None


def measure_mode(mode: Mode, factor: Factor, primal: Stack | None, size: Tensor) -> ModeMeasures:
    zero = size * 0
    penalty = merit = zero
    distances = []
    if primal is not None and (mode.value_is_copy or factor.parafac2_dual is not None):
        distances.append(component_sizes(primal - factor.value))
    parts = []
    if mode.ridge is not None:
        ridge = mode.ridge_penalties(factor.value)
        penalty = merit = tl.sum(ridge)
        parts.append(PenaltySlope(2 * ridge, 2))
    for term, copy, dual in zip(mode.terms, factor.copies, factor.duals, strict=True):
        if copy is not factor.value:
            difference = factor.value - copy
            squares = difference.per_matrix(squared_norms)
            distances.append(total(squares))
            pull = difference.per_matrix(column_dot, dual)
            merit = merit + tl.sum(factor.rho * (pull + squares / 2))
        if term.traits.hard:
            continue
        degree = term.traits.degree
        own = at_value = term.penalties(copy)
        # A penalty with jumps, such as L0, means something only at its own prox's result.
        if copy is not factor.value and degree != 0:
            at_value = term.penalties(factor.value)
            at_value = tl.where(at_value < float("inf"), at_value, own)
        penalty, merit = penalty + tl.sum(at_value), merit + tl.sum(own)
        if degree:
            # Where columns are coupled, a quadratic bound keeps a step from overshooting.
            bound = degree if term.traits.columnwise else max(degree, 2)
            # Chasing what the gap adds to the value's penalty would keep the scales jittering.
            parts.append(PenaltySlope(degree * own, bound))
    gap = _relative(distances, factor.value, size) if distances else zero
    return ModeMeasures(penalty, merit, gap, _combined(parts) if parts else None)


def _combined(parts: list[PenaltySlope]) -> PenaltySlope:
    slope = sum(part.value for part in parts)
    if len(parts) == 1:
        return PenaltySlope(slope, tl.zeros_like(slope) + parts[0].degree)
    degree = sum(part.degree * (part.value + tiny(slope)) for part in parts)
    return PenaltySlope(slope, degree / (slope + len(parts) * tiny(slope)))


def column_norms(model: Model, mode: int) -> Tensor:
    """The norms ``(rank, 1)`` of the columns of A, B or C, with 1 for a zero column."""
    squares = squared_norms(model.columns(mode))[0]
    return tl.sqrt(tl.where(squares > tiny(squares), squares, 1.0))


def component_sizes(stack: Stack) -> Tensor:
    """The squared norm of each component over all matrices, ``(rank, 1)``."""
    return total(stack.per_matrix(squared_norms))


def _relative(distances: list[Tensor], value: Stack, size: Tensor) -> Tensor:
    """The largest distance, as a share of its component's norm, unless that has vanished."""
    largest = functools.reduce(tl.maximum, distances)
    return tl.sqrt(tl.max(largest / (component_sizes(value) + eps(size) ** 0.5 * size)))


def component_energies(weights: Tensor, blueprint: Tensor, loadings: Tensor) -> Tensor:
    """The squared norm of each component's part of the model, ``(rank, 1)``."""
    return (squared_norms(weights) * squared_norms(blueprint) * squared_norms(loadings))[0]


def penalty_slopes(problem: Problem, model: Model) -> tuple[PenaltySlope | None, ...]:
    one = problem.settings.tol * 0 + 1
    pairs = zip(problem.modes, model.factors, strict=True)
    return tuple(
        measure_mode(mode, factor, None, one).slope if mode.scaling.is_penalised else None
        for mode, factor in pairs
    )
