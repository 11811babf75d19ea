"""One rule for every run in a batch: it goes on while it might yet be the best."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._solver.driver import LAP
from .._solver.record import Record

_NEARLY_FEASIBLE = 1e-2
"""With a larger gap, the merit says little about where a run will end."""


@dataclasses.dataclass(frozen=True)
class Race:
    worthwhile: float = 1e-4
    """One run must beat another by this share of the objective."""
    progress: float = 1e-3
    """A run goes on only in the hope of gaining this share, which also earns another generation."""
    horizon: float = 24
    """A run is trusted to keep the pace of its last lap for this many more steps."""
    early_horizon: float = 72
    """The horizon before a run's first correction, when it may still be crawling along a valley."""

    def contenders(
        self, records: Sequence[Record], handicaps: np.ndarray, to_beat: float, crawls_until: int
    ) -> list[bool]:
        """Which runs, at their pace, would improve on the best so far, themselves included.

        A run has its first correction after the step `crawls_until`.
        """
        standings = np.array(list(map(standing, records))) + handicaps
        target, flags = (1 - self.progress) * min(to_beat, standings.min()), []
        for record, own, handicap in zip(records, standings, handicaps, strict=True):
            merits = [step.merit + handicap for step in record.history[-LAP - 1 :]]
            # A merit that rises is not catching up, but in the best run it is not at rest either.
            end = min(merits) if own == standings.min() < to_beat else merits[-1]
            horizon = self.horizon if len(record.history) > crawls_until else self.early_horizon
            forecast = merits[-1] - horizon / LAP * (max(merits) - end)
            flags.append(len(merits) <= LAP or not forecast > target)
        # The best run has to converge in any case, and its steps are nearly free in a batch.
        flags[int(np.argmin(standings))] |= any(flags) and bool(standings.min() <= to_beat)
        return flags


def standing(record: Record) -> float:
    """What a run has surely reached. The merit alone may be lower while a gap is open."""
    now = record.current
    is_comparable = now.gap < _NEARLY_FEASIBLE and math.isfinite(now.merit + now.objective)
    return max(now.merit, now.objective) if is_comparable else math.inf
