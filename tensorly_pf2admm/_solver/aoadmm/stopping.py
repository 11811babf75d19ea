"""The inner and outer stopping tests.

The paper's outer test asks that the objective's relative change be under `tol`, and every gap under
`feasibility_tol`. `judge` asks the same, for several steps in a row, and allows for rounding. The
paper's inner test ends an ADMM loop once its gaps are small. `inner_counts` uses the same gaps to
set the number of iterations in the *next* step. Every number here is one for each run.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from ..._arrays.linalg import SOLVABLE, eps, tiny
from ..._backend import Tensor, as_float, at_most
from ..problem import Problem
from ..state import Measures, Model, State

DOMINANCE = 10
"""The factor by which one quantity must exceed another to outweigh it: an order of magnitude."""
_PASSES = 3
"""The steps in a row that must pass the outer test. The objective oscillates while a gap closes."""
_MOST_PASSES = 16
"""The most steps in a row that must pass, if `tol` is under the rounding error, as in float32."""
_INNER_TOL = 1e-5
"""The paper's tolerance for the inner loops, a relative gap."""
_FEWEST_INNER = 3
"""The fewest ADMM iterations in an update. With fewer, the outer iteration can turn unstable."""


class Progress(NamedTuple):
    """How a step's merit compares with the one before. The counts go into the next `State`."""

    has_worsened: Tensor
    is_slow: Tensor
    """Whether the merit is all but flat."""
    n_flat: Tensor
    n_passed: Tensor
    streak_merit: Tensor


def needs_residuals(problem: Problem, error: Tensor) -> Tensor:
    """Whether the error is so small that ``‖X‖² − 2 <X, model> + ‖model‖²`` would lose it."""
    return error * error < problem.settings.resolved_error


def judge(problem: Problem, state: State, after: Measures) -> tuple[Measures, Progress]:
    """The outer test: the objective is still or the fit exact, and the splits agree.

    While a gap closes, the objective oscillates, and barely changes at each turning point. So the
    steps before must have passed too, by the objective or by the steadier augmented Lagrangian.
    """
    settings, before = problem.settings, state.measures
    # `noise` is the objective's rounding error. A change is negligible if it is under that, or
    # under `tol`. The objective is then *still*, or the merit *flat*.
    noise = problem.data.resolution(after.objective, lambda: problem.product(state.model))
    by_tol, is_exact = settings.tol * after.objective, after.objective <= problem.exact_objective
    negligible = tl.maximum(by_tol, noise)
    change, fall = tl.abs(after.objective - before.objective), before.merit - after.merit
    is_still = is_exact | (change <= negligible)
    gain = tl.abs(fall)
    is_flat = gain <= negligible
    passes = (is_still | is_flat) & (after.gap <= settings.feasibility_tol)
    # Where rounding hides one step's change, the steps of a longer streak are judged together.
    drift = tl.abs(state.streak_merit - after.merit)
    is_streak = (drift <= noise + (state.n_passed + 1) * by_tol) | (noise <= by_tol) | is_exact
    n_passed = tl.where(passes & is_streak, state.n_passed + 1, 0.0)
    streak_merit = tl.where(n_passed > 0, state.streak_merit, after.merit)
    # A streak is long enough once its steps' tolerances add up to more than the rounding error.
    is_long = (n_passed * by_tol >= noise) | (n_passed >= _MOST_PASSES) | is_exact
    # Once the gap is mere rounding, so is all that sets the objective apart from the merit.
    is_rounding = after.gap <= 2 * SOLVABLE * eps(noise)
    has_passed = (n_passed >= _PASSES) & is_long & (is_still | is_rounding) & (settings.tol > 0)
    relative_change = change / (after.objective + tiny(change))
    after = after._replace(change=relative_change, has_passed=as_float(has_passed, noise))
    n_flat = tl.where(is_flat, state.n_flat + 1, 0.0)
    has_worsened, is_slow = ~(fall >= -noise), gain <= DOMINANCE * negligible
    return after, Progress(has_worsened, is_slow, n_flat, n_passed, streak_merit)


def inner_counts(problem: Problem, model: Model, gaps: Tensor, is_stalled: Tensor) -> Tensor:
    """The inner test, which sets each mode's iterations for the next step.

    A mode gets `n_iter_inner` while its gap is open, and otherwise the fewest. The test acts on the
    next step, so that no inner loop has to wait for the host.
    """
    is_open = gaps > _INNER_TOL
    if model.modes[1].parafac2_dual is None:
        # Mode 1's iterates are PARAFAC2 models already, so more of them only help against a stall.
        is_open = tl.concatenate([is_open[:1], is_stalled, is_open[2:]], axis=0)
    most = problem.settings.n_iter_inner
    return tl.where(is_open, most, at_most(most, _FEWEST_INNER))
