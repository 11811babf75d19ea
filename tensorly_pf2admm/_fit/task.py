"""What the Reduce stage hands to the later stages: the problem, and the ways back from it."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._arrays.labels import Labels
from .._arrays.layout import Layout
from .._inputs.options import Options
from .._inputs.padding import Padding
from .._slices import LowRank
from .._slices.losses import Loss
from .._solver.problem import Problem
from .._solver.run import Run
from .applied import Applied
from .given import Given
from .reductions import Reduction, RowCompression, Scales


class Original(NamedTuple):
    """The user's terms, and the exact reductions that the result must undo to speak in them."""

    labels: Labels
    layout: Layout
    """The layout of the slices before any compression."""
    is_measured: list[np.ndarray] | None
    """Which of the user's rows are no padding, if some are."""
    loss: Loss
    """The loss with its number in the user's units, unless that number follows the residuals."""
    padding: Padding | None
    """The missing rows that were dropped from the slices' ends, if any."""
    scales: Scales
    compression: RowCompression | None

    @property
    def has_automatic_threshold(self) -> bool:
        """Whether the loss is Huber's without a threshold, which then follows the residuals."""
        return self.loss._number is None

    @property
    def loss_unit(self) -> float:
        """The factor that turns the solver's objective into the user's."""
        return math.prod([self.scales.unit] * self.loss._degree)


@dataclasses.dataclass(frozen=True)
class Task:
    options: Options
    problem: Problem
    """The user's problem, after the exact reductions that `original` lists."""
    low_rank: LowRank
    """The best low-rank fit of the stacked slices, which bounds the error and tells the noise."""
    shortcuts: tuple[Reduction, ...]
    """Further reductions, which keep the minima only nearly, and so serve only the search."""
    given: Given
    """Any model that the fit starts from."""
    applied: Applied
    """The constraints as the solver takes them."""
    original: Original

    @property
    def searched(self) -> Problem:
        """The problem on which the search runs."""
        return self.shortcuts[-1].reduced if self.shortcuts else self.problem

    def lifted(self, run: Run) -> Run:
        """A run of the search, as one on the data itself."""
        if run.problem is not self.searched or not self.shortcuts:
            return run
        state = run.state
        for reduction in reversed(self.shortcuts):
            state = reduction.lift(state)
        return dataclasses.replace(
            run, problem=self.problem, batch=state, index=0, last_correction=None
        )
