"""What the host knows of a run."""

from __future__ import annotations

import math
from typing import NamedTuple

from .state import Measures

_UNKNOWN = Measures(math.inf, math.inf, math.inf, math.inf, math.inf, converged=0.0)


class Record(NamedTuple):
    start: int | None = None
    """The number of the start that the user sees this run as. A trial of the search has none."""
    history: tuple[Measures, ...] = ()
    """What each step measured. Steps are only ever added."""
    current: Measures = _UNKNOWN
    """The measures of the present state: the last step's, unless the state came from elsewhere."""
    is_stopped: bool = False
    """Whether the callback ended the fit."""

    @property
    def is_over(self) -> bool:
        has_failed = self.current is not _UNKNOWN and not self.current.objective < math.inf
        return self.is_stopped or bool(self.current.converged) or has_failed

    def extended(self, steps: list[Measures]) -> Record:
        return self._replace(history=(*self.history, *steps), current=steps[-1])

    def resumed(self, measures: Measures) -> Record:
        """The record of a run that goes on from another state, and must converge again."""
        return self._replace(current=measures._replace(converged=0.0))
