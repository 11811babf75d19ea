"""The outer loop, which steps a batch of runs until each has a reason to leave it.

This is the "while not converged" of the paper's Algorithm 5. `advance` is the only such loop in the
package. It asks a `Stepper` for a *block* of steps, shows the runs to the observer, and then takes
out of the batch those that have converged, are out of iterations, or are dropped by the search.

On JAX a block is one compiled loop. On the other backends it is a Python loop that waits for the
device once in each step.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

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
"""The steps between two questions to a stopping rule. Fewer would not show a run's pace."""
_LONGEST_BLOCK = 128
"""The most steps in a block. A compiled loop needs a table of fixed size for their measures."""
_LONGEST_WAIT = 2e8
"""The most work in a block, in the nanoseconds of `work.py`, so that Ctrl-C loses little."""

StoppingRule = Callable[[list[Run]], Sequence[bool]]
"""Says which runs of a batch to drop."""


class Observer(NamedTuple):
    """What watches the runs for the user: the progress bar and the callback."""

    see: Callable[[Run, int], bool]
    """Gets each run with its number of new steps, and returns True to stop the fit."""
    interval: int | None
    """The most steps that may pass unseen."""


class Stepper(Protocol):
    """What the loop needs of an algorithm. A new one is made for each call of `advance`."""

    def step(self, runs: list[Run], most: int) -> tuple[list[Run], int]:
        """The runs after at least one step and at most `most`, and how many they took."""

    def terminate(self, runs: list[Run]) -> list[Run]:
        """The runs, of which those that have come to their end have its status."""


