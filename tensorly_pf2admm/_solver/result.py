"""From a state to the model that the user gets."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import tensorly as tl

from .._arrays.factorisations import qr, svd
from .._arrays.layout import Stack, as_matrices
from .._arrays.linalg import cross, diagonal, eps, positive_part, tiny, transposed
from .._backend import Tensor, column_dot, compiled
from ..constraints import L2Ball
from .acceleration.balance import column_norms, normalised
from .aoadmm.updates import product_of
from .measures import component_energies, component_sizes, measure_mode
from .problem import Problem
from .state import Model, State

_DEAD = 1e-4
"""The energy of a dead component, in units of the rounding error of the data's."""


class Solution(NamedTuple):
    """Factors as matrices, and the objective and error that they have."""

    weights: Tensor
    factors: tuple[Tensor, Tensor, Tensor]
    projections: Stack
    evolving: Stack
    objective: Tensor
    error: Tensor
    gap: Tensor


@compiled
def dead_components(problem: Problem, state: State) -> Tensor:
    """Which components, ``(rank, 1)``, add nothing to the model."""
    energies = component_energies(*map(state.model.columns, range(3)))
    return energies <= _DEAD * eps(energies) * problem.data.squared_norm


def cosines(model: Model, other: Model, modes: Iterable[int]) -> Tensor:
    """The products, over `modes`, of the cosines between two models' columns, ``(rank, rank)``."""
    return math.prod(
        cross(*[each.columns(i) / column_norms(each, i) for each in (model, other)])[0]
        for i in modes
    )


@compiled
def congruences(model: Model) -> Tensor:
    """The cosines between the components' parts of the model."""
    return cosines(model, model, range(3))


@compiled
def worst_congruence(model: Model, other: Model) -> Tensor:
    """The least cosine, in modes 0 and 2 together, of a component with its best match."""
    return tl.min(tl.max(tl.abs(cosines(model, other, (0, 2))), axis=1))


@compiled
def solution(problem: Problem, state: State) -> Solution:
    """The state's model, with explicit projections, measured afresh."""
    model, evolving = state.model, state.model.factors[1]
    projections = _projections(model)
    exact = projections.mixed(model.blueprint)
    model = model.with_factor(1, evolving._replace(value=exact))
    by_mode = [
        measure_mode(mode, factor, None, size)
        for mode, factor, size in zip(problem.modes, model.factors, state.sizes, strict=True)
    ]
    squared_error = tl.sum(problem.data.squared_errors(product_of(problem, model)))

    if free := [mode for mode in problem.movable_modes if problem.modes[mode].is_scale_free]:
        model = normalised(model, free, free[0])
    evolving = model.factors[1]
    return Solution(
        weights=tl.zeros_like(model.blueprint[0, 0]) + 1,
        factors=tuple(transposed(model.columns(mode))[0] for mode in range(3)),
        projections=as_matrices(projections),
        evolving=as_matrices((*problem.modes[1].term_parts(evolving.copies), evolving.value)[0]),
        objective=sum((own.penalty for own in by_mode), squared_error),
        error=tl.sqrt(squared_error / problem.data.squared_norm),
        gap=by_mode[1].gap,
    )


def _projections(model: Model) -> Stack:
    """Orthonormal ``P_i`` with ``P_i B`` equal to mode 1's value, even if B is singular.

    Along B's right singular vectors the value's columns are orthogonal, so QR normalises
    them, and completes those that are zero.
    """
    norms = column_norms(model, 1)
    left, _, right = svd(model.blueprint / norms)

    def orthonormal(columns: Tensor) -> Tensor:
        basis, triangle = qr(tl.matmul(transposed(left), columns / norms))
        return tl.matmul(transposed(right), tl.where(diagonal(triangle) < 0, -basis, basis))

    return model.factors[1].value.map(orthonormal)


@compiled
def in_units(result: Solution, scales: tuple[Tensor, Tensor, Tensor]) -> Solution:
    """The solution with each mode multiplied by a number."""
    factors = tuple(factor * scale for factor, scale in zip(result.factors, scales, strict=True))
    return result._replace(factors=factors, evolving=result.evolving.map(lambda b: b * scales[1]))


@compiled
def with_unit_columns(result: Solution) -> Solution:
    """The solution with every column's norm moved into the weights."""
    norms = [_safe_norms(factor) for factor in result.factors]
    divisors = [tl.where(norm > 0, norm, 1.0) for norm in norms]
    return result._replace(
        weights=math.prod(norms),
        factors=tuple(f / divisor for f, divisor in zip(result.factors, divisors, strict=True)),
        evolving=result.evolving.map(lambda block: block / divisors[1]),
    )


def _safe_norms(factor: Tensor) -> Tensor:
    """Column norms of a factor that may be too large or small to square."""
    peaks = tl.max(tl.abs(factor), axis=0)
    return peaks * tl.sqrt(tl.sum((factor / tl.where(peaks > 0, peaks, 1.0)) ** 2, axis=0))


@compiled
def ball_multipliers(problem: Problem, state: State) -> Tensor:
    """The ridge strengths ``(rank, 1)`` that would hold mode 0 where its ball does."""
    factor = state.model.factors[0]
    splits = zip(problem.modes[0].terms, factor.duals, strict=True)
    dual = next(
        dual for term, dual in splits if any(isinstance(c, L2Ball) for c in term.fused.members)
    )
    sizes = component_sizes(factor.value)
    pull = (factor.rho * dual.per_matrix(column_dot, factor.value))[0]
    return positive_part(pull) / (2 * sizes + tiny(sizes))
