"""Which proposers the search asks, in which order, and how many starts it can afford."""

from __future__ import annotations

import dataclasses

from . import peaks, proposers
from .proposers import Proposer
from .starts import SOURCES, Source, Starts


@dataclasses.dataclass(frozen=True)
class Strategy:
    """The default is a fit's. The ablation benchmark and `select_rank`'s halves leave parts out."""

    first: tuple[Proposer, ...] = (proposers.fresh_and_replaced,)
    """These are asked while the best run is in doubt."""
    further: tuple[Proposer, ...] = (peaks.best_in_each_slice, proposers.fresh_and_replaced)
    """These follow once the starts have shown that there are several minima."""
    repairs: tuple[Proposer, ...] = (proposers.repairs,)
    """These look over every start that is taken to convergence, whatever its `init`."""
    fresh: tuple[Source, ...] = SOURCES
    """These take turns to guess the fresh starts, and the first also guesses the first start."""
    replaced_columns: bool = True
    """Whether every other start is the best run with a column replaced, or all are fresh."""

    def budget(self, starts: Starts) -> int:
        """The most starts in a whole search. On large data, that is a single proposer's."""
        return starts.n_affordable * (1 if starts.n_affordable <= starts.count else 2)
