"""First guesses at the factors. They are drawn on the host, alike for every backend."""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .._arrays.factorisations import eigh
from .._arrays.layout import Stack
from .._arrays.linalg import SOLVABLE, cross, eps, eye, squared_norms, tiny, total, transposed
from .._backend import Tensor, compiled, gram, place, positive_part
from .._solver.aoadmm.projection import procrustes
from .._solver.initialisation import Factors
from .._solver.measures import component_energies
from .._solver.problem import Problem

_SIGN_STEPS = 4
"""Squarings for an eigenvector of which only the signs matter."""
_RESIDUAL_STEPS = 3
"""Power steps for a direction in the residual: few, so that each draw finds another."""


def random_guess(problem: Problem, rng: np.random.RandomState) -> Factors:
    """Uniform entries in every mode, as in the paper."""
    rank, like, layout = problem.rank, problem.like, problem.data.layout
    lengths = np.maximum(layout.lengths, rank)
    weights = rng.uniform(size=(1, rank, len(lengths)))
    loadings = rng.uniform(size=(1, rank, problem.data.n_columns))
    evolving = np.split(rng.uniform(size=(lengths.sum(), rank)), np.cumsum(lengths)[:-1])
    weights, loadings = place(weights, like, slice_axis=2), place(loadings, like)
    return _with_blueprint(problem, weights, layout.pack(evolving, like), loadings)


@compiled
def _with_blueprint(
    problem: Problem, weights: Tensor, evolving: Stack, loadings: Tensor
) -> Factors:
    blueprint = _root(total(evolving.per_matrix(gram))[None] / weights.shape[-1])
    energy = tl.sum(component_energies(weights, blueprint, loadings)) * problem.data.unit_weight
    scale = tl.sqrt(problem.data.energy / (problem.rank * energy + tiny(energy)))
    return Factors(weights * scale, evolving, loadings, blueprint)


def _root(grams: Tensor) -> Tensor:
    values, vectors = eigh(grams)
    return cross(vectors * tl.sqrt(tl.abs(values))[:, None], vectors)


def regressed(problem: Problem, loadings: Tensor, squared_error: Tensor) -> Stack:
    """Each row's scores for these loadings, shrunk as far as noise of that size warrants."""
    data = problem.data
    # The noise's share along one direction, over one component's share of the data.
    share = squared_error / data.energy * problem.rank / data.n_columns
    sizes = squared_norms(loadings)[0] * data.unit_weight + tiny(share)
    return data.best_scores(loadings, (share + SOLVABLE * eps(share)) * sizes)


@compiled
def from_loadings(
    problem: Problem, loadings: Tensor, blueprint: Tensor, sides: Tensor, squared_error: Tensor
) -> Factors:
    """The model that the data suggests for these loadings, with each slice regressed on them.

    If `sides` ``(rank, 1)`` is 0, the weights are positive. Otherwise it is their usual signs, and
    each slice's are those that make its columns most like `blueprint`'s. `squared_error` is about
    what a good fit leaves.
    """
    layout, scores = problem.data.layout, regressed(problem, loadings, squared_error)
    norms = tl.sqrt(scores.per_matrix(squared_norms))
    weights = tl.where(norms > 0, norms, 1.0)
    cosines = scores.per_matrix(gram) / (weights * transposed(weights))

    agreement = cosines * gram(blueprint / tl.sqrt(squared_norms(blueprint) + tiny(norms)))
    if problem.modes[1].is_non_negative:
        pattern = (scores.scaled(1 / weights)).per_matrix(_skews)
    else:
        pattern = _leading_signs(agreement)
        pattern = pattern * tl.sum(pattern * norms * sides, axis=1)[..., None]
    signs = tl.where((pattern < 0) & (sides != 0), -1.0, tl.zeros_like(norms) + 1)

    if not problem.fixed_blueprint:
        cosines = cosines * signs * transposed(signs)
        blueprint = _root(total(cosines)[None] / cosines.shape[0])
    lengths = tl.sqrt(squared_norms(blueprint) + tiny(norms))
    evolving = procrustes(scores.scaled(signs * lengths / weights), blueprint, True).applied_to(
        blueprint
    )
    return Factors(layout.collect(signs * norms / lengths), evolving, loadings, blueprint)


def _leading_signs(matrices: Tensor) -> Tensor:
    """The signs of the leading eigenvectors, by squaring, of matrices with a unit diagonal."""

    def normalised(links: Tensor) -> Tensor:
        return links / (tl.sqrt(tl.sum(squared_norms(links), axis=1))[..., None] + tiny(links))

    links = normalised(matrices * (1 - eye(matrices))) + eye(matrices)
    for _ in range(_SIGN_STEPS):
        links = normalised(tl.matmul(links, links))
    return tl.where(links[..., :1] < 0, -1.0, tl.zeros_like(links[..., :1]) + 1)


@compiled
def from_residual(problem: Problem, factors: Factors, replaced: Tensor, start: Tensor) -> Tensor:
    """The model's loadings, with strong directions of its residual where `replaced` is 1."""
    product = factors.product(problem)
    data, directions = problem.data.completed(product), start
    for _ in range(_RESIDUAL_STEPS):
        missed = data.times(directions) - product.scores.mixed(cross(directions, product.loadings))
        fitted = total(missed.per_matrix(cross, product.scores))[None]
        directions = data.transposed_times(missed) - tl.matmul(fitted, product.loadings)
        directions = directions / data.squared_norm
        directions = directions / tl.sqrt(squared_norms(directions) + tiny(directions))
    return tl.where(replaced > 0, _upright(problem, directions), product.loadings)


def _skews(columns: Tensor) -> Tensor:
    return tl.sum(columns * columns * columns, axis=-1)[..., None]


def _upright(problem: Problem, loadings: Tensor) -> Tensor:
    """Columns whose larger lobe is positive, and is all that is left if mode 2 is non-negative."""
    loadings = tl.where(_skews(loadings) < 0, -loadings, loadings)
    return positive_part(loadings) if problem.modes[2].is_non_negative else loadings
