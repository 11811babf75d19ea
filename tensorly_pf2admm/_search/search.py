"""Running the starts, and choosing among them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._backend import read, to_host
from .._solver.driver import Run, advance
from .._solver.problem import Problem
from .._solver.result import Solution, solution, worst_congruence
from .._solver.state import Measures, Model, State
from .revival import dead, lifted, redrawn
from .starts import rivals

_CHECK_EVERY = 100
_RACE_EVERY = 4
_TRIAL_STEPS = 40
_LONG_TIME = 120
_SLOW = 50
"""The iterations after which a start counts as slow."""
_WORTHWHILE = 1e-4
"""The share by which one start must beat another."""
_ALIKE = 0.95
"""The worst_congruence from which two models count as having the same components."""


class Watcher(NamedTuple):
    """A function of the start's number and its run, which returns True to stop the fit."""

    look: Callable[[int, Run], bool]
    every: int


class Outcome(NamedTuple):
    """How a start ended. The run's last measures describe the solution."""

    run: Run
    solution: Solution
    feasible: bool
    dead: list[int]

    @property
    def rank_among_starts(self) -> tuple[bool, float]:
        objective = self.run.last.objective
        return not self.feasible, objective if math.isfinite(objective) else math.inf


class Search(NamedTuple):
    """How hard to look for the best model."""

    problem: Problem
    n_iter_max: int
    rng: np.random.RandomState
    watcher: Watcher
    second_opinion: bool
    """Whether a first start that proves slow is measured against fresh ones."""

    def best_of(self, states: Iterable[State]) -> tuple[Outcome, list[float]]:
        """The feasible start with the lowest objective, and the objective of every start."""
        best, objectives = None, []
        for number, run in enumerate(map(Run, states)):
            self._finish(number, run, best)
            outcome = _conclude(self.problem, run)
            objectives.append(run.last.objective)
            if best is None or outcome.rank_among_starts < best.rank_among_starts:
                best = outcome
            if run.stopped:
                break
        assert best is not None
        return best, objectives

    def _finish(self, number: int, run: Run, best: Outcome | None) -> None:
        watch = functools.partial(self.watcher.look, number)
        run.resume_from(run.state)
        wants_opinion, may_redraw, may_lift = self.second_opinion and number == 0, True, True
        while not run.is_over and len(run.history) < self.n_iter_max:
            if best is not None and _is_outrun(run, best):
                return
            stride = _CHECK_EVERY if best is None else _RACE_EVERY
            checkpoint = min(self.n_iter_max, len(run.history) + stride)
            advance(self.problem, run, checkpoint, watch, self.watcher.every)
            count = len(run.history)
            if run.stopped or count == self.n_iter_max or not math.isfinite(run.last.merit):
                return
            if not run.is_over and count % _CHECK_EVERY:
                continue
            if may_redraw and dead(self.problem, run.state):
                may_redraw = self._challenge(run, redrawn(self.problem, run.state, self.rng))
            if may_lift and run.is_over:
                may_lift = self._challenge(run, lifted(self.problem, run.state))
            if wants_opinion and count > (_SLOW if run.is_over else _CHECK_EVERY):
                wants_opinion = False
                # After a fairly short fit, only other components are worth a long trial.
                known = run.state.model if count <= _CHECK_EVERY else None
                self._challenge(run, itertools.islice(rivals(self.problem, self.rng), 2), known)

    def _challenge(
        self, run: Run, challengers: Iterable[State], known: Model | None = None
    ) -> bool:
        """Go on from the best challenger, if a short trial shows it to be ahead."""
        to_beat, has_lost = run.last.merit - _WORTHWHILE * abs(run.last.merit), False
        for trial in map(Run, challengers):
            last = self._try(trial, to_beat, known)
            if last.merit < to_beat and last.gap < max(1e-2, run.last.gap):
                run.resume_from(trial.state)
                to_beat, has_lost = last.merit, True
        return has_lost

    def _try(self, trial: Run, to_beat: float, known: Model | None) -> Measures:
        """Run a trial to its end, or until it is too far behind or finds the `known` components."""
        for steps in range(_RACE_EVERY, _TRIAL_STEPS + 1, _RACE_EVERY):
            advance(self.problem, trial, steps)
            is_hopeless = steps > _RACE_EVERY and _hope(trial, 2 * (_TRIAL_STEPS - steps)) > to_beat
            if trial.is_over or is_hopeless:
                break
            if known is not None and to_host(worst_congruence(known, trial.state.model)) >= _ALIKE:
                break
        return trial.last


def _is_outrun(run: Run, best: Outcome) -> bool:
    """Whether a start would not beat the best one even at its present pace for a long time."""
    if not best.run.last.converged or len(run.history) <= _RACE_EVERY:
        return False
    target = best.run.last.objective
    is_behind = run.last.objective > (1 + 1e-9) * target
    return is_behind and _hope(run, _LONG_TIME) > (1 - _WORTHWHILE) * target


def _hope(run: Run, n_steps: int) -> float:
    """The merit after so many more steps at the run's present pace."""
    merits = [step.merit for step in run.history[-_RACE_EVERY - 1 :]]
    return merits[-1] - n_steps * (max(merits) - min(merits)) / _RACE_EVERY


def _conclude(problem: Problem, run: Run) -> Outcome:
    result = solution(problem, run.state)
    objective, error, gap, tolerance = read(
        [result.objective, result.error, result.gap, problem.settings.feasibility_tol]
    )
    gap = max(gap, run.last.gap)
    run.history[-1] = run.last._replace(
        objective=objective, error=error, gap=gap, converged=run.last.converged * (gap <= tolerance)
    )
    return Outcome(run, result, gap <= tolerance, dead(problem, run.state))
