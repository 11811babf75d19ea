"""Running the starts, and choosing among them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend import compiled, read
from .._solver.acceleration.corrector import Corrector, restarted
from .._solver.aoadmm.stopping import exact_objective
from .._solver.driver import Run, advance
from .._solver.initialisation import Factors
from .._solver.problem import Problem
from .._solver.state import Model, State
from .calibration import handicap, presences
from .candidates import Candidates
from .components import Components
from .crossing import crossed
from .doubt import LEAKY, hides_a_column, is_near_bound, leakage
from .low_rank import with_all_rows
from .race import WORTHWHILE, race, standing
from .threshold import with_threshold

_HEAD_START = 100
"""The steps that a start gets before any rival, unless it converges sooner."""
_LONGEST_TRIAL = 300
"""A run that still gains after so many steps is creeping towards a degenerate model."""
_PATIENCE = 6
"""How many rivals in a row may fail, besides two for each component, before the search ends."""
_PROGRESS = 1e-3
"""The gain that renews the patience."""
_REPAIRS = 2
"""How often a dead component is drawn again."""
_SAME_THRESHOLD = 1e-2
"""A smaller change is well within the sampling error of a median."""
_MOST_THRESHOLDS = 8
"""Only on data without noise does it keep falling."""


class Watcher(NamedTuple):
    """A function of the start's number and its run, which returns True to stop the fit."""

    look: Callable[[int, Run], bool]
    every: int
    look_at_rival: Callable[[Run], None] | None = None
    """The same for the trials between a start's steps, after each lap. It cannot stop them."""


class Finish(NamedTuple):
    """Where a start or a rival ended."""

    standing: float
    components: Components


