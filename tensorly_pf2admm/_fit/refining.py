"""The fourth stage: the search's winner converges on the user's own problem."""

from __future__ import annotations

import dataclasses
import math

from .._inputs.options import Options
from .._solver.driver import advance
from .._solver.run import Run, Status
from .relaxing import automatic_coupling, relaxed
from .result import lifted
from .task import Task
from .watching import Display

_SAME_THRESHOLD = 1e-2
"""A smaller change of the threshold is well within the sampling error of a median."""
_MOST_THRESHOLDS = 8
"""Only on data without noise does the threshold keep falling for longer."""


def refine(task: Task, options: Options, run: Run, display: Display) -> tuple[Run, float | None]:
    """The run on the data itself and under the final threshold, and the coupling that it has."""
    coupling = options.coupling if isinstance(options.coupling, float) else None
    if not math.isfinite(run.measures.objective):
        return run, coupling

    def converged_from(start: Run) -> Run:
        return advance([run.continued_from(start)], options.n_iter_max, display.observer(task))[0]

    if task.shortcuts:
        run = converged_from(lifted(task, run))
    if coupling is not None and run.state.coupling is None:
        run = converged_from(relaxed(run, [coupling])[0])
    elif options.coupling == "auto" and run.status is not Status.STOPPED:
        coupling, start = automatic_coupling(run, task.low_rank)
        run = run if coupling is None else converged_from(start)

    for _ in range(_MOST_THRESHOLDS * (task.loss._number is None)):
        if run.status is not Status.CONVERGED or len(run.history) >= options.n_iter_max:
            break
        data, new, old = run.problem.data.with_threshold_for(run.problem.product(run.state.model))
        if abs(new - old) <= _SAME_THRESHOLD * old:
            break
        run = converged_from(dataclasses.replace(run, problem=run.problem.with_data(data)))
    return run, coupling
