"""The search for the best minimum, a variable neighbourhood descent.

A start is *proposed* when the proposer before it in the `Strategy` has failed to make progress.
It is *dropped* once, at its pace, it could not make progress on the best run: see `race.py`.
It is *accepted* if it then has the lower score. Progress sends the search back to the first
proposer, and the search ends when the last has failed or the budget is spent.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._inspection.components import EQUALLY_GOOD, Components
from .._inspection.doubt import is_in_doubt
from .._inspection.evidence import Rivalry
from .._solver.driver import Observer, advance
from .._solver.run import Run, Status
from .._solver.work import is_large
from . import race
from .proposers import Proposer
from .starts import Starts, can_repay_a_search
from .strategy import Strategy

_MARGIN = 1e-4
"""The share by which a start's score must be lower to be accepted. Less is the same minimum."""
_REPAIR_INTERVAL = 100
"""The steps between two checks of a converging run for faults, some of which show only late."""


class Search:
    """One fit's search: its budget of starts, and what the beaten runs have shown."""

    def __init__(
        self, starts: Starts, strategy: Strategy, n_iter_max: int, observer: Observer | None
    ) -> None:
        self.starts, self.strategy = starts, strategy
        self.n_iter_max, self.observer = n_iter_max, observer
        self.budget = strategy.budget(starts)
        """How many more starts may be proposed."""
        self.has_several_minima = self.was_unaffordable = False
        self.losers: list[tuple[float, Components]] = []
        """The objective and the components at which each beaten run ended."""

    def explored(self, first: Run) -> Run:
        """The best run that the proposers lead to from the first start, not yet converged."""
        low_rank, limit = self.starts.low_rank, min(self.n_iter_max, race.LONGEST)
        if self.starts.width > 2 and not is_large(first.problem):
            best = race.until_judged(first, low_rank, limit, self.observer)
            return self._improved(best, self._proposers_for)
        # On large data the best run cannot share a batch with other starts, so it is first stepped
        # until it slows down. No name may refer to its start meanwhile, or that stays in memory.
        waiting = [first]
        del first
        has_slowed = race.dropping_rule(low_rank, to_beat=math.inf)
        (best,) = advance([waiting.pop()], limit, self.observer, has_slowed)
        return self._improved(best, self._proposers_for)

    def converged(self, run: Run) -> Run:
        """The run at its end, after repairs of the faults that show only late."""
        lowest = math.inf
        while True:
            limit = min(len(run.history) + _REPAIR_INTERVAL, self.n_iter_max)
            # No name may refer to the old run while it is stepped, or its factors stay in memory.
            waiting = [run]
            del run
            (run,) = advance([waiting.pop()], limit, self.observer)
            # A run that has drifted back since its last repair would only go round in a circle.
            if (score := self.score(run)) <= lowest:
                run, lowest = self._improved(run, lambda _: self.strategy.repairs), score
            if run.is_finished or not self._may_go_on(run):
                return run

    def _improved(self, best: Run, proposers_for: Callable[[Run], Sequence[Proposer]]) -> Run:
        """Propose, race and accept, until no proposer makes progress."""
        n_failures, lowest = 0, math.inf
        while self._may_go_on(best) and n_failures < len(proposers := proposers_for(best)):
            gain = 0.0
            for batch in proposers[n_failures](self.starts, best):
                best, share = self._better(best, batch)
                gain, self.budget = gain + share, self.budget - len(batch)
                if self.budget <= 0 or not self._may_go_on(best):
                    return best
            n_failures += 1
            # Runs with open gaps can beat each other in a circle, so only a new low is progress.
            if gain > race.PROGRESS and (score := self.score(best)) < lowest:
                n_failures, lowest, self.has_several_minima = 0, (1 - race.PROGRESS) * score, True
        return best

    def _proposers_for(self, best: Run) -> Sequence[Proposer]:
        """The proposers to ask in turn, or none if the best run is trusted or a search costs too
        much.
        """
        if self.budget <= 0 or not is_in_doubt(best, self.starts.low_rank, race.reached(best)):
            return ()
        if not can_repay_a_search(best, self.starts.low_rank):
            self.was_unaffordable = True
            return ()
        return self.strategy.first + (self.strategy.further if self.has_several_minima else ())

    def _better(self, best: Run, proposed: list[Run]) -> tuple[Run, float]:
        """The winner of a race, and the share of the score that it has gained."""
        before = self.score(best)
        # The best run takes part, and so goes on converging, if a batch has room for it.
        if 1 < len(proposed) < self.starts.width:
            runs = self._raced([best, *proposed], before)
        else:
            runs = [best, *self._raced(proposed, before)]
        # If a gap has opened in the best run meanwhile, any poor start would beat it.
        if best.has_small_gaps and not runs[0].has_small_gaps:
            runs[0] = runs[0].continued_from(best)
        scores = race.scores(runs, self.starts.low_rank)
        is_accepted = scores.min() < (1 - _MARGIN) * scores[0] and self._may_go_on(runs[0])
        winner = int(np.argmin(scores)) if is_accepted else 0
        self._note(runs, winner)
        if not is_accepted:
            return runs[0], 0
        # The user sees one start, whose history goes on from the model that has won.
        return runs[0].continued_from(runs[winner]), 1 - scores[winner] / scores[0]

    def _raced(self, runs: list[Run], to_beat: float = math.inf) -> list[Run]:
        limit = min(self.n_iter_max, race.LONGEST)
        return race.raced(runs, self.starts.low_rank, to_beat, limit, self.observer)

    def score(self, run: Run) -> float:
        return float(race.scores([run], self.starts.low_rank)[0])

    def rivalry(self, best: Run, n_init: int) -> Rivalry:
        """What the beaten runs say about the best one, for the fit's findings.

        It lists those that fit about as well, whose components may differ. It also says whether the
        search was too costly to run, and whether hardly another start reached this minimum.
        """
        objective, error = best.measures.objective, best.measures.error
        n_near = sum(end <= (1 + EQUALLY_GOOD) * objective for end, _ in self.losers)
        # If most of the data is noise, even a poor model is close in its share of the objective.
        limit = objective * (1 + EQUALLY_GOOD * min(abs(1 / max(error, 0.5) ** 2 - 1), 1))
        as_good = [components for end, components in self.losers if end <= limit]
        winner = Components.of_runs([best])[0] if as_good else None
        is_lone = self.has_several_minima and n_near < 2
        return Rivalry(winner, as_good, self.was_unaffordable and n_init == 1, is_lone)

    def _note(self, runs: list[Run], winner: int) -> None:
        """Remember the runs that lost a race, and whether they show that there are several minima.

        They do if most of them ended higher than the winner, or with other components.
        """
        found, limit = Components.of_runs(runs), (1 + EQUALLY_GOOD) * runs[winner].measures.merit
        others = [k for k in range(len(runs)) if k != winner]
        self.losers += [(race.reached(runs[k]), found[k]) for k in others]
        returns = [
            runs[k].measures.merit <= limit and found[winner].is_like(found[k]) for k in others
        ]
        self.has_several_minima |= len(others) > 2 and 2 * sum(returns) < len(returns)

    def _may_go_on(self, run: Run) -> bool:
        return run.status is not Status.STOPPED and len(run.history) < self.n_iter_max
