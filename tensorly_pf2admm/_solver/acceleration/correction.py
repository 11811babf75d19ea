"""A joint step of all modes, for the valleys along which alternating updates crawl.

Mixing C's columns, and unmixing every ``B_i`` alike, leaves the fit as it is. Only PARAFAC2
and the constraints resist, and far more weakly than the data resists a change of one mode
alone. These directions all lie within the spans of the factors, so Gauss-Newton can take them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import place, to_host
from ..problem import Problem
from ..state import Model
from . import gauss_newton
from .gauss_newton import Forces, Freedom, Point, Quadratic
from .subspace import Coordinates, Spans, envelopes, loss_near, moved_to, restricted

_LARGEST = 1_400_000
"""Slices times rank⁴, which is about how many numbers a step holds. Its time grows with rank⁶."""
_MOST_TRIALS = 30
"""By then the duals, which stay as they are, are out of date."""
_MOST_UPHILL = 4
"""Steps in a row that may end above the best point, before the damping rises."""
_DAMPING_STEP = 10
"""Marquardt's."""
_FIRST_DAMPING = 1e-2
"""Of the relative squared error: a direction with less curvature than that is noise."""
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e-1
"""Below, the normal equations are rounding. Above, alternating updates take longer steps."""
_DIMINISHING = 1e-2
"""A step that adds less than this share to the gain is the last."""
_SLIGHT = 0.1
"""A cosine under which a finite difference says nothing about a direction."""


class _Trial(NamedTuple):
    point: Point
    height: float
    """The augmented Lagrangian there, but for a constant."""
    forces: Forces
    slices: np.ndarray
    """The data within the spans. Under weights, it stands for the loss only near this point."""


def is_affordable(n_slices: int, rank: int) -> bool:
    return n_slices * rank**4 <= _LARGEST


def correct(
    problem: Problem, model: Model, objective: float, negligible: float
) -> tuple[Model, float]:
    """Lower the augmented Lagrangian within the model's spans, while the gain is not negligible."""
    if not negligible < math.inf:
        return model, 0
    spans, parts = restricted(problem, model)
    slices, weight, a, b, c = (to_host(part).astype(float) for part in parts)
    start = Point(a[..., 0], b[0], c[0], np.tile(np.eye(problem.rank), (len(a), 1, 1)))
    movable = problem.movable_modes
    held = [mode for mode in movable[1:] if not problem.modes[mode].scaling.is_pinned]
    freedom = Freedom(movable, held, rotates=not problem.modes[1].fixed)

    def evaluated(point: Point) -> _Trial:
        at, residuals = _coordinates(problem, point), point.residuals(slices)
        height, forces = _forces(problem, model, spans, point, at, weight)
        if problem.data.is_filled or not problem.data.has_weights:
            return _Trial(point, height + float(np.sum(residuals**2)), forces, slices)
        loss, gradient = (to_host(part).astype(float) for part in loss_near(problem, spans, at))
        return _Trial(point, height + float(loss), forces, slices + residuals - gradient / weight)

    def stepped(trial: _Trial, damping: float) -> _Trial:
        try:
            point = gauss_newton.step(trial.slices, trial.point, trial.forces, damping, freedom)
            return evaluated(point)
        except np.linalg.LinAlgError:
            return trial._replace(height=math.inf)

    first = evaluated(start)
    damping = _FIRST_DAMPING * objective / (objective + float(weight * np.sum(slices**2)))
    best = _descend(stepped, first, damping, negligible) if math.isfinite(first.height) else first
    if not (gain := first.height - best.height) > negligible:
        return model, 0
    return moved_to(problem, model, spans, _coordinates(problem, best.point)), gain


def _descend(
    stepped: Callable[[_Trial, float], _Trial], first: _Trial, damping: float, negligible: float
) -> _Trial:
    """Levenberg-Marquardt, which may go uphill for a few steps."""
    best, trial, n_uphill = first, first, 0
    for _ in range(_MOST_TRIALS):
        damping = max(damping, _LEAST_DAMPING)
        # A step that ran into a constraint has learnt of it, and the next may slide along it.
        ceiling = trial.height if n_uphill else math.inf
        trial = stepped(trial, damping)
        change = best.height - trial.height
        if change > 0:
            best, damping, n_uphill = trial, damping / _DAMPING_STEP, 0
        elif n_uphill < _MOST_UPHILL and trial.height < ceiling:
            n_uphill += 1
        else:
            trial, damping, n_uphill = best, damping * _DAMPING_STEP, 0
        is_spent = 0 < change < _DIMINISHING * (first.height - best.height)
        if is_spent or abs(change) <= negligible or damping > _MOST_DAMPING:
            break
    return best


def _coordinates(problem: Problem, point: Point) -> Coordinates:
    own = [place(p, problem.like, slice_axis=0) for p in (point.weights[..., None], point.evolving)]
    shared = [place(p[None], problem.like) for p in (point.loadings, point.blueprint)]
    return Coordinates(*own, *shared)


def _forces(
    problem: Problem, model: Model, spans: Spans, point: Point, at: Coordinates, weight: np.ndarray
) -> tuple[float, Forces]:
    """The forces are in units of the data's `weight`."""
    height, derivatives = envelopes(problem, model, spans, at)
    parts = (to_host(part).astype(float) for part in derivatives)
    halves = (np.where(np.isfinite(part), part, 0) / (2 * weight) for part in parts)
    gradient, on_ones, on_itself, *others = halves
    # Mode 0's Hessian is taken as a diagonal, for constraints on entries, plus rank one, for norms.
    image, weights = on_itself[..., 0], point.weights
    along = np.sum(image * weights, axis=0) / np.linalg.norm(weights, axis=0)
    coupling = np.where(along > _SLIGHT * np.linalg.norm(image, axis=0), image / np.sqrt(along), 0)
    diagonal = np.maximum(on_ones - (coupling * coupling.sum(0))[..., None], 0)
    return float(to_host(height)), Forces(
        Quadratic(gradient, diagonal[..., None]),
        Quadratic(others[0], _semidefinite(others[1])),
        Quadratic(others[2], _semidefinite(others[3])),
        coupling,
    )


def _semidefinite(matrices: np.ndarray) -> np.ndarray:
    """Finite differences across a kink, or of a non-convex prox, need not be."""
    if not matrices.any():
        return matrices
    values, vectors = np.linalg.eigh(matrices + matrices.mT)
    return vectors * np.maximum(values[..., None, :] / 2, 0) @ vectors.mT
