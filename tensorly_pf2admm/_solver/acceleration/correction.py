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
    """Make trials from `first` while they pay, and return each run's best trial, and their count.

    This is Levenberg-Marquardt, except that a trial which raises the merit need not be thrown away.
    Each run therefore has two trials: `best`, with the lowest merit so far, and `last`, from which
    the next one starts. They differ only while the run is *uphill*, that is, above its best merit.

    ``stepped(last, flags, damping)`` makes the next trial for the flagged runs. `relative_errors`
    are the squared errors as shares of the data's energy. Every array here is ``(runs,)``.
    """
    objectives, negligible, prices = stakes
    best, last, n_trials, after_first = first, first, 0, first.merit
    n_uphill = gain = np.zeros(len(negligible))
    # The first damping is the relative squared error, since a smaller curvature is mostly noise.
    # Near a minimum less is needed, so it is multiplied by an estimate of the gradient's relative
    # length: the root of the share of the objective that plain steps still gain.
    gradient_lengths = np.sqrt(np.fmin(np.maximum(prices, negligible) / objectives, 1))
    damping = relative_errors * gradient_lengths
    # The merit here is never negative, so a run cannot gain more than the merit that it has.
    goes_on = np.isfinite(first.merit) & (first.merit > negligible)
    while goes_on.any() and n_trials < _MOST_TRIALS:
        # 1. Make a trial. Its `gain` is how far it lies below the best one, and may be negative.
        n_trials, earlier_gain = n_trials + 1, gain
        ceiling = np.where(n_uphill > 0, last.merit, math.inf)
        trial_with = functools.partial(stepped, last, goes_on)
        trial, gain, damping = attempt(trial_with, best.merit, damping, _LEAST_DAMPING)
        last = trial or last._replace(merit=last.merit + math.inf)

        # 2. Choose where the next trial starts. A trial that is worse has often run into a
        # constraint, whose curvature shows only there, so one that starts there can move along the
        # constraint. The first uphill trial may have any finite merit, and each further one must be
        # lower than the one before, which is the `ceiling`. Otherwise the run returns to its best.
        is_better = goes_on & (gain > 0)
        stays_uphill = ~is_better & (n_uphill < _MOST_UPHILL) & (last.merit < ceiling)
        best = with_runs(best, is_better, of_runs(last, is_better))
        last = with_runs(best, stays_uphill, of_runs(last, stays_uphill))
        n_uphill = (n_uphill + 1) * stays_uphill

        # 3. Stop a run whose merit has levelled off, compared with what it has gained since the
        # first trial. That trial is left out, as it also gains from the errors of the duals.
        after_first = best.merit if n_trials == 1 else after_first
        least_gain = np.maximum(_DIMINISHING * (after_first - best.merit), negligible)
        # A gain that grows from trial to trial is small only because the damping is still high.
        is_growing = (gain > earlier_gain) & (earlier_gain >= 0)
        is_level = (np.abs(gain) <= least_gain) & ~is_growing
        # Also stop if plain steps would have gained clearly more in the same time. The first few
        # trials are not charged, so that a run has time to get round one kink.
        whole_gain = first.merit - best.merit
        is_wasteful = (n_trials - _MOST_UPHILL) * prices > whole_gain + _STAKE * objectives
        goes_on &= ~(is_level | is_wasteful | (damping > _MOST_DAMPING))
    return best, n_trials


def correct(problem: Problem, model: Model, stakes: Stakes) -> tuple[Model, np.ndarray, int]:
    """Lower the augmented Lagrangian within each run's spans, while the gain is not negligible.

    Return the model, each run's gain, and the number of trials. The model holds every run of the
    batch, but for a run whose gain is 0 the caller must keep the model that it had.
    """
    objectives, negligible, _ = stakes
    if not (negligible < math.inf).any():
        return model, np.zeros(len(negligible)), 0
    # Express the model and its residuals in bases of the factors' own spans. `weight` is the loss's
    # mean curvature, or None under plain least squares, where the host can compute the loss alone.
    spans, weight, parts = restricted(problem, model)
    residuals, a, b, c = _on_host(*parts)
    weights = np.ones((len(a), 1, 1, 1)) if weight is None else _on_host(weight)[0]
    # The trials start at the model itself, in which no slice is rotated yet.
    start = Point(a[..., 0], b[:, 0], c[:, 0], np.tile(np.eye(problem.rank), (*a.shape[:2], 1, 1)))
    slices = start.fitted + residuals / weights
    # Moving a component's scale from one mode to another changes no fit, and a mode that shrank
    # would escape its constraints. So only the first movable mode takes scale, and the others are
    # `held` at their norms, except where a constraint pins the scale anyway.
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
    gradient_0, on_ones, on_unit, gradient_1, hessian_1, gradient_2, hessian_2 = map(halved, parts)

    # For each column of A, the Hessian H is slices x slices, and is never formed. Only H 1 and H u
    # are known, where u is that column over its norm. H is modelled as D + h hᵀ: the diagonal D
    # suits constraints on entries, and h hᵀ those on norms. The `image` is H u, as
    # (runs, slices, rank), and `along` is uᵀ H u.
    image, amounts = on_unit[..., 0], point.amounts
    norms = np.linalg.norm(amounts, axis=1, keepdims=True)
    along = np.sum(image * amounts, 1, keepdims=True) / norms
    # With h = H u / √(uᵀ H u), h hᵀ acts on u as H does. If H u is nearly orthogonal to u, the
    # divisor is mostly the error of the finite difference, and h is set to zero.
    is_clear = along > _CLEAR_COSINE * np.linalg.norm(image, axis=1, keepdims=True)
    rank_one = np.where(is_clear, image / np.sqrt(along), 0)
    # D is what h hᵀ leaves of H 1, so D 1 = H 1 - h (hᵀ 1), but it may not be negative.
    diagonal = np.maximum(on_ones - (rank_one * rank_one.sum(1, keepdims=True))[..., None], 0)
    return merit.ravel(), Forces(
        Quadratic(gradient_0, diagonal[..., None]),
        Quadratic(gradient_1, semidefinite(problem.modes[1], hessian_1)),
        Quadratic(gradient_2, semidefinite(problem.modes[2], hessian_2)),
        rank_one,
    )


def semidefinite(mode: Mode, matrices: np.ndarray) -> np.ndarray:
    """The positive part of Hessians, which differences across a kink can leave indefinite."""
    if mode.is_entrywise:
        return matrices
    values, vectors = np.linalg.eigh(matrices + matrices.mT)
    return vectors * np.maximum(values[..., None, :] / 2, 0) @ vectors.mT
