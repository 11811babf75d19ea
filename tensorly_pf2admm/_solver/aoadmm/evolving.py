"""The update of mode 1, which must also keep to the PARAFAC2 set."""

from __future__ import annotations

import tensorly as tl

from ..._arrays.layout import Stack
from ..._arrays.linalg import eye, inverse, total
from ..._backend import Tensor, as_float
from ..measures import component_sizes
from ..problem import Mode, Problem
from ..state import Factor, Model
from .admm import Iterate, LeastSquares, admm, least_squares
from .projection import Blueprint, project
from .rho import with_new_rho
from .subproblem import Context, splits_of, with_damping, with_ridge

_PROCRUSTES_DAMPING = 1e-3
"""Of the curvature. It keeps a column where it is in a slice that says nothing about it."""


def update_evolving(
    problem: Problem, model: Model, data_term: LeastSquares, context: Context
) -> tuple[Model, Iterate | None, Tensor]:
    """Mode 1: ADMM, or the Procrustes step of ALS if nothing is split."""
    mode, factor = problem.modes[1], model.factors[1]
    if mode.fixed:
        return model, None, context.boost[1]
    data_term, base = with_ridge(problem, 1, data_term, context)
    if mode.layout.has_virtual_rows:
        virtual = factor.value - mode.layout.real_rows(factor.value)
        data_term = data_term._replace(rhs=data_term.rhs + virtual.mixed(data_term.gram))
    if not mode.terms:
        damped = with_damping(data_term, factor.value, base * _PROCRUSTES_DAMPING)
        resolvent = _resolvent(problem, damped.gram)
        value, blueprint = project(
            damped.rhs, 1.0, model.blueprint, resolvent, context.plan.ill_conditioned
        )
        factor, end = factor._replace(value=value), None
    else:
        factor = with_new_rho(mode, factor, base, context.boost[1])
        start = Blueprint(model.blueprint, factor.rho[:, 0])
        solve = _with_both_splits if mode.value_is_copy else _within_parafac2
        factor, blueprint, end = solve(problem, data_term, factor, start, context)
        if not problem.fixed_blueprint:
            factor, blueprint = _follow_zeros(mode, factor, blueprint)
    model = model.with_factor(1, factor)._replace(blueprint=blueprint.columns)
    return model, end, tl.min(blueprint.conditioning)


def _resolvent(problem: Problem, grams: Tensor) -> Tensor | None:
    return None if problem.fixed_blueprint else inverse(total(grams)[None])


def _with_both_splits(
    problem: Problem, data_term: LeastSquares, factor: Factor, start: Blueprint, context: Context
) -> tuple[Factor, Blueprint, Iterate]:
    """The paper's Algorithm 2, with one split for PARAFAC2 and one for each term."""
    mode, rho, plan = problem.modes[1], factor.rho, context.plan
    resolvent = None if problem.fixed_blueprint else (eye(data_term.gram) / total(rho))[None]

    def parafac2(points: Stack, hint: Blueprint) -> tuple[Stack, Blueprint]:
        return project(points, rho, hint.columns, resolvent, plan.ill_conditioned)

    splits = [lambda *_: parafac2, *splits_of(mode, rho)]
    hints = (None, start, *mode.term_parts(context.current.factors[1].copies))
    end = admm(least_squares(data_term, factor), splits, factor, hints, plan.inner(1))
    return Factor(end.copies[0], end.copies, end.duals, rho), end.hints[1], end


def _within_parafac2(
    problem: Problem, data_term: LeastSquares, factor: Factor, start: Blueprint, context: Context
) -> tuple[Factor, Blueprint, Iterate]:
    """The same, but the primal update keeps to the PARAFAC2 set, which so needs no split."""
    half_rho, plan = factor.rho / 2, context.plan
    offset = data_term.rhs.scaled(1 / half_rho)
    resolvent = _resolvent(problem, data_term.gram + eye(data_term.gram) * half_rho)

    def fit(target: Stack, hint: Blueprint) -> tuple[Stack, Blueprint]:
        target += offset
        return project(target, half_rho, hint.columns, resolvent, plan.ill_conditioned)

    hints = (start, *context.current.factors[1].copies)
    end = admm(fit, splits_of(problem.modes[1], factor.rho), factor, hints, plan.inner(1))
    return Factor(end.primal, end.copies, end.duals, factor.rho), end.hints[0], end


def _follow_zeros(mode: Mode, factor: Factor, blueprint: Blueprint) -> tuple[Factor, Blueprint]:
    """Zero a column of B that a prox has zeroed in every slice.

    Zero is the tip of the PARAFAC2 cone, which ADMM would circle without ever arriving.
    """
    for term, copy in zip(mode.terms, mode.term_parts(factor.copies), strict=True):
        if term.traits.makes_zeros:
            alive = as_float(component_sizes(copy) > 0, factor.rho)[None]
            factor = mode.with_value(factor, factor.value.scaled(alive))
            factor = factor._replace(duals=(factor.duals[0].scaled(alive), *factor.duals[1:]))
            blueprint = blueprint._replace(columns=blueprint.columns * alive)
    return factor, blueprint
