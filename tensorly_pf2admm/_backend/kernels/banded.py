"""The banded systems of smoothing penalties, by ``L D Lᵀ``, in linear time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .running import jit, run

__all__ = ["banded_solver"]

Array = np.ndarray


def banded_solver(bands: Array, weight: Array, damping: Array) -> Callable[[Array], Array]:
    """Solve ``(damping I + weight M) x = column``, where both are ``(matrices, rank, 1)``.

    ``bands[i, j, k]`` is the entry of matrix i's M in row j and column ``j − k``. The axes of
    matrices and of rank broadcast.
    """
    leading = max(len(bands), len(weight)), weight.shape[1]
    numbers, factors = np.empty((2, *leading, 1)), np.empty((*leading, *bands.shape[1:]))
    numbers[0], numbers[1] = weight, damping
    work = 10 * bands[0].size
    run(_factorise, numbers[0].size, work, factors, np.ascontiguousarray(bands), *numbers)

    def solve(columns: Array) -> Array:
        count, rank = map(max, leading, columns.shape)
        result = np.empty((count, rank, columns.shape[2]), columns.dtype)
        result[...] = columns
        run(_substitute, count * rank, work, result, factors)
        return result

    return solve


@jit
def _factorise(
    first: int, end: int, factors: Array, bands: Array, weight: Array, damping: Array
) -> None:
    """L is stored like the bands, with ``1 / D`` in place of its diagonal."""
    length, width = bands.shape[1:]
    scaled = np.empty(width)
    for item in range(first, end):
        i, r = divmod(item, factors.shape[1])
        own, matrix = factors[i, r], bands[i % len(bands)]
        for j in range(length):
            reach, pivot = min(j, width - 1), damping[i, r, 0] + weight[i, r, 0] * matrix[j, 0]
            for k in range(reach, 0, -1):
                entry = weight[i, r, 0] * matrix[j, k]
                for m in range(k + 1, reach + 1):
                    entry -= scaled[m] * own[j - k, m - k]
                scaled[k], own[j, k] = entry, entry * own[j - k, 0]
                pivot -= entry * own[j, k]
            own[j, 0] = 1 / pivot


@jit
def _substitute(first: int, end: int, columns: Array, factors: Array) -> None:
    length, width = factors.shape[2:]
    x = np.empty(length)
    for item in range(first, end):
        i, r = divmod(item, columns.shape[1])
        own, column = factors[i % factors.shape[0], r % factors.shape[1]], columns[i, r]
        for j in range(length):
            value = np.float64(column[j])
            for k in range(min(j, width - 1), 0, -1):
                value -= own[j, k] * x[j - k]
            x[j] = value
        for j in range(length - 1, -1, -1):
            value = x[j] * own[j, 0]
            for k in range(min(length - 1 - j, width - 1), 0, -1):
                value -= own[j + k, k] * x[j + k]
            x[j] = column[j] = value
