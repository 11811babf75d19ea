"""Choosing ADMM's penalty parameter ρ, for each mode, component, slice and step.

The paper sets ``ρ = trace(G) / rank`` for a mode's Gram matrix G. Here

    ρ = curvature · multiplier, and twice that in mode 1.

The *curvature* is the data term's along one column (`curvature_of`), and is computed anew in each
update. The *multiplier* is one number for each mode, which starts at 1. It doubles while that
mode's gap stays open, and halves while it only slows the fit (`reviewed`). A larger ρ closes gaps
sooner, but lets the factors move less in each step.
"""

from __future__ import annotations

import math

import tensorly as tl

from ..._arrays.linalg import (
    SOLVABLE,
    diagonal,
    eps,
    eye,
    inverse,
    run_max,
    squared_norms,
    tiny,
    total,
)
from ..._backend import Tensor, as_float, at_least, at_most, compiled, select, sum_over
from ..method import Method
from ..problem import Mode, Problem
from ..state import RhoSchedule, State, Variables

_WEAK_SLICE_SHARE = 0.4
"""A slice's curvature is at least this share of the mean over slices, times the relative noise."""
_DUAL_SHORTNESS = 3
"""A non-convex split keeps its scaled dual this many times shorter than its variable."""
_MOST_STIFFENING = 2.0**14
"""The most that a long dual raises ρ over the curvature, lest a vanishing column freeze."""
WINDOW = 8
"""The steps between two reviews of the multipliers. They span one oscillation of a gap."""
_STAYING_SHARE = 0.75
"""A gap has stayed open if this share of it is left after a window."""
_GAP_WEIGHT = 10
"""Closing a relative gap g may change the objective by this many times g² times the data's energy.
The model moves by about g times its norm, and the factor is a margin of an order of magnitude.
"""
_COST_DIVISOR = 10
"""Only one part in this many of a gap's cost is at stake, so that only a large cost raises ρ."""
_MERIT_DIVISOR = 10
"""What is at stake in a gap is at most one part in this many of the merit."""
_CLEAR_LEAD = 10
"""A multiplier halves only if the merit has gained this many times what is at stake in the gap.
Between that and the gain at which it doubles it stays as it is, which keeps it from oscillating.
"""
_LEAST_MULTIPLIER = 2.0**-8
"""The lowest multiplier. It is under 1, as ρ only slows the model while all modes are feasible."""


def curvature_of(
    method: Method, mode: Mode, gram: Tensor, expected: Tensor, misfit: Tensor
) -> Tensor:
    """The data term's curvature along each column, ``(matrices, runs, rank, 1)``, kept above zero.

    It comes from the diagonal of `gram`, ``(matrices, runs, rank, rank)``. A value for each column,
    in place of the paper's mean, makes the iteration blind to the components' sizes. `expected` is
    the order of magnitude that the curvature had at the start, and `misfit` is the relative noise.
    """
    precision, values = eps(gram), diagonal(gram)
    # The floor is far below rounding, and only keeps the inverse of rho finite.
    least = precision / 100 * run_max(values) + (precision**2 * expected + tiny(gram))
    if mode.evolves and method.schur_curvature:
        # Similar columns of C can compensate for each other, so the Schur complement, which is
        # the curvature that a constraint really meets, can be far less than the diagonal.
        slack = (misfit * misfit + SOLVABLE * precision) * values + least
        values = 1 / diagonal(inverse(gram + eye(gram) * slack))
    if values.shape[0] > 1 and method.weak_slice_floor:
        # Where a component is weak in a slice, its gradient is mostly noise, which a small rho
        # would let through.
        least = least + total(values) * (_WEAK_SLICE_SHARE / values.shape[0] * misfit)
    return tl.maximum(values, least)


def with_new_rho(
    method: Method, mode: Mode, variables: Variables, curvature: Tensor, multiplier: Tensor
) -> Variables:
    """Set ρ from the curvature, and rescale each μ to keep the Lagrange multiplier ``ρ μ``."""
    # Mode 1's splits pull against the PARAFAC2 set, which is not convex. At the bare curvature,
    # fits with `Known` entries in mode 1 more often end too high, or creep.
    is_doubled = mode.evolves and method.doubled_evolving_rho
    rho = curvature * (2 * multiplier if is_doubled else multiplier)
    for term, auxiliary, dual in zip(
        mode.terms, variables.auxiliaries, variables.duals, strict=True
    ):
        # Every dual of mode 1 also acts on the PARAFAC2 set, which is not convex.
        if method.short_duals and (mode.evolves or not term.traits.convex):
            point = variables.value if mode.evolves else auxiliary
            # A point plus its dual projects back onto a non-convex set only if the dual is short.
            ratio = dual.per_matrix(squared_norms) / (point.per_matrix(squared_norms) + tiny(rho))
            needed = _DUAL_SHORTNESS * variables.rho * tl.sqrt(at_most(ratio, 1))
            rho = tl.maximum(rho, tl.minimum(needed, _MOST_STIFFENING * curvature))
    # A prox that ties columns or slices together needs one rho for all of them.
    if not all(term.traits.columnwise for term in mode.terms):
        rho = tl.zeros_like(rho) + sum_over(rho, (2,)) / rho.shape[2]
    if mode.has("couples_slices"):
        rho = tl.zeros_like(rho) + total(rho) / rho.shape[0]
    # A dual may at most double, or a stale one would swamp a component whose curvature fell.
    rescale = at_most(variables.rho / rho, 2)
    return variables.with_duals(lambda dual: dual.scaled(rescale), rho)


