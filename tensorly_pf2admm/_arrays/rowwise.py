"""Algebra with a small matrix for every row of a factor.

The matrices are ``(matrices, runs, rank, rank, length)``, so that each operation runs along all
rows at once. A length of 1 stands for one matrix that all rows share.
"""

from __future__ import annotations

import tensorly as tl

from .._backend import Tensor, identity
from .linalg import SOLVABLE, eps, tiny


def pairs(left: Tensor, right: Tensor) -> Tensor:
    """The products of all pairs of columns, ``(matrices, runs, rank * rank, length)``."""
    products = left[:, :, :, None] * right[:, :, None]
    return tl.reshape(products, (*products.shape[:2], -1, products.shape[-1]))


def from_pairs(sums: Tensor, rank: int) -> Tensor:
    """Sums of `pairs` as matrices, whose rows belong to the `rank` left columns."""
    return tl.reshape(sums, (*sums.shape[:2], rank, -1, sums.shape[-1]))


def applied(matrices: Tensor, columns: Tensor) -> Tensor:
    """Each row's matrix times that row."""
    result = matrices[:, :, :, 0] * columns[:, :, :1]
    for r in range(1, columns.shape[2]):
        result += matrices[:, :, :, r] * columns[:, :, r : r + 1]
    return result


def diagonals(matrices: Tensor) -> Tensor:
    count, n_runs, rank, _, length = matrices.shape
    return tl.reshape(matrices, (count, n_runs, rank * rank, length))[:, :, :: rank + 1]


def with_diagonal(matrices: Tensor, added: Tensor) -> Tensor:
    return matrices + _identity(matrices) * added[:, :, None]


def inverses(matrices: Tensor) -> Tensor:
    """The inverses of positive semidefinite matrices, with a rounding error's ridge, by sweeps."""
    unit, least = _identity(matrices), SOLVABLE * eps(matrices)
    scales = 1 / tl.sqrt(diagonals(matrices) + tiny(matrices))
    scales = scales[:, :, :, None] * scales[:, :, None]
    swept = matrices * scales + least * unit
    for r in range(matrices.shape[2]):
        column, pivots = swept[:, :, r] - unit[r], swept[:, :, r, r : r + 1]
        quotients = column / tl.where(pivots > least, pivots, least)
        swept -= quotients[:, :, :, None] * column[:, :, None]
    return (2 * unit - swept) * scales


def _identity(matrices: Tensor) -> Tensor:
    return identity(matrices.shape[2], matrices)[..., None]
