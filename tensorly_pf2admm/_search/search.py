"""Finding the best minimum: generations of rivals race the first start, and then later starts."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays.batches import joined_runs
from .._solver.acceleration.momentum import restarted
from .._solver.driver import LAP, Referee, Run, Watcher, advance
from .._solver.record import Record
from .._solver.result import solution_of
from .._solver.state import State
from . import kinds
from .calibration import handicaps, presences
from .candidates import Candidates, Guess
from .components import Components
from .doubt import hides_a_column, is_in_doubt, trusted_error
from .peaks import has_peaks_to_choose, with_best_peaks, with_other_peaks
from .race import EQUALLY_GOOD, standing
from .strategy import Strategy


class Finish(NamedTuple):
    """Where a start or a rival ended."""

    standing: float
    components: Components


class _Ending(NamedTuple):
    """A start's model as the user would get it."""

    objective: float
    key: tuple[bool, float]
    """Feasible models sort first, and among them the lowest objective with its handicap."""
    least: float
    """The least that the start might reach, were it taken to its end."""


class _Generation(NamedTuple):
    leader: Run
    gain: float
    """The share of the objective by which a rival has won, or 0."""
    returns: float
    """The share of the other runs that have come back to the leader's minimum."""


class Found(NamedTuple):
    winner: Run
    starts: list[Run]
    """Every start as it ended, if their states were asked for."""
    objectives: list[float]
    losers: list[Finish]


