"""What the checks of a finished fit get to see: the problem, the model, and how it was reached."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays.labels import Labels
from .._backend import Tensor
from .._slices import LowRank
from .._solver.problem import Problem
from .._solver.run import Status
from .._solver.state import Factors, Measures
from .components import Components


class Rivalry(NamedTuple):
    """How the search's best run compares with its other runs.

    All are taken as the search left them, which is before any `coupling` relaxes the best one.
    """

    winner: Components | None = None
    """The components of the best run, or None if no other run fits about as well."""
    as_good: Sequence[Components] = ()
    """The components of the other runs that fit about as well."""
    is_unsearched: bool = False
    """Whether the winner was in doubt, but the data too large for other starts to be tried."""
    is_lone: bool = False
    """Whether the search met several minima, and hardly any other start came near the winner."""

    def agreements(self, final: Components) -> np.ndarray | None:
        """How well the runs in `as_good` agree with the winner on each column of C.

        The result is the least congruence, ``(rank,)``, in the order of the `final` components.
        """
        if self.winner is None:
            return None
        return self.winner.agreements(self.as_good)[final.matched(self.winner)[0]]


class Evidence(NamedTuple):
    """Everything that a check may look at."""

    problem: Problem
    low_rank: LowRank
    """The best unconstrained matrix of this rank, which gives the noise and a bound on the loss."""
    labels: Labels
    tol: float
    coupling: float | str | None
    """The argument that asks for the fit's model of mode 1."""
    status: Status
    """How the fit ended, as the user is told."""
    has_iteration_converged: bool
    """Whether the last iterate passed the stopping test. The returned model may still fail it."""
    history: list[Measures]
    """What each iteration measured. The last item is for the model that the user gets."""
    factors: Factors
    """The model in the solver's units, and in its compressed rows if it has any."""
    evolving_factors: list[Tensor]
    """Each ``B_i``, ``(rows, rank)``, in the user's own rows."""
    components: Components
    rivalry: Rivalry
    has_init: bool
    """Whether the fit began at a given model."""
    has_padding: bool
    """Whether rows that are missing at a slice's ends had to stay, as missing data."""
