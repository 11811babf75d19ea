"""A model's A, B and C on the host, as unit columns and one energy for each component.

In this form two models can be compared whatever their scale, order and signs. The search does that
between runs, and the checks do it at the end. A congruence is the cosine between two columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import tensorly as tl

from .._arrays.linalg import eps
from .._backend import Tensor, compiled, to_host
from .._slices import DataTerm
from .._solver.problem import Problem
from .._solver.run import Run, by_batch
from .._solver.state import Factors

EQUALLY_GOOD = 1e-2
"""Two runs whose objectives differ by less than this share fit equally well."""
_SAME_COMPONENT = 0.98
"""From this product of their congruences in A and C, two runs have found the same component."""
_DEAD = 1e-4
"""A component is dead if its energy is under this share of ``eps ‖X‖²``, the rounding error of the
data's energy. It then cannot change the loss."""


class Components(NamedTuple):
    """The components of one run."""

    columns: list[np.ndarray]
    """The columns of A, B and C, each ``(rank, length)``, of unit norm or zero."""
    energies: np.ndarray
    """The squared norm of each component's part of the model."""
    dead: list[int]
    """The components that add nothing to the model."""

    @classmethod
    def of(cls, problem: Problem, factors: Factors) -> Components:
        """The components of a single run."""
        return cls.of_batch(problem, factors)[0]

    @classmethod
    def of_runs(cls, runs: Sequence[Run]) -> list[Components]:
        """The components of each run, with one transfer from the device for each batch."""
        return by_batch(lambda factors: cls.of_batch(runs[0].problem, factors), runs)

    @classmethod
    def of_batch(cls, problem: Problem, factors: Factors) -> list[Components]:
        """The components of every run in a batch."""
        parts = factors.amounts, factors.blueprint, factors.loadings
        joined = np.nan_to_num(to_host(_joined(parts, problem.data)).astype(float))
        *modes, squared_norm = np.split(joined, np.cumsum([p.shape[-1] for p in parts]), axis=-1)
        energies = np.prod([np.vecdot(mode, mode) for mode in modes], axis=0)
        is_dead = energies <= _DEAD * eps(problem.like) * squared_norm[..., 0]
        return [
            cls(columns, sizes, np.flatnonzero(dead).tolist())
            for *columns, sizes, dead in zip(*map(unit_rows, modes), energies, is_dead, strict=True)
        ]

    def congruences(self, other: Components, mode: int) -> np.ndarray:
        """The congruence of each column of this mode with each of `other`, ``(rank, rank)``."""
        return self.columns[mode] @ other.columns[mode].T

    def is_like(self, other: Components) -> bool:
        """Whether each component has its like in the other model, in both A and C."""
        likeness = np.abs(self.congruences(other, 0) * self.congruences(other, 2))
        return all(likeness.max(axis=axis).min() > _SAME_COMPONENT for axis in (0, 1))

    def agreements(self, others: Sequence[Components]) -> np.ndarray:
        """For each column of C, the least congruence with its match in any of the others."""
        return np.abs([self.matched(other)[1] for other in others]).min(axis=0)

    def matched(self, other: Components) -> tuple[np.ndarray, np.ndarray]:
        """Each component's match in `other` by its column of C, and their congruence."""
        congruences = self.congruences(other, 2)
        # A dead component's column is arbitrary, and must not take a live one's match.
        likeness = np.abs(congruences)
        likeness[self.dead] = likeness[:, other.dead] = 0
        pairs = scipy.optimize.linear_sum_assignment(likeness, maximize=True)
        return pairs[1], congruences[pairs]


@compiled
def _joined(parts: tuple[Tensor, ...], data: DataTerm) -> Tensor:
    """A, B, C and ``‖X‖²`` side by side, ``(runs, rank, lengths + 1)``, for one transfer."""
    squared_norm = tl.zeros_like(parts[1][..., :1]) + data.energy / data.unit_weight
    return tl.concatenate([*parts, squared_norm], axis=-1)[0]


def unit_rows(matrices: np.ndarray) -> np.ndarray:
    """The rows scaled to unit norm. A row of zeros stays as it is."""
    norms = np.sqrt(np.vecdot(matrices, matrices))[..., None]
    return matrices / np.where(norms > 0, norms, 1)
