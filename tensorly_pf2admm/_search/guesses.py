"""First guesses at the factors. They are drawn on the host, alike for every backend."""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .._arrays.factorisations import eigh, qr
from .._arrays.layout import Stack
from .._arrays.linalg import eye, squared_norms, tiny, transposed
from .._backend import Tensor, compiled, gram, place
from .._slices import Slices
from .._solver.initialisation import Factors
from .._solver.measures import component_energies
from .._solver.problem import Problem

_POWER_STEPS = 4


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
    grams = evolving.per_matrix(gram)
    values, vectors = eigh(tl.sum(grams, axis=0)[None] / grams.shape[0])
    blueprint = vectors * tl.sqrt(tl.abs(values))[:, None]
    root = tl.matmul(blueprint, transposed(vectors))
    return _at_data_scale(problem, Factors(weights, evolving, loadings, root))


@compiled
def plain_guess(problem: Problem, random: Factors) -> Factors:
    """Equal weights, and uncorrelated evolving columns. Only the loadings are random."""
    identity = tl.zeros_like(random.blueprint) + eye(random.blueprint)
    evolving = random.evolving.map(lambda block: block / tl.sqrt(squared_norms(block)))
    weights = tl.zeros_like(random.weights) + 1
    return _at_data_scale(problem, Factors(weights, evolving, random.loadings, identity))


@compiled
def svd_guess(problem: Problem, random: Factors) -> Factors:
    """The plain guess, with the data's leading right singular vectors as loadings."""
    count = min(problem.rank, problem.data.n_columns)
    vectors = leading_directions(problem.data, random.loadings[:, :count])
    vectors = tl.where(tl.sum(vectors**3, axis=-1)[..., None] < 0, -vectors, vectors)
    if problem.modes[2].is_non_negative:
        vectors = tl.abs(vectors)
    spare = random.loadings[:, count:]
    loadings = tl.concatenate([vectors, spare / tl.sqrt(squared_norms(spare))], axis=1)
    return plain_guess(problem, random._replace(loadings=loadings))


def leading_directions(data: Slices, vectors: Tensor) -> Tensor:
    """Orthonormal columns near the data's leading right singular vectors, by power steps."""
    for _ in range(_POWER_STEPS):
        image = data.transposed_times(data.times(vectors)) / data.squared_norm
        # The shift keeps directions that the data lacks from being rounding noise.
        vectors = qr(image + 1e-6 * vectors)[0]
    return vectors


def _at_data_scale(problem: Problem, factors: Factors) -> Factors:
    energy = tl.sum(component_energies(factors.weights, factors.blueprint, factors.loadings))
    scale = tl.sqrt(problem.data.squared_norm / (problem.rank * energy + tiny(energy)))
    return factors._replace(weights=factors.weights * scale)


@compiled
def blend(kept: Factors, new: Factors, replace: Tensor) -> Factors:
    """Factors with the components where `replace` ``(rank, 1)`` is true taken from `new`."""

    def choose(old: Tensor, fresh: Tensor) -> Tensor:
        return tl.where(replace, fresh, old)

    return Factors(
        choose(kept.weights, 0.1 * new.weights),
        kept.evolving.map(choose, new.evolving),
        choose(kept.loadings, new.loadings),
        choose(kept.blueprint, new.blueprint),
    )
