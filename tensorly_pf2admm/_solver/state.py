"""What changes from step to step, as NamedTuples of tensors so that JAX can compile the step.

The second axis of every tensor counts the runs of a batch. A number for each run is
``(1, runs, 1, 1)``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays.layout import Layout, Stack
from .._backend import Tensor
from .._slices import Product


class Factors(NamedTuple):
    """A model without its ADMM variables. All four are columns."""

    amounts: Tensor
    evolving: Stack
    loadings: Tensor
    blueprint: Tensor

    def product(self, layout: Layout) -> Product:
        return Product(self.evolving, self.loadings, layout.spread(self.amounts))


class Variables(NamedTuple):
    """One mode's ADMM variables."""

    value: Stack
    """The factor that the other modes see, and the user gets. An exact mode 1 is ``P_i B``."""
    auxiliaries: tuple[Stack, ...]
    """Each split's auxiliary variable, the paper's Z. There are none if nothing is split."""
    duals: tuple[Stack, ...]
    """Each split's scaled dual variable."""
    rho: Tensor
    parafac2_dual: Stack | None = None
    """The dual of PARAFAC2's own split, which mode 1 has if its rows' Gram matrices differ."""

    def moved(self, move: Callable[[Stack], Stack]) -> Variables:
        """The variables with `move` applied to the value and to every auxiliary."""
        value = move(self.value)
        auxiliaries = tuple(value if old is self.value else move(old) for old in self.auxiliaries)
        return Variables(value, auxiliaries, self.duals, self.rho, self.parafac2_dual)

    def with_duals(self, change: Callable[[Stack], Stack], rho: Tensor) -> Variables:
        dual = None if self.parafac2_dual is None else change(self.parafac2_dual)
        return Variables(self.value, self.auxiliaries, tuple(map(change, self.duals)), rho, dual)


class Model(NamedTuple):
    modes: tuple[Variables, ...]
    blueprint: Tensor
    """The columns of ``B``, the paper's Δ."""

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
    error: Any
    gap: Any
    """The largest feasibility gap: the relative distance of a factor from an auxiliary one."""
    change: Any
    """The objective's relative change."""
    merit: Any
    """The augmented Lagrangian, which unlike the objective allows for infeasibility."""
    has_passed: Any
    """Whether the stopping test has passed."""


class Plan(NamedTuple):
    """What the next step is to do. A state holds each run's wishes, as numbers.

    The step gets the largest wish in the batch. It may `branch` on that, which is a host number
    outside compiled code.
    """

    inner_0: Any
    inner_1: Any
    inner_2: Any
    """The number of ADMM iterations for each mode."""
    needs_residuals: Any
    """Whether the error is too small to get from inner products."""
    is_ill_conditioned: Any
    """Whether the projections are too sensitive to get from a Gram matrix."""
    reviews_rho: Any

    def inner(self, mode: int) -> Any:
        return self[mode]


class PenaltySlope(NamedTuple):
    """The derivative of a mode's penalty by the logarithm of each component's scale."""

    value: Tensor
    degree: Any
    """The same derivative of the slope's logarithm."""


class RhoSchedule(NamedTuple):
    """How far each mode's rho has been raised, and the record of progress that decides it."""

    multiplier: Tensor
    """``(modes, runs, 1, 1)``, like the gaps and their costs."""
    highest: Tensor
    """The highest multiplier so far."""
    floor: Tensor
    """The multiplier is not lowered below this."""
    is_stalled: Tensor
    age: Tensor
    """The number of steps since the last review."""
    merit: Tensor
    """The merit at the last review."""
    worst_gaps: Tensor
    previous_gaps: Tensor
    costs: Tensor
    """How far each mode's gap, through a steep penalty, sets the objective apart from the merit."""


class State(NamedTuple):
    model: Model
    previous: Model
    """What momentum needs of the model before."""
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
    sizes: tuple[Tensor, ...]
    """The squared size of each mode's columns at the start, to tell when one has vanished."""
    measures: Measures
    plan: Plan
    """What each run asks of the next step."""
    coupling: Tensor | None
    """Each run's λ, or None if PARAFAC2 holds exactly."""

    @property
    def n_runs(self) -> int:
        return self.n_passed.shape[1]
