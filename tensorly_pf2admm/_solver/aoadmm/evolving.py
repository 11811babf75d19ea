"""The update of mode 1, which must also keep to the PARAFAC2 set: the paper's Algorithm 2."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..._arrays.layout import Stack
from ..._arrays.linalg import SOLVABLE, diagonal, eps, eye, inverse, total
from ..._backend import Tensor, as_float
from ..._slices import Equations, SharedEquations
from ..._slices.equations import summed_targets
from ..measures import component_sizes
from ..problem import Mode, Problem
from ..state import Model, Variables
from .projection import Blueprint, project
from .subproblem import Context, Subproblem

_DAMPING = 1e-3
"""This share of the curvature keeps a column where it is in a slice that says nothing about it."""


def update_evolving(
    problem: Problem, model: Model, equations: Equations, context: Context
) -> tuple[Model, Stack | None, Tensor]:
    """Return the model, the primal variable if it is not the value, and the conditioning."""
    mode = problem.modes[1]
    if mode.fixed:
        return model, None, context.boost[1:2]
    subproblem = Subproblem.of(problem, 1, equations, model, context)
    start = Blueprint(model.blueprint, subproblem.curvature[:, :, :1])
    update = _by_procrustes if isinstance(equations, SharedEquations) else _with_own_split
    variables, blueprint, primal = update(subproblem, start, context.plan.is_ill_conditioned)
    if not mode.holds_blueprint:
        variables, blueprint = _follow_zeros(mode, variables, blueprint)
    modes = (model.modes[0], variables, model.modes[2])
    return Model(modes, blueprint.columns), primal, blueprint.conditioning


def _by_procrustes(
    subproblem: Subproblem, start: Blueprint, is_ill_conditioned: Any
) -> tuple[Variables, Blueprint, None]:
    """ADMM whose primal update is the projection onto the PARAFAC2 set, in the data's own metric.

    When the rows of a slice share their Gram matrix, the data term plus the splits' pull is a
    Procrustes problem, so PARAFAC2 needs no split. With no split at all, this is the step of ALS.
    """
    mode, own, (grams, rhs) = subproblem.mode, subproblem.variables, subproblem.equations
    if not mode.terms:
        grams, rhs = subproblem.damped(
            _DAMPING * subproblem.curvature + SOLVABLE * eps(grams) * diagonal(grams)
        )
        value, blueprint = project(
            rhs, 1.0, start.columns, _resolvent(mode, grams), is_ill_conditioned
        )
        return own._replace(value=value), blueprint, None

    half_rho = own.rho / 2
    offset = rhs.scaled(1 / half_rho)
    resolvent = _resolvent(mode, grams + eye(grams) * (len(mode.terms) * half_rho))

    def update(
        copies: Sequence[Stack], duals: Sequence[Stack], last: Blueprint
    ) -> tuple[Stack, Blueprint]:
        target = summed_targets(copies, duals)
        target += offset
        return project(target, half_rho, last.columns, resolvent, is_ill_conditioned)

    end = subproblem.by_admm(update, start)
    return Variables(end.primal, end.copies, end.duals, own.rho), end.hints[0], None


def _with_own_split(
    subproblem: Subproblem, start: Blueprint, is_ill_conditioned: Any
) -> tuple[Variables, Blueprint, Stack]:
    """The paper's ADMM as it stands, for rows that each have a Gram matrix of their own."""
    rho = subproblem.variables.rho
    resolvent = _resolvent(subproblem.mode, eye(start.columns) * rho)

    def onto_parafac2(point: Stack, last: Blueprint) -> tuple[Stack, Blueprint]:
        return project(point, rho, last.columns, resolvent, is_ill_conditioned)

    end = subproblem.by_least_squares((lambda *_: onto_parafac2, start))
    variables = Variables(end.copies[0], end.copies[1:], end.duals[1:], rho, end.duals[0])
    return variables, end.hints[1], end.primal


def _resolvent(mode: Mode, grams: Tensor) -> Tensor | None:
    return None if mode.holds_blueprint else inverse(total(grams))


def _follow_zeros(mode: Mode, own: Variables, blueprint: Blueprint) -> tuple[Variables, Blueprint]:
    """Zero a column of B that a prox has zeroed in every slice.

    Zero is the tip of the PARAFAC2 cone, which ADMM would circle without ever arriving.
    """
    for term, copy in zip(mode.terms, own.copies, strict=True):
        if term.traits.makes_zeros:
            is_alive = as_float(component_sizes(copy) > 0, own.rho)
            own = own._replace(value=own.value.scaled(is_alive))
            blueprint = blueprint._replace(columns=blueprint.columns * is_alive)
    return own, blueprint