def reviewed(problem: Problem, state: State) -> RhoSchedule:
    """The schedule after each mode's multiplier has been doubled, halved or kept.

    Two amounts of the objective are compared. The *gain* is the merit's fall since the last review.
    What is *at stake* is about how much closing the mode's gap could change the objective.

    - If the gap has stayed open and the gain is under what is at stake, the mode is *stalled*. Its
      multiplier doubles, and momentum pauses.
    - If the gain is over `_CLEAR_LEAD` times what is at stake, the model is *moving*. Any gap is
      then only its lag, and a large ρ would slow it, so the multiplier halves.
    """
    old, merit, precision = state.schedule, state.measures.merit, eps(state.n_flat)
    gaps, multiplier, gain = old.worst_gaps, old.multiplier, old.merit - merit
    has_stayed = (gaps > _STAYING_SHARE * old.previous_gaps) & (gaps > SOLVABLE * precision)
    too_wide = tl.where(gaps > problem.settings.feasibility_tol, gaps, 0.0)
    # A gap changes the objective through the loss, and through any steep penalty, as its cost.
    at_stake = _GAP_WEIGHT * too_wide * too_wide * problem.data.energy + old.costs / _COST_DIVISOR
    # On data with little noise, a gap's cost would otherwise exceed any possible gain, and rho
    # would rise while the merit is still falling fast.
    at_stake = tl.minimum(at_stake, tl.abs(merit) / _MERIT_DIVISOR)
    is_stalled = has_stayed & (gain < at_stake)
    is_moving = (gain > _CLEAR_LEAD * at_stake) & (gain < math.inf) & (old.age >= WINDOW)
    # A multiplier may fall under 1 only while no mode's gap is too wide.
    lowest = _LEAST_MULTIPLIER if problem.method.rho_under_curvature else 1.0
    least = tl.where(run_max(too_wide) > 0, tl.zeros_like(multiplier) + 1, lowest)
    least = tl.maximum(least, old.floor)
    # A multiplier that was lowered and then stalled is too low, and trying it again would cycle.
    floor = tl.where(is_stalled & (multiplier < old.highest), 2 * multiplier, old.floor)
    halved = tl.maximum(multiplier / 2, least)
    lowered = tl.where(is_moving, tl.minimum(multiplier, halved), multiplier)
    # The multiplier stops where it would leave the data term a third of the dtype's digits.
    multiplier = tl.where(is_stalled, at_most(2 * multiplier, precision ** (-2 / 3)), lowered)
    is_any_stalled = run_max(as_float(is_stalled, multiplier)) > 0
    new = RhoSchedule(
        multiplier=multiplier,
        highest=tl.maximum(multiplier, old.highest),
        floor=floor,
        is_stalled=is_any_stalled,
        age=0 * old.age,
        merit=merit,
        worst_gaps=0 * gaps,
        previous_gaps=gaps,
        costs=old.costs,
    )
    # The review runs for the whole batch, but only the runs that were due for it take its result.
    return select(state.plan.reviews_rho > 0, lambda: new, lambda: old)


@compiled
def with_firm_rho(state: State) -> State:
    """The state with multipliers that are at least 1, and that no review lowers under 1 again."""
    old = state.schedule
    firm = old._replace(multiplier=at_least(old.multiplier, 1), floor=at_least(old.floor, 1))
    return state._replace(schedule=firm)


def step_sizes(mode: Mode, rho: Tensor) -> Tensor:
    """``1 / rho``, with one for all slices if a constraint couples them."""
    return 1 / (rho[:1] if mode.has("couples_slices") else rho)


def initial_schedule(zero: Tensor) -> RhoSchedule:
    """The schedule of a start, whose multipliers are 1. `zero` is ``(1, runs, 1, 1)``."""
    zeros = tl.concatenate([zero] * 3, axis=0)
    return RhoSchedule(
        multiplier=zeros + 1,
        highest=zeros + 1,
        floor=zeros,
        is_stalled=zero > 0,
        age=zero,
        merit=zero + math.inf,
        worst_gaps=zeros,
        previous_gaps=zeros + math.inf,
        costs=zeros,
    )
