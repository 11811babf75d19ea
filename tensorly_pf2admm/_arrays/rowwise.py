"""Algebra with a small matrix for every row of a factor.

Under weights or missing entries, each row of a factor has normal equations of its own. Their
matrices are held as ``(matrices, runs, rank, rank, length)``, with the factor's rows last, so that
each operation runs along all rows at once and any loop is only over the rank. A length of 1 stands
for one matrix that all rows share.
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
    """Reshape weighted sums of `pairs` to matrices, with a row for each of `rank` left columns."""
    return tl.reshape(sums, (*sums.shape[:2], rank, -1, sums.shape[-1]))


def applied(matrices: Tensor, columns: Tensor) -> Tensor:
    """Multiply each row of a factor ``(matrices, runs, rank, length)`` by its own matrix."""
    result = matrices[:, :, :, 0] * columns[:, :, :1]
    for r in range(1, columns.shape[2]):
        result += matrices[:, :, :, r] * columns[:, :, r : r + 1]
    return result


def diagonals(matrices: Tensor) -> Tensor:
    """The diagonal of each row's matrix, ``(matrices, runs, rank, length)``."""
    count, n_runs, rank, _, length = matrices.shape
    return tl.reshape(matrices, (count, n_runs, rank * rank, length))[:, :, :: rank + 1]


def with_diagonal(matrices: Tensor, added: Tensor) -> Tensor:
    """The matrices with `added`, ``(matrices, runs, rank, length)``, added to their diagonals."""
    return matrices + _identity(matrices) * added[:, :, None]


def inverses(matrices: Tensor) -> Tensor:
    """The inverses of positive semidefinite matrices, by the elimination of `linalg.inverse`.

    A row with too few observed entries has a singular matrix, so each matrix gets a ridge of the
    size of its rounding errors, and no pivot may fall below that ridge.
    """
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
