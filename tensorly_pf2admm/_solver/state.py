"""What changes from step to step. NamedTuples of tensors, so that JAX can compile the step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays.layout import Stack
from .._backend import Tensor


class Factor(NamedTuple):
    """One mode's ADMM variables."""

    value: Stack
    """What the other modes see, and the user gets. In mode 1 it is ``P_i B``."""
    copies: tuple[Stack, ...]
    """Each split's auxiliary variable, the paper's Z. Empty if nothing is split."""
    duals: tuple[Stack, ...]
    """Each split's scaled dual variable."""
    rho: Tensor
    parafac2_dual: Stack | None = None
    """Of mode 1's split from the data term, which only weights for rows or entries call for."""

    def moved(self, move: Callable[[Stack], Stack]) -> Factor:
        """The factor with `move` applied to its value and to every copy."""
        value = move(self.value)
        copies = tuple(value if copy is self.value else move(copy) for copy in self.copies)
        return self._replace(value=value, copies=copies)

    def with_duals(self, change: Callable[[Stack], Stack]) -> Factor:
        own = None if self.parafac2_dual is None else change(self.parafac2_dual)
        return self._replace(duals=tuple(map(change, self.duals)), parafac2_dual=own)


class Model(NamedTuple):
    factors: tuple[Factor, ...]
    blueprint: Tensor
    """The columns of ``B``, the paper's Δ."""

    def columns(self, mode: int) -> Tensor:
        """A, B or C, as ``(1, rank, length)``."""
        return self.blueprint if mode == 1 else self.factors[mode].value.blocks[0]

    def with_factor(self, mode: int, factor: Factor) -> Model:
        return self._replace(factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))


class Measures(NamedTuple):
    """What a step measured: scalar tensors, or floats once the host has read them."""

    objective: Any
    error: Any
    gap: Any
    change: Any
    """The objective's relative change."""
    merit: Any
    """The augmented Lagrangian, which unlike the objective allows for infeasibility."""
    converged: Any


class Plan(NamedTuple):
    """What a step has decided for the next one, which may `branch` on it."""

    inner_0: Any
    inner_1: Any
    inner_2: Any
    """How many ADMM iterations each mode gets."""
    use_residuals: Any
    """Whether the error is too small to get from inner products."""
    ill_conditioned: Any
    """Whether the projections are too sensitive to get from a Gram matrix."""

    def inner(self, mode: int) -> Any:
        return self[mode]


class PenaltySlope(NamedTuple):
    """The derivative of a mode's penalty by the logarithm of each component's scale."""

    value: Tensor
    degree: Any
    """The same derivative of the slope's logarithm."""


class RhoSchedule(NamedTuple):
    """How far rho has been raised, and the record of progress that decides it."""

    boost: Tensor
    paused: Tensor
    """Whether momentum is off."""
    age: Tensor
    merit: Tensor
    """The merit at the start of the window."""
    worst_gaps: Tensor
    previous_gaps: Tensor


class State(NamedTuple):
    model: Model
    previous: Model
    """What momentum needs of the model before."""
    momentum_age: Tensor
    """The number of steps since momentum last restarted."""
    n_passed: Tensor
    """The number of steps in a row that passed the stopping test."""
    n_flat: Tensor
    """The number of steps in a row that left the merit as it was."""
    schedule: RhoSchedule
    slopes: tuple[PenaltySlope | None, ...]
    sizes: tuple[Tensor, ...]
    """The squared size of each mode's columns at the start, to tell when one has vanished."""
    measures: Measures
    plan: Plan
