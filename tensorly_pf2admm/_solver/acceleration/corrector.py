"""When a batch gets a Gauss-Newton correction, and when one is undone.

A correction is tried at intervals, which grow while it gains less than steps would in the same
time. It is also tried whenever the stopping test passes, since alternating updates pass that test
far up a narrow valley too. A run that a correction moves has to pass the test again.

A correction holds the duals, so its gain is only a promise. At the next occasion it has *failed* if
the merit has kept less than a tenth of that gain, and it is undone if the merit has risen.
"""

from __future__ import annotations

import dataclasses
import math
import sys

import numpy as np
import tensorly as tl

from ..._backend import Tensor, compiled, to_host
from ..aoadmm.rho import with_firm_rho
from ..aoadmm.stopping import DOMINANCE
from ..problem import Problem
from ..run import Run, in_one_batch
from ..state import State
from ..work import OVERHEAD, step_work, trial_work
from .correction import Stakes, correct
from .momentum import restarted

_INTERVAL = 16
"""The fewest steps between two corrections. The duals need about so many to catch up with one."""
_LEAST_GAIN = 100
"""The least relative gain, in units of `tol`, for which a correction is kept."""
_MOST_LAST_FAILURES = 3
"""Corrections end after so many have failed in a row on runs that had passed the test. One would be
too few, since a failed correction still improves the duals for the next.
"""
_FAST_DECAY = 0.25
"""A run needs no correction if its last 4 steps gained under this share of what the 4 before did.
"""


class Corrector:
    """The schedule of one batch's corrections."""

    def __init__(self, runs: list[Run]) -> None:
        self.problem, self.is_active = runs[0].problem, runs[0].problem.method.corrections
        self._interval = _INTERVAL if self.is_active else sys.maxsize
        # A run that was dropped, and is now taken further, keeps its place in the schedule.
        self.steps_to_go = max(self._interval - min(run.age for run in runs), 1)
        self._n_failures = self._n_last_failures = 0

    def is_due(self, runs: list[Run]) -> bool:
        return self.steps_to_go <= 0 or all(map(_has_passed, runs))

    def corrected(self, runs: list[Run]) -> list[Run]:
        """The batch after a review of its last correction, and a new one where that is wanted."""
        self.steps_to_go = self._interval
        runs, is_wanted = self._reviewed([dataclasses.replace(run, age=0) for run in runs])
        if self.is_active and any(is_wanted):
            return self._corrected(in_one_batch(runs), is_wanted)
        return runs

    def _reviewed(self, runs: list[Run]) -> tuple[list[Run], list[bool]]:
        """The runs without any correction that did harm, and which of them should get another.

        A correction may lower the objective only by violating a constraint. The dual updates then
        raise it again, so such a correction is undone. The next is put off, and meets a firmer rho.
        """
        reviewed, is_wanted, have_failed = [], [], []
        for run in runs:
            has_failed = False
            if run.last_correction is not None:
                before, promised = run.last_correction
                gain = before.measures.merit - run.measures.merit
                has_failed = not gain >= promised / DOMINANCE
                have_failed.append(has_failed)
                if _has_passed(before):
                    self._n_last_failures = self._n_last_failures + 1 if has_failed else 0
                    self.is_active &= self._n_last_failures < _MOST_LAST_FAILURES
                run = dataclasses.replace(run, last_correction=None)
                run = run if gain >= 0 else run.continued_from(before)
                if has_failed:
                    run = run.with_state(with_firm_rho(run.state))
            reviewed.append(run)
            is_wanted.append(_has_passed(run) or not (has_failed or _is_converging_fast(run)))
        if have_failed and all(have_failed):
            self._n_failures += 1
            self.steps_to_go = _INTERVAL * 2**self._n_failures if self.is_active else sys.maxsize
            is_wanted = list(map(_has_passed, reviewed))
        return reviewed, is_wanted

    def _corrected(self, runs: list[Run], is_wanted: list[bool]) -> list[Run]:
        """The batch after a correction of the wanted runs. This also sets the next interval."""
        problem, batch = self.problem, runs[0].batch
        is_ready = np.logical_and(is_wanted, [run.has_small_gaps for run in runs])
        if not is_ready.any():
            return runs

        objectives, gap_costs, paces = np.array(
            [(run.measures.objective, run.gap_cost, _pace(run)) for run in runs]
        ).T
        steps_per_trial = (OVERHEAD + len(runs) * trial_work(problem)) / (
            OVERHEAD + len(runs) * step_work(problem)
        )
        least_gains = to_host(least_gains_of(problem, batch)).astype(float).ravel()
        stakes = Stakes(
            objectives, np.where(is_ready, least_gains, np.inf), steps_per_trial * paces
        )
        model, gains, n_trials = correct(problem, batch.model, stakes)
        # A gain under the gaps' cost may come from nothing but the duals' errors.
        is_kept = gains > gap_costs
        has_repaid = (is_kept & (gains > n_trials * stakes.prices)).any()
        self.steps_to_go = self._interval = (
            _INTERVAL if has_repaid else max(2 * self._interval, round(n_trials * steps_per_trial))
        )
        better = restarted(batch, model) if is_kept.any() else batch
        return [
            _jumped(run, better, gain) if keeps else run
            for run, keeps, gain in zip(runs, is_kept, gains.tolist(), strict=True)
        ]


def corrected_start(problem: Problem, state: State, least_gain: float) -> State:
    """A batch that has taken no step yet, after a correction of the runs that gain `least_gain`."""
    objectives = to_host(state.measures.objective).astype(float).ravel()
    least_gains = np.maximum(to_host(least_gains_of(problem, state)).ravel(), least_gain)
    model, gains, _ = correct(problem, state.model, Stakes(objectives, least_gains, 0 * objectives))
    return restarted(state, model) if gains.any() else state


def _jumped(run: Run, batch: State, gain: float) -> Run:
    """The run in the corrected batch. It remembers where it was, in case it has to go back."""
    measures = run.measures._replace(has_passed=0.0)
    return dataclasses.replace(run, batch=batch, measures=measures, last_correction=(run, gain))


@compiled
def least_gains_of(problem: Problem, state: State) -> Tensor:
    """For each run, the least gain of a joint step that counts. An exact fit has none to make."""
    objective = state.measures.objective
    by_tol = _LEAST_GAIN * problem.settings.tol * objective
    noise = problem.data.resolution(objective, lambda: problem.product(state.model))
    least = tl.maximum(by_tol, 4 * noise)
    return tl.where(objective > problem.exact_objective, least, math.inf)


def _has_passed(run: Run) -> bool:
    return bool(run.measures.has_passed)


def _merit_before(run: Run, n_steps: int) -> float:
    """The merit so many steps ago, or the first if the run is younger."""
    return run.history[-n_steps - 1 :][0].merit


def _pace(run: Run) -> float:
    """The merit's recent fall in each step."""
    fall = _merit_before(run, _INTERVAL // 2) - _merit_before(run, 0)
    return 0 if _has_passed(run) else max(fall, 0) / (_INTERVAL // 2)


def _is_converging_fast(run: Run) -> bool:
    first, middle, last = (_merit_before(run, n) for n in (_INTERVAL // 2, _INTERVAL // 4, 0))
    return abs(middle - last) < _FAST_DECAY * (first - middle)
