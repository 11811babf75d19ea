"""The iteration of the shape model, and its stopping test.

One iteration is a Levenberg-Marquardt step of the amounts, the placements, the shapes and the
mixing of C, followed by a few AO-ADMM *sweeps* of modes 0 and 2 with the profiles held. The sweeps
meet those modes' constraints, and move C out of its span. A step is kept if it lowers the *merit*,
which is the objective plus the pull of `model.pull_forms`. The pull decides where an absent
compound lies, which would otherwise move under its neighbour and take some of that one's area.

A gain is *negligible* if it is under about 100 `tol` times the objective. The fit has converged
once its feasibility gaps are under `feasibility_tol`, and either a step both promises and makes a
negligible gain, or the last `_STALL_STEPS` objectives differ by under `_STALL_GAIN` such gains.
It has stalled if no damping makes the step's equations solvable.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays.layout import Stack
from .._backend import Tensor, compiled, place, read
from .._solver.acceleration.corrector import least_gains_of
from .._solver.acceleration.momentum import restarted
from .._solver.driver import advance
from .._solver.levenberg_marquardt import attempt
from .._solver.problem import Problem
from .._solver.run import Run, Status
from .._solver.solution import Solution, around_mean_blueprint, measured
from .._solver.state import State
from .equations import Equations, Freedom, equations_at, solved
from .model import Clock, Placements, Shapes, pull_forms

_SWEEPS = 2
"""The sweeps after each step. They start warm, so two bring modes 0 and 2 near their minimum."""
_FIRST_DAMPING = 1e-2
"""Damping is a share of each unknown's curvature. The start is rough, so it begins with some."""
_LEAST_DAMPING = 1e-6
"""Less damping would not lengthen a step, and would take long to raise again."""
_MOST_DAMPING = 1e4
"""Under more damping a step would be too short to matter."""
_STALL_STEPS = 7
"""So many objectives in a row tell a creep from a step or two that failed."""
_STALL_GAIN = 200
"""The fit also ends when its last `_STALL_STEPS` objectives differ by less than this many
negligible gains. Where the shapes do not hold, the spline would go on fitting its own error."""
_PULL = 0.02
"""A peak that strays by its width from the slice's others costs this share of a slice's loss."""
_LONGEST_MOVE = 0.5
"""In one step a peak moves by at most this share of its width, and its log width by as much."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ShapeRun(Run):
    """A run whose mode 1 holds the profiles that its shapes and placements give."""

    shapes: Shapes
    placements: Placements
    usual_peaks: np.ndarray
    """Each component's usual centre, width and height at the start, ``(3, rank)``."""
    clock: Clock
    freedom: Freedom
    learnt_pull: tuple[np.ndarray, np.ndarray] | None = None
    """For new slices, a `pull` that stays as it is, with a strength ``(slices,)`` for each."""
    exact_fit: Run | float = math.inf
    """The exact PARAFAC2 run that the shapes started from, by which they are judged. A resumed run
    has only that run's objective over the objective of a model of zeros, or infinity if unknown."""

    @functools.cached_property
    def solution(self) -> Solution:
        model, projections, _ = around_mean_blueprint(self.state.model)
        return measured(self.problem, self.state, self.measures, model, projections)

    @property
    def pull(self) -> tuple[Any, np.ndarray]:
        """The pull's strength, and the mean centres and log stretches ``(2, rank)`` it pulls to."""
        strength = _PULL * self.measures.objective / len(self.placements.centres)
        return self.learnt_pull or (strength, np.mean(self.placements, axis=1))

    def strays(self) -> tuple[np.ndarray, np.ndarray]:
        """The placements' deviations d ``(2, slices, rank)``, and the pull's matrices Q."""
        return np.array(self.placements) - self.pull[1][:, None], pull_forms(self.shapes.widths)

    def merit(self, strength: Any) -> float:
        """The objective plus the pull at this strength."""
        deviations, forms = self.strays()
        pulls = np.sum(deviations @ forms * deviations, axis=(0, 2))
        return self.measures.objective + float(np.sum(strength * pulls))

    def after_sweeps(self) -> ShapeRun:
        """The run with A and C fitted to its profiles, and measured. It counts no iteration."""
        (run,) = advance([Run(self.problem, self.state)], _SWEEPS)
        measures = run.measures._replace(has_passed=0.0)
        return dataclasses.replace(self.with_state(run.state), measures=measures)


class _Trial(NamedTuple):
    run: ShapeRun
    merit: float
    promised: float
    """The fall of the merit that the equations predicted."""


