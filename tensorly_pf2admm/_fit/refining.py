"""The fourth stage: the search's winner converges on the user's own problem."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backend import read
from .._inputs.options import Options
from .._search.search import Finish, Found
from .._slices.losses import Loss
from .._solver.acceleration.momentum import restarted
from .._solver.driver import Run, advance
from .._solver.problem import Problem
from .._solver.result import solution_of
from .._solver.state import Model
from .relaxing import AutomaticCoupling, relaxed
from .result import lifted
from .searching import STRATEGY
from .task import Task
from .watching import Display

_SAME_THRESHOLD = 1e-2
"""A smaller change of the threshold is well within the sampling error of a median."""
_MOST_THRESHOLDS = 8
"""Only on data without noise does the threshold keep falling for longer."""


class Refined(NamedTuple):
    problem: Problem
    """The task's problem, with the threshold that the run ended under."""
    run: Run
    loss: Loss
    """The loss with its final number, in the user's units."""
    objectives: list[float]
    """The objective at which each start ended."""
    losers: list[Finish]
    best_standing: float
    """The winner's objective in the search, with which the losers' can be compared."""
    coupling: float | None


def refine(task: Task, options: Options, found: Found, display: Display) -> Refined:
    problem, run, loss, objectives = task.problem, found.winner, task.loss, found.objectives
    assert run.record.start is not None
    best_standing = objectives[run.record.start]

    def converged(problem: Problem, run: Run, model: Model) -> Run:
        state, record = restarted(run.state, model), run.record.resumed(run.record.current)
        return advance(
            problem, state, [record], options.n_iter_max, display.watcher(task, problem, ())
        )[0]

    if task.shortcuts and math.isfinite(best_standing):
        run = converged(problem, run, lifted(run.state.model, task.shortcuts))
    coupling = options.coupling if isinstance(options.coupling, float) else None
    if options.coupling and run.state.coupling is None and math.isfinite(best_standing):
        if coupling is not None:
            start = relaxed(problem, run.state, [coupling])
        elif not run.record.is_stopped:
            chosen = AutomaticCoupling().chosen(
                problem, task.low_rank, run, STRATEGY.width(problem)
            )
            coupling, start = chosen or (None, run.state)
        if coupling is not None:
            problem = problem.coupled(coupling)
            run = converged(problem, Run(start, run.record), start.model)
    if loss._number is None:
        for _ in range(_MOST_THRESHOLDS):
            if not run.record.current.converged or len(run.record.history) >= options.n_iter_max:
                break
            data, new, old = problem.data.with_threshold_for(problem.product(run.state.model))
            if abs(new - old) <= _SAME_THRESHOLD * old or run.record.is_stopped:
                break
            problem = problem.with_data(data)
            run = converged(problem, run, run.state.model)
        loss = loss._with_number(read([problem.data.loss_parameter])[0] * task.scales.unit)
        # Objectives under two thresholds could not be compared.
        starts = (
            own._replace(state=own.state._replace(model=lifted(own.state.model, task.shortcuts)))
            for own in found.starts
        )
        objectives = [solution_of(problem, own).measures.objective for own in starts]
    if run is not found.winner:
        final = solution_of(problem, run).measures.objective
        objectives = [final if k == run.record.start else own for k, own in enumerate(objectives)]
    return Refined(problem, run, loss, objectives, found.losers, best_standing, coupling)
