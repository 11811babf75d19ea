"""One start on its way to a minimum: what the solver takes, and what it returns.

A `State` holds the tensors of a whole batch, on the device. A `Run` is the host's view of one
member of that batch: its place in it, the measures of its steps as floats, and its status. Runs are
never changed, so the search can keep one and go back to it.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .._arrays.batches import joined_runs, taken_runs
from .acceleration.momentum import momentum_memory, restarted
from .problem import Problem
from .solution import Solution, measured, with_projections
from .state import Factors, Measures, Model, State

R = TypeVar("R", bound="Run")

_UNMEASURED = Measures(math.inf, math.inf, math.inf, math.inf, math.inf, has_passed=0.0)
"""The measures of a run that has taken no step."""
_MOST_GAP_COST = 1e-2
"""The gaps count as small once they set the merit less than this share apart from the objective."""


class Status(enum.Enum):
    """Why a run has left the loop, if it has."""

    RUNNING = "running"
    DROPPED = "dropped"
    """A stopping rule has given the run up. It can be taken further."""
    OUT_OF_ITERATIONS = "out_of_iterations"
    CONVERGED = "converged"
    """The run has passed its algorithm's stopping test."""
    STALLED = "stalled"
    """The run cannot go on, although it is at no minimum."""
    STOPPED = "stopped"
    """The user has ended the fit."""
    DIVERGED = "diverged"


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """Runs are stepped in batches, so a run's state is given as its index in a batch."""

    problem: Problem
    batch: State
    index: int = 0
    start: int | None = None
    """The run's number among the user's `n_init` starts. The search's own starts have none."""
    status: Status = Status.RUNNING
    history: tuple[Measures, ...] = ()
    """What each step measured."""
    measures: Measures = _UNMEASURED
    """The measures of the present state, which are the last step's unless the run has jumped."""
    age: int = 0
    """The steps since the run started, was restarted, or was last considered for a correction."""
    last_correction: tuple[Run, float] | None = None
    """The run before a correction that has yet to prove itself, and the gain that it promised."""

    @classmethod
    def all_of(cls, problem: Problem, batch: State) -> list[Run]:
        """A new run for each member of the batch."""
        return [cls(problem, batch, index) for index in range(batch.n_runs)]

    @functools.cached_property
    def state(self) -> State:
        """The state as a batch of one."""
        if self.batch.n_runs == 1:
            return self.batch
        return taken_runs(self.batch, [self.index], self.problem.like)

    @functools.cached_property
    def solution(self) -> Solution:
        """The model as the user would get it, measured afresh."""
        parts = with_projections(self.problem, self.state)
        return measured(self.problem, self.state, self.measures, *parts)

    @property
    def factors(self) -> Factors:
        return self.state.model.factors

    @property
    def is_finished(self) -> bool:
        """Whether more iterations would change nothing."""
        return self.status in (Status.CONVERGED, Status.STALLED, Status.STOPPED, Status.DIVERGED)

    @property
    def gap_cost(self) -> float:
        """How far the feasibility gaps set the merit apart from the objective."""
        return abs(self.measures.objective - self.measures.merit)

    @property
    def has_small_gaps(self) -> bool:
        """Whether the run is nearly feasible, judged by what its gaps cost.

        Until it is, the objective says little about where the run will end, and the duals are
        rough. A gap's own size would not tell, as components that cancel each other magnify its
        effect.
        """
        now = self.measures
        is_cheap = self.gap_cost <= _MOST_GAP_COST * abs(now.objective)
        return math.isfinite(now.objective + now.merit) and (is_cheap or bool(now.has_passed))

    @property
    def unmeasured_gain(self) -> float:
        """The fall of the merit that a correction has promised, if no step has measured it yet."""
        if self.last_correction is None:
            return 0
        before, gain = self.last_correction
        return gain if len(before.history) == len(self.history) else 0

    def with_status(self: R, status: Status) -> R:
        return dataclasses.replace(self, status=status)

    def with_state(self: R, state: State) -> R:
        """The run at this state, which is a batch of one."""
        return dataclasses.replace(self, batch=state, index=0)

    def with_model(self: R, model: Model) -> R:
        """The run with another form of the same model, such as one with its components sorted."""
        return self.with_state(self.state._replace(model=model))

    def without_momentum(self: R) -> R:
        """The run without the factors of its step before, which are as large as the model."""
        memory = momentum_memory(self.batch.model)
        return dataclasses.replace(self, batch=self.batch._replace(previous=memory))

    def restarted_on(self: R, problem: Problem) -> R:
        """The run with its history and its model, which must converge again on this problem."""
        return self.continued_from(dataclasses.replace(self, problem=problem))

    def continued_from(self: R, other: Run) -> R:
        """This run's history, going on from the other's model, which must converge again."""
        return dataclasses.replace(
            self,
            problem=other.problem,
            batch=restarted(other.state, other.state.model),
            index=0,
            status=Status.STOPPED if self.status is Status.STOPPED else Status.RUNNING,
            measures=other.measures._replace(has_passed=0.0),
            age=0,
            last_correction=None,
        )


def by_batch(function: Callable[[Factors], Any], runs: Sequence[Run]) -> list[Any]:
    """For each run, its own item of the list that `function` returns for the run's whole batch.

    The function is called once for each batch, however many of the runs share it.
    """
    batches = {id(run.batch): run.batch for run in runs}
    found = {key: function(batch.model.factors) for key, batch in batches.items()}
    return [found[id(run.batch)][run.index] for run in runs]


def in_one_batch(runs: Sequence[Run]) -> list[Run]:
    """The same runs, in a batch that holds just them and in this order."""
    batches = {id(run.batch): run.batch for run in runs}
    sizes = [batch.n_runs for batch in batches.values()]
    offsets = dict(zip(batches, itertools.accumulate(sizes, initial=0), strict=False))
    indices = [offsets[id(run.batch)] + run.index for run in runs]
    batch = joined_runs(list(batches.values())) if len(batches) > 1 else runs[0].batch
    if indices != list(range(batch.n_runs)):
        batch = taken_runs(batch, indices, runs[0].problem.like)
    elif len(batches) == 1:
        return list(runs)
    return [dataclasses.replace(run, batch=batch, index=k) for k, run in enumerate(runs)]
