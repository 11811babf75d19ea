"""From a state to the model that the user gets."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import tensorly as tl

from .._arrays.layout import Stack, as_matrices
from .._arrays.linalg import tiny, transposed
from .._backend import Tensor, column_dot, compiled, positive_part
from .acceleration.balance import normalised
from .aoadmm.projection import explicit_projections
from .aoadmm.updates import total_misfits
from .measures import component_sizes, measure_mode
from .problem import Problem
from .state import State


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
def solution(problem: Problem, state: State) -> Solution:
    """The state's model, with explicit projections, measured afresh."""
    model, evolving = state.model, state.model.factors[1]
    projections = explicit_projections(model)
    exact = projections.mixed(model.blueprint)
    model = model.with_factor(1, evolving._replace(value=exact))
    by_mode = [
        measure_mode(mode, factor, None, size)
        for mode, factor, size in zip(problem.modes, model.factors, state.sizes, strict=True)
    ]
    squared_error, loss = total_misfits(problem, model)

    for index, mode in enumerate(problem.modes):
        if mode.row_scales is not None:
            unscaled = functools.partial(Stack.scaled, weights=1 / mode.row_scales)
            model = model.with_factor(index, model.factors[index].moved(unscaled))
    model = normalised(problem, model, only_free=True)
    evolving = model.factors[1]
    return Solution(
        weights=tl.zeros_like(model.blueprint[0, 0]) + 1,
        factors=tuple(transposed(model.columns(mode))[0] for mode in range(3)),
        projections=as_matrices(projections),
        evolving=as_matrices((*evolving.copies, evolving.value)[0]),
        objective=sum((own.penalty for own in by_mode), loss),
        error=tl.sqrt(squared_error / problem.data.squared_norm),
        gap=by_mode[1].gap,
    )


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
    duals = [dual for term, dual in splits if term.traits.has_gauge or term.fused.ball]
    dual = sum(duals[1:], duals[0])
    sizes = component_sizes(factor.value)
    pull = (factor.rho * dual.per_matrix(column_dot, factor.value))[0]
    return positive_part(pull) / (2 * sizes + tiny(sizes))
