"""The search's mechanisms, and how much it may spend on them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

from .._solver.problem import Problem
from .._solver.state import Factors
from .._solver.work import factor_entries, step_work
from . import kinds
from .candidates import Candidates, Guess
from .race import Race


@dataclasses.dataclass(frozen=True)
class Strategy:
    """Which rivals a start meets, and how many. The ablation benchmark leaves out each in turn."""

    fresh_kinds: tuple[Callable[[Candidates], Iterator[Guess]], ...] = (
        kinds.from_even_core,
        kinds.from_svd,
    )
    """The first of these also gives the first start."""
    variations: tuple[Callable[[Candidates, Factors], Iterator[Guess]], ...] = (
        kinds.replaced,
        kinds.donated,
        kinds.shaken,
    )
    moves_peaks: bool = True
    stiff: float = 1e-3
    """A problem whose bound leaves under this share of the data has its guesses corrected."""
    race: Race = dataclasses.field(default_factory=Race)
    longest_trial: int = 300
    """A rival that still gains after so many steps is creeping towards a degenerate model."""
    patience: int = 6
    """So many rivals in a row may fail, and two more for each component, before the search ends."""
    most_work: float = 1e8
    """A generation's rivals may take this long for one step each, but there are at least three."""
    most_entries: int = 2**18
    """The factors of a batch have at most this many entries, or else it has a single run."""

    def rivals(self, problem: Problem, has_related: bool) -> tuple[int, int]:
        """How many rivals in a row may fail, and how many there may be in all.

        On large data, both keep the search's cost to a small multiple of one start's.
        """
        wanted = self.patience + 2 * problem.rank
        affordable = max(int(self.most_work // step_work(problem)), 3)
        in_a_row = min(wanted, affordable)
        in_all = affordable if affordable < wanted else 2 * affordable
        return max(in_a_row // 3, 2) if has_related else in_a_row, in_all

    def width(self, problem: Problem) -> int:
        """The most runs in one batch."""
        # A correction, and a pass that visits every entry, hold about as much as so many entries.
        correction = (
            len(problem.data.layout.lengths) * problem.rank**4 * bool(problem.method.corrections)
        )
        entries = factor_entries(problem) + (correction + problem.data.entry_passes) // 25
        return max(self.most_entries // entries, 1)
