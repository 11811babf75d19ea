"""The loop around the step, which advances a batch of runs until each has left it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.batches import taken_runs
from .._backend import Tensor, compiled, compiles, loop, max_over, place, to_host
from .acceleration.corrector import Corrector
from .problem import Problem
from .record import Record
from .state import Measures, Plan, State
from .step import step
from .work import OVERHEAD, step_work

LAP = 4
"""The number of steps between two looks at which runs of a batch should go on."""
_BLOCK = 128
"""The most steps in one compiled loop."""


class Run(NamedTuple):
    """A single run: its latest state, and the host's record of it."""

    state: State
    record: Record


class Watcher(NamedTuple):
    """Shows a fit's progress, every so many steps."""

    look: Callable[[Record, int, Callable[[], State]], bool]
    """Gets a record, its number of new steps and a way to its state. True stops the fit."""
    every: int = _BLOCK


Referee = Callable[[State, Sequence[Record]], Sequence[bool]]
"""Says which runs of a batch are worth going on with."""


def advance(
    problem: Problem,
    state: State,
    records: Sequence[Record],
    n_iter_max: int,
    watcher: Watcher | None = None,
    referee: Referee | None = None,
) -> list[Run]:
    """Step a batch until each run is over, has `n_iter_max` steps, or is dropped by the referee."""
    batch, n_steps = _Batch(problem, state, list(records)), 0
    ended: dict[int, Run] = {}
    lap = LAP if referee or len(records) > 1 else _BLOCK
    while True:
        is_full = [len(record.history) >= n_iter_max for record in batch.records]
        is_over = [record.is_over for record in batch.records]
        leaves = np.logical_or(is_full, is_over if n_steps % lap == 0 else all(is_over))
        if referee and n_steps and n_steps % lap == 0:
            leaves |= ~np.array(referee(batch.state, batch.records))
        ended |= batch.released(leaves)
        if leaves.all():
            return [ended[number] for number in range(len(records))]

        if batch.corrector.wait <= 0:
            batch.correct()
        room = n_iter_max - max(len(record.history) for record in batch.records)
        every = watcher.every if watcher else _BLOCK
        count = batch.step(min(lap - n_steps % lap, every, room, max(batch.corrector.wait, 1)))
        n_steps += count
        # A run that a correction still improves has only stalled.
        if all(record.current.converged for record in batch.records):
            batch.correct()
        if watcher and batch.is_stopped_by(watcher, count):
            batch.records = [record._replace(is_stopped=True) for record in batch.records]


class _Batch:
    """The runs that are still going. Each has a lane along the state's axis of runs."""

    def __init__(self, problem: Problem, state: State, records: list[Record]) -> None:
        self.problem, self.state, self.records = problem, state, records
        self.numbers = list(range(len(records)))
        self.corrector = Corrector(problem)
        self._plan: Plan | None = None

    def released(self, leaves: np.ndarray) -> dict[int, Run]:
        """Take these runs out of the batch, and return them by their numbers."""
        lanes = {number: self.numbers.index(number) for number in self.numbers}
        gone = {n: Run(self._state_of(k), self.records[k]) for n, k in lanes.items() if leaves[k]}
        if gone and (kept := [lane for lane in lanes.values() if not leaves[lane]]):
            # Every size of batch is compiled anew, so there copies of a run fill the free lanes.
            if compiles() and len(kept) > 1:
                kept += kept[:1] * (len(self.numbers) - len(kept))
            self.state, self._plan = taken_runs(self.state, kept, self.problem.like), None
            self.records = [self.records[lane] for lane in kept]
            self.numbers = [self.numbers[lane] for lane in kept]
            self.corrector.keep(kept)
        return gone

    def correct(self) -> None:
        state, self.records = self.corrector.corrected(self.state, self.records)
        self.state, self._plan = state, self._plan if state is self.state else None

    def step(self, count: int) -> int:
        """Take up to `count` steps, or fewer if all runs end. Return how many there were."""
        if compiles():
            # Steps that are mostly overhead would not earn the optimiser's time in many fits.
            is_hot = self.state.n_runs * step_work(self.problem) > OVERHEAD / 2
            given = self.problem, self.state, place(count, self.problem.like)
            self.state, table = compiled(run_block, is_hot)(*given)
            steps = [row for row in to_host(table)[..., 0, 0] if row[-1, 0] >= 0]
        else:
            steps = self._step_eagerly(count)
        by_lane = np.transpose(steps, (2, 0, 1)).tolist()
        self.records = [
            record.extended(list(map(Measures._make, rows)))
            for record, rows in zip(self.records, by_lane, strict=True)
        ]
        self.corrector.wait -= len(steps)
        return len(steps)

    def _step_eagerly(self, count: int) -> list[np.ndarray]:
        steps = []
        self._plan = self._plan or Plan(*to_host(self.state.requests).max(axis=(1, 2, 3)).tolist())
        for _ in range(count):
            self.state = state = step(self.problem, self.state, self._plan)
            table = to_host(tl.concatenate([state.requests, *state.measures], axis=0))[..., 0, 0]
            self._plan = Plan(*table[: len(Plan._fields)].max(axis=1).tolist())
            steps.append(table[len(Plan._fields) :])
            if not _goes_on(Measures(*steps[-1])).any():
                break
        return steps

    def is_stopped_by(self, watcher: Watcher, n_new: int) -> bool:
        lanes = map(self.numbers.index, dict.fromkeys(self.numbers))
        return any(
            watcher.look(
                self.records[lane],
                n_new,
                functools.partial(_single, self.problem, self.state, lane),
            )
            for lane in lanes
        )

    def _state_of(self, lane: int) -> State:
        return _single(self.problem, self.state, lane)


def _single(problem: Problem, state: State, lane: int) -> State:
    return state if state.n_runs == 1 else taken_runs(state, [lane], problem.like)


def _goes_on(measures: Measures) -> Any:
    return (measures.converged == 0) & (measures.objective < math.inf)


def run_block(problem: Problem, state: State, count: Tensor) -> tuple[State, Tensor]:
    """Up to `count` steps without the host. Rows of the table that were not reached are -1."""

    def record(carry: tuple[Any, State, Tensor]) -> tuple[Any, State, Tensor]:
        done, state, table = carry
        state = step(problem, state, Plan(*max_over(state.requests, (1,))[:, 0, 0, 0]))
        return (
            done + 1,
            state,
            tl.index_update(table, done, tl.concatenate(list(state.measures), 0)),
        )

    def goes_on(carry: tuple[Any, State, Tensor]) -> Tensor:
        return (carry[0] < count) & ((carry[0] == 0) | tl.any(_goes_on(carry[1].measures)))

    table = -tl.ones((_BLOCK, len(Measures._fields), state.n_runs, 1, 1), **tl.context(count))
    return loop(goes_on, record, (0, state, table))[1:]
