"""Converge the tables' own factors along with the model, after the run has ended.

An iteration keeps no memory of a table's own factors, and spends only a few sweeps on them. That is
exact for a free matrix without extra scores. Any other table needs *renewals*. A renewal converges
the own factors, makes them the *anchor* from which an iteration's sweeps start, and lets the run
converge again. That repeats until those few sweeps reach the loss of the converged factors.

The first renewal also lowers the automatic weight of a table whose model does not hold.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._backend import Tensor, all_to_host, compiled, place, read
from ..._inspection.table_noise import Regression, with_level
from ..._solver.acceleration.corrector import least_gains_of
from ..._solver.driver import advance
from ..._solver.run import Run, Status
from ...constraints._side_data.model import Fitted, Table, converged, unconverged
from ..refining import Refined
from ..task import Task
from ..watching import Display
from .preparing import Fusion, SideTable

_MOST_RENEWALS = 20
"""The limit on renewals. Each usually gains most of what is left, so only a degenerate table needs
more."""
_MOST_SWEEPS = 200
"""The limit on the sweeps over the own factors in one renewal. The next goes on from its end."""
_MOST_SWEEPS_AT_ONCE = 1000
"""The same for a table that is not renewed. It equals five renewals, which is more than usual."""
_TOLERATED_MISFIT = 3
"""An automatic weight is lowered once the F ratio for lack of fit exceeds this. Noise alone gives
about 1, and the margin allows for the error of the estimated noise."""


class Converged(NamedTuple):
    """A table's own factors at their minimum, for the shared factor of one run."""

    on_device: Table
    model: Fitted
    loss_in_run: float
    """The table's part of the run's objective."""
    loss: float
    """The same with the own factors at their minimum. Both are 0 for a table without a say."""
    has_settled: bool
    """False if the own factors ran out of sweeps."""


class Renewed(NamedTuple):
    fusion: Fusion
    """The tables with their final weights."""
    ends: list[Converged]
    """For each of them."""


def renewed(
    task: Task, fusion: Fusion, refined: Refined, display: Display
) -> tuple[Renewed, Refined]:
    """Renew the tables and the run until neither gains. A run that has not converged is left so."""
    if not (fusion.tables and math.isfinite(refined.run.measures.objective)):
        return Renewed(Fusion(), []), refined
    run, coupling, options = refined.run, refined.coupling, task.options
    tables, is_unconverged = list(fusion.tables), False
    for renewal in range(_MOST_RENEWALS + 1):
        ends = [_converged(table, run) for table in tables]
        if run.status is not Status.CONVERGED:
            break
        misfits = [
            _misfit(table, end, run, fusion) if renewal == 0 else 1
            for table, end in zip(tables, ends, strict=True)
        ]
        gain = sum(abs(end.loss_in_run - end.loss) for end in ends)
        if max(misfits) == 1 and gain <= read([least_gains_of(run.problem, run.state)])[0]:
            # The run has nothing to gain from a table without a say, but its factors are reported.
            is_unconverged = not all(end.has_settled for end in ends)
            break
        if renewal == _MOST_RENEWALS:
            is_unconverged = True
            break
        for k, (table, end, misfit) in enumerate(zip(tables, ends, misfits, strict=True)):
            weight = table.on_host.weight / misfit
            on_host = dataclasses.replace(table.on_host, anchor=end.model.own, weight=weight)
            tables[k] = table._replace(on_host=on_host, misfit=table.misfit * misfit)
        fusion = fusion._replace(tables=tuple(tables))

        # Modes 0 and 2 are built again, with the new penalties. Mode 1 has no table, and under
        # coupling="shape" it is not the mode that `applied` would build, so it is kept.
        problem = run.problem
        layouts = [mode.layout for mode in task.problem.modes]
        applied = task.applied.with_tables(fusion.penalties)
        first, _, third = applied.modes(options, layouts, problem.like, holds_blueprint=False)
        run = run.restarted_on(dataclasses.replace(problem, modes=(first, problem.modes[1], third)))
        observer = display.observer(task, coupling)
        (run,) = advance([run], options.n_iter_max, observer, algorithm=coupling.stepper)

    # The doubts about mode 1's model were those of the earlier run, if a renewal has replaced it.
    doubts = refined.doubts
    if run is not refined.run:
        has_ended = run.status not in (Status.STOPPED, Status.DIVERGED)
        doubts = list(coupling.doubts(task, run)) if has_ended else []
    if is_unconverged:
        doubts = [*doubts, unconverged("The fit of the side data's own factors")]
    return Renewed(fusion, ends), refined._replace(run=run, doubts=doubts)


def _converged(table: SideTable, run: Run) -> Converged:
    """The table's own factors at their minimum, for the run's present factor."""
    like, rank = run.problem.like, run.problem.rank
    on_device = table.on_host.placed(len(table.components), like)
    if not table.has_a_say:
        # Its factors are still reported. A weight of 0 would hide whether their loss still falls.
        on_device = dataclasses.replace(on_device, weight=place(1, like))
    choice = place(np.eye(rank)[list(table.components)], like)
    columns = _chosen(choice, run.state.model.modes[table.mode].value.blocks[0])
    # No renewal follows for a table without a say, so it gets more sweeps at once. But if it has so
    # few rows that many factors fit it alike, there is no one minimum to wait for.
    has_a_minimum = table.on_host.overdetermined(len(table.components)).any()
    most_sweeps = _MOST_SWEEPS_AT_ONCE if has_a_minimum and not table.has_a_say else _MOST_SWEEPS
    end = converged(on_device, columns, most_sweeps)
    losses = (end.loss_in_run, end.loss) if table.has_a_say else (0.0, 0.0)
    return Converged(on_device, end.model, *losses, end.has_settled or not has_a_minimum)


@compiled
def _chosen(choice: Tensor, columns: Tensor) -> Tensor:
    """The shared columns. `choice`, ``(shared, rank)``, has rows of the identity."""
    return tl.matmul(choice, columns)


def _misfit(table: SideTable, end: Converged, run: Run, fusion: Fusion) -> float:
    """What an automatic weight must be divided by, since the table's model does not hold.

    That weight rests on a free regression on all the components. The model may be narrower, by its
    constraints, its CP structure, or the components that it leaves out. What it then misses is no
    noise that averages out over the rows, so the weight falls by the F ratio for lack of fit.
    """
    on_host, rank = table.on_host, run.problem.rank
    is_free = end.on_device.is_free_matrix and len(table.components) == rank
    if is_free or not (table.given._is_automatic and table.has_a_say and fusion.alone):
        return 1
    shared = run.state.model.modes[table.mode].value.blocks[0]
    parts = all_to_host([shared, end.model.scores, end.model.residuals, end.on_device.unit])
    factor, scores, residuals = (part[0, 0].astype(float) for part in parts[:3])
    scores = np.vstack([factor * on_host.row_scales, scores[len(table.components) :]]).T
    residuals, weights = residuals * float(parts[3]), on_host.weights
    # What a free regression on all the scores explains of the residuals is what the model missed.
    # Noise alone would give one variance for each coefficient of that regression.
    free = Regression.of(residuals, weights, with_level(scores, on_host.has_offsets))
    missed = on_host.weight * (np.sum(weights * residuals**2) - free.squares.sum())
    ratio = missed / (fusion.alone.noise * np.count_nonzero(weights.any(axis=0)) * len(scores.T))
    return max(ratio / _TOLERATED_MISFIT, 1)
