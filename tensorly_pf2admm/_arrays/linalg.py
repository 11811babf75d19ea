"""Small batched operations, built from TensorLy's.

Factors are held as *columns*: the transposes of the factor matrices, so that every column is
contiguous. The solver's are ``(matrices, runs, rank, length)``, and all that it derives from them
keeps those four axes, with length 1 where it does not vary. A constraint sees no axis of runs.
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
"""In units of eps: the share of its diagonal that makes even a singular Gram matrix invertible."""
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
    return (2.0**-23, 1e-30) if "32" in str(dtype) else (2.0**-52, 1e-200)


def eye(like: Tensor) -> Tensor:
    """The identity that matches a stack of square matrices."""
    return identity(like.shape[-1], like)


transposed = swapped_last_axes


def cross(left: Tensor, right: Tensor) -> Tensor:
    """The inner products of all pairs of columns."""
    return left @ transposed(right)


def flat_matmul(columns: Tensor, matrices: Tensor) -> Tensor:
    """``columns @ matrices``, as a single product if they all share one matrix."""
    if matrices.shape[0] > 1:
        return tl.matmul(columns, matrices)
    flat = tl.matmul(tl.reshape(columns, (-1, columns.shape[-1])), matrices[0])
    return tl.reshape(flat, (*columns.shape[:-1], -1))


def diagonal(matrices: Tensor) -> Tensor:
    """The diagonals, ``(..., rank, 1)``."""
    return column_dot(matrices, eye(matrices))


def total(stack: Tensor) -> Tensor:
    """The sum over the matrices, whose axis is kept."""
    return stack if stack.shape[0] == 1 else sum_over(stack, (0,))


def run_sum(values: Tensor) -> Tensor:
    """Each run's sum, ``(1, runs, 1, 1)``."""
    return sum_over(values, (0, 2, 3))


def run_max(values: Tensor) -> Tensor:
    """Each run's maximum, ``(1, runs, 1, 1)``."""
    return max_over(values, (0, 2, 3))


def outer(vectors: Tensor) -> Tensor:
    """The products of all pairs of entries of ``(..., rank, 1)``."""
    return vectors * transposed(vectors)


def as_columns(columns: Tensor) -> Tensor:
    """The columns of all runs side by side, ``(matrices, runs * rank, length)``."""
    return reshaped(columns, (columns.shape[0], -1, columns.shape[-1]))


def by_run(columns: Tensor, n_runs: int) -> Tensor:
    """The inverse of `as_columns`."""
    return reshaped(columns, (columns.shape[0], n_runs, -1, columns.shape[-1]))


def squared_norms(columns: Tensor) -> Tensor:
    return column_dot(columns, columns)


def absolute_sums(columns: Tensor) -> Tensor:
    return tl.sum(tl.abs(columns), axis=-1)[..., None]


def shifted(values: Tensor, places: int = 1) -> Tensor:
    """Move entries along the last axis, forwards if `places` > 0, filling with zeros."""
    if places > 0:
        parts = [tl.zeros_like(values[..., :places]), values[..., :-places]]
    else:
        parts = [values[..., -places:], tl.zeros_like(values[..., places:])]
    return tl.concatenate(parts, axis=-1)


def zero_padded(values: Tensor, before: int, after: int) -> Tensor:
    """Pad the last axis, by no more than its length."""
    if before == after == 0:
        return values
    zeros = tl.zeros_like(values[..., : max(before, after)])
    return tl.concatenate([zeros[..., :before], values, zeros[..., :after]], axis=-1)


def small_kernel(name: str, matrices: Tensor) -> Callable[..., Any] | None:
    """A kernel for square matrices of the rank's size, or for so many columns."""
    return kernel(name, matrices) if matrices.shape[-2] <= _LARGEST_SMALL else None


def inverse(matrices: Tensor) -> Tensor:
    """The inverses of positive definite matrices."""
    if fast := small_kernel("inverse", matrices):
        return fast(matrices)
    if solves_batches(matrices):
        return solve(matrices, tl.zeros_like(matrices) + eye(matrices))
    # What follows is Gauss-Jordan elimination, which needs no pivoting on such matrices.
    unit = eye(matrices)
    scales = 1 / tl.sqrt(diagonal(matrices))
    scales = scales * transposed(scales)
    swept = matrices * scales
    for r in range(matrices.shape[-1]):
        row = swept[..., r : r + 1, :] - unit[r]
        swept = swept - transposed(row) * (row / swept[..., r : r + 1, r : r + 1])
    return (2 * unit - swept) * scales
