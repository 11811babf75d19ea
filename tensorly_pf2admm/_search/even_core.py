"""Loadings from many random starts at once, on a tiny core with no large or small parts.

With mode 1 free, PARAFAC2 is unchanged by a rotation of a slice's rows, by scaling a slice, and
by any invertible map of the columns. So each slice shrinks to ``rank x rank``, and all are
evened out. That is small enough for the host, in float64, alike for every backend.
"""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import numpy as np

from .._backend import host_kernel
from .components import unit_rows

_RIDGE = 1e-9
"""This ridge keeps every system solvable, on a core whose entries are about 1."""


@dataclasses.dataclass(frozen=True)
class EvenCore:
    slices: np.ndarray
    unwhitening: np.ndarray
    """The matrix that takes loadings, as columns, back to the coordinates of the given slices."""
    rounds: ClassVar[int] = 3
    """Normalising the slices and whitening the columns upset each other, so they take turns."""
    fewest_slices: int = 16
    """A batch fits a sample of the slices: so many, or two for each component."""
    n_starts: int = 4
    """A batch of so many starts costs about as much as five iterations of a small fit."""
    most_steps: int = 40
    """So many steps tell the starts apart, and the solver does the rest."""
    settled: float = 1e-2
    """The steps end sooner once the better starts' errors change by less than this share."""
    momentum: float = 0.7
    """This momentum is low enough to need no safeguard."""

    @classmethod
    def of(cls, slices: np.ndarray) -> EvenCore:
        unwhitening = np.eye(slices.shape[-1])
        for _ in range(cls.rounds):
            norms = np.linalg.norm(slices, axis=(1, 2), keepdims=True)
            slices = slices / np.where(norms > 0, norms, 1)
            _, values, axes = np.linalg.svd(np.concatenate(slices), full_matrices=False)
            values = np.maximum(values, _RIDGE * values[0]) / np.sqrt(len(slices))
            slices, unwhitening = slices @ axes.T / values, values[:, None] * axes @ unwhitening
        return cls(slices, unwhitening)

    def fits(self, rng: np.random.RandomState, signed: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """The loadings and blueprint of each of a batch of starts, best first.

        The amounts stay non-negative unless `signed`.
        """
        count, rank, _ = self.slices.shape
        slices = self.slices[rng.permutation(count)[: max(self.fewest_slices, 2 * rank)]]
        factors = [
            np.ones((self.n_starts, rank, len(slices))),
            np.tile(np.eye(rank), (self.n_starts, 1, 1)),
            np.linalg.qr(rng.standard_normal((self.n_starts, rank, rank)))[0],
        ]
        ahead, energy, errors = factors, np.sum(slices**2), np.inf
        for _ in range(self.most_steps):
            before, (factors, fit) = factors, _sweep(slices, ahead, signed)
            changes, errors = np.abs(energy - fit - errors), energy - fit
            if (changes <= self.settled * errors)[np.argsort(errors)[: self.n_starts // 2]].all():
                break
            ahead = [
                new + self.momentum * (new - old) for new, old in zip(factors, before, strict=True)
            ]
        return [(factors[2][k] @ self.unwhitening, factors[1][k]) for k in np.argsort(-fit)]


def _sweep(
    slices: np.ndarray, factors: list[np.ndarray], signed: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """A step of ALS for each start, and how much of the slices it then fits."""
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
    if fast := host_kernel("polar"):
        return fast(matrices.reshape(-1, *matrices.shape[2:]))[0].reshape(matrices.shape)
    left, _, right = np.linalg.svd(matrices)
    return left @ right
