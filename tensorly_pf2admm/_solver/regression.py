"""Factors for a start: random ones, or the regression of each slice on a guess at C.

The paper draws all three modes at random. Most of our starts guess only C. The *scores*
``B_i diag(a_i)`` then follow from ``X_i C (Cᵀ C + ridge)⁻¹``. The norms of their columns are the
``a_i``, their mean cosines give ``Bᵀ B``, and a Procrustes problem gives each ``P_i``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.batches import joined_runs
from .._arrays.factorisations import eigh
from .._arrays.layout import Stack
from .._arrays.linalg import (
    SOLVABLE,
    cross,
    eps,
    eye,
    outer,
    run_sum,
    squared_norms,
    tiny,
    total,
)
from .._backend import Tensor, all_to_host, compiled, gram, place, positive_part, sum_over
from .._slices import LowRank
from .aoadmm.projection import completed_projections, procrustes
from .measures import component_sizes
from .problem import Problem
from .state import Factors


class Guess(NamedTuple):
    """A guess at C, on which each slice is then regressed. The arrays are the host's."""

    loadings: np.ndarray
    """C, as ``(rank, columns)``."""
    blueprint: np.ndarray
    """B, as ``(rank, rank)``. It tells the signs of each slice's amounts, if they may be negative.
    """
    usual_signs: np.ndarray
    """``(rank,)``: the usual sign of each component's amounts, or 0 if all must be positive."""
    may_move: bool = True
    """Whether the components may change places, to suit constraints that tell them apart."""

    @classmethod
    def of(cls, problem: Problem, factors: Factors) -> Guess:
        """A guess at one run's own C, whose components are to stay in their order."""
        parts = all_to_host([factors.amounts, factors.loadings, factors.blueprint])
        amounts, loadings, blueprint = (part[0, 0].astype(float) for part in parts)
        signs = np.where(amounts.sum(axis=1) < 0, -1, 1) * (not problem.modes[0].is_non_negative)
        return cls(loadings, blueprint, signs, may_move=False)


def regressed_on(problem: Problem, low_rank: LowRank, guesses: Sequence[Guess]) -> Factors:
    """The models that the data suggests for these loadings, whatever the constraints."""
    loadings, blueprints, signs, _ = map(np.array, zip(*guesses, strict=True))
    parts = loadings[None], blueprints[None], signs[None, ..., None], low_rank.squared_error
    placed = [place(part, problem.like) for part in parts]
    return _from_loadings(problem.with_data(low_rank.data), *placed)


def random_factors(problem: Problem, rng: np.random.RandomState, count: int) -> Factors:
    """Uniform entries in every mode, as in the paper. The host draws them, for every backend."""
    rank, like, layout = problem.rank, problem.like, problem.data.layout
    lengths, draws = np.maximum(layout.lengths, rank), []
    for _ in range(count):
        amounts = place(rng.uniform(size=(1, 1, rank, len(lengths))), like, slice_axis=3)
        loadings = place(rng.uniform(size=(1, 1, rank, problem.data.n_columns)), like)
        evolving = np.split(rng.uniform(size=(lengths.sum(), rank)), np.cumsum(lengths)[:-1])
        draws.append((amounts, layout.pack(evolving, like), loadings))
    return _with_blueprint(problem, *(draws[0] if count == 1 else joined_runs(draws)))


@compiled
def _with_blueprint(
    problem: Problem, amounts: Tensor, evolving: Stack, loadings: Tensor
) -> Factors:
    """Random factors, with a B that has their mean cross product, and with the data's energy."""
    blueprint = _root(total(evolving.per_matrix(gram)) / amounts.shape[-1])
    energies = squared_norms(amounts) * squared_norms(blueprint) * squared_norms(loadings)
    energy = run_sum(energies) * problem.data.unit_weight
    scale = tl.sqrt(problem.data.energy / (problem.rank * energy + tiny(energy)))
    return Factors(amounts * scale, evolving, loadings, blueprint)


@compiled
def with_given(problem: Problem, starts: Factors, given: Factors) -> Factors:
    """The starts, with one run's given factors in the modes that are fixed."""
    given = joined_runs([given] * starts.amounts.shape[1])
    is_kept = [*(mode.fixed for mode in problem.modes), 1 not in problem.movable_modes]
    parts = [old if kept else new for kept, old, new in zip(is_kept, given, starts, strict=True)]
    return Factors(*parts)


def _root(grams: Tensor) -> Tensor:
    """The symmetric square roots of Gram matrices."""
    values, vectors = eigh(grams)
    return cross(vectors * tl.sqrt(tl.abs(values))[..., None, :], vectors)