def advance(
    runs: Sequence[Run],
    n_iter_max: int,
    observer: Observer | None = None,
    should_drop: StoppingRule | None = None,
    algorithm: Callable[[list[Run]], Stepper] | None = None,
) -> list[Run]:
    """Step runs of one problem until each is finished, dropped, or has `n_iter_max` steps in all.

    The results are in the order of `runs`. `algorithm` makes the stepper, and defaults to `AOADMM`.
    """
    runs = [_unless_spent(run, n_iter_max) for run in runs]
    stepper, width, n_steps = (algorithm or AOADMM)(runs), len(_running(runs)), 0
    interval = CHECK_INTERVAL if should_drop or width > 1 else _LONGEST_BLOCK
    longest = max(int(_LONGEST_WAIT // step_work(runs[0].problem)), 1)

    while numbers := _running(runs):
        batch = [runs[k] for k in numbers]
        # JAX compiles each size of batch anew, so there copies of a run keep the batch's size.
        batch += batch[:1] * (width - len(batch) if compiles() and len(batch) > 1 else 0)
        # The batch stays together until one of its runs leaves.
        while _running(runs) == numbers:
            most = min(
                interval - n_steps % interval,
                (observer and observer.interval) or interval,
                longest,
                n_iter_max - max(len(run.history) for run in batch),
            )
            batch, count = stepper.step(batch, most)
            n_steps += count
            if observer and any(observer.see(run, count) for run in batch[: len(numbers)]):
                # The status tells the search to end, so a diverged run gets it too. Its objective
                # still shows that it has diverged, and that is what the report goes by.
                batch = [run.with_status(Status.STOPPED) for run in batch]
            else:
                batch = [_unless_spent(run, n_iter_max) for run in stepper.terminate(batch)]
                if should_drop and n_steps % interval == 0:
                    # The rule compares runs with each other, so it must not see the copies.
                    for k, drops in enumerate(should_drop(batch[: len(numbers)])):
                        if drops and batch[k].status is Status.RUNNING:
                            batch[k] = batch[k].with_status(Status.DROPPED)
            # The list follows at once, since an older state would keep its factors in memory.
            stepped = dict(zip(numbers, batch, strict=False))
            runs = [stepped.get(number, run) for number, run in enumerate(runs)]
    return [r.without_momentum() if r.is_finished and r.batch.n_runs == 1 else r for r in runs]


def _running(runs: Sequence[Run]) -> list[int]:
    """The positions of the runs that are still to be stepped."""
    return [k for k, run in enumerate(runs) if run.status is Status.RUNNING]


def _unless_spent(run: Run, n_iter_max: int) -> Run:
    """The run, marked as diverged or out of iterations if it is, and otherwise as running."""
    if run.is_finished:
        return run
    if run.history and not run.measures.objective < math.inf:
        return run.with_status(Status.DIVERGED)
    status = Status.OUT_OF_ITERATIONS if len(run.history) >= n_iter_max else Status.RUNNING
    return run if run.status is status else run.with_status(status)


class AOADMM:
    """The paper's outer iteration, with a Gauss-Newton correction now and then."""

    def __init__(self, runs: list[Run]) -> None:
        self.problem, self.corrector = runs[0].problem, Corrector(runs)

    def step(self, runs: list[Run], most: int) -> tuple[list[Run], int]:
        """The steps end early if a correction is due, or if all runs pass the stopping test."""
        runs, most = in_one_batch(runs), min(most, self.corrector.steps_to_go)
        take_steps = _compiled_steps if compiles() else _eager_steps
        batch, table = take_steps(self.problem, runs[0].batch, most)
        _check_sign(self.problem, table)
        self.corrector.steps_to_go -= len(table)
        stepped = []
        for run, rows in zip(runs, np.transpose(table, (2, 0, 1)).tolist(), strict=True):
            history = (*run.history, *map(Measures._make, rows))
            new: dict[str, Any] = {"history": history, "age": run.age + len(rows)}
            stepped.append(dataclasses.replace(run, batch=batch, measures=history[-1], **new))
        return stepped, len(table)

    def terminate(self, runs: list[Run]) -> list[Run]:
        """A run has converged if it passes `stopping.judge`, and no correction then moves it."""
        if self.corrector.is_active:
            if not self.corrector.is_due(runs):
                return runs
            runs = self.corrector.corrected(runs)
        return [r.with_status(Status.CONVERGED) if r.measures.has_passed else r for r in runs]


def _check_sign(problem: Problem, table: list[np.ndarray]) -> None:
    """Refuse an objective that a user's penalty has made negative.

    Every tolerance and every margin of the search is a share of the objective. A run with a
    negative one turns to NaN in its next step, and would lose to any worse run that stays positive.
    """
    has_own_penalty = any(term.is_own_penalty for mode in problem.modes for term in mode.terms)
    if has_own_penalty and any((Measures._make(row).objective < 0).any() for row in table):
        raise ValueError(
            "The objective became negative, because a penalty of your own in constraints is "
            "negative. The fit's tolerances are shares of the objective, so add a constant to "
            "that penalty which makes its least value 0. That changes no minimum."
        )


def _eager_steps(problem: Problem, state: State, count: int) -> tuple[State, list[np.ndarray]]:
    """The state after up to `count` steps, and each step's measures as ``(measures, runs)``."""
    steps = []
    # The plan is (fields, runs). A step follows the largest request of any run in the batch.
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
    """The same as `_eager_steps`, by one compiled loop."""
    # A step that is mostly overhead would not earn back the optimiser's time.
    is_hot = state.n_runs * step_work(problem) > OVERHEAD / 2
    state, table = compiled(run_block, is_hot)(problem, state, place(count, problem.like))
    return state, [row for row in to_host(table)[..., 0, 0] if row[-1, 0] >= 0]


def run_block(problem: Problem, state: State, count: Tensor) -> tuple[State, Tensor]:
    """Take up to `count` steps without the host, and return the state and a table of measures.

    The table is ``(_LONGEST_BLOCK, measures, runs, 1, 1)``, with -1 in the rows that were not
    reached.
    """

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
    """For each run, whether it has neither passed the stopping test nor diverged."""
    return (measures.has_passed == 0) & (measures.objective < math.inf)
