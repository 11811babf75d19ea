"""Choosing rho, for each mode, component, slice and step."""

from __future__ import annotations

import dataclasses
import math

import tensorly as tl

from ..._arrays.linalg import (
    SOLVABLE,
    diagonal,
    eps,
    eye,
    inverse,
    run_max,
    small_kernel,
    squared_norms,
    tiny,
    total,
)
from ..._backend import Tensor, as_float, at_most, select, sum_over
from ..problem import Mode, Problem
from ..state import RhoSchedule, State, Variables
from .stopping import DOMINANCE


@dataclasses.dataclass(frozen=True)
class RhoRule:
    """Rho is the curvature times a boost, and is raised where a split would not be stable."""

    others_follow: bool = True
    """Whether mode 1's curvature is what is left when the other columns adapt."""
    weak_slice_share: float = 0.4
    """A slice's least curvature, over the mean of all slices times the misfit."""
    evolving_boost: float = 2
    """Mode 1's rho is this many times larger, since at the bare curvature it can cycle."""
    duals_per_copy: float = 3
    """A split onto a curved set keeps its scaled dual this many times shorter than its copy."""
    most_stiffening: float = 2.0**14
    """A long dual may raise rho only so far, lest a vanishing column freeze its component."""
    window: float = 8
    """The steps between two reviews of the boost, which must span the ringing of a gap."""
    staying_share: float = 0.75
    """A gap has stayed if this share of it is left after a window."""
    least_boost: float = 2.0**-8
    """While all modes are feasible, rho only slows the model, so its boost may fall this low."""

    def curvature(self, mode: Mode, gram: Tensor, expected: Tensor, misfit: Tensor) -> Tensor:
        """The data term's curvature along each column, kept away from zero.

        The paper's rho is the mean of the diagonal. One for each column makes the iteration blind
        to the components' sizes. `expected` is the order of magnitude that the start had.
        """
        precision, slack = eps(gram), None
        # The floor is far below rounding, and only keeps the inverse of rho finite.
        floor = precision**2 * expected + tiny(gram)
        if mode.evolves and self.others_follow:
            slack = misfit * misfit + SOLVABLE * precision
        if fast := small_kernel("curvatures", gram):
            return fast(gram, floor, slack, self.weak_slice_share * misfit)
        values = diagonal(gram)
        least = precision / 100 * run_max(values) + floor
        if slack is not None:
            # Alike columns make up for each other, which leaves far less than the diagonal.
            values = 1 / diagonal(inverse(gram + eye(gram) * (slack * values + least)))
        if values.shape[0] > 1:
            # Where a component is weak in a slice, noise still pulls at it.
            least = least + total(values) * (self.weak_slice_share / values.shape[0] * misfit)
        return tl.maximum(values, least)

    def with_new_rho(
        self, mode: Mode, own: Variables, curvature: Tensor, boost: Tensor
    ) -> Variables:
        """Set rho from the curvature, and rescale the duals to match."""
        rho = curvature * (self.evolving_boost * boost if mode.evolves else boost)
        for term, copy, dual in zip(mode.terms, own.copies, own.duals, strict=True):
            # Every dual of mode 1 pulls at the PARAFAC2 set, which is curved.
            if self.duals_per_copy and (mode.evolves or not term.traits.convex):
                point = own.value if mode.evolves else copy
                # A projection onto a curved set only returns to its point from a short distance.
                ratio = dual.per_matrix(squared_norms) / (
                    point.per_matrix(squared_norms) + tiny(rho)
                )
                needed = self.duals_per_copy * own.rho * tl.sqrt(at_most(ratio, 1))
                rho = tl.maximum(rho, tl.minimum(needed, self.most_stiffening * curvature))
        if not all(term.traits.columnwise for term in mode.terms):
            rho = tl.zeros_like(rho) + sum_over(rho, (2,)) / rho.shape[2]
        if mode.has("couples_slices"):
            rho = tl.zeros_like(rho) + total(rho) / rho.shape[0]
        # A dual may at most double, or a stale one would swamp a component whose curvature fell.
        rescale = at_most(own.rho / rho, 2)
        return own.with_duals(lambda dual: dual.scaled(rescale), rho)

    def recorded(
        self, schedule: RhoSchedule, gaps: Tensor, costs: Tensor, is_slow: Tensor
    ) -> tuple[RhoSchedule, Tensor]:
        """The schedule with a step's gaps on record, and whether it is due for a review.

        That is when its window is full, or at once if the merit `is_slow`.
        """
        age = schedule.age + 1
        worst_gaps = tl.maximum(schedule.worst_gaps, gaps)
        is_due = (age >= self.window) | (is_slow & (self.window < math.inf))
        return schedule._replace(age=age, worst_gaps=worst_gaps, costs=costs), is_due

    def reviewed(self, problem: Problem, state: State) -> RhoSchedule:
        """Double a mode's boost, and pause momentum, if its gap stayed and outweighs the gain.

        A gap that stays while the merit falls is only the lag of a moving model, which a large rho
        would slow. So the boost halves again when the merit's gain is by far the greater.
        """
        old, merit, precision = state.schedule, state.measures.merit, eps(state.n_flat)
        gaps, boost, gain = old.worst_gaps, old.boost, old.merit - merit
        has_stayed = (gaps > self.staying_share * old.previous_gaps) & (gaps > SOLVABLE * precision)
        too_wide = tl.where(gaps > problem.settings.feasibility_tol, gaps, 0.0)
        at_stake = DOMINANCE * too_wide * too_wide * problem.data.energy + old.costs / DOMINANCE
        # On data with little noise, a large gap can outweigh even a merit in free fall.
        at_stake = tl.minimum(at_stake, tl.abs(merit) / DOMINANCE)
        is_stalled = has_stayed & (gain < at_stake)
        is_moving = (gain > DOMINANCE * at_stake) & (gain < math.inf) & (old.age >= self.window)
        least = tl.where(run_max(too_wide) > 0, tl.zeros_like(boost) + 1, self.least_boost)
        least = tl.maximum(least, old.floor)
        # A boost that was lowered and then stalled is too low, and trying it again would cycle.
        floor = tl.where(is_stalled & (boost < old.highest), 2 * boost, old.floor)
        lowered = tl.where(is_moving, tl.minimum(boost, tl.maximum(boost / 2, least)), boost)
        # The boost stops where it would leave the data term a third of the dtype's digits.
        boost = tl.where(is_stalled, at_most(2 * boost, precision ** (-2 / 3)), lowered)
        is_any_stalled = run_max(as_float(is_stalled, boost)) > 0
        new = RhoSchedule(
            boost,
            tl.maximum(boost, old.highest),
            floor,
            is_any_stalled,
            0 * old.age,
            merit,
            0 * gaps,
            gaps,
            old.costs,
        )
        return select(state.requests[-1:] > 0, lambda: new, lambda: old)


def step_sizes(mode: Mode, rho: Tensor) -> Tensor:
    """``1 / rho``, with one for all slices if a constraint couples them."""
    return 1 / (rho[:1] if mode.has("couples_slices") else rho)


def initial_schedule(zero: Tensor) -> RhoSchedule:
    zeros = tl.concatenate([zero] * 3, axis=0)
    return RhoSchedule(
        zeros + 1, zeros + 1, zeros, zero > 0, zero, zero + math.inf, zeros, zeros + math.inf, zeros
    )
