"""A joint step of all modes, for the valleys along which alternating updates crawl.

Mixing C's columns, and unmixing every ``B_i`` alike, leaves the fit as it is. Only PARAFAC2
and the constraints resist, and far more weakly than the data resists a change of one mode
alone. These directions all lie within the spans of the factors, so Gauss-Newton can take them.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backend import place, to_host
from ..problem import Problem
from ..state import Model
from . import gauss_newton
from .gauss_newton import Forces, Freedom, Point, Quadratic
from .subspace import Coordinates, Spans, envelopes, moved_to, restricted

_MOST_STORED = 2**23
"""Numbers. A step's memory grows with the rank's fourth power, and its time with the sixth."""
_MOST_TRIALS = 30
_MOST_UPHILL = 4
"""Steps in a row that may end above the best point, before the damping rises."""
_DAMPING_STEP = 10
_FIRST_DAMPING = 1e-2
"""Of the relative squared error: a direction with less curvature than that is noise."""
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e-1
"""Below, the normal equations are rounding. Above, alternating updates take longer steps."""
_DIMINISHING = 1e-2
"""A step that adds less than this share to the gain is the last."""
_SLIGHT = 0.1
"""A cosine under which a finite difference says nothing about a direction."""


def is_affordable(n_slices: int, rank: int) -> bool:
    return gauss_newton.n_stored(n_slices, rank) <= _MOST_STORED


def correct(
    problem: Problem, model: Model, objective: float, negligible: float
) -> tuple[Model, float]:
    """Lower the augmented Lagrangian within the model's spans, while the gain is not negligible."""
    if not negligible < math.inf:
        return model, 0
    spans, *parts = restricted(problem, model)
    slices, a, b, c = (to_host(part).astype(float) for part in (parts[0], *parts[1]))
    point = Point(
        a[..., 0], b[0], c[0], np.broadcast_to(np.eye(problem.rank), (len(a), *b[0].shape))
    )
    movable = problem.movable_modes
    held = [mode for mode in movable[1:] if not problem.modes[mode].is_pinned]
    freedom = Freedom(movable, held, rotates=not problem.modes[1].fixed)

    def evaluate(point: Point) -> tuple[float, Forces]:
        height, forces = _forces(problem, model, spans, point)
        return height + float(np.sum(point.residuals(slices) ** 2)), forces

    height, forces = evaluate(point)
    damping = _FIRST_DAMPING * objective / (objective + float(np.sum(slices**2)))
    gain, n_uphill, trial, trial_forces, trial_height = 0.0, 0, point, forces, height
    for _ in range(_MOST_TRIALS if math.isfinite(height) else 0):
        damping, last_height = max(damping, _LEAST_DAMPING), trial_height
        trial = gauss_newton.step(slices, trial, trial_forces, damping, freedom)
        trial_height, trial_forces = evaluate(trial)
        change = height - trial_height
        if change > 0:
            point, height, forces, gain = trial, trial_height, trial_forces, gain + change
            damping, n_uphill = damping / _DAMPING_STEP, 0
        elif (
            n_uphill < _MOST_UPHILL
            and (trial_height < last_height or not n_uphill)
            and math.isfinite(change)
        ):
            # A step that ran into a constraint has learnt of it, and the next may slide along it.
            n_uphill += 1
        else:
            trial, trial_forces, trial_height = point, forces, height
            damping, n_uphill = damping * _DAMPING_STEP, 0
        if abs(change) <= negligible or 0 < change < _DIMINISHING * gain or damping > _MOST_DAMPING:
            break
    if gain > negligible:
        model = moved_to(problem, model, spans, _coordinates(problem, point))
    return model, gain


def _coordinates(problem: Problem, point: Point) -> Coordinates:
    own = [place(p, problem.like, slice_axis=0) for p in (point.weights[..., None], point.evolving)]
    return Coordinates(*own, *[place(p[None], problem.like) for p in point[2:0:-1]])


def _forces(problem: Problem, model: Model, spans: Spans, point: Point) -> tuple[float, Forces]:
    height, derivatives = envelopes(problem, model, spans, _coordinates(problem, point))
    halves = (np.nan_to_num(to_host(part).astype(float)) / 2 for part in derivatives)
    gradient, on_ones, on_itself, *others = halves
    # Mode 0's Hessian is taken as a diagonal, for constraints on entries, plus rank one, for norms.
    along = np.sum(on_itself[..., 0] * point.weights, axis=0) / np.linalg.norm(
        point.weights, axis=0
    )
    is_curved = along > _SLIGHT * np.linalg.norm(on_itself[..., 0], axis=0)
    coupling = np.where(is_curved, on_itself[..., 0] / np.sqrt(along), 0)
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
