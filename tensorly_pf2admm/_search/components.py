"""A model's A, B and C on the host, for the decisions that come between runs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.optimize
import tensorly as tl

from .._arrays.linalg import eps
from .._backend import Tensor, compiled, to_host
from .._slices import Slices
from .._solver.problem import Problem
from .._solver.state import Model

ALIKE = 0.95
"""The congruence from which two columns count as the same component."""
_DEAD = 1e-4
"""The energy of a dead component, in units of the rounding error of the data's."""


class Components(NamedTuple):
    columns: list[np.ndarray]
    """Of A, B and C, each ``(rank, length)``, of unit norm or zero."""
    energies: np.ndarray
    """The squared norm of each component's part of the model."""
    dead: list[int]
    """Those that add nothing to the model."""

    @classmethod
    def of(cls, problem: Problem, model: Model) -> Components:
        ends = np.cumsum([model.columns(mode).shape[-1] for mode in range(3)])
        joined = np.nan_to_num(to_host(_joined(model, problem.data)).astype(float))
        *factors, squared_norm = np.split(joined, ends, axis=1)
        energies = np.prod([np.sum(factor**2, axis=1) for factor in factors], axis=0)
        is_dead = energies <= _DEAD * eps(problem.like) * squared_norm[:, 0]
        return cls(list(map(unit_rows, factors)), energies, np.flatnonzero(is_dead).tolist())

    def congruences(self, other: Components, mode: int) -> np.ndarray:
        return self.columns[mode] @ other.columns[mode].T

    def matched(self, other: Components) -> tuple[np.ndarray, np.ndarray]:
        """Each component's match in `other` by its column of C, and their congruence."""
        congruences = self.congruences(other, 2)
        pairs = scipy.optimize.linear_sum_assignment(np.abs(congruences), maximize=True)
        return pairs[1], congruences[pairs]


@compiled
def _joined(model: Model, data: Slices) -> Tensor:
    number = data.energy / data.unit_weight
    parts = [model.columns(mode)[0] for mode in range(3)]
    return tl.concatenate([*parts, tl.zeros_like(parts[1][:, :1]) + number], axis=1)


def unit_rows(matrices: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrices, axis=-1, keepdims=True)
    return matrices / np.where(norms > 0, norms, 1)
