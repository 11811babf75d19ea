"""How long a step and a correction take, estimated from sizes so that no result needs a clock.

The unit is about a nanosecond of NumPy on one core. Only ratios of these estimates are used.
"""

from __future__ import annotations

from .._slices import DataTerm, LowRank
from .problem import Problem

OVERHEAD = 1e6
"""The part of a step that is the same for any size and any number of runs."""
LARGEST_CORRECTION = 1_400_000
"""The most slices times rank⁴, which is about how many numbers one run's correction holds."""
_MANY_UNKNOWNS = 25_000
_LARGEST_SIZE_FACTOR = 100
_BATCH_ENTRIES = 2**18
"""The factors of a batch have at most this many entries, or else it has a single run."""


def factor_entries(problem: Problem) -> int:
    """The number of entries in one run's factors."""
    return problem.rank * (sum(problem.data.layout.lengths) + problem.data.n_columns)


def step_work(problem: Problem) -> float:
    """What each run adds to a step."""
    data, rank = problem.data, problem.rank
    products = 0.3 * rank * data.storage.cost + (3 + rank * rank / 4) * data.entry_passes
    polar_factors = 20 * len(data.layout.lengths) * rank**3
    splits = 40 * (1 + len(problem.modes[1].terms)) * factor_entries(problem)
    return products + polar_factors + splits


def trial_work(problem: Problem) -> float:
    """What each run adds to one Levenberg-Marquardt trial of a correction."""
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
    return size_factor(problem.data, problem.rank) == _LARGEST_SIZE_FACTOR


def corrections_pay(problem: Problem, low_rank: LowRank) -> bool:
    """Whether corrections fit in memory, and are either cheap or the only way down the valley."""
    size = len(problem.data.layout.lengths) * problem.rank**4
    return size <= LARGEST_CORRECTION and (low_rank.is_stiff or not is_large(problem))


def batch_width(problem: Problem) -> int:
    """The most runs in one batch."""
    # A correction, and a pass that visits every entry, hold about as much as so many entries.
    correction = len(problem.data.layout.lengths) * problem.rank**4 * problem.method.corrections
    entries = factor_entries(problem) + (correction + problem.data.entry_passes) // 25
    return max(_BATCH_ENTRIES // entries, 1)
