"""How long a step and a correction take, estimated from sizes so that no result needs a clock.

The unit is about a nanosecond of NumPy on one core. Only ratios of these estimates are used.
"""

from __future__ import annotations

from .problem import Problem

OVERHEAD = 1e6
"""The part of a step that is the same for any size and any number of runs."""
LARGEST_CORRECTION = 1_400_000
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
    return (
        products + polar_factors + 40 * (1 + len(problem.modes[1].terms)) * factor_entries(problem)
    )


def trial_work(problem: Problem) -> float:
    """What each run adds to one Levenberg-Marquardt trial of a correction."""
    data, rank = problem.data, problem.rank
    hessians = (
        20 * (rank + 2) * max(len(mode.terms) for mode in problem.modes) * factor_entries(problem)
    )
    system = len(data.layout.lengths) * rank**4 * (40 + 2 * rank) + rank**6
    return hessians + system + (3 + rank * rank / 4) * data.entry_passes


def can_correct(n_slices: int, rank: int) -> bool:
    """Whether a correction's blocks, about slices times rank⁴ numbers, are few enough to hold."""
    return n_slices * rank**4 <= LARGEST_CORRECTION


def batch_width(problem: Problem) -> int:
    """The most runs in one batch."""
    # A correction, and a pass that visits every entry, hold about as much as so many entries.
    correction = len(problem.data.layout.lengths) * problem.rank**4 * problem.method.corrections
    entries = factor_entries(problem) + (correction + problem.data.entry_passes) // 25
    return max(_BATCH_ENTRIES // entries, 1)
