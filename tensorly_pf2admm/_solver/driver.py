"""The outer loop, which steps a batch of runs until each has a reason to leave it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._backend import Tensor, compiled, compiles, loop, max_over, place, to_host
from .acceleration.corrector import Corrector
from .problem import Problem
from .run import Run, Status, in_one_batch
from .state import Measures, Plan, State
from .step import step
from .work import OVERHEAD, step_work

CHECK_INTERVAL = 4
"""A stopping rule is asked after every so many steps."""
_LONGEST_BLOCK = 128
"""One compiled loop takes at most so many steps."""
_LONGEST_WAIT = 2e8
"""A block of steps has about this much work at most, so that Ctrl-C loses little."""

StoppingRule = Callable[[list[Run]], Sequence[bool]]
"""Says which runs of a batch to drop."""


class Observer(NamedTuple):
    see: Callable[[Run, int], bool]
    """Gets each run with its number of new steps, and returns True to stop the fit."""
    interval: int | None
    """The most steps that may pass unseen."""


def advance(
    runs: Sequence[Run],
    n_iter_max: int,
    observer: Observer | None = None,
    should_drop: StoppingRule | None = None,
) -> list[Run]:
    """Step runs of one problem until each is finished, dropped, or has `n_iter_max` steps."""
    runs = [run if run.is_finished else _unless_spent(run, n_iter_max) for run in runs]
    corrector, width, n_steps = Corrector(runs[0].problem), len(_running(runs)), 0
    interval = CHECK_INTERVAL if should_drop or width > 1 else _LONGEST_BLOCK

    longest = max(int(_LONGEST_WAIT // step_work(runs[0].problem)), 1)

    while numbers := _running(runs):
        batch = [runs[k] for k in numbers]
        # Each size of batch is compiled anew, so there a run is repeated to keep the size.
        batch += batch[:1] * (width - len(batch) if compiles() and len(batch) > 1 else 0)
        while len(_running(batch[: len(numbers)])) == len(numbers):
            count = min(
                interval - n_steps % interval,
                (observer and observer.interval) or interval,
                longest,
                n_iter_max - max(len(run.history) for run in batch),
                corrector.steps_to_go,
            )
            batch, count = _stepped(in_one_batch(batch), count)
            n_steps += count
            if observer and any(observer.see(run, count) for run in batch[: len(numbers)]):
                batch = [run.with_status(Status.STOPPED) for run in batch]
                break
            batch = [_unless_spent(run, n_iter_max) for run in corrector.after(batch, count)]
            if should_drop and n_steps % interval == 0:
                batch = list(map(_dropped_if, should_drop(batch), batch))
        for number, run in zip(numbers, batch, strict=False):
            runs[number] = run
    return runs


def _running(runs: Sequence[Run]) -> list[int]:
    return [k for k, run in enumerate(runs) if run.status is Status.RUNNING]


def _unless_spent(run: Run, n_iter_max: int) -> Run:
    """The run with the status that its last step and its number of steps call for."""
    if run.is_finished:
        return run
    if run.history and not run.measures.objective < math.inf:
        return run.with_status(Status.DIVERGED)
    status = Status.OUT_OF_ITERATIONS if len(run.history) >= n_iter_max else Status.RUNNING
    return run if run.status is status else run.with_status(status)


def _dropped_if(flag: bool, run: Run) -> Run:
    return run.with_status(Status.DROPPED) if flag and run.status is Status.RUNNING else run


def _stepped(runs: list[Run], count: int) -> tuple[list[Run], int]:
    """The batch after `count` steps, or after fewer if all runs pass the test, and that number."""
    problem, batch = runs[0].problem, runs[0].batch
    batch, table = (_compiled_steps if compiles() else _eager_steps)(problem, batch, count)
    stepped = []
    for run, rows in zip(runs, np.transpose(table, (2, 0, 1)).tolist(), strict=True):
        history = (*run.history, *map(Measures._make, rows))
        stepped.append(dataclasses.replace(run, batch=batch, history=history, measures=history[-1]))
    return stepped, len(table)


def _eager_steps(problem: Problem, state: State, count: int) -> tuple[State, list[np.ndarray]]:
    """The state, and each step's measures as a table with a column for each run."""
    steps = []
    plan = to_host(tl.concatenate(list(state.plan), axis=0))[..., 0, 0]
    for _ in range(count):
        state = step(problem, state, Plan._make(plan.max(axis=1).tolist()))
        # The measures and the next plan share one transfer, which is the step's only wait.
        table = to_host(tl.concatenate([*state.plan, *state.measures], axis=0))[..., 0, 0]
        plan = table[: len(Plan._fields)]
        steps.append(table[len(Plan._fields) :])
        if not _goes_on(Measures._make(steps[-1])).any():
            break
    return state, steps


def _compiled_steps(problem: Problem, state: State, count: int) -> tuple[State, list[np.ndarray]]:
    # A step that is mostly overhead would not earn back the optimiser's time.
    is_hot = state.n_runs * step_work(problem) > OVERHEAD / 2
    state, table = compiled(run_block, is_hot)(problem, state, place(count, problem.like))
    return state, [row for row in to_host(table)[..., 0, 0] if row[-1, 0] >= 0]


def run_block(problem: Problem, state: State, count: Tensor) -> tuple[State, Tensor]:
    """Up to `count` steps without the host. Rows of the table that were not reached are -1."""

    def recorded_step(carry: tuple[Any, State, Tensor]) -> tuple[Any, State, Tensor]:
        done, state, table = carry
        requests = tl.concatenate(list(state.plan), axis=0)
        state = step(problem, state, Plan._make(max_over(requests, (1,))[:, 0, 0, 0]))
        row = tl.concatenate(list(state.measures), axis=0)
        return done + 1, state, tl.index_update(table, done, row)

    def goes_on(carry: tuple[Any, State, Tensor]) -> Tensor:
        done, state, _ = carry
        return (done < count) & ((done == 0) | tl.any(_goes_on(state.measures)))

    shape = _LONGEST_BLOCK, len(Measures._fields), state.n_runs, 1, 1
    return loop(goes_on, recorded_step, (0, state, -tl.ones(shape, **tl.context(count))))[1:]


def _goes_on(measures: Measures) -> Any:
    return (measures.has_passed == 0) & (measures.objective < math.inf)
