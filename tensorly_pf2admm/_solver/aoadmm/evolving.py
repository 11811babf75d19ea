"""The update of mode 1, which must also keep to the PARAFAC2 set: the paper's Algorithm 2.

Mode 1 is the *evolving* mode, as it has a matrix ``B_i`` for each slice. The PARAFAC2 set holds the
``B_i = P_i B`` whose ``P_i`` have orthonormal columns. The shared ``rank x rank`` matrix B is the
*blueprint*. To *project* is to find the nearest member of that set, as `projection.py` does.

With A and C held, the data term is ``Σ_i <B_i, B_i G_i> − 2 <B_i, T_i>`` plus a constant, where
``G_i = diag(a_i) Cᵀ C diag(a_i)`` and ``T_i = X_i C diag(a_i)``. It is minimised over that set,
together with mode 1's constraints, each of which has an ADMM split. There are two ways:

- Under plain least squares, all rows of a slice share G_i. ADMM's primal update is then itself a
  projection onto the PARAFAC2 set, by Algorithm 1, and that set needs no split: `_by_procrustes`.
  The mode's value, which the other modes see, is then the primal variable.
- Under weights or another loss, each row has its own G_i. PARAFAC2 then gets the paper's split:
  `_with_parafac2_split`. The mode's value is then that split's auxiliary variable, the paper's Y,
  and the primal variable is returned beside it so that its gap can be measured.

Either way the value is in the PARAFAC2 set, and meets the other constraints only at convergence.

Under a finite coupling, a `Pull` towards the set takes the place of the projection onto it,
and the value lies only near the set.
"""

from __future__ import annotations

import functools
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
from .admm import Iterate, admm
from .coupling import Pull, Update, pulls_of
from .projection import Blueprint, project
from .rho import step_sizes
from .subproblem import Context, Subproblem

_DAMPING = 1e-3
"""The share of the curvature that pulls an unconstrained column to where it is. It settles the
column in a slice whose amount is zero.
"""


def update_evolving(
    problem: Problem, model: Model, equations: Equations, context: Context
) -> tuple[Model, Stack | None, Blueprint]:
    """Update the ``B_i`` and B.

    The `equations` hold the G_i, ``(slices, runs, rank, rank)`` if a slice's rows share one, and
    the T_i, which may be overwritten. There are three results: the new model, ADMM's primal
    variable or None if that is the mode's value, and B with what the last projection measured.
    """
    mode, is_ill_conditioned = problem.modes[1], context.plan.is_ill_conditioned
    # `start` is the B from which the first projection starts. Its `conditioning` is an output of a
    # projection, but a compiled loop needs a tensor there from the beginning. The multiplier here,
    # and the curvature below, only lend it their shapes: their values mean nothing.
    start, pull = Blueprint(model.blueprint, context.multiplier[1:2]), None
    if context.coupling is not None:
        weights = pulls_of(problem, model, context.coupling)
        pull = Pull(weights, mode.holds_blueprint, is_ill_conditioned)
        start = start._replace(distances=0 * weights)
    if mode.fixed:
        # The B_i stay. Under a finite coupling, B still moves to where it is nearest to them.
        blueprint = start if pull is None else pull.nearest(model.modes[1].value, start)
        return model._replace(blueprint=blueprint.columns), None, blueprint
    subproblem = Subproblem.of(problem, 1, equations, model, context)
    start = start._replace(conditioning=subproblem.curvature[:, :, :1])
    update = _by_procrustes if isinstance(equations, SharedEquations) else _with_parafac2_split
    variables, blueprint, primal = update(subproblem, start, pull, is_ill_conditioned)
    # `holds_blueprint` means that B is given, as in `transform`, so that only the P_i are fitted.
    if not mode.holds_blueprint:
        # A column that a prox has zeroed in every slice is zeroed in B too. The projection is not
        # continuous at a zero column, so ADMM alone would never reach it.
        for term, auxiliary in zip(mode.terms, variables.auxiliaries, strict=True):
            if term.traits.makes_zeros:
                is_alive = as_float(component_sizes(auxiliary) > 0, variables.rho)
                variables = variables._replace(value=variables.value.scaled(is_alive))
                blueprint = blueprint._replace(columns=blueprint.columns * is_alive)
    return Model((model.modes[0], variables, model.modes[2]), blueprint.columns), primal, blueprint


