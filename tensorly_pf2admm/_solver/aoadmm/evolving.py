"""The update of mode 1, which must also keep to the PARAFAC2 set."""

from __future__ import annotations

from typing import Any

import tensorly as tl

from ..._arrays.layout import Stack
from ..._arrays.linalg import eye, inverse, total
from ..._backend import Tensor, as_float
from ..measures import component_sizes
from ..problem import Mode, Problem
from ..state import Factor, Model, Report
from .admm import Iterate, LeastSquares, admm, least_squares
from .projection import Blueprint, procrustes, project
from .rho import with_new_rho
from .subproblem import Context, splits_of, with_damping, with_ridge

_PROCRUSTES_DAMPING = 1e-3


def update_evolving(
    problem: Problem, model: Model, data_term: LeastSquares, context: Context
) -> tuple[Model, Iterate | None, Tensor]:
    """Mode 1: ADMM, or the Procrustes step of ALS if nothing is split."""
    mode, factor, plan = problem.modes[1], model.factors[1], context.plan
    if mode.fixed:
        return model, None, context.boost[1]
    data_term, base = with_ridge(problem, 1, data_term, context)
    if mode.layout.has_virtual_rows:
        virtual = factor.value - mode.layout.real_rows(factor.value)
        data_term = data_term._replace(rhs=data_term.rhs + virtual.mixed(data_term.gram))
    if not mode.terms:
        damped = with_damping(data_term, factor.value, base * _PROCRUSTES_DAMPING)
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

    splits = [lambda *_: parafac2, *splits_of(problem.modes[1], rho)]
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

    end = admm(fit, splits_of(problem.modes[1], factor.rho), factor, hints, plan.inner(1))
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
