"""Choosing rho, for each mode and step."""

from __future__ import annotations

import math

import tensorly as tl

from .._backend import Tensor, select
from .._linalg import at_most, diagonal, eps, positive_part, squared_norms, tiny
from .problem import Mode, Problem
from .state import Factor, Report, Tuning

_WINDOW = 8
_MOST_BOOST = 2.0**14


def curvature(gram: Tensor, typical: Tensor, misfit: Tensor) -> Tensor:
    """The data term's curvature along each column, kept away from zero.

    The paper's rho is the mean of these over the columns. One for each makes the iteration
    blind to the components' sizes. Where a component is weak in a slice, noise still pulls at
    it, so the floor rises with the `misfit`. `typical` is the order of magnitude to expect.
    """
    values = diagonal(gram)
    least = 1e-2 * eps(gram) * tl.max(values) + eps(gram) ** 2 * typical
    if values.shape[0] > 1:
        least = least + tl.sum(values, axis=0) * (0.4 * misfit / values.shape[0])
    return tl.maximum(values, least)


def with_new_rho(mode: Mode, factor: Factor, base: Tensor, boost: Tensor) -> Factor:
    """Set rho from the curvature `base`, and rescale the duals to match."""
    is_evolving = len(factor.copies) > len(mode.terms)
    convex = [False] * is_evolving + [term.traits.convex for term in mode.terms]
    rho = base * (2 * boost if is_evolving else boost)
    for copy, dual, is_convex in zip(factor.copies, factor.duals, convex, strict=True):
        if not is_convex:
            # A projection onto a curved set only returns to its point from a short distance.
            ratio = dual.per_matrix(squared_norms) / (copy.per_matrix(squared_norms) + tiny(rho))
            needed = 3 * factor.rho * tl.sqrt(at_most(ratio, 1))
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


def tune(tuning: Tuning, problem: Problem, report: Report, gaps: Tensor) -> Tuning:
    """Look for a window of steps in which a gap stayed and the merit hardly fell.

    Momentum can keep the splits ringing, so the first remedy is to pause it. If the gap stays
    even then, that mode's rho doubles. A gap that stays while the merit falls is only the lag
    of a moving model, which a larger rho would slow.
    """
    age, gaps = tuning.age + 1, tl.maximum(tuning.worst_gaps, gaps)
    stayed = (gaps > 0.75 * tuning.previous_gaps) & (gaps > 64 * eps(gaps))
    worthwhile = 10 * gaps * gaps * problem.data.squared_norm
    # A steep penalty can turn even a tolerable gap into more than the merit still gains.
    cost = report.objective - report.merit
    tolerable = report.gap <= problem.settings.feasibility_tol
    worthwhile = worthwhile + tl.where(tolerable, positive_part(cost) / 10, 0)
    stalled = stayed & (tuning.merit - report.merit < worthwhile)
    raised = stalled & tuning.paused & (tuning.boost < _MOST_BOOST)
    reviewed = Tuning(
        boost=tl.where(raised, 2 * tuning.boost, tuning.boost),
        paused=tl.any(stalled),
        age=age * 0,
        merit=report.merit,
        worst_gaps=gaps * 0,
        previous_gaps=gaps,
    )
    return select(age >= _WINDOW, reviewed, tuning._replace(age=age, worst_gaps=gaps))
