"""One update of each mode in turn: the paper's Algorithm 5.

The order is 1, 0, 2, so that ``X_i C`` serves the first two, and ``Σ X_iᵀ B_i diag(a_i)``
serves the third and the error.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import tensorly as tl

from .._backend import Tensor, as_float, column_dot, gram
from .._layout import Stack
from .._linalg import eps, eye, inverse, total, transposed
from .._slices import Product
from .admm import Iterate, LeastSquares, admm, least_squares
from .measures import component_sizes
from .problem import Mode, Problem, Split
from .projection import Blueprint, procrustes, project
from .rho import curvature, step_sizes, with_new_rho
from .state import Factor, Model, Report

_PROCRUSTES_DAMPING = 1e-3


class Context(NamedTuple):
    """What the updates take from the state, besides the model."""

    plan: Report
    current: Model
    """The model without momentum, from which iterative operators start best."""
    boost: Tensor
    sizes: tuple[Tensor, ...]
    misfit: Tensor
    """The square root of the objective, relative to the data's norm."""


class Sweep(NamedTuple):
    model: Model
    iterates: tuple[Iterate | None, ...]
    """How each mode's ADMM ended, if it had one."""
    fit: Tensor
    """``2 <X, model> − ‖model‖²``, over the completed data."""
    conditioning: Tensor


def product_of(problem: Problem, model: Model) -> Product:
    layout = problem.data.layout
    scores = layout.real_rows(model.factors[1].value).scaled(layout.spread(model.columns(0)))
    return Product(scores, model.columns(2))


def sweep(problem: Problem, model: Model, context: Context) -> Sweep:
    data, layout = problem.data, problem.data.layout
    if data.has_gaps:
        data = data.completed(product_of(problem, model))
    weights = layout.spread(model.columns(0))
    projected, loading_gram = data.times(model.columns(2)), gram(model.columns(2))

    data_term = LeastSquares(loading_gram * _outer(weights), projected.scaled(weights))
    model, iterate_1, conditioning = update_evolving(problem, model, data_term, context)
    evolving = layout.real_rows(model.factors[1].value)
    evolving_grams = evolving.per_matrix(gram)

    # Slices share one Gram matrix, unless rows are virtual: the current model then fills in.
    shared = total(evolving_grams) / evolving_grams.shape[0] * loading_gram
    if layout.has_virtual_rows:
        shared = gram(model.blueprint) * loading_gram
    filling = tl.matmul(shared - evolving_grams * loading_gram, weights)
    rhs = layout.collect(evolving.per_matrix(column_dot, projected) + filling)
    model, iterate_0 = update_shared(
        problem, 0, model, LeastSquares(shared, Stack((rhs,))), context
    )

    weights = layout.spread(model.columns(0))
    rhs = data.transposed_times(evolving.scaled(weights))
    score_gram = total(evolving_grams * _outer(weights))[None]
    data_term = LeastSquares(score_gram, Stack((rhs,)))
    model, iterate_2 = update_shared(problem, 2, model, data_term, context)

    loadings = model.columns(2)
    fit = tl.sum(column_dot(loadings, 2 * rhs - tl.matmul(score_gram, loadings)))
    return Sweep(model, (iterate_0, iterate_1, iterate_2), fit, conditioning)


def update_shared(
    problem: Problem, index: int, model: Model, data_term: LeastSquares, context: Context
) -> tuple[Model, Iterate | None]:
    """Mode 2 or 0: the paper's Algorithm 3 or 4, or plain least squares if nothing is split."""
    mode, factor = problem.modes[index], model.factors[index]
    if mode.fixed:
        return model, None
    data_term, base = _with_ridge(problem, index, data_term, context)
    if not mode.terms:
        damped = _damped(data_term, factor.value, base * eps(base) ** 0.5)
        solution = damped.rhs.mixed(inverse(damped.gram))
        return model.with_factor(index, factor._replace(copies=(solution,))), None
    factor = with_new_rho(mode, factor, base, context.boost[index])
    splits, hints = _splits(mode, factor.rho), (None, *context.current.factors[index].copies)
    end = admm(least_squares(data_term, factor), splits, factor, hints, context.plan.inner(index))
    return model.with_factor(index, Factor(end.copies, end.duals, factor.rho)), end


