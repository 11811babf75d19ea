"""``coupling="shape"``: ``b_ir(t) = f_r((t − s_ir) / w_ir)``, with one smooth shape for each r.

This file fits the model into the stages. Its splines, start and steps are in `_shapes/`.

A fit first converges under exact PARAFAC2. `Shape.start` then puts Gaussian shapes on that fit's
peaks, and `ShapeSteps` in `_shapes/fitting.py` steps them until its own stopping test passes.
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
from ..._shapes.new_slices import LearntShapes, Misfits, best_patterns
from ..._shapes.start import first_placements, gaussians_at, located_peaks, scaled_to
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
from .freedom import MOST, NEAR, loss_and_gain, loss_of_spikes

_FEWEST_ROWS = 8
"""Fewer rows cannot show a peak's rise, top and fall, with a baseline beside it."""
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
        """The run that goes on from the user's `init`, which is one of three kinds.

        1. A shape fit whose remembered shapes still give its profiles goes on from those shapes.
        2. An exact PARAFAC2 model gives None. It converges as such, and then comes to `start`.
        3. Any other model, such as a relaxed one, gets Gaussians at the peaks of its own profiles.
        """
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
                return dataclasses.replace(run, batch=settled, start=0, exact_fit=stored["exact"])
        return dataclasses.replace(
            _at_gaussians(task, task.problem, factors, is_bent=False), start=0
        )

    def start(self, task: Task, exact: Run) -> tuple[Coupling, Run]:
        factors = super().tidied(task, exact).factors
        if task.given.learnt:
            run = _at_learnt_shapes(task, exact.problem, factors, task.given.learnt.of_coupling)
        else:
            run = _at_gaussians(task, exact.problem, factors, is_bent=True)
        return self, dataclasses.replace(
            run, start=exact.start, history=exact.history, exact_fit=exact
        )

    def doubts(self, task: Task, run: Run) -> Iterator[Finding]:
        """Say if free profiles would gain clearly more than the noise that they would fit."""
        data, rank = run.problem.data, run.problem.rank
        n_left = task.low_rank.n_observed - rank * (data.n_rows + data.n_columns - rank)
        if run.status is not Status.CONVERGED or n_left <= 0:
            return
        loss, gain, energy = read([*loss_and_gain(run.problem, run.state.model), data.energy])
        spikes = loss_of_spikes(task, run, loss - gain)
        loss, objective = loss - spikes, run.measures.objective - spikes
        # Each entry of a free profile would fit one variance of the noise that is left.
        left = max(loss - gain, 0)
        by_chance = rank * data.n_rows * left / n_left
        # Free profiles would also undo a penalty's shrinkage, which gains less than the penalty.
        free = left + by_chance + _RESOLVED * energy + max(objective - loss, 0)
        if (share := 1 - free / max(loss, free)) > _CLEARLY:
            is_worse = objective > NEAR * (_exact_share(run) * energy - spikes + by_chance)
            text = (
                f"One shape for each component causes about {share:.0%} of the loss"
                f"{', and fits worse than exact PARAFAC2' * is_worse}, as when tails vary or a "
                "component is no single peak. Compare the amounts with those under coupling='auto'."
            )
            yield Finding("shapes_do_not_hold", text, is_warning=is_worse and share > MOST)

    def tidied(self, task: Task, run: Run) -> Run:
        """The largest component comes first, and the profiles have a mean norm of 1 if they may."""
        assert isinstance(run, ShapeRun)
        if task.given.learnt:
            return run
        problem, model, shapes = run.problem, run.state.model, run.shapes
        order = np.argsort(-Components.of(problem, run.solution.model.factors).energies)
        if task.problem.has_places or task.given.has_model:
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
            usual_peaks=run.usual_peaks[:, order],
        )

    def diagnostics(self, task: Task, run: Run) -> dict[str, Any]:
        assert isinstance(run, ShapeRun)
        apexes, widths = apexes_and_widths(run.factors.evolving, run.clock)
        return {"shifts": apexes, "stretches": widths}

    def stored_in_result(self, task: Task, run: Run) -> tuple[Any, Any]:
        shared = self.stored_in_estimator(task, run)["shapes"]
        patterns = shared.pop("patterns")
        return shared | {"model": self.value, "exact": _exact_share(run)}, patterns

    def rearranged(self, stored: tuple[Any, Any], order: Any, signs: Any) -> tuple[Any, Any]:
        """The shapes' arrays have the components on their first axis, and all others last."""
        shared, placements = stored
        coefficients, *knots = (part[order] for part in shared["shapes"])
        centres, widths, heights = shared["usual"][:, order]
        changes = {
            "shapes": (coefficients * signs[:, None], *knots),
            "usual": np.array([centres, widths, heights * signs]),
            "placement": shared["placement"][:, order],
        }
        return shared | changes, placements[..., order]

    def stored_in_estimator(self, task: Task, run: Run) -> dict[str, Any]:
        """Users' pickles hold these keys. `LearntShapes` says what each value is."""
        assert isinstance(run, ShapeRun)
        strength, mean_pattern = run.pull
        stored = {
            "shapes": tuple(run.shapes),
            "usual": run.usual_peaks,
            "step": run.clock.step,
            "pull": float(np.max(strength)) * task.original.loss_unit,
            "placement": mean_pattern,
            "patterns": np.stack(run.placements, axis=1)[np.argsort(run.clock.layout.members)],
        }
        return {"shapes": stored}

    def for_new_slices(self, learnt: Learnt, stored: dict[str, Any]) -> Learnt:
        """New slices start from the training slices' placements, and not from their profiles."""
        kept = stored["shapes"]
        # An estimator of an earlier release has kept only the mean of the patterns.
        shapes = LearntShapes(
            shapes=Shapes(*kept["shapes"]),
            usual_peaks=kept["usual"],
            step=kept["step"],
            pull=kept["pull"],
            mean_pattern=kept["placement"],
            patterns=kept.get("patterns", kept["placement"][None]),
            members=[member if "patterns" in kept else None for member in learnt.members],
            least_size=float(np.linalg.norm(learnt.model.factors[0], axis=1).min()),
        )
        return learnt._replace(model=learnt.model._replace(projections=[]), of_coupling=shapes)


