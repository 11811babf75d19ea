"""A joint step of all modes, for the valleys along which alternating updates crawl.

Replacing C by ``C M`` and every ``B_i diag(a_i)`` by ``B_i diag(a_i) M⁻ᵀ`` leaves the fit as it is.
Only PARAFAC2 and the constraints resist such mixing, and far more weakly than the data resists a
change of one mode alone. These directions all lie within the spans of the factors, where each slice
is only ``rank x rank`` (`subspace.py`). A *correction* minimises the augmented Lagrangian there,
with μ held, by a few Levenberg-Marquardt *trials* (`gauss_newton.py`).

The trials are computed on the host, where every array has the runs of the batch on its first axis.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.batches import taken_runs
from ..._backend import Tensor, all_to_host, compiles, place
from ..levenberg_marquardt import attempt
from ..problem import Mode, Problem
from ..state import Model
from . import gauss_newton
from .gauss_newton import Forces, Freedom, Point, Quadratic, of_runs, with_runs
from .subspace import Coordinates, Spans, envelopes, loss_near, moved_to, restricted

_MOST_TRIALS = 30
"""The most trials in one correction. By then the duals, which are held, are out of date."""
_MOST_UPHILL = 4
"""The most trials in a row that may go on from a point above the best one, to get round a kink."""
_LEAST_DAMPING = 1e-14
"""The least damping, as a share of the diagonal. Less would be lost in rounding."""
_MOST_DAMPING = 1e-1
"""The damping at which the trials end, as a plain sweep would then move further than they do."""
_STAKE = 1e-3
"""The share of the objective by which trials may fall behind what steps would gain meanwhile."""
_DIMINISHING = 3e-2
"""The trials end once one changes the merit by less than this share of their gain so far."""
_CLEAR_COSINE = 0.1
"""The least cosine between a column and its image at which a finite difference is believed."""


class Stakes(NamedTuple):
    """What a correction has to gain, with a number for each run."""

    objectives: np.ndarray
    negligible: np.ndarray
    """The largest gain that is not worth keeping. If it is infinite, the run is left alone."""
    prices: np.ndarray
    """What plain steps would gain in the time of one trial."""


class _Trial(NamedTuple):
    """A point at which the augmented Lagrangian has been evaluated."""

    point: Point
    merit: np.ndarray
    """The augmented Lagrangian there, but for a constant."""
    forces: Forces
    slices: np.ndarray
    """The data within the spans, ``(runs, slices, rank, rank)``. Under weights or another loss, it
    is the data whose squared error matches the loss near this point.
    """


def _descend(
    stepped: Callable[[_Trial, np.ndarray, np.ndarray], _Trial],
    first: _Trial,
    relative_errors: np.ndarray,
    stakes: Stakes,
) -> tuple[_Trial, int]:
    """Make trials from `first` while they pay, and return each run's best one and their number.

    `stepped` makes a trial from the last one, flags for the runs that move, and each run's damping.
    `relative_errors` are the squared errors as shares of the data's energy.
    """
    objectives, negligible, prices = stakes
    best, last, n_trials, after_first = first, first, 0, first.merit
    n_uphill = change = np.zeros(len(negligible))
    # A curvature that is smaller than the relative squared error is mostly noise, so that is the
    # first damping. Near a minimum the gradient is short, and the damping shrinks in proportion.
    slopes = np.sqrt(np.fmin(np.maximum(prices, negligible) / objectives, 1))
    damping = relative_errors * slopes
    goes_on = np.isfinite(first.merit) & (first.merit > negligible)
    while goes_on.any() and n_trials < _MOST_TRIALS:
        n_trials, earlier_change = n_trials + 1, change
        # A trial that hits a constraint gets that constraint's curvature, so the next trial
        # starts from there, and may move along the constraint.
        ceiling = np.where(n_uphill > 0, last.merit, math.inf)
        trial_with = functools.partial(stepped, last, goes_on)
        trial, change, damping = attempt(trial_with, best.merit, damping, _LEAST_DAMPING)
        last = trial or last._replace(merit=last.merit + math.inf)
        is_better = goes_on & (change > 0)
        may_climb = ~is_better & (n_uphill < _MOST_UPHILL) & (last.merit < ceiling)
        best = with_runs(best, is_better, of_runs(last, is_better))
        last = with_runs(best, may_climb, of_runs(last, may_climb))
        n_uphill = (n_uphill + 1) * may_climb
        gains = first.merit - best.merit
        # The first trial also gains from the duals' errors, so it says little about later gains.
        after_first = best.merit if n_trials == 1 else after_first
        least_change = np.maximum(_DIMINISHING * (after_first - best.merit), negligible)
        # While gains grow from trial to trial, it is only the damping that keeps them small.
        is_growing = (change > earlier_change) & (earlier_change >= 0)
        is_level = (np.abs(change) <= least_change) & ~is_growing
        is_wasteful = (n_trials - _MOST_UPHILL) * prices > gains + _STAKE * objectives
        goes_on &= ~(is_level | is_wasteful | (damping > _MOST_DAMPING))
    return best, n_trials


def correct(problem: Problem, model: Model, stakes: Stakes) -> tuple[Model, np.ndarray, int]:
    """Lower the augmented Lagrangian within each run's spans, while the gain is not negligible.

    Return the model, each run's gain, and the number of trials. Only a run with a gain has moved
    to a point worth keeping.
    """
    objectives, negligible, _ = stakes
    if not (negligible < math.inf).any():
        return model, np.zeros(len(negligible)), 0
    spans, weight, parts = restricted(problem, model)
    residuals, a, b, c = _on_host(*parts)
    weights = np.ones((len(a), 1, 1, 1)) if weight is None else _on_host(weight)[0]
    start = Point(a[..., 0], b[:, 0], c[:, 0], np.tile(np.eye(problem.rank), (*a.shape[:2], 1, 1)))
    slices = start.fitted + residuals / weights
    movable = problem.movable_modes
    held = [mode for mode in movable[1:] if not problem.modes[mode].scaling.is_pinned]
    freedom = Freedom(movable, held, rotates=not problem.modes[1].fixed)

    @functools.lru_cache(1)
    def of_indices(indices: tuple[int, ...]) -> tuple[Model, Spans]:
        return (
            (model, spans)
            if len(indices) == len(a)
            else taken_runs((model, spans), indices, problem.like)
        )

    def evaluated(point: Point, flags: np.ndarray) -> _Trial:
        """The trial of the flagged runs, which are all that `point` holds."""
        part_model, part_spans = of_indices(tuple(np.flatnonzero(flags).tolist()))
        at, part_weights = _coordinates(problem, point), weights[flags]
        merit, forces = _forces(problem, part_model, part_spans, point, at, part_weights)
        if weight is None:
            errors = np.sum((point.fitted - slices[flags]) ** 2, (1, 2, 3))
            return _Trial(point, merit + errors, forces, slices[flags])
        loss, residuals = _on_host(*loss_near(problem, part_spans, at))
        return _Trial(point, merit + loss.ravel(), forces, point.fitted + residuals / part_weights)

    def stepped(last: _Trial, moves: np.ndarray, damping: np.ndarray) -> _Trial:
        moving = of_runs(last, moves)
        point = gauss_newton.step(
            moving.slices, moving.point, moving.forces, damping[moves], freedom
        )
        # JAX compiles each size of batch anew, so there the runs that stay are evaluated too.
        if compiles():
            return evaluated(with_runs(last.point, moves, point), np.ones(len(a), bool))
        return with_runs(last, moves, evaluated(point, moves))

    first = evaluated(start, np.ones(len(a), bool))
    relative_errors = objectives / (objectives + np.sum(weights * slices**2, (1, 2, 3)))
    best, n_trials = _descend(stepped, first, relative_errors, stakes)
    gains = np.where(first.merit - best.merit > negligible, first.merit - best.merit, 0)
    if gains.any():
        model = moved_to(problem, model, spans, _coordinates(problem, best.point))
    return model, gains, n_trials


def _on_host(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors in float64, with the axis of runs first."""
    return [np.ascontiguousarray(part.swapaxes(0, 1), float) for part in all_to_host(tensors)]


