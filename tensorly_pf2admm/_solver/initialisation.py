"""From plain factors to a state that the step can take."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import absolute_sums, tiny
from .._backend import Tensor, compiled
from .acceleration.balance import best_scales, normalised, rescaled
from .measures import component_sizes, penalty_slopes
from .problem import Mode, Problem, Term
from .state import Factor, Model, State
from .step import initial_state

_ANY_SCALE = 1e8
"""A start has no duals yet, so its scales may jump as far as float32 allows."""
_WORTH_A_FLIP = 1e-3
"""The least relative gain for which signs change, so that rounding cannot choose them."""


class Factors(NamedTuple):
    """A model without its ADMM variables. All four are columns."""

    weights: Tensor
    evolving: Stack
    loadings: Tensor
    blueprint: Tensor

    @classmethod
    def of(cls, model: Model) -> Factors:
        return cls(model.columns(0), model.factors[1].value, model.columns(2), model.blueprint)


@compiled
def state_from_guess(problem: Problem, factors: Factors) -> State:
    """Start from factors whose signs and scales owe nothing to the constraints."""
    model = _model(problem, factors)
    if movable := problem.movable_modes:
        model = normalised(_oriented(problem, model), movable, movable[0])
    return _balanced_state(problem, model)


@compiled
def state_from_model(problem: Problem, factors: Factors) -> State:
    """Start from factors as they are, but for a share of scale that suits the constraints."""
    return _balanced_state(problem, _model(problem, factors))


def _model(problem: Problem, factors: Factors) -> Model:
    values = Stack((factors.weights,)), factors.evolving, Stack((factors.loadings,))
    return Model(tuple(map(_factor, problem.modes, values)), factors.blueprint)


def _factor(mode: Mode, value: Stack) -> Factor:
    count = len(mode.convex_splits)
    rho = value.per_matrix(lambda block: tl.zeros_like(block[..., :1]))
    return Factor(value, (value,) * count, (value.map(tl.zeros_like),) * count, rho)


def _balanced_state(problem: Problem, model: Model) -> State:
    movable = problem.movable_modes
    for index in movable[1:]:
        if problem.modes[index].is_pinned:
            scale = _scale_into_set(problem.modes[index], model.factors[index].value)
            model = rescaled(model, {index: scale, movable[0]: 1 / scale})
    nothing_negligible = 0 * problem.data.squared_norm
    # The second pass is for modes whose penalties differ in degree.
    for _ in range(2):
        slopes = penalty_slopes(problem, model)
        model = rescaled(
            model, best_scales(problem, model, slopes, nothing_negligible, limit=_ANY_SCALE)
        )
    return initial_state(problem, model)


def _hard_projection(terms: Iterable[Term], value: Stack) -> Stack:
    """The value after each hard constraint in turn."""
    zero = value.map(tl.zeros_like)
    one = zero.blocks[0][:1, :1, :1] + 1

    def project(point: Stack, term: Term) -> Stack:
        return term.operator(one, lambda: point, zero)(point, zero)[0]

    return functools.reduce(project, [term for term in terms if term.traits.hard], value)


def _scale_into_set(mode: Mode, value: Stack) -> Tensor:
    """Scales ``(rank, 1)`` that give the columns the size of their nearest feasible ones."""
    bounding = [term for term in mode.terms if term.traits.limits_scale]
    sizes, wanted = (
        tl.sum(stack.per_matrix(absolute_sums), axis=0)
        for stack in (value, _hard_projection(bounding, value))
    )
    known = (wanted > tiny(sizes)) & (sizes > tiny(sizes))
    return tl.where(known, wanted, 1.0) / tl.where(known, sizes, 1.0)


def _oriented(problem: Problem, model: Model) -> Model:
    """Flip each component in the pair of modes where that brings it nearer the constraints."""
    costs = {}
    for index in problem.movable_modes:
        mode, value = problem.modes[index], model.factors[index].value
        distances = [
            component_sizes(_hard_projection(mode.terms, signed) - signed)
            for signed in (value, value.map(lambda block: -block))
        ]
        sizes = component_sizes(value)
        costs[index] = (distances[1] - distances[0]) / (sizes + sum(distances) + tiny(sizes))
    signs = {index: tl.zeros_like(cost) + 1 for index, cost in costs.items()}
    best: Tensor = -_WORTH_A_FLIP
    for pair in itertools.combinations(costs, 2):
        cost = costs[pair[0]] + costs[pair[1]]
        better = cost < best
        signs = {i: tl.where(better, -1.0 if i in pair else 1.0, sign) for i, sign in signs.items()}
        best = tl.where(better, cost - _WORTH_A_FLIP, best)
    return rescaled(model, signs)
