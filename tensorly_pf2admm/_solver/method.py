"""The mechanisms that the solver adds to the paper's algorithm, each with its tuning values."""

from __future__ import annotations

import dataclasses
from typing import Protocol

from .acceleration.balance import Rebalancing
from .acceleration.corrector import Corrections
from .acceleration.momentum import Momentum
from .aoadmm.rho import RhoRule
from .problem import Problem
from .state import Model, State


class Acceleration(Protocol):
    """Something that is done to a batch before each sweep."""

    def prepare(self, problem: Problem, state: State, start: Model) -> tuple[State, Model]:
        """The state, and the model from which the sweep is to start."""


@dataclasses.dataclass(frozen=True)
class Method:
    """Any mechanism can be left out here, which is how the ablation benchmark measures it."""

    accelerations: tuple[Acceleration, ...] = (Rebalancing(), Momentum())
    corrections: Corrections | None = dataclasses.field(default_factory=Corrections)
    rho: RhoRule = dataclasses.field(default_factory=RhoRule)
