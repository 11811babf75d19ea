"""What changes from step to step. NamedTuples of tensors, so that JAX can compile the step."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._arrays.layout import Stack
from .._backend import Tensor


class Factor(NamedTuple):
    """One mode's ADMM variables."""

    copies: tuple[Stack, ...]
    """Each split's auxiliary variable, the paper's Z. Mode 1's first is ``P_i B``, its Y."""
    duals: tuple[Stack, ...]
    """Each split's scaled dual variable. Empty if the mode is solved without ADMM."""
    rho: Tensor

    @property
    def value(self) -> Stack:
        """The copy that the other modes see, and that the user gets."""
        return self.copies[0]

    @property
    def has_split_value(self) -> bool:
        """Whether the value is a split's copy, rather than the primal variable itself."""
        return len(self.duals) == len(self.copies)


class Model(NamedTuple):
    factors: tuple[Factor, ...]
    blueprint: Tensor
    """The columns of ``B``, the paper's Δ."""

    def columns(self, mode: int) -> Tensor:
        """Mode 0 or 2, as ``(1, rank, length)``."""
        return self.factors[mode].value.blocks[0]

    def with_factor(self, mode: int, factor: Factor) -> Model:
        return self._replace(factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))


class Report(NamedTuple):
    """The scalars that the host reads after a step. The last few steer the next step."""

    objective: Any
    error: Any
    gap: Any
    change: Any
    """The objective's relative change."""
    merit: Any
    """The augmented Lagrangian, which unlike the objective allows for infeasibility."""
    converged: Any
    inner_0: Any
    inner_1: Any
    inner_2: Any
    """How many ADMM iterations each mode gets."""
    use_residuals: Any
    """Whether the error is too small to get from inner products."""
    ill_conditioned: Any
    """Whether the projections are too sensitive to get from a Gram matrix."""

    def inner(self, mode: int) -> Any:
        return (self.inner_0, self.inner_1, self.inner_2)[mode]


class Tension(NamedTuple):
    """How fast a mode's penalty grows with the logarithm of each component's scale."""

    force: Tensor
    degree: Any
    """How fast the force's logarithm grows."""


class Tuning(NamedTuple):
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
    streak: Tensor
    """The number of steps in a row that lowered the merit."""
    calm: Tensor
    """The number of steps in a row that passed the stopping test."""
    flat: Tensor
    """The number of steps in a row that left the merit as it was."""
    tuning: Tuning
    tensions: tuple[Tension | None, ...]
    sizes: tuple[Tensor, ...]
    """The squared size of each mode's columns at the start, to tell when one has vanished."""
    report: Report
