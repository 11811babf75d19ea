"""Choosing rho, for each mode and step."""

from __future__ import annotations

import math

import tensorly as tl

from ..._arrays.linalg import at_most, diagonal, eps, positive_part, squared_norms, tiny, total
from ..._backend import Tensor, positions, select
from ..problem import Mode, Problem
from ..state import Factor, Measures, RhoSchedule
from .stopping import SMALLEST_GAP

_EVOLVING_BOOST = 2
"""At the bare curvature, mode 1's two splits can cycle."""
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

_WINDOW = 8
"""Steps between reviews: enough to span the ringing of a gap."""
_STAYING_SHARE = 0.75
"""How much of a gap must be left after a window for it to count as staying."""
_DOMINANCE = 10
"""How many times one quantity must exceed another to outweigh it."""
_MOST_BOOST = 2.0**14
"""Beyond it, the constraints cannot all hold, and a larger rho would only freeze the model."""
_STEEP_GROWTH, _MOST_STEEP_BOOST = 1.5, 16
"""For a steep penalty rho rises in every step, so gently and not far."""


def misfit_of(problem: Problem, objective: Tensor) -> Tensor:
    """The square root of the objective, relative to the data's norm."""
    return tl.sqrt(at_most(objective / problem.data.squared_norm, _LARGEST_MISFIT**2))


def curvature(gram: Tensor, typical: Tensor, misfit: Tensor) -> Tensor:
    """The data term's curvature along each column, kept away from zero.

    The paper's rho is the mean of these over the columns. One for each makes the iteration
    blind to the components' sizes. Where a component is weak in a slice, noise still pulls at
    it, so the floor rises with the `misfit`. `typical` is the order of magnitude to expect.
    """
    values = diagonal(gram)
    least = _LEAST_CURVATURE * eps(gram) * tl.max(values) + eps(gram) ** 2 * typical
    if values.shape[0] > 1:
        least = least + total(values) * (_WEAK_SLICE_SHARE * misfit / values.shape[0])
    return tl.maximum(values, least)


def with_new_rho(mode: Mode, factor: Factor, base: Tensor, boost: Tensor) -> Factor:
    """Set rho from the curvature `base`, and rescale the duals to match."""
    rho = base * (_EVOLVING_BOOST * boost if mode.evolves else boost)
    points = (factor.value, *factor.copies[1:])
    for point, dual, is_convex in zip(points, factor.duals, mode.convex_splits, strict=True):
        if not is_convex:
            # A projection onto a curved set only returns to its point from a short distance.
            ratio = dual.per_matrix(squared_norms) / (point.per_matrix(squared_norms) + tiny(rho))
            needed = _DUALS_PER_COPY * factor.rho * tl.sqrt(at_most(ratio, 1))
            rho = tl.maximum(rho, tl.minimum(needed, _MOST_BOOST * base))
    if not all(term.traits.columnwise for term in mode.terms):
        rho = tl.zeros_like(rho) + tl.sum(rho, axis=1)[:, None] / rho.shape[1]
    if any(term.traits.couples_slices for term in mode.terms):
        rho = tl.zeros_like(rho) + tl.sum(rho, axis=0) / rho.shape[0]
    rescale = at_most(factor.rho / rho, _MOST_DUAL_GROWTH)
    return factor._replace(duals=tuple(dual.scaled(rescale) for dual in factor.duals), rho=rho)


def step_sizes(mode: Mode, rho: Tensor) -> Tensor:
    """``1 / rho``, without the axis of slices if a constraint couples them."""
    return 1 / (rho[:1] if any(term.traits.couples_slices for term in mode.terms) else rho)


def initial_schedule(zero: Tensor) -> RhoSchedule:
    zeros, unknown = tl.stack([zero] * 3), zero + math.inf
    return RhoSchedule(zeros + 1, zero > 0, zero, unknown, zeros, zeros + math.inf)


def raised_for_steep_penalty(
    schedule: RhoSchedule, problem: Problem, only_gap_left: Tensor
) -> RhoSchedule:
    """Raise mode 1's rho if its gap, through a steep penalty, is all that moves the objective."""
    if all(term.traits.hard for term in problem.modes[1].terms):
        return schedule
    boost = schedule.boost
    raised = only_gap_left & (positions(boost) == 1) & (boost < _MOST_STEEP_BOOST)
    return schedule._replace(boost=tl.where(raised, _STEEP_GROWTH * boost, boost))


def record_gaps(
    schedule: RhoSchedule, problem: Problem, measures: Measures, gaps: Tensor
) -> RhoSchedule:
    """Record a step's gaps, and review them once a window is full."""
    worst_gaps = tl.maximum(schedule.worst_gaps, gaps)
    schedule = schedule._replace(age=schedule.age + 1, worst_gaps=worst_gaps)
    return select(
        schedule.age >= _WINDOW, lambda: _reviewed(schedule, problem, measures), lambda: schedule
    )


def _reviewed(schedule: RhoSchedule, problem: Problem, measures: Measures) -> RhoSchedule:
    """React if a gap stayed while the merit hardly fell.

    Momentum can keep the splits ringing, so the first remedy is to pause it. If the gap stays
    even then, that mode's rho doubles. A gap that stays while the merit falls is only the lag
    of a moving model, which a larger rho would slow.
    """
    gaps = schedule.worst_gaps
    stayed = (gaps > _STAYING_SHARE * schedule.previous_gaps) & (gaps > SMALLEST_GAP * eps(gaps))
    worthwhile = _DOMINANCE * gaps * gaps * problem.data.squared_norm
    # A steep penalty can turn even a small gap into more than the merit still gains.
    worthwhile = worthwhile + positive_part(measures.objective - measures.merit) / _DOMINANCE
    # On data with little noise, a large gap can outweigh even a merit in free fall.
    worthwhile = tl.minimum(worthwhile, tl.abs(measures.merit) / _DOMINANCE)
    stalled = stayed & (schedule.merit - measures.merit < worthwhile)
    raised = stalled & schedule.paused & (schedule.boost < _MOST_BOOST)
    return RhoSchedule(
        boost=tl.where(raised, 2 * schedule.boost, schedule.boost),
        paused=tl.any(stalled),
        age=schedule.age * 0,
        merit=measures.merit,
        worst_gaps=gaps * 0,
        previous_gaps=gaps,
    )
