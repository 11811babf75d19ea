"""The inner and outer stopping tests."""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from ..._arrays.linalg import at_least, at_most, eps, squared_norms, tiny
from ..._backend import Tensor, select
from ..problem import Mode, Problem
from ..state import Measures
from .admm import Iterate

SMALLEST_GAP = 64
"""In units of eps: a smaller gap is the rounding of a few products."""
_SMALLEST_ERROR = 30
"""Likewise for the relative error."""
_EXACT_ERROR = 1e-7
"""A fit with a smaller relative error is exact, unless `tol` asks for more."""
_USUAL_TOL = 1e-8
"""How finely the error is measured when `tol` is 0."""
DOMINANCE = 10
"""How many times one quantity must exceed another to outweigh it."""
_PASSES = 3
"""The outer test must pass this often in a row, as the objective rings with the gap."""
_INNER_TOL = 1e-5
"""The paper's."""
_FEWEST_INNER = 3
"""With fewer inner iterations, the outer iteration can turn unstable."""


class Verdict(NamedTuple):
    converged: Tensor
    n_passed: Tensor
    is_flat: Tensor
    is_slow: Tensor
    """Whether the merit is all but flat."""
    change: Tensor


def needs_residuals(problem: Problem, error: Tensor) -> Tensor:
    """Whether inner products would drown the change that the outer test looks for."""
    tol = problem.settings.tol
    return error * error * tl.where(tol > 0, tol, _USUAL_TOL) < DOMINANCE * eps(error)


def resolution(problem: Problem, objective: Tensor) -> Tensor:
    """The smallest change of the objective that is more than rounding."""
    total = problem.data.energy
    if not problem.data.has_residuals:
        # The error is then the difference of a few sums of the data's size.
        return 8 * eps(total) * total
    # The sum's own rounding, and the residuals', which mostly cancels.
    return eps(total) * (2 * objective + 0.1 * tl.sqrt(objective) * tl.sqrt(total))


def exact_objective(problem: Problem) -> Tensor:
    """The objective under which a fit counts as exact."""
    tol = problem.settings.tol
    error = at_least(at_most(tol / _USUAL_TOL, 1) * _EXACT_ERROR, _SMALLEST_ERROR * eps(tol))
    return error * error * problem.data.energy


def judge(
    problem: Problem, before: Measures, after: Measures, noise: Tensor, n_passed: Tensor
) -> Verdict:
    """The outer test: the objective is still or the fit exact, and the splits agree.

    The objective rings with the gap, and is still by chance at every turning point. So the
    steps before must have passed too, by it or by the steadier merit.
    """
    tol, feasibility_tol, _ = problem.settings
    negligible = tl.maximum(tol * after.objective, noise)
    change = tl.abs(after.objective - before.objective)
    is_still = (after.objective <= exact_objective(problem)) | (change <= negligible)
    gain = tl.abs(after.merit - before.merit)
    is_flat, is_slow = gain <= negligible, gain <= DOMINANCE * negligible
    n_passed = tl.where((is_still | is_flat) & (after.gap <= feasibility_tol), n_passed + 1, 0.0)
    # Once the gap is mere rounding, so is all that sets the objective apart from the merit.
    is_rounding = after.gap <= 2 * SMALLEST_GAP * eps(tol)
    converged = (n_passed >= _PASSES) & (is_still | is_rounding) & (tol > 0)
    relative_change = change / (after.objective + tiny(change))
    return Verdict(converged, n_passed, is_flat, is_slow, relative_change)


def next_inner_count(problem: Problem, count: Tensor, passed: Tensor) -> Tensor:
    """A mode's number of inner iterations: one fewer after a pass, and one more after a failure.

    The inner test thus acts on the next step, so that no inner loop has to wait for the host.
    """
    wanted = select(passed, lambda: at_least(count - 1, _FEWEST_INNER), lambda: count + 1)
    return tl.minimum(wanted, problem.settings.n_iter_inner)


def passes_inner_test(mode: Mode, end: Iterate, gap: Tensor, is_stalled: Tensor) -> Tensor:
    """Whether a mode's ADMM ended with small primal and dual residuals."""
    if not mode.value_is_copy and len(end.copies) == len(mode.terms):
        # Its iterates are PARAFAC2 models already, so more of them only help against a stall.
        return ~is_stalled
    is_feasible = gap <= _INNER_TOL
    return select(is_feasible, lambda: _is_still(end), lambda: is_feasible)


def _is_still(end: Iterate) -> Tensor:
    moved, dual = end.copies[0] - end.previous, end.duals[0]
    excess = moved.per_matrix(squared_norms) - _INNER_TOL**2 * dual.per_matrix(squared_norms)
    return tl.sum(excess) <= 0
