"""One update of each mode in turn: the paper's Algorithm 5.

The order is ``B_i``, A, C, which are modes 1, 0 and 2. The product ``X_i C`` then serves the first
two updates. The product ``Σ X_iᵀ B_i diag(a_i)`` serves the third, and also gives the error. So a
sweep passes over the data only twice. The matrices ``B_i diag(a_i)`` are called the *scores*.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._arrays.layout import Stack
from ..._arrays.linalg import eps, squared_norms, total
from ..._backend import Tensor
from ..._slices import Equations, Product
from ..problem import Problem
from ..state import Model, Variables
from .coupling import penalty
from .evolving import update_evolving
from .subproblem import Context, Subproblem


class Sweep(NamedTuple):
    """A sweep's model, and what it found out on the way. The errors are ``(1, runs, 1, 1)``."""

    model: Model
    primals: tuple[Stack | None, ...]
    """Each mode's last primal variable, if that is not its value."""
    squared_error: Tensor
    loss: Tensor
    conditioning: Tensor
    """How well conditioned each slice's Procrustes problem was."""
    coupling_penalty: Tensor | None


def sweep(problem: Problem, model: Model, context: Context) -> Sweep:
    """Update the three modes, each from the latest values of the other two."""
    layout, product = problem.data.layout, problem.product(model)
    # Any other loss is replaced by a weighted squared error that matches it near this model.
    data = problem.data.near(product)
    of_scores = data.score_equations(product)

    # Mode 1.
    equations = of_scores.for_profiles(product.amounts)
    model, primal_1, blueprint = update_evolving(problem, model, equations, context)
    _, conditioning, distances = blueprint
    profiles, coupling = model.modes[1].value, context.coupling

    # Mode 0. Under exact PARAFAC2 all B_iᵀ B_i are alike, so the slices share one Gram matrix. For
    # modes 0 and 2, the penalty of a finite coupling is a ridge.
    are_alike = coupling is None and not problem.modes[1].fixed
    equations = of_scores.for_amounts(layout, profiles, product.amounts, are_alike)
    if coupling is not None:
        strengths = coupling * problem.data.unit_weight * distances
        ridge = layout.collect(strengths * squared_norms(product.loadings))
        equations = equations.pulled(Stack((ridge,)), None)
    model, primal_0 = _update(problem, 0, model, equations, context)
    del of_scores  # These equations are as large as mode 1, like the scores that come next.
    product = problem.product(model)
    scores = product.scores

    # Mode 2. Its equations without that ridge also give the error.
    equations = penalised = data.loading_equations(Product(scores, product.loadings))
    if coupling is not None:
        penalised = equations.pulled(total(strengths * product.amounts * product.amounts), None)
    model, primal_2 = _update(problem, 2, model, penalised, context)

    fitted = Product(scores, model.columns(2))
    misfits = data.misfits_after(fitted, equations, context.plan.needs_residuals)
    pull = None if coupling is None else penalty(problem, model, coupling, distances)
    return Sweep(model, (primal_0, primal_1, primal_2), *misfits, conditioning, pull)


def _update(
    problem: Problem, index: int, model: Model, equations: Equations, context: Context
) -> tuple[Model, Stack | None]:
    """Mode 2 or 0: the paper's Algorithm 3 or 4, or plain least squares if nothing is split."""
    if problem.modes[index].fixed:
        return model, None
    subproblem = Subproblem.of(problem, index, equations, model, context)
    if not subproblem.mode.terms:
        # A faint pull to the present value keeps the equations solvable if a component vanishes.
        value = subproblem.damped(subproblem.curvature * eps(subproblem.curvature) ** 0.5).solved()
        return model.with_mode(index, subproblem.variables._replace(value=value)), None
    end = subproblem.by_least_squares()
    variables = Variables(end.auxiliaries[0], end.auxiliaries, end.duals, subproblem.variables.rho)
    return model.with_mode(index, variables), end.primal
