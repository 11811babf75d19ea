"""The loop around the step, and the record that the host keeps of it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import tensorly as tl

from .._backend import Tensor, compiled_hot, compiles, loop, place, read, to_host
from .acceleration.corrector import Corrector
from .problem import Problem
from .state import Measures, Plan, State
from .step import step

_BLOCK = 128
"""The most steps in one compiled loop."""


@dataclasses.dataclass
class Run:
    """One start: its latest state, and what every step so far measured."""

    state: State
    history: list[Measures] = dataclasses.field(default_factory=list)
    stopped: bool = False
    """Whether the watcher ended it."""
    has_ended: bool = False
    """Whether the state has converged, or is not finite."""
    plan: Plan | None = None
    """The state's plan on the host, once a step has brought it there."""
    inherited: Measures | None = None
    """The measures of a state that came from elsewhere, until a step is on record."""
    n_latest: int = 0
    """How many steps came since the watcher last looked."""
    corrector: Corrector = dataclasses.field(default_factory=Corrector)

    @property
    def last(self) -> Measures:
        return self.history[-1]

    @property
    def current(self) -> Measures:
        return self.inherited or self.last

    @property
    def is_over(self) -> bool:
        return self.stopped or self.has_ended

    def resume_from(self, state: State, measures: Measures) -> None:
        """Go on from another state, which must pass the stopping test again, on record."""
        zero = place(0, state.n_passed)
        self.state = state._replace(n_passed=zero, measures=state.measures._replace(converged=zero))
        self.history[-1] = self.last._replace(converged=0.0)
        self.has_ended, self.plan, self.inherited = False, None, measures

    def take_over(self, other: Run) -> None:
        self.resume_from(other.state, other.current)
        self.corrector = other.corrector

    def record(self, steps: Sequence[Measures]) -> None:
        self.history += steps
        self.corrector.wait -= len(steps)
        self.has_ended, self.inherited = not _goes_on(self.last), None


def advance(
    problem: Problem,
    run: Run,
    n_iter_max: int,
    watch: Callable[[Run], bool | None] | None = None,
    every: int = _BLOCK,
) -> Run:
    """Step until the run is over or has `n_iter_max` steps, watching it every so many."""
    while not run.is_over and len(run.history) < n_iter_max:
        count = min(every, _BLOCK, n_iter_max - len(run.history))
        if problem.corrects:
            if run.corrector.wait <= 0 and run.inherited is None:
                _correct(problem, run)
            count = min(count, max(run.corrector.wait, 1))
        before = len(run.history)
        (_run_compiled if compiles() else _run_eagerly)(problem, run, count)
        run.n_latest = len(run.history) - before
        # A run that a correction still improves has only stalled.
        if problem.corrects and run.last.converged:
            _correct(problem, run)
        run.stopped = bool(watch and watch(run))
    return run


def _correct(problem: Problem, run: Run) -> None:
    if better := run.corrector.propose(problem, run.state, run.history):
        run.resume_from(*better)


def _goes_on(measures: Measures) -> Any:
    return (measures.converged == 0) & (measures.objective < math.inf)


def _run_eagerly(problem: Problem, run: Run, count: int) -> None:
    run.plan = run.plan or Plan(*read(run.state.plan))
    for _ in range(count):
        run.state = step(problem, run.state, run.plan)
        numbers = read([*run.state.plan, *run.state.measures])
        run.plan = Plan._make(numbers[: len(run.plan)])
        run.record([Measures._make(numbers[len(run.plan) :])])
        if run.is_over:
            return


def _run_compiled(problem: Problem, run: Run, count: int) -> None:
    run.state, table = run_block(problem, run.state, place(count, problem.like))
    rows = to_host(table)
    run.record([Measures(*row) for row in rows[rows[:, -1] >= 0].tolist()])


@compiled_hot
def run_block(problem: Problem, state: State, count: Tensor) -> tuple[State, Tensor]:
    """Up to `count` steps without the host. Rows of the table that were not reached are -1."""

    def record(carry: tuple[Any, State, Tensor]) -> tuple[Any, State, Tensor]:
        done, state, table = carry
        state = step(problem, state, state.plan)
        return done + 1, state, tl.index_update(table, done, tl.stack(list(state.measures)))

    def goes_on(carry: tuple[Any, State, Tensor]) -> Tensor:
        return (carry[0] < count) & ((carry[0] == 0) | _goes_on(carry[1].measures))

    table = -tl.ones((_BLOCK, len(Measures._fields)), **tl.context(count))
    return loop(goes_on, record, (0, state, table))[1:]