@dataclasses.dataclass
class Search:
    candidates: Candidates
    strategy: Strategy
    n_iter_max: int
    watcher: Watcher | None
    related: np.ndarray | None = None
    """The loadings of a fit of the same data at this or a lower rank, which spare most rivals."""
    losers: list[Finish] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.problem = self.candidates.problem
        self.fresh = _in_turn([kind(self.candidates) for kind in self.strategy.fresh_kinds])

    def best_of(self, batches: Iterable[State], explores: bool, keeps_states: bool) -> Found:
        """Race each batch of starts against the best so far, and take whichever leads to its end.

        If the search `explores`, the first start also meets rivals while its fit is in doubt.
        """
        best, best_key, is_stopped = None, (True, math.inf), False
        starts: dict[int, Run] = {}
        objectives: dict[int, float] = {}
        for state in batches:
            records = [Record(len(objectives) + lane) for lane in range(state.n_runs)]
            runs, has_met_rivals = [Run(state, records[0])], False
            if best is None and explores:
                runs[0], has_met_rivals = self._explored(runs[0])
            elif best is not None:
                to_beat = math.inf if best_key[0] else best_key[1]
                runs = self._advanced(state, records, self._referee(best, to_beat, self.n_iter_max))
            is_stopped = runs[0].record.is_stopped or runs[-1].record.is_stopped
            for run in sorted(runs, key=self._score):
                ending = None if best is None else self._ending(run)
                if ending is None or best_key[0] or ending.least < best_key[1]:
                    run = self._finished(run, looks_for_hidden=not has_met_rivals)
                    ending, is_stopped = self._ending(run), is_stopped or run.record.is_stopped
                assert run.record.start is not None
                objectives[run.record.start] = ending.objective
                starts |= {run.record.start: run} if keeps_states else {}
                loser: Run | None = run
                if best is None or ending.key < best_key:
                    best, best_key, loser = run, ending.key, best
                if loser is not None:
                    self._note(loser)
            if is_stopped:
                break
        assert best is not None
        winner = best._replace(record=best.record._replace(is_stopped=is_stopped))
        return Found(
            winner,
            [starts[k] for k in sorted(starts)],
            [objectives[k] for k in sorted(objectives)],
            self.losers,
        )

    def _ending(self, run: Run) -> _Ending:
        found, handicap = solution_of(self.problem, run), self._handicap(run)
        objective = found.measures.objective
        score = objective + handicap if math.isfinite(objective) else math.inf
        return _Ending(
            objective,
            (not found.is_feasible, score),
            min(score, run.record.current.merit + handicap),
        )

    def _explored(self, run: Run) -> tuple[Run, bool]:
        """The first start once it is trusted or rivals keep failing, and whether it met any."""
        strategy, problem, progress = self.strategy, self.problem, self.strategy.race.progress
        n_rivals, n_left = strategy.rivals(problem, has_related=self.related is not None)
        # On large data a batch saves nothing, so the leader settles before rivals come.
        width = min(n_rivals, strategy.width(problem) - 1)
        referee = (
            self._might_be_trusted
            if width
            else self._referee(run, math.inf, strategy.longest_trial)
        )
        (run,) = self._advanced(run.state, [run.record], referee)
        patience, n_failures, guesses, lowest = n_rivals, 0, None, math.inf
        while n_left > 0 and n_failures < patience and self._may_go_on(run):
            factors = run.state.model.factors
            if not is_in_doubt(problem, self.candidates.low_rank, run.record, factors):
                break
            if guesses is None:
                varied, guesses = Components.of(problem, factors), self._guesses_against(run)
            rivals = list(itertools.islice(guesses, max(width, 1)))
            run, gain, returns = self._generation(run, self._states(rivals, run), joins=width > 0)
            n_failures, n_left = n_failures + len(rivals), n_left - len(rivals)
            if width and self.related is None and (gain > progress or returns < 1 / 2):
                # There are several minima, and a single generation could miss the best.
                patience = 2 * n_rivals
            if n_left <= 0 or (n_failures >= patience and not gain > progress):
                run, gain = self._with_best_peaks(run, n_rivals, has_minima=patience > n_rivals)
            has_moved = not varied.is_like(Components.of(problem, run.state.model.factors))
            # Rivals with open gaps can beat each other in a circle, so only a new low is progress.
            if (gain > progress or has_moved) and self._score(run) < lowest:
                n_failures, guesses, lowest = 0, None, (1 - progress) * self._score(run)
        return run, guesses is not None

    def _guesses_against(self, leader: Run) -> Iterator[Guess]:
        factors = leader.state.model.factors
        series = [kind(self.candidates, factors) for kind in self.strategy.variations]
        first = self._repairs(leader, looks_for_hidden=True)
        if self.related is not None:
            first.insert(0, kinds.extended(self.candidates, factors, self.related))
        return itertools.chain(first, _in_turn([self.fresh, *series]))

    def _states(self, guesses: list[Guess], leader: Run) -> State:
        return self.candidates.from_guesses(guesses, to_beat=leader.record.current.objective)

    def _with_best_peaks(self, run: Run, n_moves: int, has_minima: bool) -> tuple[Run, float]:
        """Let slices choose their peaks again for as long as that gains, and say how much.

        If it gains nothing, and the problem `has_minima`, all slices then move together.
        """
        problem, progress, gain = self.problem, self.strategy.race.progress, 0.0
        if not (self.strategy.moves_peaks and has_peaks_to_choose(problem)):
            return run, gain
        width, more = self.strategy.width(problem), math.inf
        while more > progress and self._may_go_on(run):
            least_gain = progress * run.record.current.objective
            rival = with_best_peaks(problem, run.state.model.factors, n_moves, width, least_gain)
            if rival is None:
                break
            run, more, _ = self._generation(run, rival, joins=False)
            gain += more
        if has_minima and not gain > progress and self._may_go_on(run):
            for rivals in with_other_peaks(problem, run.state.model.factors, n_moves, width):
                run, more, _ = self._generation(run, rivals, joins=False)
                gain += more
        return run, gain

    def _finished(self, run: Run, looks_for_hidden: bool) -> Run:
        """Converge, and mend what shows only late in a run, for as long as that gains."""
        lowest = math.inf
        while True:
            limit = min(len(run.record.history) + self.strategy.longest_trial // 3, self.n_iter_max)
            (run,) = advance(self.problem, run.state, [run.record], limit, self.watcher)
            gain, score = 0.0, self._score(run)
            # A run that has drifted back since its last repair would only go round in a circle.
            if self._may_go_on(run) and score <= lowest:
                lowest = score
                for guess in self._repairs(run, looks_for_hidden):
                    run, own, _ = self._generation(run, self._states([guess], run), joins=False)
                    gain = max(gain, own)
            if not gain:
                if run.record.is_over or not self._may_go_on(run):
                    return run
                (run,) = self._advanced(run.state, [run.record], None)

    def _repairs(self, run: Run, looks_for_hidden: bool) -> list[Guess]:
        """Guesses that mend a dead component, a trace among the standards, or a hidden column."""
        problem, candidates, factors = self.problem, self.candidates, run.state.model.factors
        components, guesses = Components.of(problem, factors), []
        if components.dead and not problem.modes[2].fixed:
            guesses += [kinds.revived(candidates, factors, components.dead) for _ in range(2)]
        (found,) = presences(problem, candidates.low_rank, factors)
        is_misplaced = candidates.has_places and any(np.diag(own.is_faint).any() for own in found)
        is_hidden = looks_for_hidden and hides_a_column(problem, components)
        if is_misplaced or is_hidden or (components.dead and not guesses):
            guesses.append(Guess.of(problem, factors)._replace(may_move=is_misplaced))
        return guesses

    def _generation(self, leader: Run, rivals: State, joins: bool) -> _Generation:
        """Race the rivals. If the leader `joins` the batch, it goes on converging meanwhile."""
        runs = self._raced(leader, rivals, joins)
        leader, lead, gain = self._taken_over(runs)
        found = [Components.of(self.problem, run.state.model.factors) for run in runs]
        others = [k for k in range(len(runs)) if k != lead]
        self.losers += [Finish(standing(runs[k].record), found[k]) for k in others]
        limit = (1 + EQUALLY_GOOD) * leader.record.current.merit
        returns = [
            runs[k].record.current.merit <= limit and found[lead].is_like(found[k]) for k in others
        ]
        return _Generation(leader, gain, float(np.mean(returns)))

    def _raced(self, leader: Run, rivals: State, joins: bool) -> list[Run]:
        """The leader, and then each rival, as they left the race."""
        records = [Record()] * rivals.n_runs
        referee = self._referee(leader, self._score(leader), self.strategy.longest_trial)
        if joins:
            return self._advanced(
                joined_runs([leader.state, rivals]), [leader.record, *records], referee
            )
        return [leader, *self._advanced(rivals, records, referee)]

    def _taken_over(self, runs: list[Run]) -> tuple[Run, int, float]:
        """The leader after a race, which of the runs it now is, and the share that it gained."""
        leader, scores = runs[0], list(map(self._score, runs))
        lead = int(np.argmin(scores))
        has_won = scores[lead] < (1 - self.strategy.race.worthwhile) * scores[0]
        if not (has_won and self._may_go_on(leader)):
            return leader, 0, 0
        # The user sees one start, whose history goes on from the state of the rival that won.
        state, record = runs[lead]
        resumed = Run(restarted(state, state.model), leader.record.resumed(record.current))
        return resumed, lead, 1 - scores[lead] / scores[0]

    def _advanced(
        self, state: State, records: Sequence[Record], referee: Referee | None
    ) -> list[Run]:
        return advance(self.problem, state, records, self.n_iter_max, self.watcher, referee)

    def _referee(self, leader: Run, to_beat: float, longest: int) -> Referee:
        race, corrections = self.strategy.race, self.problem.method.corrections
        known = Components.of(self.problem, leader.state.model.factors)

        def referee(state: State, records: Sequence[Record]) -> list[bool]:
            factors = state.model.factors
            flags = race.contenders(
                records,
                handicaps(self.problem, self.candidates.low_rank, factors),
                np.array(list(map(known.is_like, Components.of_batch(self.problem, factors)))),
                to_beat,
                corrections.period if corrections else 0,
            )
            return [
                flag and len(r.history) < longest for flag, r in zip(flags, records, strict=True)
            ]

        return referee

    def _might_be_trusted(self, state: State, records: Sequence[Record]) -> list[bool]:
        """A referee for the first start, which goes on alone while it might come near its bound."""
        history, strategy = records[0].history, self.strategy
        if len(history) < 2 * LAP:
            return [True]
        now, before = history[-1].error ** 2, history[-1 - LAP].error ** 2
        forecast = now - strategy.race.horizon / LAP * max(before - now, 0)
        is_hopeful = forecast <= trusted_error(self.problem, self.candidates.low_rank) ** 2
        return [
            (is_hopeful or standing(records[0]) == math.inf)
            and len(history) < strategy.longest_trial
        ]

    def _may_go_on(self, run: Run) -> bool:
        return not run.record.is_stopped and len(run.record.history) < self.n_iter_max

    def _handicap(self, run: Run) -> float:
        return float(handicaps(self.problem, self.candidates.low_rank, run.state.model.factors)[0])

    def _score(self, run: Run) -> float:
        return standing(run.record) + self._handicap(run)

    def _note(self, run: Run) -> None:
        self.losers.append(
            Finish(standing(run.record), Components.of(self.problem, run.state.model.factors))
        )


def _in_turn(series: Sequence[Iterator[Guess]]) -> Iterator[Guess]:
    """One guess from each series in turn, for ever, passing over those that have none."""
    for own in itertools.cycle(series):
        yield from itertools.islice(own, 1)
