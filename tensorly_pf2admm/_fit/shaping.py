"""The last part of refining under ``coupling="shape"``, and what the user is told of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import compiled, place
from .._inputs.options import Options
from .._inputs.times import row_times
from .._inspection.components import Components
from .._inspection.findings import warn_of
from .._shapes import fitting
from .._shapes.fitting import ShapeFit
from .._shapes.model import Placements, Shapes, apexes_and_widths
from .._solver.acceleration.balance import rescaled
from .._solver.run import Run
from ..constraints import NonNegative, Unimodal
from .ordering import in_order, permuted
from .task import Task


def started(task: Task, options: Options, exact: Run) -> ShapeFit:
    times, findings = row_times(task.labels)
    warn_of(findings)
    times = times or [np.arange(float(len(rows))) for rows in task.labels.rows]
    if task.padding:
        times = [at[rows] for at, rows in zip(times, task.padding.kept, strict=True)]
    if bad := [i for i, at in enumerate(times) if not np.isfinite(at).all()]:
        raise ValueError(
            f"coupling='shape' needs a time for every row, but slice "
            f"{task.labels.slices.values[bad[0]]!r} has a row without one."
        )
    if not any(task.given):
        state = exact.state._replace(model=in_order(exact.problem, exact.state.model))
        exact = exact.with_state(state)
    non_negative, unimodal = (
        np.isin(
            range(options.rank),
            [r for c, on in task.applied.placed[1] if type(c) is kind for r in on],
        )
        for kind in (NonNegative, Unimodal)
    )
    learnt = task.learnt_shapes
    learnt = learnt and learnt | {"pull": learnt["pull"] / task.loss_unit}
    return fitting.started(exact, times, non_negative, unimodal, learnt)


def tidied(task: Task, fit: ShapeFit) -> ShapeFit:
    """The fit with its largest component first, and with profiles of unit mean norm if it may."""
    problem, model, shapes = fit.run.problem, fit.run.state.model, fit.shapes
    if task.learnt_shapes:
        return fit
    norms = fitting.mean_norms(model.modes[1].value)
    order = np.argsort(
        -Components.of(
            problem,
            model.factors._replace(blueprint=place(np.diag(norms)[None, None], problem.like)),
        ).energies,
        kind="stable",
    )
    if problem.modes[0].scaling.is_free:
        norms = np.where(norms > 0, norms, 1)
        scales = {
            i: place(part[None, None, :, None], problem.like)
            for i, part in enumerate((norms, 1 / norms))
        }
        model, shapes = (
            _rescaled(model, scales),
            shapes._replace(coefficients=shapes.coefficients / norms[:, None]),
        )
    if problem.has_places or task.problem.has_places or any(task.given):
        order = np.arange(problem.rank)
    state = fit.run.state._replace(model=permuted(problem, model, order))
    return fit._replace(
        run=fit.run.with_state(state),
        shapes=Shapes(*[part[order] for part in shapes]),
        placements=Placements(*[part[:, order] for part in fit.placements]),
        usual=fit.usual[:, order],
    )


_rescaled = compiled(rescaled)


def shifts_and_stretches(fit: ShapeFit) -> tuple[np.ndarray, np.ndarray]:
    """Each peak's time at its apex, and its width at half height, as ``(slices, rank)``."""
    apexes, widths = apexes_and_widths(fit.shapes)
    stretches = np.exp(fit.placements.log_stretches) * fit.clock.step
    shifts = (
        fit.clock.origins[:, None] + fit.clock.step * fit.placements.centres + stretches * apexes
    )
    order = np.argsort(fit.run.problem.data.layout.members)
    return shifts[order], (stretches * widths)[order]


def remembered(fit: ShapeFit, loss_unit: float) -> dict[str, Any]:
    """What new slices need, in plain containers."""
    return {
        "shapes": tuple(fit.shapes),
        "usual": fit.usual,
        "placement": fitting.usual_placement(fit),
        "step": fit.clock.step,
        "pull": fitting.pull_of(fit) * loss_unit,
    }
