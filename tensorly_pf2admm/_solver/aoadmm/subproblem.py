"""One mode's subproblem: its normal equations, its constraints, and the rho that joins them."""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

from ..._arrays.layout import Stack
from ..._arrays.linalg import small_kernel
from ..._backend import Tensor, at_least
from ..._slices import Equations
from ..problem import Mode, Problem, Split
from ..state import Model, Plan, Variables
from .admm import Iterate, PrimalUpdate, admm
from .rho import step_sizes


class Context(NamedTuple):
    """What the updates take from the state, besides the model."""

    plan: Plan
    current: Model
    """The model without momentum, from which iterative operators start best."""
    boost: Tensor
    sizes: tuple[Tensor, ...]
    misfit: Tensor
    """The square root of the objective, relative to the data's norm."""
    coupling: Tensor | None


class Subproblem(NamedTuple):
    mode: Mode
    equations: Equations
    """The data term with the mode's ridge, which needs no split."""
    curvature: Tensor
    """The curvature along each column of a typical row."""
    stiffness: Stack | None
    """Each entry's curvature over the typical one, or None if all rows are alike."""
    variables: Variables
    """The mode's variables, with the new rho and with duals that may be overwritten."""
    hints: tuple[Stack, ...]
    n_iter: Any

    @classmethod
    def of(
        cls, problem: Problem, index: int, equations: Equations, model: Model, context: Context
    ) -> Subproblem:
        mode, own, rule = problem.modes[index], model.modes[index], problem.method.rho
        if mode.ridge is not None:
            # The ridge is on the real rows, so it pulls the virtual ones to where they are.
            equations = equations.pulled(mode.ridge, mode.layout.virtual_rows(own.value))
        typical, stiffness = equations.curvatures(mode.layout)
        expected = problem.data.energy / context.sizes[index]
        curvature = rule.curvature(mode, typical, expected, context.misfit)
        if own.copies or own.parafac2_dual is not None:
            own = rule.with_new_rho(mode, own, curvature, context.boost[index : index + 1])
        hints = context.current.modes[index].copies
        return cls(mode, equations, curvature, stiffness, own, hints, context.plan.inner(index))

    def damped(self, strengths: Tensor) -> Any:
        """The equations with a pull to the present value, which settles what they leave open."""
        own: Any = strengths if self.stiffness is None else self.stiffness.scaled(strengths)
        return self.equations.pulled(own, self.variables.value)

    def by_admm(self, update: PrimalUpdate, hint: Any) -> Iterate:
        """Run ADMM with this primal update, in which every split pulls by the plain rho."""
        own, steps = self.variables, step_sizes(self.mode, self.variables.rho)
        splits = [functools.partial(term.operator, steps) for term in self.mode.terms]
        return admm(
            update,
            splits,
            Iterate(own.value, own.copies, own.duals, (hint, *self.hints), self.n_iter),
        )

    def by_least_squares(self, parafac2: tuple[Split, Any] | None = None) -> Iterate:
        """Run ADMM with the equations as its primal update, and perhaps PARAFAC2's split first.

        A constraint on single entries takes a rho for each, which follows that entry's curvature.
        Between calls, all duals are scaled by the plain rho.
        """
        mode, own, stiffness = self.mode, self.variables, self.stiffness
        is_plain = stiffness is None and mode.is_only_non_negative
        if is_plain and (fast := small_kernel("non_negative_admm", self.equations[0])):
            given = (
                self.equations.rhs.blocks[0],
                own.rho,
                own.copies[0].blocks[0],
                own.duals[0].blocks[0],
            )
            primal, copy, dual = (
                Stack((block,)) for block in fast(self.equations[0], *given, self.n_iter)
            )
            return Iterate(primal, (copy,), (dual,), (), 0)
        if stiffness is not None and parafac2 is not None:
            # A split that pulled less than PARAFAC2's would never be met.
            stiffness = stiffness.map(lambda block: at_least(block, 1))
        shares = [stiffness if term.is_entrywise else None for term in mode.terms]
        steps = step_sizes(mode, own.rho)
        splits: list[Split] = [
            functools.partial(
                term.operator, steps if share is None else share.map(_inverted).scaled(steps)
            )
            for term, share in zip(mode.terms, shares, strict=True)
        ]
        copies, duals, hints = own.copies, own.duals, self.hints
        if parafac2 is not None:
            assert own.parafac2_dual is not None
            splits, hints, shares = [parafac2[0], *splits], (parafac2[1], *hints), [None, *shares]
            copies, duals = (own.value, *copies), (own.parafac2_dual, *duals)
        solve = self.equations.solver(own.rho / 2, shares)
        start = Iterate(
            own.value,
            copies,
            _by_shares(operator.truediv, duals, shares),
            (None, *hints),
            self.n_iter,
        )
        end = admm(lambda copies, duals, hint: (solve(copies, duals), hint), splits, start)
        return end._replace(duals=_by_shares(operator.mul, end.duals, shares))


def _inverted(values: Tensor) -> Tensor:
    return 1 / values


def _by_shares(
    operation: Any, duals: tuple[Stack, ...], shares: list[Stack | None]
) -> tuple[Stack, ...]:
    pairs = zip(duals, shares, strict=True)
    return tuple(dual if share is None else dual.map(operation, share) for dual, share in pairs)
