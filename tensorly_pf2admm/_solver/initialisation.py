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
from .measures import component_sizes, tensions_of
from .problem import Mode, Problem, Term
from .state import Factor, Model, State
from .step import initial_state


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
    return Model(tuple(map(_factor, problem.modes, values, (0, 1, 0))), factors.blueprint)


def _factor(mode: Mode, value: Stack, n_own_splits: int) -> Factor:
    count = len(mode.terms) + n_own_splits if mode.terms and not mode.fixed else 0
    rho = value.per_matrix(lambda block: tl.zeros_like(block[..., :1]))
    n_duals = count - n_own_splits if count and mode.is_only_smoothed else count
    return Factor((value,) * max(count, 1), (value.map(tl.zeros_like),) * n_duals, rho)


def _balanced_state(problem: Problem, model: Model) -> State:
    movable = problem.movable_modes
    for index in movable[1:]:
        if problem.modes[index].is_pinned:
            scale = _scale_into_set(problem.modes[index], model.factors[index].value)
            model = rescaled(model, {index: scale, movable[0]: 1 / scale})
    nothing_negligible = 0 * problem.data.squared_norm
    for _ in range(2):
        tensions = tensions_of(problem, model)
        model = rescaled(
            model, best_scales(problem, model, tensions, nothing_negligible, limit=1e8)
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
    return tl.where(known, wanted, 1) / tl.where(known, sizes, 1)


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
    best: Tensor = -1e-3
    for pair in itertools.combinations(costs, 2):
        cost = costs[pair[0]] + costs[pair[1]]
        better = cost < best
        signs = {i: tl.where(better, -1 if i in pair else 1, sign) for i, sign in signs.items()}
        best = tl.where(better, cost - 1e-3, best)
    return rescaled(model, signs)
