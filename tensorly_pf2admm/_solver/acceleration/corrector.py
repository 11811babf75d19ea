"""When a batch gets a correction, and when one is taken back."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._arrays.batches import chosen_runs, taken_runs
from ..._backend import Tensor, compiled, to_host
from ..aoadmm.stopping import DOMINANCE
from ..problem import Problem
from ..record import Record
from ..state import Measures, State
from ..work import OVERHEAD, step_work, trial_work
from .correction import LevenbergMarquardt, Stakes, correct
from .momentum import restarted


@dataclasses.dataclass(frozen=True)
class Corrections:
    descent: LevenbergMarquardt = dataclasses.field(default_factory=LevenbergMarquardt)
    period: int = 16
    """The steps between corrections while they pay, in which the duals catch up with the last."""
    remaining: float = 100
    """A converged fit may still gain this many times `tol` by a correction."""
    unsettled: float = 1e-2
    """While the gaps cost this share of the objective, the duals are no guide for a correction."""
    brisk: float = 0.25
    """Steps whose gain shrinks to this share every quarter of a period need no help."""
    largest: int = 1_400_000
    """The most slices times rank⁴, which is about how many numbers one run's correction holds."""

    def suit(self, n_slices: int, rank: int) -> bool:
        return n_slices * rank**4 <= self.largest

    def applied(
        self,
        problem: Problem,
        state: State,
        least_gains: np.ndarray | float,
        prices: np.ndarray | float = 0,
    ) -> tuple[State, np.ndarray, int]:
        """The corrected batch, each run's gain, and the number of trials that it took.

        A run that would gain less than its `least_gains`, or than `tol` allows, gains 0.
        """
        objectives, negligible = to_host(_stakes(problem, state)).astype(float)[..., 0, 0]
        stakes = Stakes(objectives, np.maximum(negligible, least_gains), np.asarray(prices))
        model, gains, n_trials = correct(problem, state.model, stakes, self.descent)
        if gains.any():
            state = chosen_runs(gains > 0, restarted(state, model), state, problem.like)
        return state, gains, n_trials


@compiled
def _stakes(problem: Problem, state: State) -> Tensor:
    """Each run's objective, and the least gain that counts."""
    objective, corrections = state.measures.objective, problem.method.corrections
    assert corrections is not None
    by_tol = corrections.remaining * problem.settings.tol * objective
    least = tl.maximum(by_tol, 4 * problem.data.resolution(objective))
    return tl.concatenate(
        [objective, tl.where(objective > problem.exact_objective, least, math.inf)], 0
    )


class _Pending(NamedTuple):
    """A batch as it was before a correction that has yet to prove itself."""

    state: State
    measures: list[Measures]
    gains: np.ndarray


class Corrector:
    """The schedule of one batch's corrections."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rule = problem, problem.method.corrections
        self.wait = self.period = self.rule.period if self.rule else 2**62
        self._n_failures, self._is_resting = 0, False
        self._pending: _Pending | None = None

    def keep(self, lanes: Sequence[int]) -> None:
        if self._pending is not None:
            state, measures, gains = self._pending
            state = taken_runs(state, lanes, self.problem.like)
            self._pending = _Pending(state, [measures[k] for k in lanes], gains[lanes])

    def corrected(self, state: State, records: list[Record]) -> tuple[State, list[Record]]:
        """Review the last correction, and make another for the runs that it would repay."""
        rule, pending, self._pending = self.rule, self._pending, None
        if rule is None or (self._is_resting and self.wait > 0):
            return state, records
        objectives, merits = np.array([(r.current.objective, r.current.merit) for r in records]).T
        has_failed = np.zeros(len(records), bool)
        if pending is not None:
            # A gain can be had by straining the constraints, which the duals then undo.
            rises = np.where(
                pending.gains > 0, merits - [m.merit for m in pending.measures], -np.inf
            )
            has_failed = ~(rises <= -pending.gains / DOMINANCE)
            if (is_undone := ~(rises <= 0)).any():
                earlier = restarted(pending.state, pending.state.model)
                state = chosen_runs(is_undone, earlier, state, self.problem.like)
                records = _resumed(records, is_undone, pending.measures)
        self._is_resting = pending is not None and bool(has_failed[pending.gains > 0].all())
        if self._is_resting:
            self._n_failures += 1
            self.wait = rule.period * 2**self._n_failures
            return state, records

        self.wait, gap_costs = self.period, np.abs(objectives - merits)
        paces, is_brisk = np.array([_pace(record, rule) for record in records]).T
        is_wanted = (gap_costs <= rule.unsettled * objectives) & ~has_failed & (is_brisk == 0)
        if not is_wanted.any():
            return state, records
        # A correction has repaid its work if it beat the steps that its trials took the time of.
        n_runs = len(records)
        cost = (OVERHEAD + n_runs * trial_work(self.problem)) / (
            OVERHEAD + n_runs * step_work(self.problem)
        )
        least_gains, prices = np.where(is_wanted, 0, np.inf), np.maximum(cost * paces, 0)
        better, gains, n_trials = rule.applied(self.problem, state, least_gains, prices)
        gains = np.where(gains > np.maximum(paces * rule.period / 2, gap_costs), gains, 0)
        has_repaid = (gains > n_trials * prices).any()
        self.wait = self.period = (
            rule.period if has_repaid else max(2 * self.period, round(n_trials * cost))
        )
        if not gains.any():
            return state, records
        measures = [record.current for record in records]
        self._pending = _Pending(state, measures, gains)
        return chosen_runs(gains > 0, better, state, self.problem.like), _resumed(
            records, gains > 0, measures
        )


def _pace(record: Record, rule: Corrections) -> tuple[float, bool]:
    """The merit's recent fall in each step, and whether the steps are converging briskly."""
    if record.current.converged:
        return 0, False
    first, middle, last = (
        record.history[-n - 1 :][0].merit for n in (rule.period // 2, rule.period // 4, 0)
    )
    return (first - last) / (rule.period // 2), abs(middle - last) < rule.brisk * (first - middle)


def _resumed(records: list[Record], flags: np.ndarray, measures: list[Measures]) -> list[Record]:
    triples = zip(records, flags, measures, strict=True)
    return [record.resumed(own) if flag else record for record, flag, own in triples]
