"""A model's A, B and C on the host, for the decisions that come between runs."""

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
_TWINS = 0.98
"""From this product of their congruences in A and C, two components are at the same minimum."""
_DEAD = 1e-4
"""A dead component's energy is under this share of the rounding error of the data's."""


class Components(NamedTuple):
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
        """With one transfer for each batch that holds any of them."""
        return by_batch(lambda factors: cls.of_batch(runs[0].problem, factors), runs)

    @classmethod
    def of_batch(cls, problem: Problem, factors: Factors) -> list[Components]:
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
        return self.columns[mode] @ other.columns[mode].T

    def is_like(self, other: Components) -> bool:
        """Whether each component has a twin in `other`, in both A and C."""
        likeness = np.abs(self.congruences(other, 0) * self.congruences(other, 2))
        return all(likeness.max(axis=axis).min() > _TWINS for axis in (0, 1))

    def agreements(self, others: Sequence[Components]) -> np.ndarray:
        """For each column of C, the least congruence with its match in any of the others."""
        return np.abs([self.matched(other)[1] for other in others]).min(axis=0)

    def matched(self, other: Components) -> tuple[np.ndarray, np.ndarray]:
        """Each component's match in `other` by its column of C, and their congruence."""
        congruences = self.congruences(other, 2)
        pairs = scipy.optimize.linear_sum_assignment(np.abs(congruences), maximize=True)
        return pairs[1], congruences[pairs]


@compiled
def _joined(parts: tuple[Tensor, ...], data: DataTerm) -> Tensor:
    squared_norm = tl.zeros_like(parts[1][..., :1]) + data.energy / data.unit_weight
    return tl.concatenate([*parts, squared_norm], axis=-1)[0]


def unit_rows(matrices: np.ndarray) -> np.ndarray:
    norms = np.sqrt(np.vecdot(matrices, matrices))[..., None]
    return matrices / np.where(norms > 0, norms, 1)