def _by_procrustes(
    subproblem: Subproblem, start: Blueprint, pull: Pull | None, is_ill_conditioned: Any
) -> tuple[Variables, Blueprint, None]:
    """ADMM whose primal update is the projection onto the PARAFAC2 set, in the data's own metric.

    When the rows of a slice share their Gram matrix, the data term plus the splits' pull is a
    Procrustes problem, so PARAFAC2 needs no split. With no split at all, this is the step of ALS.
    """
    mode, variables, (grams, rhs) = subproblem.mode, subproblem.variables, subproblem.equations

    def solver(grams: Tensor, unit: Any) -> Update:
        """A function that minimises ``Σ <B_i, B_i grams_i> − 2 <B_i, unit point_i>``.

        It takes the point and the last B, and keeps to the PARAFAC2 set, or is pulled towards it.
        `unit` scales each column. It is kept apart so that a projection can apply it to small
        matrices, and not to the point.
        """
        if pull is None:
            return _projector(mode, grams, unit, is_ill_conditioned)
        solve = pull.solver(grams)
        return lambda point, last: solve(point.scaled(unit + 0 * variables.rho), last)

    if not mode.terms:
        # Nothing is split, so one projection is the whole update. It is damped by a faint pull to
        # the present value, which adds `strengths` to G's diagonal, and as much of the value to T.
        strengths = _DAMPING * subproblem.curvature + SOLVABLE * eps(grams) * diagonal(grams)
        # This is `subproblem.damped`, but in place, since the right side is as large as mode 1.
        rhs += variables.value.scaled(strengths)
        value, blueprint = solver(grams + eye(grams) * strengths, 1.0)(rhs, start)
        return variables._replace(value=value), blueprint, None

    # With n splits, the primal update minimises the quadratic with the Gram matrix G + n rho/2 I
    # and the right side T + rho/2 Σ (Z - μ). Dividing that side by rho/2 here saves a product.
    half_rho = variables.rho / 2
    offset = rhs.scaled(1 / half_rho)
    grams = grams + eye(grams) * (len(mode.terms) * half_rho)
    solve = solver(grams, half_rho)

    def update(
        auxiliaries: Sequence[Stack], duals: Sequence[Stack], last: Blueprint
    ) -> tuple[Stack, Blueprint]:
        target = summed_targets(auxiliaries, duals)
        target += offset
        return solve(target, last)

    steps, hints = step_sizes(mode, variables.rho), (start, *subproblem.hints)
    splits = [functools.partial(term.operator, steps) for term in mode.terms]
    first = Iterate(variables.value, variables.auxiliaries, variables.duals, hints)
    end = admm(update, splits, first, subproblem.n_iter)
    return Variables(end.primal, end.auxiliaries, end.duals, variables.rho), end.hints[0], None


def _with_parafac2_split(
    subproblem: Subproblem, start: Blueprint, pull: Pull | None, is_ill_conditioned: Any
) -> tuple[Variables, Blueprint, Stack]:
    """The paper's ADMM as it stands, for rows that each have a Gram matrix of their own."""
    rho = subproblem.variables.rho
    if pull is None:
        prox = _projector(subproblem.mode, eye(start.columns) * rho, rho, is_ill_conditioned)
    else:
        prox = pull.prox(rho / 2)
    end = subproblem.by_least_squares((lambda *_: prox, start))
    variables = Variables(end.auxiliaries[0], end.auxiliaries[1:], end.duals[1:], rho, end.duals[0])
    return variables, end.hints[1], end.primal


def _projector(mode: Mode, grams: Tensor, weights: Any, is_ill_conditioned: Any) -> Update:
    """One pass of Algorithm 1 in the metric of `grams`, given the point and the last B."""
    resolvent = None if mode.holds_blueprint else inverse(total(grams))
    return lambda point, last: project(point, weights, last.columns, resolvent, is_ill_conditioned)
