"""The banded systems of smoothing penalties, by ``L D Lᵀ``, in linear time."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .running import jit, run

__all__ = ["banded_solver", "slope_solver"]

Array = np.ndarray

_LANES = 8
"""So many columns are solved side by side, as each step along one must wait for the last."""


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


def slope_solver(inside: Array, diagonal: Array) -> Callable[[Array], Array]:
    """Add to each column x the differences of the s that solves ``T s = D x``.

    D takes first differences where `inside` is 1. T is tridiagonal, with −1 beside its `diagonal`.
    """

    @functools.cache
    def pivots_for(shape: tuple[int, ...]) -> Array:
        flags, diagonals = np.empty(shape), np.empty((*shape[:-1], 1))
        flags[...], diagonals[...] = inside, diagonal
        pivots = np.empty((-(-diagonals.size // _LANES), shape[-1], _LANES))
        given = flags.reshape(-1, shape[-1]), diagonals.ravel()
        run(_pivots, len(pivots), 10 * pivots[0].size, pivots, *given)
        return pivots

    def solve(columns: Array) -> Array:
        pivots, flat = pivots_for(columns.shape), columns.reshape(-1, columns.shape[-1])
        result = np.empty(flat.shape, flat.dtype)
        run(_smooth, len(pivots), 10 * pivots[0].size, result, np.ascontiguousarray(flat), pivots)
        return result.reshape(columns.shape)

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
        factor, matrix = factors[i, r], bands[i % len(bands)]
        for j in range(length):
            reach, pivot = min(j, width - 1), damping[i, r, 0] + weight[i, r, 0] * matrix[j, 0]
            for k in range(reach, 0, -1):
                entry = weight[i, r, 0] * matrix[j, k]
                for m in range(k + 1, reach + 1):
                    entry -= scaled[m] * factor[j - k, m - k]
                scaled[k], factor[j, k] = entry, entry * factor[j - k, 0]
                pivot -= entry * factor[j, k]
            factor[j, 0] = 1 / pivot


@jit
def _substitute(first: int, end: int, columns: Array, factors: Array) -> None:
    length, width = factors.shape[2:]
    x = np.empty(length)
    for item in range(first, end):
        i, r = divmod(item, columns.shape[1])
        factor, column = factors[i % factors.shape[0], r % factors.shape[1]], columns[i, r]
        for j in range(length):
            value = np.float64(column[j])
            for k in range(min(j, width - 1), 0, -1):
                value -= factor[j, k] * x[j - k]
            x[j] = value
        for j in range(length - 1, -1, -1):
            value = x[j] * factor[j, 0]
            for k in range(min(length - 1 - j, width - 1), 0, -1):
                value -= factor[j + k, k] * x[j + k]
            x[j] = column[j] = value


@jit
def _pivots(first: int, end: int, pivots: Array, inside: Array, diagonals: Array) -> None:
    """The inverse pivots of the slopes' systems. They are zero where a column has no slope."""
    _, length, n_lanes = pivots.shape
    for i in range(first, end):
        before = np.zeros(n_lanes)
        for j in range(length):
            pivot = pivots[i, j]
            for lane in range(n_lanes):
                k = min(i * n_lanes + lane, len(diagonals) - 1)
                pivot[lane] = before[lane] = inside[k, j] / (diagonals[k] - before[lane])


@jit
def _smooth(first: int, end: int, result: Array, columns: Array, pivots: Array) -> None:
    _, length, n_lanes = pivots.shape
    slopes = np.zeros((length + 1, n_lanes))
    for i in range(first, end):
        block, n = pivots[i], min(n_lanes, len(columns) - i * n_lanes)
        slopes[length] = 0
        for lane in range(n):
            column = columns[i * n_lanes + lane]
            for j in range(length - 1):
                slopes[j + 1, lane] = np.float64(column[j + 1]) - column[j]
        for j in range(length):
            for lane in range(n_lanes):
                slopes[j + 1, lane] = (slopes[j + 1, lane] + slopes[j, lane]) * block[j, lane]
        for j in range(length - 2, -1, -1):
            for lane in range(n_lanes):
                slopes[j + 1, lane] += slopes[j + 2, lane] * block[j, lane]
        for lane in range(n):
            column, smooth = columns[i * n_lanes + lane], result[i * n_lanes + lane]
            for j in range(length):
                smooth[j] = column[j] + (slopes[j + 1, lane] - slopes[j, lane])
