"""Fitting the shape model: a joint Gauss-Newton step, and then a few sweeps of modes 0 and 2.

To the sweeps, mode 1 is only a fixed mode. They meet the constraints and move C out of its span.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._arrays.layout import Stack
from .._arrays.linalg import squared_norms, total
from .._backend import Tensor, compiled, place, read, to_host
from .._solver.acceleration.momentum import restarted
from .._solver.driver import Observer, advance
from .._solver.initialisation import state_from_model
from .._solver.problem import Mode, Problem
from .._solver.run import Run, Status
from .._solver.state import State
from .equations import Equations, Freedom, Step, equations_at, solved
from .model import Clock, Placements, Shapes, on_device, profiles_of
from .start import first_placements, first_shapes, located, usual_peaks

_SWEEPS = 2
_DAMPING = 1e-2, 1e-6, 1e4
"""The first damping, the least and the most."""
_LEAST_GAIN = 100
"""The fit has converged once a step promises less than this many times `tol`."""
_CREEP = 7, 200
"""It has also once so many steps together gain less than so many times that. Where the shapes do
not hold, the spline would go on fitting details of its own error for hundreds of steps."""
_PULL = 0.02
"""A peak that strays by its width from the slice's others costs this share of a slice's loss."""
_LONGEST_MOVE = 0.5
"""In one step a peak moves by at most this share of its width, and its log width by as much."""


class ShapeFit(NamedTuple):
    run: Run
    """Its mode 1 is fixed at the shapes' profiles."""
    shapes: Shapes
    placements: Placements
    clock: Clock
    usual: np.ndarray
    """Each component's usual centre, width and height at the start."""
    freedom: Freedom
    learnt: dict[str, Any] | None
    """For new slices, what the training slices ended with."""


def started(
    exact: Run,
    times: list[np.ndarray],
    non_negative: np.ndarray,
    unimodal: np.ndarray,
    learnt: dict[str, Any] | None,
) -> ShapeFit:
    """From a PARAFAC2 fit. New slices take the `learnt` shapes, which `remembered` gave."""
    first, second, third = exact.problem.modes
    held = Mode(second.layout, fixed=True, evolves=True, acting=(frozenset(),) * len(unimodal))
    problem = exact.problem.without_corrections()
    problem = dataclasses.replace(problem, modes=(first, held, third), is_parafac2=False)
    clock = Clock.of(times, problem.data.layout, problem.like, learnt["step"] if learnt else None)
    peaks = located(problem, exact.factors, clock)
    usual = learnt["usual"] if learnt else usual_peaks(*peaks)
    placements = first_placements(peaks, usual)
    if learnt:
        # The shapes have moved and stretched a little since their start.
        placements = Placements(
            *(np.array(placements) + (learnt["placement"] - [usual[0], 0 * usual[0]])[:, None])
        )
    shapes = Shapes(*learnt["shapes"]) if learnt else first_shapes(placements, usual, clock)
    if not learnt:
        signed = np.where(
            non_negative[:, None] | unimodal[:, None],
            np.abs(shapes.coefficients),
            shapes.coefficients,
        )
        shapes = shapes._replace(coefficients=signed)
        wanted, found = (
            mean_norms(b)
            for b in (exact.factors.evolving, _profiles(problem, clock, shapes, placements))
        )
        shapes = shapes._replace(
            coefficients=signed * np.where(wanted > 0, wanted / found, 1)[:, None]
        )
    factors = exact.factors._replace(evolving=_profiles(problem, clock, shapes, placements))
    run = Run(problem, state_from_model(problem, factors), start=exact.start)
    freedom = Freedom(not first.fixed, not learnt, not third.fixed, non_negative, unimodal)
    return ShapeFit(run, shapes, placements, clock, usual, freedom, learnt)


def converged(fit: ShapeFit, n_iter_max: int, observer: Observer | None) -> ShapeFit:
    """Levenberg-Marquardt, in which a step and its sweeps are one iteration."""
    problem, history, damping = fit.run.problem, fit.run.history, _DAMPING[0]
    n_before = len(history)
    tol, feasibility_tol = read([problem.settings.tol, problem.settings.feasibility_tol])
    fit, status, equations = fit._replace(run=_swept(fit.run)), Status.OUT_OF_ITERATIONS, None
    while len(history) < n_iter_max and np.isfinite(fit.run.measures.objective):
        pull, before = pull_of(fit), fit.run.measures.objective
        equations = equations or _with_pull(fit, pull, _equations(fit))
        trial, promised = _stepped(fit, equations, damping)
        gain = before - trial.run.measures.objective + pull * (_strays(fit) - _strays(trial))
        if gain > 0:
            fit, equations = trial, None
            damping = max(damping / (10 if gain > promised / 2 else 2), _DAMPING[1])
        else:
            damping = np.clip(10 * damping, _DAMPING[0] / 10, _DAMPING[2])
            if fit.run.measures.gap > feasibility_tol or damping > _DAMPING[0]:
                fit, equations = fit._replace(run=_swept(fit.run)), None
        now = fit.run.measures
        history = (
            *history,
            now._replace(change=abs(before - now.objective) / (now.objective or 1)),
        )
        if observer and observer.see(dataclasses.replace(fit.run, history=history), 1):
            status = Status.STOPPED
            break
        negligible = read([_negligible(problem, fit.run.state)])[0]
        is_level = promised <= negligible and abs(before - now.objective) <= negligible
        recent = [step.objective for step in history[n_before:][-_CREEP[0] :]]
        is_creeping = len(recent) == _CREEP[0] and np.ptp(recent) <= _CREEP[1] * negligible
        if tol and now.gap <= feasibility_tol and (is_level or is_creeping):
            status = Status.CONVERGED
            break
    measures = fit.run.measures._replace(has_passed=float(status is Status.CONVERGED))
    return fit._replace(
        run=dataclasses.replace(fit.run, history=history, status=status, measures=measures)
    )


