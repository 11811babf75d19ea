"""What a finished fit is judged by."""

from __future__ import annotations

from typing import NamedTuple

from .._arrays.labels import Labels
from .._slices import LowRank
from .._solver.problem import Problem
from .._solver.run import Status
from .._solver.state import Factors, Measures
from .components import Components


class Evidence(NamedTuple):
    problem: Problem
    low_rank: LowRank
    labels: Labels
    tol: float
    status: Status
    history: list[Measures]
    """It ends with the measures of the model that the user gets."""
    factors: Factors
    components: Components
    as_good: list[Components]
    """The components of the other runs that fit about as well."""
    has_init: bool
    """Whether the fit began at a given model."""
    has_padding: bool
    """Whether rows that are missing at a slice's ends had to stay, as missing data."""
    strained_share: float
    """The share of the loss that is owed to exact PARAFAC2, if that is worth a remark."""
    exact_objective: float
    """Under the shape model, the objective of the PARAFAC2 fit that it started from."""
    is_unsearched: bool
    """Whether the fit is in doubt, but too large for other starts to have been tried."""
    is_lone: bool
    """Whether the search met several minima, and hardly any other start came near this one."""
