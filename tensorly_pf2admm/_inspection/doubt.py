"""Signs that a fit may be at a poor minimum, and so is worth other starts or a finding.

No model of rank R fits better than the best unconstrained matrix of that rank, `LowRank`, whose
residuals also tell the noise's variance σ². The true model exceeds that bound by about σ² for each
degree of freedom that PARAFAC2 and the constraints take away. A larger excess is a reason to doubt.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.linalg import SOLVABLE, eps
from .._backend import Tensor, compiled, read, to_host
from .._slices import LowRank
from .._solver.problem import Problem
from .._solver.run import Run
from .._solver.state import Factors
from .components import Components
from .identifiability import UNSETTLED, is_beyond_noise, mixing_deviations

_WEAK = 1e-2
"""A component is weak if it has under this share of the strongest one's energy."""
_TAKEN_BY_HARD_CONSTRAINT = 0.5
"""The degrees of freedom that a hard constraint takes from each entry of a factor. Noise pushes
half of the entries that are at a bound against it."""
_TAKEN_BY_PENALTY = 1.5
"""The same for a penalty. It may take all of an entry's freedom, and at a sensible strength adds a
bias of less than that again."""


def is_in_doubt(run: Run, low_rank: LowRank, reached: float) -> bool:
    """Whether noise cannot explain a fit's error, or a strong component may hide in a weak one.

    `reached` is the objective that the run has surely reached, or infinity while its gaps are wide.
    """
    problem = run.problem
    if reached == math.inf or not run.measures.error <= trusted_error(problem, low_rank):
        return True
    # Components of like size that are unsettled lie in one flat valley, where starts gain nothing.
    components = Components.of(problem, run.factors)
    is_weak = components.energies < _WEAK * components.energies.max()
    if not is_weak.any():
        return False
    return bool(mixing_deviations(problem, low_rank, components)[is_weak].max() > UNSETTLED)


def trusted_error(problem: Problem, low_rank: LowRank) -> float:
    """The relative error up to which noise alone explains a fit's excess over its lower bound.

    Each degree of freedom that the constraints take from the low-rank model adds one variance.
    """
    if not low_rank.is_bound:
        return 0
    data, rank = problem.data, problem.rank
    lengths = len(data.layout.lengths), data.n_rows, data.n_columns
    # PARAFAC2 fixes R (R - 1) / 2 cross products in each slice. These degrees of freedom are few,
    # so their sum varies most, and they count twice.
    taken: float = lengths[0] * rank * (rank - 1)
    # Noise also lengthens the columns of each B_i, by a share that differs from slice to slice.
    lengthening = data.n_rows * low_rank.noise / max(low_rank.weakest, data.n_rows * low_rank.noise)
    taken += data.n_rows * rank * lengthening / 4
    for mode, length in zip(problem.modes, lengths, strict=True):
        is_soft = mode.ridge is not None or not all(term.traits.hard for term in mode.terms)
        if is_soft:
            taken += length * rank * _TAKEN_BY_PENALTY
        elif mode.terms:
            taken += length * rank * _TAKEN_BY_HARD_CONSTRAINT
    share = (low_rank.squared_error + taken * low_rank.noise) / low_rank.squared_norm
    return math.sqrt(share + read([problem.settings.exact_error])[0])


def lacks_digits(problem: Problem, low_rank: LowRank, error: float) -> bool:
    """Whether a fit far from its bound may have stalled on the rounding of its Gram matrices."""
    if not low_rank.is_bound:
        return False
    is_lost = low_rank.weakest < SOLVABLE * eps(problem.like) * low_rank.squared_norm
    is_real = bool(is_beyond_noise(problem, low_rank, low_rank.weakest))
    return is_lost and is_real and error > trusted_error(problem, low_rank)


def mostly_unobserved(problem: Problem, low_rank: LowRank, factors: Factors) -> list[int]:
    """The components that lie mostly in the gaps.

    If the gaps were random, the observed share of a component's energy would be the observed share
    of the entries. These components have under half of that.
    """
    observed = low_rank.n_observed / (problem.data.n_rows * problem.data.n_columns)
    if observed == 1:
        return []
    return np.flatnonzero(to_host(_seen_shares(problem, factors)) < observed / 2).tolist()


def are_tops_masked(problem: Problem, factors: Factors) -> bool:
    """Whether most missing entries lie where the model is about the highest observed, or above."""
    return read([_share_of_gaps_at_the_top(problem, factors)])[0] > 1 / 2


@compiled
def _share_of_gaps_at_the_top(problem: Problem, factors: Factors) -> Tensor:
    return problem.data.share_of_gaps_at_the_top(factors.product(problem.data.layout))


@compiled
def _seen_shares(problem: Problem, factors: Factors) -> Tensor:
    return problem.data.seen_shares(factors.product(problem.data.layout))
