"""One rule for every run in a batch: it goes on while it might yet be the best."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._solver.driver import LAP
from .._solver.record import Record

EQUALLY_GOOD = 1e-2
"""Two runs whose objectives differ by less than this share fit equally well."""
_NEARLY_FEASIBLE = 1e-2
"""With a larger gap, the merit says little about where a run will end."""


@dataclasses.dataclass(frozen=True)
class Race:
    worthwhile: float = 1e-4
    """One run must beat another by this share of the objective."""
    progress: float = 1e-3
    """A run goes on only in the hope of gaining this share, which also earns another generation."""
    horizon: float = 24
    """A run is trusted to keep its pace for this many more steps."""
    boldness: float = 3
    """The horizon is this many times longer for a run that may be crawling to a new minimum, and
    this many times shorter for one that is only coming back to the best run's components."""

    def contenders(
        self,
        records: Sequence[Record],
        handicaps: np.ndarray,
        is_alike: np.ndarray,
        to_beat: float,
        crawls_until: int,
    ) -> list[bool]:
        """Which runs, at their pace, would improve on the best so far, themselves included.

        A run `is_alike` if it has the components of the run to beat. It has its first correction
        after the step `crawls_until`.
        """
        standings = np.array(list(map(standing, records))) + handicaps
        target, flags = (1 - self.progress) * min(to_beat, standings.min()), []
        for lane, record in enumerate(records):
            merits = [step.merit + handicaps[lane] for step in record.history[-LAP - 1 :]]
            is_best = standings[lane] == standings.min() < to_beat
            # A merit that rises is not catching up, but in the best run it is not at rest either.
            pace = (max(merits) - (min(merits) if is_best else merits[-1])) / LAP
            horizon = self.horizon
            if is_alike[lane] and not is_best:
                horizon /= self.boldness
            elif not is_alike[lane] and len(record.history) <= crawls_until:
                horizon *= self.boldness
            flags.append(len(merits) <= LAP or not merits[-1] - horizon * pace > target)
        # The best run has to converge in any case, and its steps are nearly free in a batch.
        flags[int(np.argmin(standings))] |= any(flags) and bool(standings.min() <= to_beat)
        return flags


def standing(record: Record) -> float:
    """What a run has surely reached. The merit alone may be lower while a gap is open."""
    now = record.current
    is_comparable = now.gap < _NEARLY_FEASIBLE and math.isfinite(now.merit + now.objective)
    return max(now.merit, now.objective) if is_comparable else math.inf
