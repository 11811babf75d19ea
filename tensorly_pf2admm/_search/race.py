"""How runs are compared, and when one is dropped.

A run's *score* is the objective that it has surely reached, plus any charge for components in the
wrong places. Its *pace* is the merit's recent fall in each step. In a *race*, a batch is stepped,
and a run is dropped once ``merit − _HORIZON · pace`` is not clearly under the best score.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from .._inspection.doubt import trusted_error
from .._inspection.presence import placement_penalties
from .._slices import LowRank
from .._solver.driver import CHECK_INTERVAL, Observer, StoppingRule, advance
from .._solver.run import Run, by_batch

PROGRESS = 1e-3
"""The share of the best score that a run must hope to gain. Smaller gains seldom change a model."""
LONGEST = 300
"""The most steps in a race. A run that still gains then is creeping towards a degenerate model."""
_HORIZON = 24
"""The further steps for which a run is assumed to keep its pace, which in fact slackens."""


def reached(run: Run) -> float:
    """The objective that a run has surely reached, or infinity while its gaps are wide.

    This is the larger of the objective and the merit, as an open gap can lower either.
    """
    return max(run.measures.merit, run.measures.objective) if run.has_small_gaps else math.inf


def penalties(runs: list[Run], low_rank: LowRank) -> np.ndarray:
    """What each run is charged for components that sit where `Known` describes another."""
    return np.array(by_batch(lambda f: placement_penalties(runs[0].problem, low_rank, f), runs))


def scores(runs: list[Run], low_rank: LowRank) -> np.ndarray:
    """Each run's score, ``(runs,)``. Lower is better."""
    return np.array(list(map(reached, runs))) + penalties(runs, low_rank)


def raced(
    runs: list[Run],
    low_rank: LowRank,
    to_beat: float,
    n_iter_max: int,
    observer: Observer | None = None,
    algorithm: Any = None,
) -> list[Run]:
    """The runs as they finished, or were dropped as hopeless."""
    return advance(runs, n_iter_max, observer, dropping_rule(low_rank, to_beat), algorithm)


def dropping_rule(low_rank: LowRank, to_beat: float) -> StoppingRule:
    """The rule of a race, for `advance`. `to_beat` is the best score outside the batch."""
    return functools.partial(_are_hopeless, low_rank=low_rank, to_beat=to_beat)


def until_judged(run: Run, low_rank: LowRank, n_iter_max: int, observer: Observer | None) -> Run:
    """Step the first start until noise explains its error, or its pace would not take it there."""
    target = trusted_error(run.problem, low_rank) ** 2

    def is_judged(run: Run) -> bool:
        if len(run.history) <= CHECK_INTERVAL or reached(run) == math.inf:
            return False
        now, before = run.history[-1].error ** 2, run.history[-1 - CHECK_INTERVAL].error ** 2
        return now <= target or now - _HORIZON * max(before - now, 0) / CHECK_INTERVAL > target

    return advance([run], n_iter_max, observer, lambda runs: list(map(is_judged, runs)))[0]


def _are_hopeless(runs: list[Run], low_rank: LowRank, to_beat: float) -> list[bool]:
    """Which runs would not, at their pace, improve on the best score, which may be their own."""
    charges = penalties(runs, low_rank)
    now = np.array(list(map(reached, runs))) + charges
    target, flags = (1 - PROGRESS) * min(to_beat, now.min()), []
    for run, score, charge in zip(runs, now, charges, strict=True):
        # These are the steps since the last check, so a correction's jump is not taken for pace.
        merits = [step.merit + charge for step in run.history[-CHECK_INTERVAL:]]
        # A run whose merit rises has no pace, unless it is the best run: that one goes on until its
        # merit is at rest.
        last = min(merits) if score == now.min() < to_beat else merits[-1]
        pace = (max(merits) - last) / (CHECK_INTERVAL - 1)
        hope = merits[-1] - run.unmeasured_gain - _HORIZON * pace
        flags.append(len(run.history) > CHECK_INTERVAL and hope > target)
    # The best run has to converge in any case, so it stays while any other does: in a batch, its
    # steps cost little.
    flags[int(np.argmin(now))] &= all(flags) or not now.min() <= to_beat
    return flags
