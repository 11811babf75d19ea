"""Whether a component is really present where `Known` sets its scale.

A component's scale is free, so a trace of noise can be scaled up to any known amount at next to no
cost. The objective alone therefore cannot say which component the known amounts belong to.

This module therefore measures each component's energy at the known entries of each *place*, which
is a column of the factor as in `places`. The *standards* are the slices that have known amounts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import cross, tiny, total, transposed
from .._backend import Tensor, as_float, compiled, gram, to_host
from .._slices import LowRank
from .._solver.initialisation import hard_projection
from .._solver.measures import component_sizes
from .._solver.problem import Mode, Problem
from .._solver.state import Factors
from .components import Components

_TRACE = 0.05
"""A component is a trace in the standards if it is under this share both of their strongest
component and of its own usual amount."""
_SCATTER = 0.2
"""By this share a compound may miss its known amounts, and still be preferred to a trace."""
_CHI_SQUARE_SLOPE = 3
_CHI_SQUARE_OFFSET = 10
"""A sum of n squared standard normal variables hardly ever reaches this slope times n plus this
offset, whether n is small or large."""
_WORSE_MISS = 2
"""Another component suits the known values too if it misses them by at most this many times as
much as the chosen one does, each relative to its own size. The costs are the misses' squares."""


class Presence(NamedTuple):
    """How much of each component there is at the non-zero known entries of each place.

    The arrays are ``(places, components)``. A place without such entries has zeros.
    """

    mode: int
    """The mode that has the known entries."""
    energies: np.ndarray
    """The component's squared norm at those entries, in the units of the loss."""
    is_faint: np.ndarray
    """Whether the component is a trace there, or lost in the noise, but is not so elsewhere."""
    noise: np.ndarray
    """The energy that noise alone could put there."""
    slack: np.ndarray
    """What noise could add to the cost of meeting the known values."""
    are_twins: np.ndarray
    """Whether two places have the same known values, so that exchanging them changes nothing."""

    @property
    def penalties(self) -> np.ndarray:
        """What is added to the objective of each placement, when placements are compared.

        A faint component pays as if it missed the known values by `_SCATTER`. The others pay at
        most what noise could add, so that a tie goes to the one that is most present.
        """
        strongest = np.where(self.is_faint, 0, self.energies).max(axis=1, keepdims=True)
        ties = self.slack.min(axis=1, keepdims=True) * (strongest > 0)
        shares = np.minimum(self.energies / np.where(strongest > 0, strongest, 1), 1)
        return np.where(self.is_faint, _SCATTER**2 * strongest + ties, ties * (1 - shares))


def presences(problem: Problem, low_rank: LowRank, factors: Factors) -> list[list[Presence]]:
    """For each run, one for each mode that has known entries other than zeros."""
    found: list[list[Presence]] = [[] for _ in range(factors.amounts.shape[1])]
    values = Stack((factors.amounts,)), factors.evolving, Stack((factors.loadings,))
    for index, mode in enumerate(problem.modes):
        if mode.known is None:
            continue
        parts = [to_host(part)[0].astype(float) for part in _at_known_entries(mode, values[index])]
        by_run = found, Components.of_batch(problem, factors), *map(np.nan_to_num, parts)
        for of_run, components, shares, counts, overlaps in zip(*by_run, strict=True):
            whole = components.energies * low_rank.unit_weight
            energies, length = shares * whole, sum(mode.layout.lengths)
            # An amount in mode 0 comes with a whole profile, every row of which can fit noise.
            n_free = counts * (problem.data.n_rows / length if index == 0 else 1)
            # Noise is amplified along a column of C that is like the others.
            congruences = components.congruences(components, 2)
            inflation = np.diag(np.linalg.pinv(congruences, hermitian=True))
            variances = low_rank.noise * np.maximum(inflation, 1) * (counts > 0)
            noise, slack = (
                variances * (_CHI_SQUARE_SLOPE * n + _CHI_SQUARE_OFFSET) for n in (n_free, counts)
            )
            usual = whole * counts / length
            is_trace = energies < _TRACE**2 * np.minimum(usual, energies.max(axis=1, keepdims=True))
            is_faint = is_trace | ((energies < noise) & (usual > noise))
            sizes = np.diag(overlaps)
            are_twins = np.isclose(overlaps, sizes) & np.isclose(overlaps, sizes[:, None])
            of_run.append(Presence(index, energies, is_faint, noise, slack, are_twins))
    return found


def placement_penalties(problem: Problem, low_rank: LowRank, factors: Factors) -> np.ndarray:
    """For each run, the sum of the penalties of its components in the places where they are."""
    found = presences(problem, low_rank, factors)
    sums = [sum(np.trace(presence.penalties) for presence in each) for each in found]
    return np.array(sums, float)


def ambiguous_places(presence: Presence, strains: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of a calibrated place and another component that suits its known values as well.

    `strains` is ``(modes, places, components)``, for a model that was fitted without those values.
    """
    costs, misses = strains.sum(axis=0), np.diag(strains[presence.mode])[:, None]
    in_place, energies = np.diag(costs), presence.energies
    # This is what exchanging the components of two places would add to the objective.
    rises = costs + costs.T - in_place - in_place[:, None]
    own = np.maximum(np.diag(energies), 1e-300)[:, None]
    allowed = presence.slack + (_WORSE_MISS**2 - 1) * misses * energies / own
    is_as_apt = (energies > presence.noise) & ~presence.is_faint & ~presence.are_twins
    return [(p, r) for p, r in np.argwhere(is_as_apt & (rises <= allowed)).tolist()]


@compiled
def _at_known_entries(mode: Mode, value: Stack) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's share at each place's entries, their number, and the values' Gram matrix."""
    assert mode.known is not None
    known = hard_projection([mode.known], value.map(tl.zeros_like))
    flags, sizes = known.map(lambda block: as_float(block != 0, block)), component_sizes(value)
    squares = total(flags.per_matrix(cross, value.map(lambda block: block * block)))
    shares = squares / (transposed(sizes) + tiny(sizes))
    return shares, component_sizes(flags), total(known.per_matrix(gram))
