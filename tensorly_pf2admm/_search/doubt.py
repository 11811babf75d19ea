"""What a fit shows about itself that is a reason to try other starts."""

from __future__ import annotations

import numpy as np

from .._arrays.linalg import SOLVABLE, eps
from .._backend import Tensor, compiled, to_host
from .._slices import WeightedSlices
from .._solver.aoadmm.updates import product_of
from .._solver.problem import Problem
from .._solver.state import Model
from .components import Components
from .low_rank import LowRank

_MARGIN = 2
"""On the degrees of freedom that PARAFAC2 takes away, which are few and so vary most."""
_HELD_SHARE = 0.5
"""Of a mode's entries. Noise pushes about half of those at a bound against it."""
_PENALISED_SHARE = 1.5
"""A penalty may take them all, and at a sensible strength adds a bias of less than that."""
_CLEAR = 10
"""How many times the energy of noise a component must have to be surely real."""
_SEEN = 0.5
"""Of the share of entries that are observed. A component should show about as much of itself."""
LEAKY = 0.15
"""From this leakage, PARAFAC2 alone does not settle a column of C."""


def is_near_bound(problem: Problem, low_rank: LowRank, squared_error: float) -> bool:
    """Whether noise alone explains the error's excess over its lower bound.

    Each degree of freedom that the constraints take from the low-rank model adds one variance.
    """
    data, rank = problem.data, problem.rank
    lengths = len(data.layout.lengths), data.n_rows, data.n_columns
    taken = _MARGIN * lengths[0] * rank * (rank - 1) / 2
    # Noise also lengthens the columns of each B_i, by a share that differs from slice to slice.
    lengthening = data.n_rows * low_rank.noise / max(low_rank.weakest, data.n_rows * low_rank.noise)
    taken += data.n_rows * rank * lengthening / 4
    for mode, length in zip(problem.modes, lengths, strict=True):
        is_soft = mode.ridge is not None or not all(term.traits.hard for term in mode.terms)
        taken += length * rank * (_PENALISED_SHARE if is_soft else _HELD_SHARE * bool(mode.terms))
    return squared_error <= low_rank.squared_error + taken * low_rank.noise


def lacks_digits(problem: Problem, low_rank: LowRank, squared_error: float) -> bool:
    """Whether a fit far from its bound may have stalled on the rounding of its Gram matrices."""
    if not problem.data.is_squared:
        return False
    is_lost = low_rank.weakest < SOLVABLE * eps(problem.like) * low_rank.squared_norm
    is_real = low_rank.weakest > _CLEAR * noise_energy(problem, low_rank)
    return is_lost and is_real and not is_near_bound(problem, low_rank, squared_error)


def leakage(problem: Problem, low_rank: LowRank, components: Components) -> np.ndarray:
    """For each component, about how much of the strongest one's column of C may be in its own.

    That mixing moves the strong ``B_i`` by so little that PARAFAC2 hardly resists. A component
    that does not stand out from the noise gets 0, as it has no true column to miss.
    """
    energies = components.energies * low_rank.unit_weight
    strongest = np.argmax(energies)
    own = energies * (1 - components.congruences(components, 2)[strongest] ** 2)
    own[strongest] = 0
    is_signal = own > _CLEAR * noise_energy(problem, low_rank)
    ratios = energies[strongest] / np.where(is_signal, energies, np.inf)
    return np.sqrt(ratios * low_rank.noise / np.where(is_signal, own, np.inf))


def noise_energy(problem: Problem, low_rank: LowRank) -> float:
    """The squared norm of a component that fits only noise."""
    data = problem.data
    return low_rank.noise * (np.sqrt(data.n_rows) + np.sqrt(data.n_columns)) ** 2


def mostly_in_gaps(problem: Problem, low_rank: LowRank, model: Model) -> list[int]:
    """The components that have grown where no data holds them back."""
    observed = low_rank.n_observed / (problem.data.n_rows * problem.data.n_columns)
    if observed == 1:
        return []
    return np.flatnonzero(to_host(_seen_shares(problem, model)) < _SEEN * observed).tolist()


@compiled
def _seen_shares(problem: Problem, model: Model) -> Tensor:
    assert isinstance(problem.data, WeightedSlices)
    return problem.data.seen_shares(product_of(problem, model))


def hides_a_column(problem: Problem, components: Components) -> bool:
    """Whether non-negativity holds a weight at zero, which cuts its column off from the data."""
    weights, evolving, _ = problem.modes
    if not weights.is_non_negative or weights.has("makes_zeros") or weights.fixed or evolving.fixed:
        return False
    return not np.delete(components.columns[0], components.dead, axis=0).all()
