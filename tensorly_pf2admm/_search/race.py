"""One rule for every start: it runs while it might yet beat the best by a worthwhile share."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._solver.driver import Run, advance
from .._solver.problem import Problem

WORTHWHILE = 1e-4
"""The share by which one start must beat another."""
_LAP = 4
"""Steps between looks. The pace is taken over one lap."""
_HORIZON = 50
"""For how many more steps a run is trusted to keep its pace."""
_NEARLY_FEASIBLE = 1e-2
"""With a larger gap, the merit says little about where a run will end."""


def race(
    problem: Problem,
    run: Run,
    to_beat: float,
    n_iter_max: int,
    watch: Callable[[Run], bool | None] | None = None,
    every: int = _LAP,
) -> Run:
    """Advance a run until, at its pace, it would not improve on `to_beat` or on itself."""
    while not run.is_over and len(run.history) < n_iter_max:
        advance(problem, run, min(len(run.history) + _LAP, n_iter_max), watch, every)
        merits = [step.merit for step in run.history[-_LAP - 1 :]]
        if len(merits) <= _LAP:
            continue
        # A merit that rises is not at rest, but is not catching up either.
        fall, swing = (_HORIZON / _LAP * (max(merits) - end) for end in (merits[-1], min(merits)))
        is_outrun = merits[-1] - fall > (1 - WORTHWHILE) * to_beat
        if is_outrun or merits[-1] - swing > (1 - WORTHWHILE) * standing(run):
            break
    return run


def standing(run: Run) -> float:
    """What the run has surely reached. The merit alone may be lower while a gap is open."""
    now = run.current
    is_comparable = now.gap < _NEARLY_FEASIBLE and math.isfinite(now.merit + now.objective)
    return max(now.merit, now.objective) if is_comparable else math.inf
