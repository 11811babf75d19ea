"""The inner and outer stopping tests."""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from ..._arrays.linalg import at_least, at_most, eps, squared_norms, tiny
from ..._backend import Tensor, select
from ..problem import Problem
from ..state import Factor, Report
from .admm import Iterate

_CALM_STEPS = 3
_INNER_TOL = 1e-5
_FEWEST_INNER = 3
"""With fewer inner iterations, the outer iteration can turn unstable."""


class Verdict(NamedTuple):
    converged: Tensor
    calm: Tensor
    is_flat: Tensor
    only_gap_left: Tensor
    """Whether the merit is all but flat, and gains far less than the gap costs."""
    change: Tensor


def needs_residuals(problem: Problem, error: Tensor) -> Tensor:
    """Whether inner products would drown the change that the outer test looks for."""
    tol = problem.settings.tol
    return error * error * tl.where(tol > 0, tol, 1e-8) < 10 * eps(error)


def resolution(problem: Problem, objective: Tensor) -> Tensor:
    """The smallest change of the objective that is more than rounding."""
    total = problem.data.squared_norm
    if not problem.data.has_residuals:
        return 8 * eps(total) * total
    return eps(total) * (2 * objective + 0.1 * tl.sqrt(objective) * tl.sqrt(total))


def judge(problem: Problem, before: Report, after: Report, noise: Tensor, calm: Tensor) -> Verdict:
    """The outer test: the objective is still or the fit exact, and the splits agree.

    The objective rings with the gap, and is still by chance at every turning point. So the
    steps before must have been calm too, by it or by the steadier merit.
    """
    tol, feasibility_tol, _ = problem.settings
    negligible = tl.maximum(tol * after.objective, noise)
    change = tl.abs(after.objective - before.objective)
    exact_error = at_least(at_most(10 * tol, 1e-7), 30 * eps(tol))
    is_exact = after.objective <= exact_error * exact_error * problem.data.squared_norm
    is_still = is_exact | (change <= negligible)
    gain = tl.abs(after.merit - before.merit)
    is_flat = gain <= negligible
    only_gap_left = (gain <= 10 * negligible) & (10 * gain < tl.abs(after.objective - after.merit))
    calm = tl.where((is_still | is_flat) & (after.gap <= feasibility_tol), calm + 1, 0)
    # Once the gap is mere rounding, so is all that sets the objective apart from the merit.
    converged = (calm >= _CALM_STEPS) & (is_still | (after.gap <= 128 * eps(tol))) & (tol > 0)
    relative_change = change / (after.objective + tiny(change))
    return Verdict(converged, calm, is_flat, only_gap_left, relative_change)


def next_inner_count(problem: Problem, count: Tensor, passed: Tensor) -> Tensor:
    """A mode's number of inner iterations: one fewer after a pass, and one more after a failure.

    The inner test thus acts on the next step, so that no inner loop has to wait for the host.
    """
    wanted = select(passed, lambda: at_least(count - 1, _FEWEST_INNER), lambda: count + 1)
    return tl.minimum(wanted, problem.settings.n_iter_inner)


def passes_inner_test(factor: Factor, end: Iterate, gap: Tensor, is_stalled: Tensor) -> Tensor:
    """Whether a mode's ADMM ended with small primal and dual residuals."""
    if not factor.has_split_value:
        # Its iterates are PARAFAC2 models already, so more of them only help against a stall.
        return ~is_stalled
    is_feasible = gap <= _INNER_TOL
    return select(is_feasible, lambda: _is_still(end), lambda: is_feasible)


def _is_still(end: Iterate) -> Tensor:
    moved, dual = end.copies[0] - end.previous, end.duals[0]
    excess = moved.per_matrix(squared_norms) - _INNER_TOL**2 * dual.per_matrix(squared_norms)
    return tl.sum(excess) <= 0