@dataclasses.dataclass
class Search:
    candidates: Candidates
    n_iter_max: int
    watcher: Watcher
    explores: bool
    """Whether the first start meets rivals for as long as its fit is in doubt."""
    adapts: bool = False
    """Whether the loss's threshold follows the residuals."""
    exact: Problem | None = None
    """The true problem, while the starts run on a stand-in for its data."""
    finishes: list[Finish] = dataclasses.field(default_factory=list)

    @property
    def problem(self) -> Problem:
        return self.candidates.problem

    def finish(self, number: int, run: Run, to_beat: float) -> None:
        """Take a start to its end, or only as far as it might get under `to_beat`."""
        watch = functools.partial(self.watcher.look, number), self.watcher.every
        if to_beat < math.inf:
            race(self.problem, run, to_beat, self.n_iter_max, *watch)
            if not min(run.last.merit, run.last.objective) < to_beat:
                return self._note(run)
        explores = self.explores and number == 0
        advance(self.problem, run, min(_HEAD_START, self.n_iter_max), *watch)
        if explores:
            race(self.problem, run, math.inf, min(_LONGEST_TRIAL, self.n_iter_max), *watch)
        has_gained = True
        while not run.stopped and len(run.history) < self.n_iter_max and has_gained:
            # What went wrong late in a run shows only at its end.
            has_gained = self._challenge(run, self._repairs(run)) or not run.is_over
            if explores:
                has_gained |= self._challenge(run, self._rivals(run))
                explores = False
            advance(self.problem, run, self.n_iter_max, *watch)
        return self._note(run)

    def settle(self, number: int, run: Run) -> None:
        """Renew the threshold and converge again, until it stays. The run ends under the last."""
        for _ in range(_MOST_THRESHOLDS):
            if not run.last.converged or len(run.history) >= self.n_iter_max:
                return
            problem = with_threshold(
                self.problem, Factors.of(run.state.model).product(self.problem)
            )
            new, old = read([each.data.number for each in (problem, self.problem)])  # type: ignore[attr-defined]
            if abs(new - old) <= _SAME_THRESHOLD * old:
                return
            self.candidates.problem, run.corrector = problem, Corrector()
            run.resume_from(restarted(run.state, run.state.model), run.last)
            watch = functools.partial(self.watcher.look, number), self.watcher.every
            advance(problem, run, self.n_iter_max, *watch)

    def finish_on_data(self, number: int, run: Run) -> None:
        """Leave the stand-in, and converge again."""
        assert self.exact is not None
        state = with_all_rows(self.problem, run.state)
        self.candidates.problem, self.exact, run.corrector = self.exact, None, Corrector()
        run.resume_from(restarted(state, state.model), run.last)
        watch = functools.partial(self.watcher.look, number), self.watcher.every
        advance(self.problem, run, self.n_iter_max, *watch)

    def _challenge(self, run: Run, rivals: Iterable[State]) -> bool:
        """Race each rival, and then the cross of the two. The run goes on from any that wins."""
        before = self._score(run)
        for rival in rivals:
            loser = self._duel(run, rival)
            if cross := crossed(self.problem, run.state.model, loser, _PROGRESS * standing(run)):
                self._duel(run, cross)
        return self._score(run) < before

    def _duel(self, run: Run, rival: State) -> Model:
        """Return the loser's model."""
        longest = min(_LONGEST_TRIAL, self.n_iter_max)
        trial = race(
            self.problem, Run(rival), self._score(run), longest, self.watcher.look_at_rival
        )
        loser = run if self._score(trial) < (1 - WORTHWHILE) * self._score(run) else trial
        self._note(loser)
        model = loser.state.model
        if loser is run:
            run.take_over(trial)
        return model

    def _repairs(self, run: Run) -> Iterator[State]:
        components = self._components(run)
        for _ in range(_REPAIRS):
            if components.dead:
                yield self.candidates.near(Factors.of(run.state.model), components.dead)
                components = self._components(run)
        found = presences(self.problem, self.candidates.low_rank, run.state.model)
        if self.candidates.has_places and any(np.diag(own.is_faint).any() for own in found):
            yield self.candidates.near(Factors.of(run.state.model), may_move=True)
        if hides_a_column(self.problem, components):
            yield self.candidates.near(Factors.of(run.state.model))

    def _rivals(self, run: Run) -> Iterator[State]:
        """Fresh starts and variations of the run in turn, until it is trusted or they fail."""
        rank, candidates = self.problem.rank, self.candidates
        singles = itertools.cycle(zip(candidates.rng.permutation(rank)))
        kinds: Iterator[Callable[[Factors], State]] = itertools.cycle(
            [
                lambda _: candidates.fresh(),
                lambda factors: candidates.near(factors, next(singles)),
                candidates.shaken,
                *[candidates.swapped] * candidates.has_places,
            ]
        )
        n_failures, record = 0, standing(run)
        while n_failures < _PATIENCE + 2 * rank and self._is_in_doubt(run):
            yield next(kinds)(Factors.of(run.state.model))
            n_failures += 1
            if standing(run) < (1 - _PROGRESS) * record:
                n_failures, record = 0, standing(run)

    def _is_in_doubt(self, run: Run) -> bool:
        if not self.problem.data.is_squared:
            return True
        low_rank = self.candidates.low_rank
        squared_error = run.current.error**2 * low_rank.squared_norm - self._exact_objective
        if standing(run) == math.inf or not is_near_bound(self.problem, low_rank, squared_error):
            return True
        return leakage(self.problem, low_rank, self._components(run)).max() > LEAKY

    @functools.cached_property
    def _exact_objective(self) -> float:
        return read([compiled(exact_objective)(self.problem)])[0]

    def handicap(self, run: Run) -> float:
        return handicap(self.problem, self.candidates.low_rank, run.state.model)

    def _score(self, run: Run) -> float:
        return standing(run) + self.handicap(run)

    def _note(self, run: Run) -> None:
        self.finishes.append(Finish(standing(run), self._components(run)))

    def _components(self, run: Run) -> Components:
        return Components.of(self.problem, run.state.model)