def regressed(problem: Problem, loadings: Tensor, squared_error: Tensor) -> Stack:
    """Each row's scores for these loadings, shrunk as far as noise of that size warrants."""
    data = problem.data
    # The ridge is the noise's share along one direction, over one component's share of the data.
    share = squared_error / data.energy * problem.rank / data.n_columns
    sizes = squared_norms(loadings) * data.unit_weight + tiny(share)
    return data.best_scores(loadings, (share + SOLVABLE * eps(share)) * sizes)


@compiled
def _from_loadings(
    problem: Problem,
    loadings: Tensor,
    blueprint: Tensor,
    usual_signs: Tensor,
    squared_error: Tensor,
) -> Factors:
    """The model that the data suggests for these loadings, with each slice regressed on them.

    Where `usual_signs` is 0, the amounts are positive. Otherwise it is their usual signs, and
    each slice's are those that make its columns most like `blueprint`'s. `squared_error` is about
    what a good fit leaves.
    """
    layout, scores = problem.data.layout, regressed(problem, loadings, squared_error)
    norms = tl.sqrt(scores.per_matrix(squared_norms))
    amounts = tl.where(norms > 0, norms, 1.0)
    cosines = scores.per_matrix(gram) / outer(amounts)

    # A score's sign can belong to the amount or to the profile. `pattern`, (slices, runs, rank, 1),
    # is negative where the amount should take it. Non-negative profiles tell that by their skew.
    # Otherwise the signs are those that make the slice's cosines agree with those of B.
    agreement = cosines * gram(blueprint / tl.sqrt(squared_norms(blueprint) + tiny(norms)))
    if problem.modes[1].is_non_negative:
        pattern = (scores.scaled(1 / amounts)).per_matrix(_skews)
    else:
        # The pattern is the signs of the agreement's leading eigenvector, found by squaring. Only
        # signs matter, so the sixteenth power is near enough.
        def normalised(links: Tensor) -> Tensor:
            return links / (tl.sqrt(sum_over(squared_norms(links), (2,))) + tiny(links))

        links = normalised(agreement * (1 - eye(agreement))) + eye(agreement)
        for _ in range(4):
            links = normalised(tl.matmul(links, links))
        pattern = tl.where(links[..., :1] < 0, -1.0, tl.zeros_like(links[..., :1]) + 1)
        # An eigenvector has no sign of its own, so it is flipped if it opposes the usual signs.
        pattern = pattern * sum_over(pattern * norms * usual_signs, (2,))
    signs = tl.where((pattern < 0) & (usual_signs != 0), -1.0, tl.zeros_like(norms) + 1)

    if not problem.modes[1].holds_blueprint:
        cosines = cosines * outer(signs)
        blueprint = _root(total(cosines) / cosines.shape[0])
    lengths = tl.sqrt(squared_norms(blueprint) + tiny(norms))
    projections = procrustes(scores.scaled(signs * lengths / amounts), blueprint, True)
    evolving = projections.applied_to(blueprint)
    # A slice of lower rank than the model leaves its projection incomplete, and no step mends that.
    evolving = completed_projections(evolving, blueprint).mixed(blueprint)
    return Factors(layout.collect(signs * norms / lengths), evolving, loadings, blueprint)


@compiled
def worst_rows(problem: Problem, factors: Factors, direction: Tensor, is_chosen: Tensor) -> Tensor:
    """A new column of C for each `direction`, both ``(1, 1, rank, columns)``.

    It is about the row of the data that has the largest residual along that direction, among the
    slices that `is_chosen` flags. A compound that the model has missed shows best in such a row.
    """
    data, layout = problem.data, problem.data.layout
    product = factors.product(layout)
    rows = data.residual_times(product, direction).scaled(layout.spread(is_chosen))
    # The eighth power leaves little but the worst row and its neighbours.
    for _ in range(3):
        rows = rows.scaled(1 / tl.sqrt(component_sizes(rows) + tiny(direction)))
        rows = rows.map(lambda block: block * block)
    # `rows` now weights the data's rows, and the result is their weighted sum, ``Xᵀ rows``. The
    # data term has no such product, so it is taken as the model's part plus the residual's.
    fitted = tl.matmul(total(rows.per_matrix(cross, product.scores)), factors.loadings)
    # The normal equations' residual is the weighted residual's transpose, times these rows.
    equations = data.near(product).loading_equations(product, rows)
    unfitted = (equations.rhs - equations.times(Stack((product.loadings,)))).blocks[0]
    worst = fitted + unfitted / data.unit_weight
    # The larger lobe becomes positive, and is all that is left if mode 2 is non-negative.
    worst = tl.where(_skews(worst) < 0, -worst, worst)
    return positive_part(worst) if problem.modes[2].is_non_negative else worst


def _skews(columns: Tensor) -> Tensor:
    """Each column's sum of cubes, which is positive if its larger lobe is."""
    return tl.sum(columns * columns * columns, axis=-1)[..., None]
