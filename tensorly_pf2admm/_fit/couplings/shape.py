"""``coupling="shape"``: ``b_ir(t) = f_r((t − s_ir) / w_ir)``, with one smooth shape for each r.

This file fits the model into the stages. Its splines, start and steps are in `_shapes/`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays.findings import Finding, note
from ..._arrays.labels import Labels
from ..._backend import compiled, place, read
from ..._inputs.init import HostModel
from ..._inputs.options import Options
from ..._inspection.components import Components
from ..._search.warm import warm_start
from ..._shapes.equations import Freedom
from ..._shapes.fitting import ShapeRun, ShapeSteps
from ..._shapes.model import Clock, Placements, Shapes, apexes_and_widths, mean_norms
from ..._shapes.start import first_peaks, scaled_to
from ..._solver.acceleration.balance import rescaled
from ..._solver.initialisation import state_from_model
from ..._solver.problem import Mode, Problem
from ..._solver.run import Run, Status
from ..._solver.state import Factors
from ...constraints import NonNegative, Unimodal
from ..given import Learnt
from ..ordering import permuted
from ..task import Task
from .base import Coupling
from .freedom import MOST, NEAR, loss_and_gain

_FEWEST_ROWS = 8
_CLEARLY = 0.2
"""The share of the loss from which a fit of shapes is clearly worse than a free one."""
_RESOLVED = 1e-6
"""A spline misses a smooth peak by about this share of its energy, even without noise."""


class Shape(Coupling):
    value = "shape"
    needs_rows = True
    rests_on_parafac2 = False
    stepper = ShapeSteps

    def check(self, options: Options, labels: Labels, init: HostModel | None) -> None:
        super().check(options, labels, init)
        for constraint in options.constraints[1]:
            for part, _ in constraint._placed_on(tuple(range(options.rank))):
                if type(part) not in (NonNegative, Unimodal) and not part._is_idle:
                    raise ValueError(
                        f"coupling='shape' takes only NonNegative and Unimodal on mode 1, whose "
                        f"profiles are smooth already, but constraints puts {part!r} there."
                    )
        if (longest := max(map(len, labels.rows))) < _FEWEST_ROWS:
            raise ValueError(
                f"coupling='shape' needs slices with at least {_FEWEST_ROWS} rows, but the "
                f"longest has {longest}."
            )
        if lacking := [doubt for doubt in labels.record.doubts if doubt.code == "times_lacking"]:
            raise ValueError(lacking[0].text)
        note(*labels.record.doubts)

    def resumed(self, task: Task) -> Run | None:
        """An exact `init` first converges under exact PARAFAC2. From any other the shapes start."""
        init, factors = task.options.init, task.given.whole
        if factors is None or isinstance(init, str):
            return None
        has_shapes = init.profiles is not None and init.profiles[0]["model"] == self.value
        if init.is_orthonormal and not has_shapes:
            return None
        if init.profiles and has_shapes:
            stored, clock = init.profiles[0], _clock(task, None)
            placements = Placements(*np.moveaxis(init.profiles[1][clock.layout.members], 1, 0))
            # The shapes are of no use if the owner has since changed the profiles or the times.
            if shapes := scaled_to(factors.evolving, Shapes(*stored["shapes"]), placements, clock):
                run = _run(task, task.problem, factors, clock, shapes, placements, stored["usual"])
                settled = warm_start(run.problem, run.factors).state
                return dataclasses.replace(run, batch=settled, start=0, exact=stored["exact"])
        return dataclasses.replace(self._from_peaks(task, task.problem, factors, False), start=0)

    def start(self, task: Task, exact: Run) -> tuple[Coupling, Run]:
        run = self._from_peaks(task, exact.problem, super().tidied(task, exact).factors, True)
        return self, dataclasses.replace(run, start=exact.start, history=exact.history, exact=exact)

    def _from_peaks(
        self, task: Task, problem: Problem, factors: Factors, is_bent: bool
    ) -> ShapeRun:
        learnt = task.given.learnt and task.given.learnt.of_coupling
        clock, freedom = _clock(task, learnt["step"] if learnt else None), _freedom(task)
        peaks = first_peaks(problem, factors, clock, freedom, learnt, is_bent)
        run = _run(task, problem, factors, clock, *peaks)
        pull = learnt and (learnt["pull"] / task.original.loss_unit, learnt["placement"])
        return dataclasses.replace(run, learnt_pull=pull).swept()

    def doubts(self, task: Task, run: Run) -> Iterator[Finding]:
        """Say if free profiles would gain clearly more than the noise that they would fit."""
        data, rank = run.problem.data, run.problem.rank
        n_left = task.low_rank.n_observed - rank * (data.n_rows + data.n_columns - rank)
        if run.status is not Status.CONVERGED or n_left <= 0:
            return
        loss, gain, energy = read([*loss_and_gain(run.problem, run.state.model), data.energy])
        # Each entry of a free profile would fit one variance of the noise that is left.
        left = max(loss - gain, 0)
        by_chance = rank * data.n_rows * left / n_left
        # Free profiles would also undo a penalty's shrinkage, which gains less than the penalty.
        free = left + by_chance + _RESOLVED * energy + max(run.measures.objective - loss, 0)
        if (share := 1 - free / max(loss, free)) > _CLEARLY:
            is_worse = run.measures.objective > NEAR * (_exact_share(run) * energy + by_chance)
            text = (
                f"One shape for each component causes about {share:.0%} of the loss"
                f"{', and fits worse than exact PARAFAC2' * is_worse}, as when tails vary or a "
                "component is no single peak. Compare the amounts with those under coupling='auto'."
            )
            yield Finding("shapes_do_not_hold", text, is_worse and share > MOST)

    def tidied(self, task: Task, run: Run) -> Run:
        """The largest component comes first, and the profiles have a mean norm of 1 if they may."""
        assert isinstance(run, ShapeRun)
        if task.given.learnt:
            return run
        problem, model, shapes = run.problem, run.state.model, run.shapes
        order = np.argsort(-Components.of(problem, run.solution.model.factors).energies)
        if task.problem.has_places or any(task.given):
            order = np.arange(problem.rank)
        if problem.modes[0].scaling.is_free:
            norms = mean_norms(run.factors.evolving)
            norms = np.where(norms > 0, norms, 1)[:, None]
            scales = (place(part[None, None], problem.like) for part in (norms, 1 / norms))
            model = compiled(rescaled)(model, dict(enumerate(scales)))
            shapes = shapes._replace(coefficients=shapes.coefficients / norms)
        return dataclasses.replace(
            run.with_model(permuted(problem, model, order)),
            shapes=Shapes(*[part[order] for part in shapes]),
            placements=Placements(*[part[:, order] for part in run.placements]),
            usual=run.usual[:, order],
        )

    def diagnostics(self, task: Task, run: Run) -> dict[str, Any]:
        assert isinstance(run, ShapeRun)
        apexes, widths = apexes_and_widths(run.factors.evolving, run.clock)
        return {"shifts": apexes, "stretches": widths}

    def parameters(self, task: Task, run: Run) -> tuple[Any, Any]:
        assert isinstance(run, ShapeRun)
        shared = self.remembered(task, run)["shapes"] | {
            "model": self.value,
            "exact": _exact_share(run),
        }
        return shared, np.stack(run.placements, axis=1)[np.argsort(run.clock.layout.members)]

    def remembered(self, task: Task, run: Run) -> dict[str, Any]:
        assert isinstance(run, ShapeRun)
        strength, placement = run.pull
        stored = {"shapes": tuple(run.shapes), "usual": run.usual, "step": run.clock.step}
        pull = {"pull": strength * task.original.loss_unit, "placement": placement}
        return {"shapes": stored | pull}

    def for_new_slices(self, learnt: Learnt, stored: dict[str, Any]) -> Learnt:
        """New slices find their own peaks, so the training slices' profiles are no start."""
        model = learnt.model._replace(projections=[])
        return learnt._replace(model=model, of_coupling=stored["shapes"])


