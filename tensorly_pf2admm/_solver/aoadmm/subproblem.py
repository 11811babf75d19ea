"""One mode's subproblem: its normal equations, its constraints, and the ρ that joins them.

With the other modes held, the data term is ``<F, G F> − 2 <F, T>`` in this mode's factor F. With n
splits, ADMM's primal update in the paper's Algorithms 3 and 4 solves

    (G + n ρ/2 I) F = T + ρ/2 Σ_k (Z_k − μ_k).

The data term brings G and T as `Equations`, with one G for each matrix or for each row.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._arrays.layout import Stack
from ..._backend import Tensor, at_least
from ..._slices import Equations
from ..problem import Mode, Problem, Split
from ..state import Model, Plan, Variables
from .admm import Iterate, admm
from .rho import curvature_of, step_sizes, with_new_rho


class Context(NamedTuple):
    """What the updates take from the state, besides the model."""

    plan: Plan
    current: Model
    """The model without momentum, from which iterative operators start best."""
    multiplier: Tensor
    """The multipliers of ρ, ``(modes, runs, 1, 1)``."""
    sizes: tuple[Tensor, ...]
    """The squared norm of each mode's columns at the start."""
    misfit: Tensor
    """The square root of the objective, relative to the data's norm."""
    coupling: Tensor | None
    """Each run's λ, or None if PARAFAC2 holds exactly."""


class Subproblem(NamedTuple):
    mode: Mode
    equations: Equations
    """The data term with the mode's ridge, which needs no split."""
    curvature: Tensor
    """The curvature along each column of a typical row, ``(matrices, runs, rank, 1)``."""
    stiffness: Stack | None
    """Each entry's curvature over the typical one, or None if all rows are alike."""
    variables: Variables
    """The mode's variables, with the new rho and with duals that may be overwritten."""
    hints: tuple[Stack, ...]
    """Where each split's prox starts, if it iterates."""
    n_iter: Any
    """The number of ADMM iterations."""

    @classmethod
    def of(
        cls, problem: Problem, index: int, equations: Equations, model: Model, context: Context
    ) -> Subproblem:
        """The subproblem of mode `index`, with its ridge in the equations and its ρ renewed."""
        mode, variables, method = problem.modes[index], model.modes[index], problem.method
        if mode.ridge is not None:
            # The ridge is on the real rows, so it pulls the virtual ones to where they are.
            equations = equations.pulled(mode.ridge, mode.layout.virtual_rows(variables.value))
        typical, stiffness = equations.curvatures(mode.layout)
        expected = problem.data.energy / context.sizes[index]
        curvature = curvature_of(method, mode, typical, expected, context.misfit)
        if variables.auxiliaries or variables.parafac2_dual is not None:
            multiplier = context.multiplier[index : index + 1]
            variables = with_new_rho(method, mode, variables, curvature, multiplier)
        hints, n_iter = context.current.modes[index].auxiliaries, context.plan.inner(index)
        return cls(mode, equations, curvature, stiffness, variables, hints, n_iter)

    def damped(self, strengths: Tensor) -> Any:
        """The equations with a pull to the present value, which settles what they leave open."""
        each: Any = strengths if self.stiffness is None else self.stiffness.scaled(strengths)
        return self.equations.pulled(each, self.variables.value)

    def by_least_squares(self, parafac2: tuple[Split, Any] | None = None) -> Iterate:
        """Run ADMM with the normal equations as its primal update.

        `parafac2` is the split of PARAFAC2 itself and its hint, if mode 1 needs one. It comes first
        among the splits. A constraint on single entries takes a ρ for each entry, which is the
        column's ρ times that entry's `stiffness`, its share of the column's curvature. Between
        calls, all duals are scaled by the column's ρ.
        """
        mode, variables, stiffness = self.mode, self.variables, self.stiffness
        if stiffness is not None and parafac2 is not None:
            # A constraint with a smaller rho than PARAFAC2's split would never close its gap.
            stiffness = stiffness.map(lambda block: at_least(block, 1))
        shares = [stiffness if term.is_entrywise else None for term in mode.terms]
        steps = step_sizes(mode, variables.rho)
        splits: list[Split] = []
        for term, share in zip(mode.terms, shares, strict=True):
            own_steps = steps if share is None else share.map(lambda s: 1 / s).scaled(steps)
            splits.append(functools.partial(term.operator, own_steps))
        auxiliaries, duals, hints = variables.auxiliaries, variables.duals, self.hints
        if parafac2 is not None:
            assert variables.parafac2_dual is not None
            splits, hints, shares = [parafac2[0], *splits], (parafac2[1], *hints), [None, *shares]
            auxiliaries, duals = (variables.value, *auxiliaries), (variables.parafac2_dual, *duals)
        solve = self.equations.solver(variables.rho / 2, shares)
        duals = _by_shares(operator.truediv, duals, shares)
        start = Iterate(variables.value, auxiliaries, duals, (None, *hints))

        def update(auxiliaries: Sequence[Stack], duals: Sequence[Stack], hint: Any) -> Any:
            return solve(auxiliaries, duals), hint

        end = admm(update, splits, start, self.n_iter)
        return end._replace(duals=_by_shares(operator.mul, end.duals, shares))


def _by_shares(
    operation: Any, duals: tuple[Stack, ...], shares: list[Stack | None]
) -> tuple[Stack, ...]:
    """Divide or multiply each dual by its split's shares, to change the ρ by which it is scaled."""
    pairs = zip(duals, shares, strict=True)
    return tuple(dual if share is None else dual.map(operation, share) for dual, share in pairs)
