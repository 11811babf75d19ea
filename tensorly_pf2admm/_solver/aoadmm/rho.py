"""Choosing rho, for each mode and step."""

from __future__ import annotations

import math

import tensorly as tl

from ..._arrays.linalg import (
    SOLVABLE,
    at_most,
    diagonal,
    eps,
    eye,
    inverse,
    squared_norms,
    tiny,
    total,
)
from ..._backend import Tensor, select
from ..problem import Mode, Problem
from ..state import Factor, RhoSchedule
from .stopping import DOMINANCE, SMALLEST_GAP

_EVOLVING_BOOST = 2
"""At the bare curvature, mode 1 can cycle."""
_WEAK_SLICE_SHARE = 0.4
"""A slice's least curvature, over the mean one times the misfit."""
_LARGEST_MISFIT = 0.5
"""What the misfit is taken to be at the start, when the model explains nothing yet."""
_LEAST_CURVATURE = 1e-2
"""In units of the largest one's rounding error, below which a curvature means nothing."""
_DUALS_PER_COPY = 3
"""How many times shorter than its copy a non-convex split's scaled dual must be."""
_MOST_DUAL_GROWTH = 2
"""It keeps a stale dual from swamping a component whose curvature has collapsed."""

_MOST_STIFFENING = 2.0**14
"""How far a long dual may raise rho: a vanishing column must not freeze its component."""

_WINDOW = 8
"""Steps between reviews: enough to span the ringing of a gap."""
_STAYING_SHARE = 0.75
"""How much of a gap must be left after a window for it to count as staying."""
_LEAST_BOOST = 2.0**-8
"""While a mode is feasible, rho may fall below the curvature, as it only slows the model."""
_BOOST_DIGITS = 2 / 3
"""The share of the dtype's digits by which rho may exceed the curvature."""


def misfit_of(problem: Problem, objective: Tensor) -> Tensor:
    """The square root of the objective, relative to the data's norm."""
    return tl.sqrt(at_most(objective / problem.data.energy, _LARGEST_MISFIT**2))


def curvature(gram: Tensor, typical: Tensor, misfit: Tensor, others_follow: bool) -> Tensor:
    """The data term's curvature along each column, kept away from zero.

    The paper's rho is the mean of the diagonal. One for each column makes the iteration blind to
    the components' sizes. Where a component is weak in a slice, noise still pulls at it, so the
    floor rises with the `misfit`. `typical` is the order of magnitude to expect.
    """
    values = diagonal(gram)
    least = _LEAST_CURVATURE * eps(gram) * tl.max(values) + eps(gram) ** 2 * typical
    # When a penalty crushes a component of tiny data, the inverse of rho must still be finite.
    least = least + tiny(gram)
    if others_follow:
        # Alike columns make up for each other, which leaves far less than the diagonal.
        slack = (misfit * misfit + SOLVABLE * eps(gram)) * values + least
        values = 1 / diagonal(inverse(gram + eye(gram) * slack))
    if values.shape[0] > 1:
        least = least + total(values) * (_WEAK_SLICE_SHARE * misfit / values.shape[0])
    return tl.maximum(values, least)


def with_new_rho(mode: Mode, factor: Factor, base: Tensor, boost: Tensor) -> Factor:
    """Set rho from the curvature `base`, and rescale the duals to match."""
    rho = base * (_EVOLVING_BOOST * boost if mode.evolves else boost)
    for term, copy, dual in zip(mode.terms, factor.copies, factor.duals, strict=True):
        # Every dual of mode 1 pulls at the PARAFAC2 set.
        if mode.evolves or not term.traits.convex:
            point = factor.value if mode.evolves else copy
            # A projection onto a curved set only returns to its point from a short distance.
            ratio = dual.per_matrix(squared_norms) / (point.per_matrix(squared_norms) + tiny(rho))
            needed = _DUALS_PER_COPY * factor.rho * tl.sqrt(at_most(ratio, 1))
            rho = tl.maximum(rho, tl.minimum(needed, _MOST_STIFFENING * base))
    if not all(term.traits.columnwise for term in mode.terms):
        rho = tl.zeros_like(rho) + tl.sum(rho, axis=1)[:, None] / rho.shape[1]
    if mode.has("couples_slices"):
        rho = tl.zeros_like(rho) + tl.sum(rho, axis=0) / rho.shape[0]
    rescale = at_most(factor.rho / rho, _MOST_DUAL_GROWTH)
    return factor.with_duals(lambda dual: dual.scaled(rescale))._replace(rho=rho)


def step_sizes(mode: Mode, rho: Tensor) -> Tensor:
    """``1 / rho``, without the axis of slices if a constraint couples them."""
    return 1 / (rho[:1] if mode.has("couples_slices") else rho)


def initial_schedule(zero: Tensor) -> RhoSchedule:
    zeros, unknown = tl.stack([zero] * 3), zero + math.inf
    return RhoSchedule(zeros + 1, zero > 0, zero, unknown, zeros, zeros + math.inf)


def record_gaps(
    schedule: RhoSchedule,
    problem: Problem,
    merit: Tensor,
    gaps: Tensor,
    costs: Tensor,
    is_slow: Tensor,
) -> RhoSchedule:
    """Record each mode's gap, and review them once a window is full or the merit `is_slow`.

    `costs` is how far each gap, through a steep penalty, sets the objective apart from the merit.
    """
    worst_gaps = tl.maximum(schedule.worst_gaps, gaps)
    schedule = schedule._replace(age=schedule.age + 1, worst_gaps=worst_gaps)
    is_due = (schedule.age >= _WINDOW) | is_slow
    return select(is_due, lambda: _reviewed(schedule, problem, merit, costs), lambda: schedule)


def _reviewed(schedule: RhoSchedule, problem: Problem, merit: Tensor, costs: Tensor) -> RhoSchedule:
    """Double a mode's rho, and pause momentum, if its gap stayed and outweighs the merit's gain.

    A gap that stays while the merit falls is only the lag of a moving model, which a large rho
    would slow. So rho halves again when the gain is by far the greater.
    """
    gaps, boost, gain = schedule.worst_gaps, schedule.boost, schedule.merit - merit
    stayed = (gaps > _STAYING_SHARE * schedule.previous_gaps) & (gaps > SMALLEST_GAP * eps(gaps))
    too_wide = tl.where(gaps > problem.settings.feasibility_tol, gaps, 0.0)
    at_stake = DOMINANCE * too_wide * too_wide * problem.data.energy + costs / DOMINANCE
    # On data with little noise, a large gap can outweigh even a merit in free fall.
    at_stake = tl.minimum(at_stake, tl.abs(merit) / DOMINANCE)
    stalled = stayed & (gain < at_stake)
    is_moving = (gain > DOMINANCE * at_stake) & (gain < math.inf) & (schedule.age >= _WINDOW)
    least = tl.where(too_wide > 0, tl.zeros_like(boost) + 1, _LEAST_BOOST)
    lowered = tl.where(is_moving, tl.minimum(boost, tl.maximum(boost / 2, least)), boost)
    return RhoSchedule(
        boost=tl.where(stalled, at_most(2 * boost, eps(boost) ** -_BOOST_DIGITS), lowered),
        paused=tl.any(stalled),
        age=schedule.age * 0,
        merit=merit,
        worst_gaps=gaps * 0,
        previous_gaps=gaps,
    )
