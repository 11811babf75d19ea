"""From plain factors to a state that the step can take."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import absolute_sums, tiny, transposed
from .._backend import Tensor, as_float, compiled, gram
from .._slices import Product
from .acceleration.balance import (
    Scales,
    Scalings,
    best_scales,
    by_group,
    carried,
    normalised,
    rescaled,
)
from .acceleration.momentum import trail
from .aoadmm.rho import initial_schedule, misfit_of, with_new_rho
from .aoadmm.stopping import needs_residuals
from .aoadmm.subproblem import with_ridge
from .aoadmm.updates import total_misfits
from .measures import component_sizes, penalty_slopes
from .problem import Mode, Problem, Term
from .state import Factor, Measures, Model, Plan, State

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
    def product(self, problem: Problem) -> Product:
        layout = problem.data.layout
        scores = layout.real_rows(self.evolving).scaled(layout.spread(self.weights))
        return Product(scores, self.loadings)


@compiled
def state_from_guess(problem: Problem, factors: Factors) -> State:
    """Start from factors whose signs and scales owe nothing to the constraints."""
    model = model_from(problem, factors)
    model = normalised(problem, _oriented(problem, _anchored(problem, model)))
    return _balanced_state(problem, model)


@compiled
def state_from_model(problem: Problem, factors: Factors) -> State:
    """Start from factors as they are, but for a share of scale that suits the constraints."""
    return _balanced_state(problem, model_from(problem, factors))


@compiled
def model_from(problem: Problem, factors: Factors) -> Model:
    values = Stack((factors.weights,)), factors.evolving, Stack((factors.loadings,))
    first, second, third = map(_factor, problem.modes, values)
    if problem.data.has_uneven_rows and not problem.modes[1].fixed:
        second = second._replace(parafac2_dual=second.value.map(tl.zeros_like))
    return Model((first, second, third), factors.blueprint)


def _factor(mode: Mode, value: Stack) -> Factor:
    count = len(mode.terms)
    rho = value.per_matrix(lambda block: tl.zeros_like(block[..., :1]))
    return Factor(value, (value,) * count, (value.map(tl.zeros_like),) * count, rho)


def _balanced_state(problem: Problem, model: Model) -> State:
    model = _with_pinned_scales(problem, _anchored(problem, model), _scale_into_set)
    nothing_negligible = 0 * problem.data.squared_norm
    # The second pass is for modes whose penalties differ in degree.
    for _ in range(2):
        slopes = penalty_slopes(problem, model)
        model = rescaled(
            model, best_scales(problem, model, slopes, nothing_negligible, limit=_ANY_SCALE)
        )
    return _initial_state(problem, model)


def _initial_state(problem: Problem, model: Model) -> State:
    zero = problem.settings.tol * 0
    unknown, inner = zero + math.inf, problem.settings.n_iter_inner
    sizes = [tl.sum(component_sizes(factor.value)) / problem.rank for factor in model.factors]
    sizes = [tl.where(size > 0, size, 1.0) for size in sizes]
    squared_error, loss = total_misfits(problem, model)
    error = tl.sqrt(squared_error / problem.data.squared_norm)
    model = _with_rho(problem, model, sizes, misfit_of(problem, loss))
    return State(
        model=model,
        previous=trail(model),
        slopes=penalty_slopes(problem, model),
        sizes=tuple(sizes),
        schedule=initial_schedule(zero),
        momentum_age=zero,
        n_flat=zero,
        n_passed=zero,
        measures=Measures(loss, error, unknown, unknown, unknown, converged=zero),
        plan=Plan(inner, inner, inner, as_float(needs_residuals(problem, error), zero), zero + 1),
    )


def _with_rho(problem: Problem, model: Model, sizes: list[Tensor], misfit: Tensor) -> Model:
    """Each update sets its own rho. A correction that comes before the first needs one too."""
    of_a, of_b, of_c = (gram(model.columns(index)) for index in range(3))
    weights = problem.data.layout.spread(model.columns(0))
    grams = of_b * of_c, weights * transposed(weights) * of_c, of_a * of_b
    for index, mode in enumerate(problem.modes):
        if mode.terms:
            own = grams[index] * problem.data.unit_weight
            base = with_ridge(problem, index, own, sizes, misfit)[1]
            model = model.with_factor(index, with_new_rho(mode, model.factors[index], base, 1.0))
    return model


def hard_projection(terms: Iterable[Term], value: Stack) -> Stack:
    """The value after each hard constraint in turn."""
    zero = value.map(tl.zeros_like)
    one = zero.blocks[0][:1, :1, :1] + 1

    def project(point: Stack, term: Term) -> Stack:
        return term.operator(one, lambda: point, zero)(point, zero)[0]

    return functools.reduce(project, [term for term in terms if term.traits.hard], value)


def _with_pinned_scales(
    problem: Problem, model: Model, scale_of: Callable[[Mode, Stack], Tensor | None]
) -> Model:
    def scales_for(scalings: Scalings) -> Scales:
        pinned = [i for i in list(scalings)[1:] if scalings[i].is_pinned]
        scales = {i: scale_of(problem.modes[i], model.factors[i].value) for i in pinned}
        return carried({i: scale for i, scale in scales.items() if scale is not None}, scalings)

    return rescaled(model, by_group(problem, scales_for))


def _anchored(problem: Problem, model: Model) -> Model:
    return _with_pinned_scales(problem, model, _scale_to_known)


def _scale_to_known(mode: Mode, value: Stack) -> Tensor | None:
    """Scales that give the columns the size of the known entries, at those entries."""
    if mode.anchor is None:
        return None
    known = hard_projection([mode.anchor], value.map(tl.zeros_like))
    return _ratio_of_sizes(known, value - hard_projection([mode.anchor], value) + known)


def _scale_into_set(mode: Mode, value: Stack) -> Tensor:
    """Scales ``(rank, 1)`` that give the columns the size of their nearest feasible ones."""
    bounding = [term for term in mode.terms if term.traits.limits_scale]
    return _ratio_of_sizes(hard_projection(bounding, value), value)


def _ratio_of_sizes(target: Stack, value: Stack) -> Tensor:
    sizes, wanted = (tl.sum(stack.per_matrix(absolute_sums), axis=0) for stack in (value, target))
    known = (wanted > tiny(sizes)) & (sizes > tiny(sizes))
    return tl.where(known, wanted, 1.0) / tl.where(known, sizes, 1.0)


def _oriented(problem: Problem, model: Model) -> Model:
    """Flip each component in the pair of modes where that brings it nearer the constraints."""
    costs = {}
    for index in problem.movable_modes:
        mode, value = problem.modes[index], model.factors[index].value
        terms = [*mode.terms, *filter(None, [mode.anchor])]
        distances = [
            component_sizes(hard_projection(terms, signed) - signed)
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
