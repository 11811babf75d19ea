"""A joint step of all modes, for the valleys along which alternating updates crawl.

Mixing C's columns, and unmixing every ``B_i`` alike, leaves the fit as it is. Only PARAFAC2
and the constraints resist, and far more weakly than the data resists a change of one mode
alone. These directions all lie within the spans of the factors, so Gauss-Newton can take them.

On the host, every array has the runs of the batch along its first axis.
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
"""After so many trials the duals, which stay as they are, are out of date."""
_MOST_UPHILL = 4
"""So many trials in a row may go on from a point that is above the best one."""
_LEAST_DAMPING = 1e-14
"""Less damping would be lost in rounding."""
_MOST_DAMPING = 1e-1
"""With more damping, the plain sweep would take longer steps than a trial does."""
_STAKE = 1e-3
"""A descent may take as long as steps would need to gain this share of the objective."""
_DIMINISHING = 3e-2
"""A trial that ends within this share of the gain from the best point is the last."""


class Stakes(NamedTuple):
    """What a correction has to gain, with a number for each run."""

    objectives: np.ndarray
    negligible: np.ndarray
    """A smaller gain is not kept. A run for which this is infinite is left alone."""
    prices: np.ndarray
    """What plain steps would gain in the time of one trial."""


class _Trial(NamedTuple):
    """A point at which the augmented Lagrangian has been evaluated."""

    point: Point
    merit: np.ndarray
    """The augmented Lagrangian there, but for a constant."""
    forces: Forces
    slices: np.ndarray
    """The data within the spans. Under weights, it stands for the loss only near this point."""


def _descend(
    stepped: Callable[[_Trial, np.ndarray, np.ndarray], _Trial],
    first: _Trial,
    relative_errors: np.ndarray,
    stakes: Stakes,
) -> tuple[_Trial, int]:
    """Each run's best trial, and the number of trials. `stepped` moves the flagged runs."""
    objectives, negligible, prices = stakes
    best, last, n_trials, after_first = first, first, 0, first.merit
    n_uphill = change = np.zeros(len(negligible))
    # Curvature under the squared error is noise. Near a minimum the gradient is short, and so is a
    # step with far less damping than that.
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
        # The first trial also trades feasibility against the duals, which says nothing of the rest.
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
        # Every size of batch is compiled anew, so there the runs that stay are evaluated too.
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
    return [np.ascontiguousarray(part.swapaxes(0, 1), float) for part in all_to_host(tensors)]


def _coordinates(problem: Problem, point: Point) -> Coordinates:
    by_slice = (point.amounts[..., None], point.evolving)
    return Coordinates(
        *[place(part.swapaxes(0, 1), problem.like, slice_axis=0) for part in by_slice],
        *[place(part[None], problem.like) for part in (point.loadings, point.blueprint)],
    )


def _forces(
    problem: Problem, model: Model, spans: Spans, point: Point, at: Coordinates, weights: np.ndarray
) -> tuple[np.ndarray, Forces]:
    """What the constraints add to the objective, and their forces in units of the data's weight."""

    def halved(part: np.ndarray) -> Any:
        return np.where(np.isfinite(part), part, 0) / (
            2 * weights.reshape(-1, *[1] * (part.ndim - 1))
        )

    merit, derivatives = envelopes(problem, model, spans, at)
    merit, *parts = _on_host(merit, *derivatives)
    gradient, on_ones, on_itself, *others = map(halved, parts)
    # Mode 0's Hessian is taken as a diagonal, for constraints on entries, plus rank one, for norms.
    image, amounts = on_itself[..., 0], point.amounts
    along = np.sum(image * amounts, 1, keepdims=True) / np.linalg.norm(
        amounts, axis=1, keepdims=True
    )
    # At a cosine under 0.1, a finite difference says nothing about a direction.
    is_clear = along > 0.1 * np.linalg.norm(image, axis=1, keepdims=True)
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
