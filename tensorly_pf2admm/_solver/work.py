"""How long a step and a correction take, estimated from sizes so that no result needs a clock.

The search and the corrections use these estimates to decide what they can afford. The unit of
*work* is about a nanosecond of NumPy on one core, and the coefficients are rough, since only ratios
of the estimates matter. The same sizes decide how many runs share a batch, and how far `tol` is
widened.
"""

from __future__ import annotations

from .._slices import DataTerm, LowRank
from .problem import Problem

OVERHEAD = 1e6
"""The work of a step that is Python's own, and so is the same for any size and number of runs."""
LARGEST_CORRECTION = 1_400_000
"""The most slices times rank⁴ to correct. One run's equations hold about so many numbers."""
_MANY_UNKNOWNS = 25_000
"""The number of unknowns up to which `tol` is taken as it is. See `size_factor`."""
_LARGEST_SIZE_FACTOR = 100
"""The most by which `tol` is multiplied. It is reached at ten times `_MANY_UNKNOWNS`."""
_BATCH_ENTRIES = 2**18
"""The most entries in the factors of a batch of several runs, which bounds its memory."""
_ARRAYS_PER_FACTOR = 25
"""About how many numbers a step holds for each entry of the factors."""


def factor_entries(problem: Problem) -> int:
    """The number of entries in one run's factors."""
    return problem.rank * (sum(problem.data.layout.lengths) + problem.data.n_columns)


def step_work(problem: Problem) -> float:
    """The work that each run adds to a step: products with the data, polar factors, and splits."""
    data, rank = problem.data, problem.rank
    products = 0.3 * rank * data.storage.cost + (3 + rank * rank / 4) * data.entry_passes
    polar_factors = 20 * len(data.layout.lengths) * rank**3
    splits = 40 * (1 + len(problem.modes[1].terms)) * factor_entries(problem)
    return products + polar_factors + splits


def trial_work(problem: Problem) -> float:
    """The work that each run adds to one Levenberg-Marquardt trial of a correction."""
    data, rank = problem.data, problem.rank
    n_terms = max(len(mode.terms) for mode in problem.modes)
    hessians = 20 * (rank + 2) * n_terms * factor_entries(problem)
    system = len(data.layout.lengths) * rank**4 * (40 + 2 * rank) + rank**6
    return hessians + system + (3 + rank * rank / 4) * data.entry_passes


def size_factor(data: DataTerm, rank: int) -> float:
    """How many times `tol` a negligible change of the objective is.

    Each unknown fits one entry's noise, which leaves the objective of a large model uncertain by
    far more than `tol`. Its many weakly determined directions would creep for thousands of steps.
    """
    # The unknowns are the entries of the factors that the user gets, whatever has been compressed.
    n_unknowns = rank * (data.n_rows + data.n_columns)
    return min(max(n_unknowns / _MANY_UNKNOWNS, 1) ** 2, _LARGEST_SIZE_FACTOR)


def is_large(problem: Problem) -> bool:
    """Whether the model has so many unknowns that further starts and corrections seldom repay."""
    return size_factor(problem.data, problem.rank) == _LARGEST_SIZE_FACTOR


def corrections_pay(problem: Problem, low_rank: LowRank) -> bool:
    """Whether corrections fit in memory, and are either cheap or the only way down the valley."""
    size = len(problem.data.layout.lengths) * problem.rank**4
    return size <= LARGEST_CORRECTION and (low_rank.is_stiff or not is_large(problem))


def batch_width(problem: Problem) -> int:
    """The most runs in one batch."""
    # A step holds many arrays of the factors' size, but few of a correction's or of the data's.
    correction = len(problem.data.layout.lengths) * problem.rank**4 * problem.method.corrections
    entries = (
        factor_entries(problem) + (correction + problem.data.entry_passes) // _ARRAYS_PER_FACTOR
    )
    return max(_BATCH_ENTRIES // entries, 1)
