"""What changes from step to step: the factors, ADMM's Z, μ and ρ, and the record of progress.

Everything is a NamedTuple of tensors, so that JAX can compile the step. The second axis of every
tensor counts the runs of a batch. Unless its shape is given, a field is one number for each run,
``(1, runs, 1, 1)``. Counts and most flags are floats too, so that one transfer takes them all to
the host.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays.layout import Layout, Stack
from .._backend import Tensor
from .._slices import Product


class Factors(NamedTuple):
    """A model without its ADMM variables. Each matrix is stored transposed, as columns."""

    amounts: Tensor
    """A, ``(1, runs, rank, slices)``."""
    evolving: Stack
    """The ``B_i``, ``(slices, runs, rank, rows)`` for each bucket."""
    loadings: Tensor
    """C, ``(1, runs, rank, columns)``."""
    blueprint: Tensor
    """B, ``(1, runs, rank, rank)``."""

    def product(self, layout: Layout) -> Product:
        """The model in the form that the data term takes."""
        return Product(self.evolving, self.loadings, layout.spread(self.amounts))


class Variables(NamedTuple):
    """One mode's ADMM variables. Each stack is ``(matrices, runs, rank, length)``."""

    value: Stack
    """The factor that the other modes see, and the user gets. An exact mode 1 is ``P_i B``."""
    auxiliaries: tuple[Stack, ...]
    """Each split's auxiliary variable, the paper's Z. There are none if nothing is split."""
    duals: tuple[Stack, ...]
    """Each split's scaled dual variable μ. The Lagrange multiplier is ``ρ μ``."""
    rho: Tensor
    """ρ for each matrix and column, ``(matrices, runs, rank, 1)``, which all the splits share."""
    parafac2_dual: Stack | None = None
    """The dual of PARAFAC2's own split, which mode 1 has if its rows' Gram matrices differ."""

    def moved(self, move: Callable[[Stack], Stack]) -> Variables:
        """The variables with `move` applied to the value and to every auxiliary."""
        value = move(self.value)
        auxiliaries = tuple(value if old is self.value else move(old) for old in self.auxiliaries)
        return Variables(value, auxiliaries, self.duals, self.rho, self.parafac2_dual)

    def with_duals(self, change: Callable[[Stack], Stack], rho: Tensor) -> Variables:
        """The variables with `change` applied to every dual, and with this ρ."""
        dual = None if self.parafac2_dual is None else change(self.parafac2_dual)
        return Variables(self.value, self.auxiliaries, tuple(map(change, self.duals)), rho, dual)


class Model(NamedTuple):
    """The ADMM variables of modes 0, 1 and 2, and B."""

    modes: tuple[Variables, ...]
    blueprint: Tensor
    """The columns of B, which is the paper's ``Δ_B``, as ``(1, runs, rank, rank)``."""

    @property
    def factors(self) -> Factors:
        return Factors(self.columns(0), self.modes[1].value, self.columns(2), self.blueprint)

    def columns(self, mode: int) -> Tensor:
        """A, B or C, as ``(1, runs, rank, length)``."""
        return self.blueprint if mode == 1 else self.modes[mode].value.blocks[0]

    def with_mode(self, mode: int, variables: Variables) -> Model:
        return Model((*self.modes[:mode], variables, *self.modes[mode + 1 :]), self.blueprint)


class Measures(NamedTuple):
    """What a step measured: a number for each run, or one run's floats once the host has them."""

    objective: Any
    """The loss plus the penalties."""
    error: Any
    """The norm of the residuals over that of the data."""
    gap: Any
    """The largest feasibility gap: the relative distance of a factor from an auxiliary one."""
    change: Any
    """The objective's relative change."""
    merit: Any
    """The augmented Lagrangian, which unlike the objective allows for infeasibility."""
    has_passed: Any
    """Whether the stopping test has passed."""


class Plan(NamedTuple):
    """Iteration counts and flags for the next step. In a state, there is one of each for each run.

    The step itself gets the largest value of each field in the batch. It may `branch` on that,
    which outside compiled code is a number on the host.
    """

    inner_0: Any
    inner_1: Any
    inner_2: Any
    """The number of ADMM iterations for each mode."""
    needs_residuals: Any
    """Whether the error is so small that it must come from residuals, and not inner products."""
    is_ill_conditioned: Any
    """Whether the projections are too sensitive to get from a Gram matrix."""
    reviews_rho: Any
    """Whether the multipliers of ρ are due for `rho.reviewed`."""

    def inner(self, mode: int) -> Any:
        return self[mode]


class PenaltySlope(NamedTuple):
    """How a mode's penalty grows with the logarithm of each component's scale, for rebalancing."""

    value: Tensor
    """The derivative, ``(1, runs, rank, 1)``. A penalty g of degree d has ``d g``."""
    degree: Any
    """The derivative of that slope's logarithm, which for such a penalty is d."""


class RhoSchedule(NamedTuple):
    """How far each mode's rho has been raised, and the record of progress that decides it."""

    multiplier: Tensor
    """ρ over the curvature. This is ``(modes, runs, 1, 1)``, as are its bounds, the gaps and costs.
    """
    highest: Tensor
    """The highest multiplier so far."""
    floor: Tensor
    """The multiplier is not lowered below this."""
    is_stalled: Tensor
    """Whether any mode's gap had stayed open at the last review."""
    age: Tensor
    """The number of steps since the last review."""
    merit: Tensor
    """The merit at the last review."""
    worst_gaps: Tensor
    """Each mode's largest gap since the last review."""
    previous_gaps: Tensor
    """The same for the window before that review."""
    costs: Tensor
    """How far each mode's gap, through a steep penalty, sets the objective apart from the merit."""


class State(NamedTuple):
    """All that one step hands to the next."""

    model: Model
    previous: Model
    """The model of the step before, as far as momentum needs it: see `momentum_memory`."""
    momentum_age: Tensor
    """The number of steps since momentum last restarted, or 0 if the step was not extrapolated."""
    has_worsened: Tensor
    """Whether the last step did not lower the merit, or the model came from elsewhere."""
    n_passed: Tensor
    """The number of steps in a row that passed the stopping test."""
    streak_merit: Tensor
    """The merit before those steps."""
    n_flat: Tensor
    """The number of steps in a row that left the merit as it was."""
    schedule: RhoSchedule
    slopes: tuple[PenaltySlope | None, ...]
    """For each mode, the slope of its penalty, or None if no penalty depends on its scale."""
    sizes: tuple[Tensor, ...]
    """The squared size of each mode's columns at the start, to tell when one has vanished."""
    measures: Measures
    plan: Plan
    """What each run needs of the next step."""
    coupling: Tensor | None
    """Each run's λ, or None if PARAFAC2 holds exactly."""

    @property
    def n_runs(self) -> int:
        return self.n_passed.shape[1]
