"""A joint step of all modes, for the valleys along which alternating updates crawl.

Mixing C's columns, and unmixing every ``B_i`` alike, leaves the fit as it is. Only PARAFAC2
and the constraints resist, and far more weakly than the data resists a change of one mode
alone. These directions all lie within the spans of the factors, so Gauss-Newton can take them.

On the host, every array has the runs of the batch along its first axis.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.batches import taken_runs
from ..._backend import Tensor, compiles, place, to_host
from ..problem import Mode, Problem
from ..state import Model
from . import gauss_newton
from .gauss_newton import Forces, Freedom, Point, Quadratic, of_runs, with_runs
from .subspace import Coordinates, Spans, envelopes, loss_near, moved_to, restricted


class Stakes(NamedTuple):
    """What a correction has to gain, with a number for each run."""

    objectives: np.ndarray
    negligible: np.ndarray
    """A smaller gain is not kept. A run for which this is infinite is left alone."""
    prices: np.ndarray
    """What plain steps would gain in the time of one trial."""


class _Landing(NamedTuple):
    """A point that a descent has tried, with what it found there."""

    point: Point
    height: np.ndarray
    """The augmented Lagrangian there, but for a constant."""
    forces: Forces
    slices: np.ndarray
    """The data within the spans. Under weights, it stands for the loss only near this point."""


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """A damped descent, which may go uphill for a few trials."""

    most_trials: int = 30
    """After so many trials the duals, which stay as they are, are out of date."""
    most_uphill: int = 4
    """So many trials in a row may end above the best point before the damping rises."""
    chord_steps: int = 3
    """So many further solves with the same matrix bend a step to follow a narrow, curved valley."""
    first_damping: float = 1e-2
    """Damping starts at this share of the relative squared error, as less curvature is noise."""
    least_damping: float = 1e-14
    """With less damping, the normal equations would be rounding."""
    most_damping: float = 1e-1
    """With more damping, the alternating updates would take longer steps."""
    diminishing: float = 3e-2
    """A trial that ends within this share of the gain from the best point is the last."""

    def descend(
        self,
        stepped: Callable[[_Landing, np.ndarray, np.ndarray], _Landing],
        first: _Landing,
        relative_errors: np.ndarray,
        stakes: Stakes,
    ) -> tuple[_Landing, int]:
        """Each run's lowest landing, and the number of trials. `stepped` moves the flagged runs."""
        _, negligible, prices = stakes
        best, last, n_trials = first, first, 0
        damping, n_uphill = self.first_damping * relative_errors, np.zeros(len(negligible))
        goes_on = np.isfinite(first.height) & (first.height > negligible)
        while goes_on.any() and n_trials < self.most_trials:
            damping, n_trials = np.maximum(damping, self.least_damping), n_trials + 1
            # A trial that ran into a constraint has learnt of it, and the next may slide along it.
            ceiling = np.where(n_uphill > 0, last.height, math.inf)
            last = stepped(last, damping, goes_on)
            change = best.height - last.height
            is_better = goes_on & (change > 0)
            may_climb = ~is_better & (n_uphill < self.most_uphill) & (last.height < ceiling)
            best = with_runs(best, is_better, of_runs(last, is_better))
            last = with_runs(best, may_climb, of_runs(last, may_climb))
            damping = damping * np.where(is_better, 0.1, np.where(may_climb, 1, 10))
            n_uphill = (n_uphill + 1) * may_climb
            gains = first.height - best.height
            is_level = np.abs(change) <= np.maximum(self.diminishing * gains, negligible)
            is_in_debt = (n_trials - self.most_uphill) * prices > gains
            goes_on &= ~(is_level | is_in_debt | (damping > self.most_damping))
        return best, n_trials


