"""Small operations on batches of factors, built from TensorLy's.

Factors are held as *columns*: each factor matrix is stored transposed, so that every component's
column is contiguous in memory. In the solver they have the shape
``(matrices, runs, rank, length)``. There is one matrix for A or C, and one for each slice for the
``B_i``. A *run* is the fit from one start, and a batch of runs advances together.

Everything that the solver derives from the factors keeps those four axes, with length 1 along any
on which it does not vary, so that it broadcasts. A constraint sees no axis of runs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import tensorly as tl

from .._backend import (
    Tensor,
    column_dot,
    identity,
    kernel,
    max_over,
    reshaped,
    solve,
    solves_batches,
    sum_over,
    swapped_last_axes,
)

SOLVABLE = 64
"""A ridge, in units of eps. Adding this share of its own diagonal to a Gram matrix outweighs its
rounding errors, and so makes even a singular one invertible."""
_LARGEST_SMALL = 32
"""Beyond this size, LAPACK factorises a matrix as fast as the compiled kernels do."""


def eps(like: Tensor) -> float:
    """The relative precision of like's dtype."""
    return _limits(like.dtype)[0]


def tiny(like: Tensor) -> float:
    """A positive number to add to divisors, far below any that matters."""
    return _limits(like.dtype)[1]


def is_single(like: Tensor) -> bool:
    """Whether like's dtype is float32."""
    return eps(like) == 2.0**-23


@functools.cache
def _limits(dtype: Any) -> tuple[float, float]:
    """`eps` and `tiny` for float32 or float64, in any backend's spelling of the dtype."""
    return (2.0**-23, 1e-30) if "32" in str(dtype) else (2.0**-52, 1e-200)


def eye(like: Tensor) -> Tensor:
    """The identity that matches a stack of square matrices."""
    return identity(like.shape[-1], like)


transposed = swapped_last_axes


def cross(left: Tensor, right: Tensor) -> Tensor:
    """Inner products ``(..., m, n)`` of columns ``(..., m, length)`` and ``(..., n, length)``."""
    return left @ transposed(right)


def flat_matmul(columns: Tensor, matrices: Tensor) -> Tensor:
    """``columns @ matrices``, as a single product if they all share one matrix."""
    if matrices.shape[0] > 1:
        return tl.matmul(columns, matrices)
    flat = tl.matmul(tl.reshape(columns, (-1, columns.shape[-1])), matrices[0])
    return tl.reshape(flat, (*columns.shape[:-1], -1))


def diagonal(matrices: Tensor) -> Tensor:
    """The diagonals ``(..., rank, 1)`` of matrices ``(..., rank, rank)``."""
    return column_dot(matrices, eye(matrices))


def total(stack: Tensor) -> Tensor:
    """The sum over the first axis, that of the matrices, which is kept with length 1."""
    return stack if stack.shape[0] == 1 else sum_over(stack, (0,))


def run_sum(values: Tensor) -> Tensor:
    """Each run's sum, ``(1, runs, 1, 1)``."""
    return sum_over(values, (0, 2, 3))


def run_max(values: Tensor) -> Tensor:
    """Each run's maximum, ``(1, runs, 1, 1)``."""
    return max_over(values, (0, 2, 3))


def outer(vectors: Tensor) -> Tensor:
    """The outer products ``(..., rank, rank)`` of vectors ``(..., rank, 1)`` with themselves."""
    return vectors * transposed(vectors)


def as_columns(columns: Tensor) -> Tensor:
    """The columns of all runs side by side, ``(matrices, runs * rank, length)``."""
    return reshaped(columns, (columns.shape[0], -1, columns.shape[-1]))


def by_run(columns: Tensor, n_runs: int) -> Tensor:
    """The inverse of `as_columns`."""
    return reshaped(columns, (columns.shape[0], n_runs, -1, columns.shape[-1]))


def squared_norms(columns: Tensor) -> Tensor:
    """Each column's squared norm, ``(..., rank, 1)``."""
    return column_dot(columns, columns)


def absolute_sums(columns: Tensor) -> Tensor:
    """Each column's sum of absolute values, ``(..., rank, 1)``."""
    return tl.sum(tl.abs(columns), axis=-1)[..., None]


def shifted(values: Tensor, places: int = 1) -> Tensor:
    """Move entries along the last axis, forwards if `places` > 0, filling with zeros."""
    if places > 0:
        parts = [tl.zeros_like(values[..., :places]), values[..., :-places]]
    else:
        parts = [values[..., -places:], tl.zeros_like(values[..., places:])]
    return tl.concatenate(parts, axis=-1)


def zero_padded(values: Tensor, before: int, after: int) -> Tensor:
    """Add zeros at both ends of the last axis. Neither number may exceed that axis's length."""
    if before == after == 0:
        return values
    zeros = tl.zeros_like(values[..., : max(before, after)])
    return tl.concatenate([zeros[..., :before], values, zeros[..., :after]], axis=-1)


def small_kernel(name: str, matrices: Tensor) -> Callable[..., Any] | None:
    """The Numba kernel of this name, or None if there is none or the rank is too large for it."""
    return kernel(name, matrices) if matrices.shape[-2] <= _LARGEST_SMALL else None


def inverse(matrices: Tensor) -> Tensor:
    """The inverses of positive definite matrices ``(..., rank, rank)``."""
    if fast := small_kernel("inverse", matrices):
        return fast(matrices)
    if solves_batches(matrices):
        return solve(matrices, tl.zeros_like(matrices) + eye(matrices))
    # Without a solver we use Gauss-Jordan elimination, which needs no pivoting on such matrices.
    # They are scaled to a unit diagonal, and each pivot is swept out by one update of rank one.
    # Subtracting 1 from the pivot lets that update write the pivot's own row and column too. It
    # leaves 2 I minus the inverse.
    unit = eye(matrices)
    scales = 1 / tl.sqrt(diagonal(matrices))
    scales = scales * transposed(scales)
    swept = matrices * scales
    for r in range(matrices.shape[-1]):
        row = swept[..., r : r + 1, :] - unit[r]
        swept = swept - transposed(row) * (row / swept[..., r : r + 1, r : r + 1])
    return (2 * unit - swept) * scales
