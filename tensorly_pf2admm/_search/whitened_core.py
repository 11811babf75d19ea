"""Guesses at C from many random starts at once, on a tiny core with no large or small parts.

With mode 1 free, ``X_i ≈ P_i B diag(a_i) Cᵀ`` keeps its form under a rotation of a slice's rows, a
scaling of a slice, and any invertible map of the columns. So each slice shrinks to ``rank x rank``
and gets unit norm, and the columns are whitened. A weak component then counts as much as a strong
one. This *core* is fitted by plain ALS, on the host in float64, alike for every backend.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend import host_kernel
from .._inspection.components import unit_rows

_RIDGE = 1e-9
"""The ridge that keeps every system solvable. It is negligible, as the core's entries are about 1.
"""

_ROUNDS = 3
"""The rounds of normalising the slices and whitening the columns, which upset each other."""
_FEWEST_SLICES = 16
"""The slices in the sample that a batch fits, unless two for each component are more."""
_MOST_STEPS = 40
"""The most steps of ALS. They only have to tell the starts apart, and the solver does the rest."""
_SETTLED = 1e-2
"""The steps end sooner once the better starts' errors change by less than this share."""
_MOMENTUM = 0.7
"""The share of each step by which the next is extrapolated. It is low enough to need no safeguard.
"""


class WhitenedCore(NamedTuple):
    slices: np.ndarray
    """``(slices, rank, rank)``."""
    unwhitening: np.ndarray
    """The matrix that takes loadings, as columns, back to the coordinates of the given slices."""

    @classmethod
    def of(cls, slices: np.ndarray) -> WhitenedCore:
        unwhitening = np.eye(slices.shape[-1])
        for _ in range(_ROUNDS):
            norms = np.linalg.norm(slices, axis=(1, 2), keepdims=True)
            slices = slices / np.where(norms > 0, norms, 1)
            _, values, axes = np.linalg.svd(np.concatenate(slices), full_matrices=False)
            values = np.maximum(values, _RIDGE * values[0]) / np.sqrt(len(slices))
            slices, unwhitening = slices @ axes.T / values, values[:, None] * axes @ unwhitening
        return cls(slices, unwhitening)

    def best_fits(
        self, rng: np.random.RandomState, count: int, signed: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The loadings and blueprints of the best `count` of twice as many starts, best first.

        The amounts stay non-negative unless `signed`.
        """
        n_slices, rank, _ = self.slices.shape
        slices = self.slices[rng.permutation(n_slices)[: max(_FEWEST_SLICES, 2 * rank)]]
        factors = [
            np.ones((2 * count, rank, len(slices))),
            np.tile(np.eye(rank), (2 * count, 1, 1)),
            np.linalg.qr(rng.standard_normal((2 * count, rank, rank)))[0],
        ]
        ahead, energy, errors = factors, np.sum(slices**2), np.inf
        for _ in range(_MOST_STEPS):
            before, (factors, fit) = factors, _sweep(slices, ahead, signed)
            changes, errors = np.abs(energy - fit - errors), energy - fit
            best = np.argsort(errors)[:count]
            if (changes <= _SETTLED * errors)[best].all():
                break
            pairs = zip(factors, before, strict=True)
            ahead = [new + _MOMENTUM * (new - old) for new, old in pairs]
        return [(factors[2][k] @ self.unwhitening, factors[1][k]) for k in best]


def _sweep(
    slices: np.ndarray, factors: list[np.ndarray], signed: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """A step of ALS for each start, and the energy ``(starts,)`` that it then explains.

    The factors are the columns of A, B and C, as ``(starts, rank, slices)`` and
    ``(starts, rank, rank)``.
    """
    a, b, c = factors
    inverse, ridge = host_kernel("inverse") or np.linalg.inv, _RIDGE * np.eye(len(slices[0]))
    along_c = c[:, None] @ slices.mT * a.mT[..., None]
    turned = _polar(b.mT[:, None] @ along_c) @ slices

    def solved(first: np.ndarray, second: np.ndarray, sides: np.ndarray) -> np.ndarray:
        grams = (first @ first.mT) * (second @ second.mT)
        return inverse(grams + ridge) @ sides

    along_c = c[:, None] @ turned.mT
    b = unit_rows(solved(a, c, (along_c * a.mT[..., None]).sum(1)))
    a = solved(b, c, np.vecdot(along_c, b[:, None]).mT)
    # An amount that wants to be negative has its column pointing the wrong way.
    a = unit_rows(a if signed else np.abs(a))
    sides = (b[:, None] @ turned * a.mT[..., None]).sum(1)
    c = solved(a, b, sides)
    return [a, b, c], (c * sides).sum((1, 2))


def _polar(matrices: np.ndarray) -> np.ndarray:
    """The nearest orthogonal matrices."""
    if fast := host_kernel("polar"):
        return fast(matrices.reshape(-1, *matrices.shape[2:]))[0].reshape(matrices.shape)
    left, _, right = np.linalg.svd(matrices)
    return left @ right
