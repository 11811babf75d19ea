"""The fourth stage: the search's winner converges on the user's own problem."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from .._inputs.options import Options
from .._shapes import fitting
from .._shapes.fitting import ShapeFit
from .._solver.driver import advance
from .._solver.run import Run, Status
from . import shaping
from .relaxing import automatic_coupling, relaxed
from .result import lifted
from .task import Task
from .watching import Display

_SAME_THRESHOLD = 1e-2
"""A smaller change of the threshold is well within the sampling error of a median."""
_MOST_THRESHOLDS = 8
"""Only on data without noise does the threshold keep falling for longer."""


class Coupling(NamedTuple):
    """The coupling that was applied."""

    value: float | str | None
    shapes: ShapeFit | None = None
    exact_objective: float = math.inf
    """The objective under exact PARAFAC2, from which the shapes started."""


def refine(task: Task, options: Options, run: Run, display: Display) -> tuple[Run, Coupling]:
    """The run on the data itself, under its final coupling and threshold."""
    coupling = Coupling(options.coupling if isinstance(options.coupling, float) else None)
    if not math.isfinite(run.measures.objective):
        return run, coupling
    observer = display.observer(task)

    def converged_from(start: Run) -> Run:
        nonlocal coupling
        if coupling.shapes is None:
            return advance([run.continued_from(start)], options.n_iter_max, observer)[0]
        shapes = fitting.converged(
            coupling.shapes._replace(run=start), options.n_iter_max, observer
        )
        coupling = coupling._replace(shapes=shaping.tidied(task, shapes))
        assert coupling.shapes is not None
        return coupling.shapes.run

    if task.shortcuts:
        run = converged_from(lifted(task, run))
    if isinstance(coupling.value, float) and run.state.coupling is None:
        run = converged_from(relaxed(run, [coupling.value])[0])
    elif options.coupling == "auto" and run.status is not Status.STOPPED:
        chosen, start = automatic_coupling(run, task.low_rank)
        run, coupling = run if chosen is None else converged_from(start), Coupling(chosen)
    elif options.coupling == "shape" and run.status is not Status.STOPPED:
        shapes = shaping.started(task, options, run)
        coupling = Coupling("shape", shapes, run.measures.objective)
        run = converged_from(shapes.run)

    for _ in range(_MOST_THRESHOLDS * (task.loss._number is None)):
        if run.status is not Status.CONVERGED or len(run.history) >= options.n_iter_max:
            break
        data, new, old = run.problem.data.with_threshold_for(run.problem.product(run.state.model))
        if abs(new - old) <= _SAME_THRESHOLD * old:
            break
        run = converged_from(dataclasses.replace(run, problem=run.problem.with_data(data)))
    return run, coupling
