"""The steps of the shape model.

One iteration is a Levenberg-Marquardt step of the amounts, the placements, the shapes and the
mixing of C, followed by a few AO-ADMM sweeps of modes 0 and 2 with the profiles held. The sweeps
meet those modes' constraints, and move C out of its span.

A weak pull keeps each slice's peaks in their usual pattern. It decides where an absent compound
lies, which would otherwise move under its neighbour and take some of that one's area.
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
from .model import Clock, Placements, Shapes

_SWEEPS = 2
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 1e4
"""Under more damping a step would be too short to matter."""
_STALL_STEPS = 7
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
    usual: np.ndarray
    """Each component's usual centre, width and height at the start, ``(3, rank)``."""
    clock: Clock
    freedom: Freedom
    learnt_pull: tuple[float, np.ndarray] | None = None
    """For new slices, the `pull` that the training slices ended with."""
    exact: Run | float = math.inf
    """The exact fit that the shapes started from, or only the share of the loss that it left."""

    @functools.cached_property
    def solution(self) -> Solution:
        model, projections, _ = around_mean_blueprint(self.state.model)
        return measured(self.problem, self.state, self.measures, model, projections)

    @property
    def pull(self) -> tuple[float, np.ndarray]:
        """The pull's strength, and the mean centres and log stretches ``(2, rank)`` it pulls to."""
        strength = _PULL * self.measures.objective / len(self.placements.centres)
        if self.learnt_pull is None:
            return strength, np.mean(self.placements, axis=1)
        # New slices get the learnt strength, unless their whole scale is far smaller.
        return min(self.learnt_pull[0], 4 * strength), self.learnt_pull[1]

    def strays(self) -> tuple[np.ndarray, np.ndarray]:
        """The placements' deviations ``(2, slices, rank)``, and their quadratic forms in the pull.

        The forms nearly spare a move that all peaks of a slice make together.
        """
        widths = self.shapes.widths
        weights = np.array([1 / widths**2, np.full(len(widths), 4.0)])
        together = weights[:, :, None] * weights[:, None] / weights.sum(axis=1)[:, None, None]
        forms = weights[:, :, None] * np.eye(len(widths)) - (1 - 1e-3) * together
        return np.array(self.placements) - self.pull[1][:, None], forms

    def merit(self, strength: float) -> float:
        """The objective with the pull."""
        deviations, forms = self.strays()
        return self.measures.objective + strength * float(np.sum(deviations @ forms * deviations))

    def swept(self) -> ShapeRun:
        (run,) = advance([Run(self.problem, self.state)], _SWEEPS)
        measures = run.measures._replace(has_passed=0.0)
        return dataclasses.replace(self.with_state(run.state), measures=measures)


class _Trial(NamedTuple):
    run: ShapeRun
    merit: float
    promised: float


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
            run = run.swept()
            self.objectives.append(run.measures.objective)
        before, strength = run.measures.objective, run.pull[0]
        if self.equations is None:
            peaks = run.clock, run.shapes, run.placements
            self.equations = equations_at(run.problem, run.state.model, *peaks)
            # A slice's unknowns 1 and 2, after its amounts, are its centres and its log stretches.
            for kind, deviations, form in zip((1, 2), *run.strays(), strict=True):
                self.equations.local[:, :, kind, :, kind] += strength * form
                self.equations.local_sides[:, :, kind] -= strength * deviations @ form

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
            run, self.equations = run.swept(), None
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


def _trial(run: ShapeRun, equations: Equations, strength: float, damping: np.ndarray) -> _Trial:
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
    run = dataclasses.replace(run.with_state(state), shapes=shapes, placements=placements).swept()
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