def _at_gaussians(task: Task, problem: Problem, factors: Factors, is_bent: bool) -> ShapeRun:
    """A run with Gaussian shapes at the factors' peaks. `located_peaks` explains `is_bent`."""
    clock = _clock(task, None)
    peaks = located_peaks(problem, factors, clock, is_bent)
    start = gaussians_at(peaks, factors, clock, _freedom(task))
    return _run(task, problem, factors, clock, *start).after_sweeps()


def _at_learnt_shapes(
    task: Task, problem: Problem, factors: Factors, learnt: LearntShapes
) -> ShapeRun:
    """A run in which each new slice has the learnt shapes where they fit it best."""
    clock, usual = _clock(task, learnt.step), learnt.usual_peaks
    peaks = located_peaks(problem, factors, clock, is_bent=True)
    # The learnt shapes have moved and stretched a little since their start at the usual peaks.
    moves = learnt.mean_pattern - [usual[0], 0 * usual[0]]
    found = np.stack(first_placements(peaks, usual), axis=1) + moves

    # The learnt pull would outweigh the data of a slice that is weaker than every training slice,
    # so there it shrinks as the loss does.
    misfits, original = Misfits(problem, factors, clock, learnt.shapes), task.original
    sizes = np.linalg.norm(misfits.at(found)[1], axis=1) * original.scales.unit
    shares = np.where(sizes < learnt.least_size, sizes / learnt.least_size, 1)
    strengths = learnt.pull / original.loss_unit * shares**original.loss._degree

    patterns = best_patterns(misfits, found, learnt, strengths)
    amounts = misfits.at(patterns)[1][np.argsort(clock.layout.members)]
    factors = factors._replace(amounts=place(amounts.T[None, None], problem.like, slice_axis=3))
    placements = Placements(patterns[:, 0], patterns[:, 1])
    run = _run(task, problem, factors, clock, learnt.shapes, placements, usual)
    return dataclasses.replace(run, learnt_pull=(strengths, learnt.mean_pattern)).after_sweeps()


def _clock(task: Task, step: float | None) -> Clock:
    """The times of the rows that the solver sees. Rows without times are counted."""
    labels, padding = task.original.labels, task.original.padding
    times = labels.record.times or [np.arange(float(len(rows))) for rows in labels.rows]
    if padding:
        times = [at[rows] for at, rows in zip(times, padding.kept, strict=True)]
    if bad := [i for i, at in enumerate(times) if not np.isfinite(at).all()]:
        raise ValueError(
            f"coupling='shape' needs a time for every row, but slice "
            f"{labels.slices.values[bad[0]]!r} has a row without one. Drop that row."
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
    peaks: dict[str, Any] = {"shapes": shapes, "placements": placements, "usual_peaks": usual}
    return ShapeRun(problem, state, clock=clock, freedom=_freedom(task), **peaks)


def _exact_share(run: Run) -> float:
    """The objective of exact PARAFAC2 under the run's own loss, over that of a model of zeros."""
    assert isinstance(run, ShapeRun)
    if not isinstance(exact := run.exact_fit, Run):
        return exact
    exact = dataclasses.replace(exact, problem=exact.problem.with_data(run.problem.data))
    return exact.solution.measures.objective / read([run.problem.data.energy])[0]
