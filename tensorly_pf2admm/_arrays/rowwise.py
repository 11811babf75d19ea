"""Algebra with a small matrix for every row of a factor.

The matrices are ``(matrices, rank, rank, length)``, so that each operation runs along all rows
at once. A length of 1 stands for one matrix that all rows share.
"""

from __future__ import annotations

import tensorly as tl

from .._backend import Tensor, identity
from .linalg import SOLVABLE, eps, tiny


def pairs(left: Tensor, right: Tensor) -> Tensor:
    """The products of all pairs of columns, ``(matrices, rank * rank, length)``."""
    return tl.reshape(left[:, :, None] * right[:, None], (left.shape[0], -1, left.shape[2]))


def from_pairs(sums: Tensor, rank: int) -> Tensor:
    """Sums of `pairs` as matrices, whose rows belong to the `rank` left columns."""
    return tl.reshape(sums, (sums.shape[0], rank, -1, sums.shape[2]))


def applied(matrices: Tensor, columns: Tensor) -> Tensor:
    """Each row's matrix times that row."""
    result = matrices[:, :, 0] * columns[:, :1]
    for r in range(1, columns.shape[1]):
        result += matrices[:, :, r] * columns[:, r : r + 1]
    return result


def diagonals(matrices: Tensor) -> Tensor:
    count, rank, _, length = matrices.shape
    return tl.reshape(matrices, (count, rank * rank, length))[:, :: rank + 1]


def with_diagonal(matrices: Tensor, added: Tensor) -> Tensor:
    return matrices + _identity(matrices) * added[:, None]


def inverses(matrices: Tensor) -> Tensor:
    """Of positive semi-definite matrices, with a rounding error's ridge, by the sweep operator."""
    unit, least = _identity(matrices), SOLVABLE * eps(matrices)
    scales = 1 / tl.sqrt(diagonals(matrices) + tiny(matrices))
    scales = scales[:, :, None] * scales[:, None]
    swept = matrices * scales + least * unit
    for r in range(matrices.shape[1]):
        column, pivots = swept[:, r] - unit[:, r], swept[:, r, r : r + 1]
        swept -= (column / tl.where(pivots > least, pivots, least))[:, :, None] * column[:, None]
    return (2 * unit - swept) * scales


def _identity(matrices: Tensor) -> Tensor:
    return identity(matrices.shape[1], matrices)[None, :, :, None]