def _coordinates(problem: Problem, point: Point) -> Coordinates:
    """A point of the host as coordinates on the device."""
    by_slice = (point.amounts[..., None], point.evolving)
    return Coordinates(
        *[place(part.swapaxes(0, 1), problem.like, slice_axis=0) for part in by_slice],
        *[place(part[None], problem.like) for part in (point.loadings, point.blueprint)],
    )


def _forces(
    problem: Problem, model: Model, spans: Spans, point: Point, at: Coordinates, weights: np.ndarray
) -> tuple[np.ndarray, Forces]:
    """What the constraints add to the objective at this point, and its gradients and Hessians.

    The derivatives are divided by twice the data's weight, which puts them in the units of ``JᵀJ``.
    """

    def halved(part: np.ndarray) -> Any:
        return np.where(np.isfinite(part), part, 0) / (
            2 * weights.reshape(-1, *[1] * (part.ndim - 1))
        )

    merit, derivatives = envelopes(problem, model, spans, at)
    merit, *parts = _on_host(merit, *derivatives)
    gradient, on_ones, on_itself, *others = map(halved, parts)
    # Mode 0's Hessian is modelled as a diagonal, which suits constraints on entries, plus h hᵀ,
    # which suits those on norms. Its product with the column gives h, and that with ones the rest.
    image, amounts = on_itself[..., 0], point.amounts
    along = np.sum(image * amounts, 1, keepdims=True) / np.linalg.norm(
        amounts, axis=1, keepdims=True
    )
    is_clear = along > _CLEAR_COSINE * np.linalg.norm(image, axis=1, keepdims=True)
    rank_one = np.where(is_clear, image / np.sqrt(along), 0)
    diagonal = np.maximum(on_ones - (rank_one * rank_one.sum(1, keepdims=True))[..., None], 0)
    return merit.ravel(), Forces(
        Quadratic(gradient, diagonal[..., None]),
        Quadratic(others[0], semidefinite(problem.modes[1], others[1])),
        Quadratic(others[2], semidefinite(problem.modes[2], others[3])),
        rank_one,
    )


def semidefinite(mode: Mode, matrices: np.ndarray) -> np.ndarray:
    """The positive part of Hessians, which differences across a kink can leave indefinite."""
    if mode.is_entrywise:
        return matrices
    values, vectors = np.linalg.eigh(matrices + matrices.mT)
    return vectors * np.maximum(values[..., None, :] / 2, 0) @ vectors.mT
