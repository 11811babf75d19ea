"""What a finished fit is judged by."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays.labels import Labels
from .._slices import LowRank
from .._solver.problem import Problem
from .._solver.run import Status
from .._solver.state import Factors, Measures
from .components import Components


class Rivalry(NamedTuple):
    """What the search's other runs say about its winner, all under the search's own model."""

    winner: Components | None = None
    as_good: Sequence[Components] = ()
    """The components of the other runs that fit about as well."""
    is_unsearched: bool = False
    """Whether the winner was in doubt, but the data too large for other starts to be tried."""
    is_lone: bool = False
    """Whether the search met several minima, and hardly any other start came near the winner."""

    def agreements(self, final: Components) -> np.ndarray | None:
        """For each final component, the least congruence of its columns of C among those runs."""
        if self.winner is None:
            return None
        return self.winner.agreements(self.as_good)[final.matched(self.winner)[0]]


class Evidence(NamedTuple):
    problem: Problem
    low_rank: LowRank
    labels: Labels
    tol: float
    coupling: float | str | None
    """The argument that asks for the fit's model of mode 1."""
    status: Status
    history: list[Measures]
    """It ends with the measures of the model that the user gets."""
    factors: Factors
    components: Components
    rivalry: Rivalry
    has_init: bool
    """Whether the fit began at a given model."""
    has_padding: bool
    """Whether rows that are missing at a slice's ends had to stay, as missing data."""
