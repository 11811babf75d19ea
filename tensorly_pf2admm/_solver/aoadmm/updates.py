"""One update of each mode in turn: the paper's Algorithm 5.

The order is 1, 0, 2, so that ``X_i C`` serves the first two, and ``Σ X_iᵀ B_i diag(a_i)``
serves the third and the error.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from ..._arrays import rowwise
from ..._arrays.layout import Stack
from ..._arrays.linalg import eps, inverse, total, transposed
from ..._backend import Tensor, column_dot, gram
from ..._slices import Product, RowTerms
from ..problem import Problem
from ..state import Factor, Model
from .admm import Iterate, LeastSquares, admm, least_squares
from .evolving import update_evolving, update_weighted_evolving
from .rho import with_new_rho
from .rowwise import Rowwise
from .subproblem import Context, splits_of, with_damping, with_ridge


class Sweep(NamedTuple):
    model: Model
    iterates: tuple[Iterate | None, ...]
    """How each mode's ADMM ended, if it had one."""
    fit: Tensor | None
    """``2 <X, model> − ‖model‖²`` over the observed entries, unless the data `needs_residuals`."""
    conditioning: Tensor


def product_of(problem: Problem, model: Model) -> Product:
    layout = problem.data.layout
    scores = layout.real_rows(model.factors[1].value).scaled(layout.spread(model.columns(0)))
    return Product(scores, model.columns(2))


def total_misfits(problem: Problem, model: Model) -> tuple[Tensor, Tensor]:
    """The model's squared error, and its loss."""
    squared_errors, losses = problem.data.misfits(product_of(problem, model))
    return tl.sum(squared_errors), tl.sum(losses)


def sweep(problem: Problem, model: Model, context: Context) -> Sweep:
    data, layout = problem.data, problem.data.layout
    if data.is_filled:
        data = data.completed(product_of(problem, model))
    elif data.has_weights:
        return _weighted_sweep(problem, model, context)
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
    fit = data.observed_fit(fit, lambda: product_of(problem, model))
    return Sweep(model, (iterate_0, iterate_1, iterate_2), fit, conditioning)


def _weighted_sweep(problem: Problem, model: Model, context: Context) -> Sweep:
    """The same, with a Gram matrix for each row. A loss renews its weights twice."""
    data, layout = problem.data, problem.data.layout
    weights, rank = layout.spread(model.columns(0)), problem.rank
    grams, projected = data.row_terms(product_of(problem, model))

    terms = RowTerms(grams.scaled(_outer(weights)[..., None]), projected.scaled(weights))
    if model.factors[1].parafac2_dual is None:
        shared = LeastSquares(terms.grams.per_matrix(lambda block: block[..., 0]), terms.rhs)
        model, iterate_1, conditioning = update_evolving(problem, model, shared, context)
    else:
        model, iterate_1, conditioning = update_weighted_evolving(problem, model, terms, context)
    evolving = layout.real_rows(model.factors[1].value)

    def over_rows(columns: Tensor, own: Tensor) -> Tensor:
        return tl.sum(own * rowwise.from_pairs(rowwise.pairs(columns, columns), rank), axis=-1)

    sums = tl.reshape(evolving.per_matrix(over_rows, grams), (-1, rank * rank, 1))
    rhs = layout.collect(evolving.per_matrix(column_dot, projected))
    terms = RowTerms(Stack((rowwise.from_pairs(layout.collect(sums), rank),)), Stack((rhs,)))
    model, iterate_0 = _update_weighted_shared(problem, 0, model, terms, context)

    iterate_2 = None
    if not problem.modes[2].fixed:
        terms = data.column_terms(product_of(problem, model))
        model, iterate_2 = _update_weighted_shared(problem, 2, model, terms, context)
    return Sweep(model, (iterate_0, iterate_1, iterate_2), None, conditioning)


def _update_weighted_shared(
    problem: Problem, index: int, model: Model, terms: RowTerms, context: Context
) -> tuple[Model, Iterate | None]:
    mode, factor = problem.modes[index], model.factors[index]
    if mode.fixed:
        return model, None
    rows = Rowwise.of(problem, index, terms, context)
    if not mode.terms:
        return model.with_factor(index, factor._replace(value=rows.solved(factor.value))), None
    factor = with_new_rho(mode, factor, rows.base, context.boost[index])
    end = rows.admm(factor, context)
    return model.with_factor(index, Factor(end.copies[0], end.copies, end.duals, factor.rho)), end


def update_shared(
    problem: Problem, index: int, model: Model, data_term: LeastSquares, context: Context
) -> tuple[Model, Iterate | None]:
    """Mode 2 or 0: the paper's Algorithm 3 or 4, or plain least squares if nothing is split."""
    mode, factor = problem.modes[index], model.factors[index]
    if mode.fixed:
        return model, None
    grams, base = with_ridge(problem, index, data_term.gram, context.sizes, context.misfit)
    data_term = data_term._replace(gram=grams)
    if not mode.terms:
        damped = with_damping(data_term, factor.value, base * eps(base) ** 0.5)
        solution = damped.rhs.mixed(inverse(damped.gram))
        return model.with_factor(index, factor._replace(value=solution)), None
    factor = with_new_rho(mode, factor, base, context.boost[index])
    splits, hints = splits_of(mode, factor.rho), (None, *context.current.factors[index].copies)
    end = admm(least_squares(data_term, factor), splits, factor, hints, context.plan.inner(index))
    return model.with_factor(index, Factor(end.copies[0], end.copies, end.duals, factor.rho)), end


def _outer(weights: Tensor) -> Tensor:
    return weights * transposed(weights)