def update_evolving(
    problem: Problem, model: Model, data_term: LeastSquares, context: Context
) -> tuple[Model, Iterate | None, Tensor]:
    """Mode 1: ADMM, or the Procrustes step of ALS if nothing is split."""
    mode, factor, plan = problem.modes[1], model.factors[1], context.plan
    if mode.fixed:
        return model, None, context.boost[1]
    data_term, base = _with_ridge(problem, 1, data_term, context)
    if mode.layout.has_virtual_rows:
        virtual = factor.value - mode.layout.real_rows(factor.value)
        data_term = data_term._replace(rhs=data_term.rhs + virtual.mixed(data_term.gram))
    if not mode.terms:
        damped = _damped(data_term, factor.value, base * _PROCRUSTES_DAMPING)
        value, blueprint = _direct_fit(damped, model.blueprint, plan, problem.fixed_blueprint)
        factor, end = factor._replace(copies=(value,)), None
    else:
        factor = with_new_rho(mode, factor, base, context.boost[1])
        start = Blueprint(model.blueprint, factor.rho[:, 0])
        hints = context.current.factors[1].copies[1:]
        solve = _within_parafac2 if mode.is_only_smoothed else _with_both_splits
        factor, blueprint, end = solve(problem, data_term, factor, (start, *hints), plan)
        if not problem.fixed_blueprint:
            factor, blueprint = _follow_zeros(mode, factor, blueprint)
    model = model.with_factor(1, factor)._replace(blueprint=blueprint.columns)
    return model, end, tl.min(blueprint.conditioning)


def _with_both_splits(
    problem: Problem, data_term: LeastSquares, factor: Factor, hints: tuple[Any, ...], plan: Report
) -> tuple[Factor, Blueprint, Iterate]:
    """The paper's Algorithm 2, with one split for PARAFAC2 and one for each term."""
    rho = factor.rho

    def parafac2(points: Stack, hint: Blueprint) -> tuple[Stack, Blueprint]:
        return project(points, hint.columns, rho, plan.ill_conditioned, problem.fixed_blueprint)

    splits = [lambda *_: parafac2, *_splits(problem.modes[1], rho)]
    end = admm(least_squares(data_term, factor), splits, factor, (None, *hints), plan.inner(1))
    return Factor(end.copies, end.duals, rho), end.hints[1], end


def _within_parafac2(
    problem: Problem, data_term: LeastSquares, factor: Factor, hints: tuple[Any, ...], plan: Report
) -> tuple[Factor, Blueprint, Iterate]:
    """The same, but the primal update keeps to the PARAFAC2 set, which so needs no split."""
    half_rho = factor.rho / 2
    offset = data_term.rhs.scaled(1 / half_rho)
    resolvent = inverse(total(data_term.gram + eye(data_term.gram) * half_rho)[None])

    def fit(target: Stack, hint: Blueprint) -> tuple[Stack, Blueprint]:
        target += offset
        columns = hint.columns
        projections = procrustes(target, columns * half_rho, plan.ill_conditioned)
        if not problem.fixed_blueprint:
            columns = resolvent @ total(half_rho * projections.overlap)
        return projections.applied_to(columns), Blueprint(columns, projections.conditioning)

    end = admm(fit, _splits(problem.modes[1], factor.rho), factor, hints, plan.inner(1))
    return Factor((end.primal, *end.copies), end.duals, factor.rho), end.hints[0], end


def _follow_zeros(mode: Mode, factor: Factor, blueprint: Blueprint) -> tuple[Factor, Blueprint]:
    """Zero a column of B that a prox has zeroed in every slice.

    Zero is the tip of the PARAFAC2 cone, which ADMM would circle without ever arriving.
    """
    for term, copy in zip(mode.terms, factor.copies[1:], strict=True):
        if term.traits.makes_zeros:
            alive = as_float(component_sizes(copy) > 0, factor.rho)[None]
            copies = (factor.value.scaled(alive), *factor.copies[1:])
            factor = Factor(copies, (factor.duals[0].scaled(alive), *factor.duals[1:]), factor.rho)
            blueprint = blueprint._replace(columns=blueprint.columns * alive)
    return factor, blueprint


def _direct_fit(
    data_term: LeastSquares, blueprint: Tensor, plan: Report, keep_blueprint: bool
) -> tuple[Stack, Blueprint]:
    """With nothing to split, ``P_i`` and then ``B`` have exact updates (Kiers et al., 1999)."""
    projections = procrustes(data_term.rhs, blueprint, plan.ill_conditioned)
    if not keep_blueprint:
        blueprint = tl.solve(total(data_term.gram), total(projections.overlap))[None]
    return projections.applied_to(blueprint), Blueprint(blueprint, projections.conditioning)


def _splits(mode: Mode, rho: Tensor) -> list[Split]:
    steps = step_sizes(mode, rho)
    return [functools.partial(term.operator, steps) for term in mode.terms]


def _with_ridge(
    problem: Problem, index: int, data_term: LeastSquares, context: Context
) -> tuple[LeastSquares, Tensor]:
    """The data term with the mode's ridge penalty, and its curvature."""
    ridge, matrices = problem.modes[index].ridge, data_term.gram
    if ridge is not None:
        matrices = matrices + eye(matrices) * ridge
    typical = problem.data.squared_norm / context.sizes[index]
    return data_term._replace(gram=matrices), curvature(matrices, typical, context.misfit)


def _damped(data_term: LeastSquares, current: Stack, weights: Tensor) -> LeastSquares:
    """Add a pull to the current value, which settles what the data leaves open."""
    return LeastSquares(
        data_term.gram + eye(data_term.gram) * weights, data_term.rhs + current.scaled(weights)
    )


def _outer(weights: Tensor) -> Tensor:
    return weights * transposed(weights)