@compiled
def _negligible(problem: Problem, state: State) -> Tensor:
    objective = state.measures.objective
    by_tol = _LEAST_GAIN * problem.settings.tol * objective
    return by_tol + 4 * problem.data.resolution(objective) + problem.exact_objective


def _equations(fit: ShapeFit) -> Equations:
    problem = fit.run.problem
    placed = on_device(fit.shapes, fit.placements, problem.like)
    return equations_at(problem, fit.run.state.model, fit.clock.times, *placed)


def _stepped(fit: ShapeFit, equations: Equations, damping: float) -> tuple[ShapeFit, float]:
    """The fit after a step and its sweeps, and what the step promised."""
    problem, (centres, logs) = fit.run.problem, fit.placements
    try:
        step = solved(equations, fit.shapes, fit.freedom, damping)
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return fit, np.inf
    reach = _LONGEST_MOVE * fit.shapes.widths * np.exp(logs)
    placements = Placements(
        centres + np.clip(step.placements.centres, -reach, reach),
        logs + np.clip(step.placements.log_stretches, -_LONGEST_MOVE, _LONGEST_MOVE),
    )
    shapes = fit.shapes._replace(coefficients=fit.shapes.coefficients + step.coefficients)
    state = _moved(
        problem,
        fit.run.state,
        _profiles(problem, fit.clock, shapes, placements),
        *_placed(step, problem),
    )
    run = _swept(fit.run.with_state(state))
    return fit._replace(run=run, shapes=shapes, placements=placements), step.gain


def _placed(step: Step, problem: Problem) -> tuple[Tensor, Tensor]:
    amounts = place(step.amounts[:, None, :, None], problem.like, slice_axis=0)
    return amounts, place(step.mixing[None, None], problem.like)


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


def _swept(run: Run) -> Run:
    return advance([dataclasses.replace(run, history=(), status=Status.RUNNING)], _SWEEPS)[0]


def _profiles(problem: Problem, clock: Clock, shapes: Shapes, placements: Placements) -> Stack:
    return profiles_of(
        problem.data.layout, clock.times, *on_device(shapes, placements, problem.like)
    )


def mean_norms(profiles: Stack) -> np.ndarray:
    """Each component's root mean square norm over the slices."""
    return np.sqrt(to_host(_mean_squares(profiles)).astype(float).ravel())


@compiled
def _mean_squares(profiles: Stack) -> Tensor:
    squares = profiles.per_matrix(squared_norms)
    return total(squares) / squares.shape[0]


# A weak pull keeps each slice's peaks in their usual pattern. It decides where a compound that is
# absent lies, which would otherwise move under its neighbour and take some of that one's area.


def pull_of(fit: ShapeFit) -> float:
    if fit.learnt is not None:
        return fit.learnt["pull"]
    return _PULL * fit.run.measures.objective / len(fit.placements.centres)


def _pull_matrices(fit: ShapeFit) -> np.ndarray:
    """The quadratic forms of a slice's centres and log stretches, which spare a common move."""
    weights = np.array([1 / fit.shapes.widths**2, np.full(len(fit.shapes.widths), 4.0)])
    shared = weights[:, :, None] * weights[:, None] / weights.sum(axis=1)[:, None, None]
    return weights[:, :, None] * np.eye(weights.shape[1]) - (1 - 1e-3) * shared


def usual_placement(fit: ShapeFit) -> np.ndarray:
    """Each component's mean centre and log stretch in the training slices."""
    return np.mean(fit.placements, axis=1) if fit.learnt is None else fit.learnt["placement"]


def _deviations(fit: ShapeFit) -> np.ndarray:
    return np.array(fit.placements) - usual_placement(fit)[:, None]


def _strays(fit: ShapeFit) -> float:
    return float(np.sum(_deviations(fit) @ _pull_matrices(fit) * _deviations(fit)))


def _with_pull(fit: ShapeFit, pull: float, equations: Equations) -> Equations:
    for kind, matrix, deviations in zip(
        (1, 2), pull * _pull_matrices(fit), _deviations(fit), strict=True
    ):
        equations.local[:, :, kind, :, kind] += matrix
        equations.local_sides[:, :, kind] -= deviations @ matrix
    return equations