def _clock(task: Task, step: float | None) -> Clock:
    labels, padding = task.original.labels, task.original.padding
    times = labels.record.times or [np.arange(float(len(rows))) for rows in labels.rows]
    if padding:
        times = [at[rows] for at, rows in zip(times, padding.kept, strict=True)]
    if bad := [i for i, at in enumerate(times) if not np.isfinite(at).all()]:
        raise ValueError(
            f"coupling='shape' needs a time for every row, but slice "
            f"{labels.slices.values[bad[0]]!r} has a row without one."
        )
    return Clock.of(times, task.problem.data.layout, task.problem.like, step)


def _freedom(task: Task) -> Freedom:
    (first, _, third), placed = task.problem.modes, task.applied.placed[1]
    non_negative, unimodal = (
        np.isin(range(task.problem.rank), [r for c, on in placed if type(c) is kind for r in on])
        for kind in (NonNegative, Unimodal)
    )
    return Freedom(not first.fixed, not task.given.learnt, not third.fixed, non_negative, unimodal)


def _run(
    task: Task,
    problem: Problem,
    factors: Factors,
    clock: Clock,
    shapes: Shapes,
    placements: Placements,
    usual: np.ndarray,
) -> ShapeRun:
    """The sweeps between the shapes' steps update only modes 0 and 2, so they hold mode 1."""
    first, second, third = problem.modes
    held = Mode(second.layout, fixed=True, evolves=True, acting=(frozenset(),) * problem.rank)
    problem = dataclasses.replace(problem.without_corrections(), modes=(first, held, third))
    state = state_from_model(problem, factors._replace(evolving=clock.profiles(shapes, placements)))
    peaks: dict[str, Any] = {"shapes": shapes, "placements": placements, "usual": usual}
    return ShapeRun(problem, state, clock=clock, freedom=_freedom(task), **peaks)


def _exact_share(run: Run) -> float:
    """The objective of exact PARAFAC2 under the run's own loss, over that of a model of zeros."""
    assert isinstance(run, ShapeRun)
    if not isinstance(run.exact, Run):
        return run.exact
    exact = dataclasses.replace(run.exact, problem=run.exact.problem.with_data(run.problem.data))
    return exact.solution.measures.objective / read([run.problem.data.energy])[0]
