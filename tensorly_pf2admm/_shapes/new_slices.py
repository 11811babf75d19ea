"""Where a new slice has the learnt shapes, and how much of each, before any step is taken.

With the shapes and C held, each slice is a small problem of its own, in its centres ``s_ir``,
stretches ``w_ir`` and amounts ``a_ir``. That problem has several minima where peaks overlap, and
the steps only find the nearest. So each slice tries several patterns of placements, slides each
along its rows, and starts from the one that fits it best. No slice's choice depends on another's.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.layout import Stack
from .._backend import Tensor, column_dot, compiled, place, to_host
from .._solver.problem import Problem
from .._solver.state import Factors
from .model import Clock, Placements, Shapes, pull_forms
from .start import free_scores, slice_medians

_MOST_PATTERNS = 12
"""So many training slices lend their patterns. Each costs about as much as two steps."""
_SLIDES = 1 / 2, 1 / 4, 1 / 8, 1 / 16
"""The moves by which a pattern is slid, in turn, as shares of the narrowest shape's width."""
_OWN_MARGIN = 2
"""A training slice keeps its own placements unless others leave this many times less misfit."""


class LearntShapes(NamedTuple):
    """What the training fit has left. A *pattern* is one slice's placements, ``(2, rank)``."""

    shapes: Shapes
    usual_peaks: np.ndarray
    """As in `ShapeRun`."""
    step: float
    """The time that the placements and the widths count in."""
    pull: float
    """The final strength of the pull, in the units of the user's loss."""
    mean_pattern: np.ndarray
    """The pattern that the pull draws towards."""
    patterns: np.ndarray
    """Each training slice's pattern, ``(training slices, 2, rank)``."""
    members: list[int | None]
    """For each new slice, the number of the training slice that it is, if any."""
    least_size: float
    """The least norm of a training slice's amounts, in the user's units."""


class Misfits:
    """Each slice's loss under given placements, beyond the loss that free profiles would have.

    The loss is taken as the quadratic in the scores that it is near the given factors. Under
    least squares that is exact. All arrays are in bucket order.
    """

    def __init__(self, problem: Problem, factors: Factors, clock: Clock, shapes: Shapes) -> None:
        self.problem, self.clock, self.shapes = problem, clock, shapes
        self.equations, gains = _score_equations(problem, factors)
        self.free_gains = to_host(gains).astype(float).sum(axis=(1, 2, 3))
        self.units = place(np.eye(problem.rank)[:, None, None, :, None], problem.like)

    def at(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The misfits ``(slices,)`` and the best amounts ``(slices, rank)``, a pattern for each."""
        profiles = self.clock.profiles(self.shapes, Placements(patterns[:, 0], patterns[:, 1]))
        system = to_host(_amount_equations(self.equations, profiles, self.units)).astype(float)
        grams, sides = system[:, 0, :, :-1], system[:, 0, :, -1]
        # A slight ridge gives an amount of zero to a shape that lies outside the slice.
        ridge = 1e-9 * np.einsum("irr->i", grams)[:, None, None] + 1e-300
        ridge, is_free = ridge * np.eye(self.problem.rank), np.ones(sides.shape, bool)
        while True:
            kept = grams * is_free[:, None] * is_free[:, :, None] + ridge
            amounts = np.linalg.solve(kept, (sides * is_free)[..., None])[..., 0]
            if not (self.problem.modes[0].is_non_negative and (amounts < 0).any()):
                return self.free_gains - np.sum(amounts * sides, axis=1), amounts
            is_free &= amounts >= 0


def best_patterns(
    misfits: Misfits, found: np.ndarray, learnt: LearntShapes, strengths: np.ndarray
) -> np.ndarray:
    """For each new slice, the pattern with the least misfit and pull, ``(slices, 2, rank)``.

    `found` are the patterns that were read off the slices' own peaks, and `strengths` are those of
    the pull, ``(slices,)``.
    """
    widths, forms = learnt.shapes.widths, pull_forms(learnt.shapes.widths)
    sizes, along_rows = np.abs(misfits.at(found)[1]), np.array([[1.0], [0.0]])

    def cost(patterns: np.ndarray) -> np.ndarray:
        strays = patterns - learnt.mean_pattern
        pulls = strengths * np.einsum("ikr,krs,iks->i", strays, forms, strays)
        return np.nan_to_num(misfits.at(patterns)[0] + pulls, nan=np.inf)

    def cheapest(*options: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        patterns, costs = map(np.array, zip(*options, strict=True))
        chosen = costs.argmin(axis=0), np.arange(len(found))
        return patterns[chosen], costs[chosen]

    def slid(*starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best = cheapest(*[(start, cost(start)) for start in starts])
        for share in _SLIDES:
            moved = (best[0] + sign * share * widths.min() * along_rows for sign in (-1, 1))
            best = cheapest(best, *[(patterns, cost(patterns)) for patterns in moved])
        return best

    best, count = slid(found), len(learnt.patterns)
    for k in np.linspace(0, count - 1, min(count, _MOST_PATTERNS)).astype(int):
        # The pattern is tried where its training slice had it, and where this slice has its peaks.
        lent = np.broadcast_to(learnt.patterns[k], found.shape)
        offsets = slice_medians(found[:, 0] - lent[:, 0], sizes, widths)
        best = cheapest(best, slid(lent, lent + offsets[:, None] * along_rows))

    members = [learnt.members[i] for i in misfits.clock.layout.members]
    if is_member := [i for i, member in enumerate(members) if member is not None]:
        own, costs = found.copy(), np.full(len(found), np.inf)
        own[is_member] = learnt.patterns[[member for member in members if member is not None]]
        costs[is_member] = cost(own)[is_member] / _OWN_MARGIN
        best = cheapest((own, costs), best)
    return best[0]


@compiled
def _score_equations(problem: Problem, factors: Factors) -> tuple[Any, Tensor]:
    """The quadratic in the scores, and what free scores gain in it over scores of zero."""
    product, free = factors.product(problem.data.layout), free_scores(problem, factors)
    equations = problem.data.near(product).score_equations(product)
    doubled = equations.rhs + equations.rhs
    return equations, free.per_matrix(column_dot, doubled - equations.times(free))


@compiled
def _amount_equations(equations: Any, profiles: Stack, units: Tensor) -> Tensor:
    """The amounts' Gram matrices beside their right-hand sides, ``(slices, 1, rank, rank + 1)``."""
    images = [equations.times(profiles.scaled(units[r])) for r in range(units.shape[0])]
    columns = [profiles.per_matrix(column_dot, image) for image in (*images, equations.rhs)]
    return tl.concatenate(columns, axis=-1)