class ShapeSteps:
    """The `Stepper` of one `ShapeRun`."""

    def __init__(self, runs: list[Run]) -> None:
        self.damping: Any = np.array([_FIRST_DAMPING])
        self.equations: Equations | None = None
        """The equations at the run's model, until that moves."""
        self.promised = math.inf
        """What the last step's equations promised, or infinity if they could not be solved."""
        self.objectives: list[float] = []
        """The objective after each step that tells whether there is more to gain."""

    def step(self, runs: list[Any], most: int) -> tuple[list[Run], int]:
        run: ShapeRun = runs[0]
        if not self.objectives:
            # Before the first step, sweeps measure the run, whose threshold may have changed.
            run = run.after_sweeps()
            self.objectives.append(run.measures.objective)
        before, strength = run.measures.objective, run.pull[0]
        if self.equations is None:
            peaks = run.clock, run.shapes, run.placements
            self.equations = equations_at(run.problem, run.state.model, *peaks)
            strengths = np.reshape(strength, (-1, 1))
            # A slice's unknowns 1 and 2, after its amounts, are its centres and its log stretches.
            for kind, deviations, form in zip((1, 2), *run.strays(), strict=True):
                self.equations.local[:, :, kind, :, kind] += strengths[..., None] * form
                self.equations.local_sides[:, :, kind] -= strengths * deviations @ form

        trial_with = functools.partial(_trial, run, self.equations, strength)
        damping = np.minimum(self.damping, _MOST_DAMPING)
        trial, gain, self.damping = attempt(
            trial_with, run.merit(strength), damping, _LEAST_DAMPING
        )
        self.promised = trial.promised if trial else math.inf
        if gain > 0:
            run, self.equations = trial.run, None
        elif run.measures.gap > _feasibility_tol(run) or self.damping > _FIRST_DAMPING:
            # The step may have failed only since the duals lag, which more sweeps mend.
            run, self.equations = run.after_sweeps(), None
        # A failed step shows that nothing is left to gain only if it was solved, and short.
        if gain > 0 or (trial and self.damping > 1):
            self.objectives.append(run.measures.objective)
        now = run.measures
        now = now._replace(change=abs(before - now.objective) / (now.objective or 1))
        return [dataclasses.replace(run, measures=now, history=(*run.history, now))], 1

    def terminate(self, runs: list[Run]) -> list[Run]:
        """The run has converged once it is feasible, and its steps gain next to nothing."""
        (run,) = runs
        if self.promised == math.inf:
            return [run.with_status(Status.STALLED)] if self.damping > _MOST_DAMPING else runs
        now, recent = run.measures, self.objectives[-_STALL_STEPS:]
        tol, negligible = read([run.problem.settings.tol, least_gains_of(run.problem, run.state)])
        is_level = max(self.promised, now.change * now.objective) <= negligible
        is_creeping = len(recent) == _STALL_STEPS and np.ptp(recent) <= _STALL_GAIN * negligible
        if tol and now.gap <= _feasibility_tol(run) and (is_level or is_creeping):
            passed = now._replace(has_passed=1.0)
            return [dataclasses.replace(run, measures=passed, status=Status.CONVERGED)]
        return runs


def _feasibility_tol(run: Run) -> float:
    return read([run.problem.settings.feasibility_tol])[0]


def _trial(run: ShapeRun, equations: Equations, strength: Any, damping: np.ndarray) -> _Trial:
    """The run after a step with this damping, and its sweeps."""
    step, (centres, logs) = solved(equations, run.shapes, run.freedom, damping), run.placements
    reach, like = _LONGEST_MOVE * run.shapes.widths * np.exp(logs), run.problem.like
    placements = Placements(
        centres + np.clip(step.placements.centres, -reach, reach),
        logs + np.clip(step.placements.log_stretches, -_LONGEST_MOVE, _LONGEST_MOVE),
    )
    shapes = run.shapes._replace(coefficients=run.shapes.coefficients + step.coefficients)
    amounts = place(step.amounts[:, None, :, None], like, slice_axis=0)
    profiles, mixing = run.clock.profiles(shapes, placements), place(step.mixing[None, None], like)
    state = _moved(run.problem, run.state, profiles, amounts, mixing)
    run = dataclasses.replace(run.with_state(state), shapes=shapes, placements=placements)
    run = run.after_sweeps()
    if not math.isfinite(merit := run.merit(strength)):
        raise np.linalg.LinAlgError("The step leads to no finite objective.")
    return _Trial(run, merit, step.gain)


@compiled
def _moved(
    problem: Problem, state: State, profiles: Stack, amounts: Tensor, mixing: Tensor
) -> State:
    first, second, third = state.model.modes
    modes = (
        first.moved(Stack((problem.data.layout.collect(amounts),)).__add__),
        second._replace(value=profiles),
        third.moved(third.value.mixed(mixing).__add__),
    )
    return restarted(state, state.model._replace(modes=modes))
