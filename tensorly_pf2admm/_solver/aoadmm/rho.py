"""Choosing rho, for each mode and step."""

from __future__ import annotations

import math

import tensorly as tl

from ..._arrays.linalg import at_most, diagonal, eps, positive_part, squared_norms, tiny, total
from ..._backend import Tensor, positions, select
from ..problem import Mode, Problem
from ..state import Factor, Report, Tuning

_WINDOW = 8
_MOST_BOOST = 2.0**14
_MOST_SQUEEZE = 16
_EVOLVING_BOOST = 2
"""At the bare curvature, mode 1's two splits can cycle."""
_WEAK_SLICE_SHARE = 0.4
"""A slice's least curvature, over the mean one times the misfit."""
_DUALS_PER_COPY = 3
"""How many times shorter than its copy a non-convex split's scaled dual must be."""
_STAYING_SHARE = 0.75
"""How much of a gap must be left after a window for it to count as staying."""


def curvature(gram: Tensor, typical: Tensor, misfit: Tensor) -> Tensor:
    """The data term's curvature along each column, kept away from zero.

    The paper's rho is the mean of these over the columns. One for each makes the iteration
    blind to the components' sizes. Where a component is weak in a slice, noise still pulls at
    it, so the floor rises with the `misfit`. `typical` is the order of magnitude to expect.
    """
    values = diagonal(gram)
    least = 1e-2 * eps(gram) * tl.max(values) + eps(gram) ** 2 * typical
    if values.shape[0] > 1:
        least = least + total(values) * (_WEAK_SLICE_SHARE * misfit / values.shape[0])
    return tl.maximum(values, least)


def with_new_rho(mode: Mode, factor: Factor, base: Tensor, boost: Tensor) -> Factor:
    """Set rho from the curvature `base`, and rescale the duals to match."""
    is_evolving = len(factor.copies) > len(mode.terms)
    # The first dual of mode 1 pulls at the PARAFAC2 set, whether that has a split or not.
    convex = [False] * is_evolving + [term.traits.convex for term in mode.terms]
    rho = base * (_EVOLVING_BOOST * boost if is_evolving else boost)
    for copy, dual, is_convex in zip(factor.copies, factor.duals, convex, strict=False):
        if not is_convex:
            # A projection onto a curved set only returns to its point from a short distance.
            ratio = dual.per_matrix(squared_norms) / (copy.per_matrix(squared_norms) + tiny(rho))
            needed = _DUALS_PER_COPY * factor.rho * tl.sqrt(at_most(ratio, 1))
            rho = tl.maximum(rho, tl.minimum(needed, _MOST_BOOST * base))
    if not all(term.traits.columnwise for term in mode.terms):
        rho = tl.zeros_like(rho) + tl.sum(rho, axis=1)[:, None] / rho.shape[1]
    if any(term.traits.couples_slices for term in mode.terms):
        rho = tl.zeros_like(rho) + tl.sum(rho, axis=0) / rho.shape[0]
    # The limit keeps a stale dual from swamping a component whose curvature has collapsed.
    rescale = at_most(factor.rho / rho, 2)
    return Factor(factor.copies, tuple(dual.scaled(rescale) for dual in factor.duals), rho)


def step_sizes(mode: Mode, rho: Tensor) -> Tensor:
    """``1 / rho``, without the axis of slices if a constraint couples them."""
    return 1 / (rho[:1] if any(term.traits.couples_slices for term in mode.terms) else rho)


def initial_tuning(zero: Tensor) -> Tuning:
    zeros, unknown = tl.stack([zero] * 3), zero + math.inf
    return Tuning(zeros + 1, zero > 0, zero, unknown, zeros, zeros + math.inf)


def squeezed(tuning: Tuning, problem: Problem, only_gap_left: Tensor) -> Tuning:
    """Raise mode 1's rho if its gap, through a steep penalty, is all that moves the objective."""
    if all(term.traits.hard for term in problem.modes[1].terms):
        return tuning
    boost = tuning.boost
    raised = only_gap_left & (positions(boost) == 1) & (boost < _MOST_SQUEEZE)
    return tuning._replace(boost=tl.where(raised, 1.5 * boost, boost))


def tune(tuning: Tuning, problem: Problem, report: Report, gaps: Tensor) -> Tuning:
    """Record a step's gaps, and review them once a window is full."""
    tuning = tuning._replace(age=tuning.age + 1, worst_gaps=tl.maximum(tuning.worst_gaps, gaps))
    return select(tuning.age >= _WINDOW, lambda: _reviewed(tuning, problem, report), lambda: tuning)


def _reviewed(tuning: Tuning, problem: Problem, report: Report) -> Tuning:
    """React if a gap stayed while the merit hardly fell.

    Momentum can keep the splits ringing, so the first remedy is to pause it. If the gap stays
    even then, that mode's rho doubles. A gap that stays while the merit falls is only the lag
    of a moving model, which a larger rho would slow.
    """
    gaps = tuning.worst_gaps
    stayed = (gaps > _STAYING_SHARE * tuning.previous_gaps) & (gaps > 64 * eps(gaps))
    worthwhile = 10 * gaps * gaps * problem.data.squared_norm
    # A steep penalty can turn even a small gap into more than the merit still gains.
    worthwhile = worthwhile + positive_part(report.objective - report.merit) / 10
    # On data with little noise, a large gap can outweigh even a merit in free fall.
    worthwhile = tl.minimum(worthwhile, tl.abs(report.merit) / 10)
    stalled = stayed & (tuning.merit - report.merit < worthwhile)
    raised = stalled & tuning.paused & (tuning.boost < _MOST_BOOST)
    return Tuning(
        boost=tl.where(raised, 2 * tuning.boost, tuning.boost),
        paused=tl.any(stalled),
        age=tuning.age * 0,
        merit=report.merit,
        worst_gaps=gaps * 0,
        previous_gaps=gaps,
    )
