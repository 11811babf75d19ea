"""The two products of dense slices with a few columns.

BLAS first copies the data into its own layout, which for so few columns takes longer than the
product. These read it once, four rows at a time.
"""

from __future__ import annotations

import numpy as np

from .running import jit_sums, run

__all__ = ["rows_combined", "rows_times"]

Array = np.ndarray

_GROUPS = 8
"""Of slices, each with a sum of its own, so that the result does not depend on the threads."""


def rows_times(stack: Array, columns: Array) -> Array:
    """``columns @ matrix.T`` for each matrix."""
    count, length, _ = stack.shape
    result = np.empty((count, len(columns), length), stack.dtype)
    given = map(np.ascontiguousarray, (stack, columns))
    run(_rows_times, count, length * columns.size // 2, result, *given)
    return result


def rows_combined(stack: Array, scores: Array) -> Array:
    """``Σ scores_i @ matrix_i``."""
    count, rank, _ = scores.shape
    sums = np.zeros((min(count, _GROUPS), rank, stack.shape[2]))
    given = map(np.ascontiguousarray, (stack, scores))
    run(_rows_combined, len(sums), stack.size * rank // (2 * len(sums)), sums, *given)
    return sums.sum(0).astype(stack.dtype, copy=False)


@jit_sums
def _rows_times(first: int, end: int, result: Array, stack: Array, columns: Array) -> None:
    _, length, width = stack.shape
    zero = result.dtype.type(0)
    for i in range(first, end):
        for j in range(0, length, 4):
            # The last row stands in for any beyond it.
            j1, j2, j3 = min(j + 1, length - 1), min(j + 2, length - 1), min(j + 3, length - 1)
            for r in range(len(columns)):
                s0 = s1 = s2 = s3 = zero
                for k in range(width):
                    s0 += stack[i, j, k] * columns[r, k]
                    s1 += stack[i, j1, k] * columns[r, k]
                    s2 += stack[i, j2, k] * columns[r, k]
                    s3 += stack[i, j3, k] * columns[r, k]
                result[i, r, j], result[i, r, j1] = s0, s1
                result[i, r, j2], result[i, r, j3] = s2, s3


@jit_sums
def _rows_combined(first: int, end: int, sums: Array, stack: Array, scores: Array) -> None:
    count, length, width = stack.shape
    zero = scores.dtype.type(0)
    for group in range(first, end):
        for i in range(group * count // len(sums), (group + 1) * count // len(sums)):
            for j in range(0, length, 4):
                j1, j2, j3 = min(j + 1, length - 1), min(j + 2, length - 1), min(j + 3, length - 1)
                for r in range(scores.shape[1]):
                    s0 = scores[i, r, j]
                    s1 = scores[i, r, j1] if j1 > j else zero
                    s2 = scores[i, r, j2] if j2 > j1 else zero
                    s3 = scores[i, r, j3] if j3 > j2 else zero
                    for k in range(width):
                        sums[group, r, k] += (
                            s0 * stack[i, j, k]
                            + s1 * stack[i, j1, k]
                            + s2 * stack[i, j2, k]
                            + s3 * stack[i, j3, k]
                        )