def correct(
    problem: Problem, model: Model, stakes: Stakes, descent: LevenbergMarquardt
) -> tuple[Model, np.ndarray, int]:
    """Lower the augmented Lagrangian within each run's spans, while the gain is not negligible.

    Return the model, each run's gain, and the number of trials. Only a run with a gain has moved
    to a point worth keeping.
    """
    objectives, negligible, _ = stakes
    if not (negligible < math.inf).any():
        return model, np.zeros(len(negligible)), 0
    spans, weight, parts = restricted(problem, model)
    residuals, a, b, c = map(_on_host, parts)
    weights = np.ones((len(a), 1, 1, 1)) if weight is None else _on_host(weight)
    start = Point(a[..., 0], b[:, 0], c[:, 0], np.tile(np.eye(problem.rank), (*a.shape[:2], 1, 1)))
    slices = start.fitted + residuals / weights
    movable = problem.movable_modes
    held = [mode for mode in movable[1:] if not problem.modes[mode].scaling.is_pinned]
    freedom = Freedom(movable, held, rotates=not problem.modes[1].fixed)

    @functools.lru_cache(1)
    def of_lanes(lanes: tuple[int, ...]) -> tuple[Model, Spans]:
        return (
            (model, spans)
            if len(lanes) == len(a)
            else taken_runs((model, spans), lanes, problem.like)
        )

    def landed(point: Point, flags: np.ndarray) -> _Landing:
        """The landing of the flagged runs, which are all that `point` holds."""
        own_model, own_spans = of_lanes(tuple(np.flatnonzero(flags).tolist()))
        at, own_weights = _coordinates(problem, point), weights[flags]
        height, forces = _forces(problem, own_model, own_spans, point, at, own_weights)
        if weight is None:
            errors = np.sum((point.fitted - slices[flags]) ** 2, (1, 2, 3))
            return _Landing(point, height + errors, forces, slices[flags])
        loss, residuals = map(_on_host, loss_near(problem, own_spans, at))
        return _Landing(
            point, height + loss.ravel(), forces, point.fitted + residuals / own_weights
        )

    def stepped(last: _Landing, damping: np.ndarray, moves: np.ndarray) -> _Landing:
        own = of_runs(last, moves)
        try:
            point = gauss_newton.step(
                own.slices, own.point, own.forces, damping[moves], freedom, descent.chord_steps
            )
            # Every size of batch is compiled anew, so there the runs that stay are evaluated too.
            if compiles():
                return landed(with_runs(last.point, moves, point), np.ones(len(a), bool))
            return with_runs(last, moves, landed(point, moves))
        except np.linalg.LinAlgError:
            return last._replace(height=last.height + math.inf)

    first = landed(start, np.ones(len(a), bool))
    relative_errors = objectives / (objectives + np.sum(weights * slices**2, (1, 2, 3)))
    best, n_trials = descent.descend(stepped, first, relative_errors, stakes)
    gains = np.where(first.height - best.height > negligible, first.height - best.height, 0)
    if gains.any():
        model = moved_to(problem, model, spans, _coordinates(problem, best.point))
    return model, gains, n_trials


def _on_host(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(to_host(tensor).swapaxes(0, 1), float)


def _coordinates(problem: Problem, point: Point) -> Coordinates:
    own = (point.amounts[..., None], point.evolving)
    return Coordinates(
        *[place(part.swapaxes(0, 1), problem.like, slice_axis=0) for part in own],
        *[place(part[None], problem.like) for part in (point.loadings, point.blueprint)],
    )


def _forces(
    problem: Problem, model: Model, spans: Spans, point: Point, at: Coordinates, weights: np.ndarray
) -> tuple[np.ndarray, Forces]:
    """What the constraints add to the objective, and their forces in units of the data's weight."""

    def halved(tensor: Tensor) -> Any:
        part = _on_host(tensor)
        return np.where(np.isfinite(part), part, 0) / (
            2 * weights.reshape(-1, *[1] * (part.ndim - 1))
        )

    height, derivatives = envelopes(problem, model, spans, at)
    gradient, on_ones, on_itself, *others = map(halved, derivatives)
    # Mode 0's Hessian is taken as a diagonal, for constraints on entries, plus rank one, for norms.
    image, amounts = on_itself[..., 0], point.amounts
    along = np.sum(image * amounts, 1, keepdims=True) / np.linalg.norm(
        amounts, axis=1, keepdims=True
    )
    # At a cosine under 0.1, a finite difference says nothing about a direction.
    is_clear = along > 0.1 * np.linalg.norm(image, axis=1, keepdims=True)
    rank_one = np.where(is_clear, image / np.sqrt(along), 0)
    diagonal = np.maximum(on_ones - (rank_one * rank_one.sum(1, keepdims=True))[..., None], 0)
    return _on_host(height).ravel(), Forces(
        Quadratic(gradient, diagonal[..., None]),
        Quadratic(others[0], _semidefinite(problem.modes[1], others[1])),
        Quadratic(others[2], _semidefinite(problem.modes[2], others[3])),
        rank_one,
    )


def _semidefinite(mode: Mode, matrices: np.ndarray) -> np.ndarray:
    """The positive part of Hessians, which differences across a kink can leave indefinite."""
    if mode.is_entrywise:
        return matrices
    values, vectors = np.linalg.eigh(matrices + matrices.mT)
    return vectors * np.maximum(values[..., None, :] / 2, 0) @ vectors.mT
