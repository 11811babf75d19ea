"""The update of mode 1, which must also keep to the PARAFAC2 set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import tensorly as tl

from ..._arrays.layout import Stack
from ..._arrays.linalg import SOLVABLE, diagonal, eps, eye, inverse, total
from ..._backend import Tensor, as_float
from ..._slices import RowTerms
from ..measures import component_sizes
from ..problem import Mode, Problem
from ..state import Factor, Model
from .admm import Iterate, LeastSquares, admm, summed_targets
from .projection import Blueprint, project
from .rho import with_new_rho
from .rowwise import OwnSplit, Rowwise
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
    grams, base = with_ridge(problem, 1, data_term.gram, context.sizes, context.misfit)
    data_term = data_term._replace(gram=grams)
    if mode.layout.has_virtual_rows:
        virtual = factor.value - mode.layout.real_rows(factor.value)
        data_term = data_term._replace(rhs=data_term.rhs + virtual.mixed(data_term.gram))
    if not mode.terms:
        damping = base * _PROCRUSTES_DAMPING + diagonal(grams) * (SOLVABLE * eps(grams))
        damped = with_damping(data_term, factor.value, damping)
        resolvent = _resolvent(problem, damped.gram)
        value, blueprint = project(
            damped.rhs, 1.0, model.blueprint, resolvent, context.plan.ill_conditioned
        )
        factor, end = factor._replace(value=value), None
    else:
        factor = with_new_rho(mode, factor, base, context.boost[1])
        factor, blueprint, end = _by_admm(problem, data_term, factor, model.blueprint, context)
    return _with_result(problem, model, factor, blueprint, end)


def update_weighted_evolving(
    problem: Problem, model: Model, terms: RowTerms, context: Context
) -> tuple[Model, Iterate | None, Tensor]:
    """Mode 1, where each row has its own Gram matrix: the paper's Algorithm 2, as it stands.

    The data term is then no Procrustes problem, so PARAFAC2 needs its split.
    """
    mode, factor = problem.modes[1], model.factors[1]
    if mode.fixed:
        return model, None, context.boost[1]
    rows = Rowwise.of(problem, 1, terms, context)
    factor = with_new_rho(mode, factor, rows.base, context.boost[1])
    rho, plan = factor.rho, context.plan
    resolvent = None if problem.fixed_blueprint else eye(model.blueprint) / total(rho)[None]

    def onto_parafac2(point: Stack, hint: Blueprint) -> tuple[Stack, Blueprint]:
        return project(point, rho, hint.columns, resolvent, plan.ill_conditioned)

    hint = Blueprint(model.blueprint, rho[:, 0])
    end = rows.admm(factor, context, OwnSplit(lambda *_: onto_parafac2, hint))
    factor = Factor(end.copies[0], end.copies[1:], end.duals[1:], rho, end.duals[0])
    return _with_result(problem, model, factor, end.hints[1], end)


def _with_result(
    problem: Problem, model: Model, factor: Factor, blueprint: Blueprint, end: Iterate | None
) -> tuple[Model, Iterate | None, Tensor]:
    if not problem.fixed_blueprint:
        factor, blueprint = _follow_zeros(problem.modes[1], factor, blueprint)
    model = model.with_factor(1, factor)._replace(blueprint=blueprint.columns)
    return model, end, tl.min(blueprint.conditioning)


def _resolvent(problem: Problem, grams: Tensor) -> Tensor | None:
    return None if problem.fixed_blueprint else inverse(total(grams)[None])


def _by_admm(
    problem: Problem, data_term: LeastSquares, factor: Factor, blueprint: Tensor, context: Context
) -> tuple[Factor, Blueprint, Iterate]:
    """The paper's Algorithm 2, with its projection onto the PARAFAC2 set as the primal update.

    The splits' pull leaves that a Procrustes problem, so PARAFAC2 needs no split of its own.
    """
    half_rho, plan = factor.rho / 2, context.plan
    offset = data_term.rhs.scaled(1 / half_rho)
    pulls = len(factor.duals) * eye(data_term.gram) * half_rho
    resolvent = _resolvent(problem, data_term.gram + pulls)

    def fit(copies: Sequence[Stack], duals: Sequence[Stack], hint: Any) -> tuple[Stack, Blueprint]:
        target = summed_targets(copies, duals)
        target += offset
        return project(target, half_rho, hint.columns, resolvent, plan.ill_conditioned)

    hints = (Blueprint(blueprint, factor.rho[:, 0]), *context.current.factors[1].copies)
    end = admm(fit, splits_of(problem.modes[1], factor.rho), factor, hints, plan.inner(1))
    return Factor(end.primal, end.copies, end.duals, factor.rho), end.hints[0], end


def _follow_zeros(mode: Mode, factor: Factor, blueprint: Blueprint) -> tuple[Factor, Blueprint]:
    """Zero a column of B that a prox has zeroed in every slice.

    Zero is the tip of the PARAFAC2 cone, which ADMM would circle without ever arriving.
    """
    for term, copy in zip(mode.terms, factor.copies, strict=True):
        if term.traits.makes_zeros:
            alive = as_float(component_sizes(copy) > 0, factor.rho)[None]
            factor = factor._replace(value=factor.value.scaled(alive))
            blueprint = blueprint._replace(columns=blueprint.columns * alive)
    return factor, blueprint
