"""Isotonic regression and total variation, in linear time.

Columns are ``(matrices, rank, length)``. Lengths, peaks and weights broadcast against
``(matrices, rank, 1)``. Beyond its length, a result is zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .running import Kernel, helper, jit, run

__all__ = ["best_peak", "isotonic", "plateau_means", "total_variation"]

Array = np.ndarray

_WORK = 50
"""For each entry. Most of it is mispredicted branches."""


def isotonic(columns: Array, lengths: Array, peaks: Array) -> Array:
    """The nearest columns that rise before row `peaks`, and fall from there on."""
    return _by_column(_isotonic, np.zeros(columns.shape, columns.dtype), columns, lengths, peaks)


def best_peak(columns: Array, lengths: Array, non_negative: bool) -> Array:
    """Where each column's best unimodal fit peaks, among its local maxima."""
    peaks = np.zeros((*columns.shape[:2], 1), np.int64)
    return _by_column(_best_peak, peaks, columns, lengths, non_negative)


def total_variation(columns: Array, lengths: Array, weights: Array) -> Array:
    """Minimise ``½‖x − column‖² + weight * Σ |jumps|``."""
    result, each = np.zeros(columns.shape, columns.dtype), np.empty((*columns.shape[:2], 1))
    each[...] = weights
    return _by_column(_total_variation, result, columns, lengths, each)


def plateau_means(columns: Array, lengths: Array, steps: Array) -> Array:
    """The means over each run in which `steps` is constant."""
    result = np.zeros(columns.shape, columns.dtype)
    return _by_column(_plateau_means, result, columns, lengths, np.ascontiguousarray(steps))


def _by_column(kernel: Kernel, result: Array, columns: Array, *others: Any) -> Array:
    count, rank, length = columns.shape
    run(kernel, count * rank, _WORK * length, result, np.ascontiguousarray(columns), *others)
    return result


@helper
def _own(numbers: Array, matrix: int, column: int) -> Any:
    return numbers[matrix % numbers.shape[0], column % numbers.shape[1], 0]


@helper
def _push(value: float, sums: Array, counts: Array, top: int) -> int:
    """Put a value on a stack of `top` rising blocks, pooling those that it falls below."""
    total, count = np.float64(value), 1.0
    while top and sums[top - 1] * count >= total * counts[top - 1]:
        top -= 1
        total, count = total + sums[top], count + counts[top]
    sums[top], counts[top] = total, count
    return top + 1


@jit
def _isotonic(
    first: int, end: int, result: Array, columns: Array, lengths: Array, peaks: Array
) -> None:
    sums, counts = np.empty(columns.shape[2]), np.empty(columns.shape[2])
    for item in range(first, end):
        i, r = divmod(item, columns.shape[1])
        values, fitted, peak = columns[i, r], result[i, r], _own(peaks, i, r)
        for start, stop, sign in ((0, peak, 1.0), (peak, _own(lengths, i, r), -1.0)):
            top = np.int64(0)
            for j in range(start, stop):
                top = _push(sign * values[j], sums, counts, top)
            for block in range(top):
                mean, size = sign * sums[block] / counts[block], int(counts[block])
                for j in range(start, start + size):
                    fitted[j] = mean
                start += size


@helper
def _prefix_gains(values: Array, non_negative: bool, gains: Array, work: Array) -> None:
    """``gains[j]`` becomes the squared norm of the isotonic fit of the first j values."""
    sums, counts, below = work[0], work[1], work[2]
    top = np.int64(0)
    gains[0] = below[0] = 0
    for j in range(len(values)):
        top = _push(values[j], sums, counts, top)
        total = max(sums[top - 1], 0.0) if non_negative else sums[top - 1]
        gains[j + 1] = below[top] = below[top - 1] + total * total / counts[top - 1]


@jit
def _best_peak(
    first: int, end: int, peaks: Array, columns: Array, lengths: Array, non_negative: bool
) -> None:
    work = np.empty((7, columns.shape[2] + 1))
    rising, falling = work[3], work[4]
    for item in range(first, end):
        i, r = divmod(item, columns.shape[1])
        values, n, mean = columns[i, r], _own(lengths, i, r), 0.0
        x, mirrored = work[5, :n], work[6, :n]
        for j in range(0 if non_negative else n):
            mean += values[j]
        for j in range(n):
            x[j] = mirrored[n - 1 - j] = values[j] - mean / n
        _prefix_gains(x, non_negative, rising, work)
        _prefix_gains(mirrored, non_negative, falling, work)
        best = -1.0
        for j in range(n):
            gain = rising[j] + falling[n - j]
            if gain > best and x[j] >= x[max(j - 1, 0)] and x[j] >= x[min(j + 1, n - 1)]:
                best, peaks[i, r, 0] = gain, j


@helper
def _denoise(values: Array, weight: float, result: Array, work: Array) -> None:
    """Total variation by dynamic programming (Johnson, 2013).

    The least cost of a prefix, as a function of its last value, has a piecewise linear
    derivative. Its knots are kept in a deque, each with the change of slope and of intercept
    there. A step clips the derivative to ``±weight``, and notes where it met those bounds.
    """
    n, mean, enough = len(values), 0.0, 0.0
    for value in values:
        mean += value
    mean /= n
    for value in values:
        enough += abs(value - mean)
    # A greater weight gives the same constant, and would only cost digits.
    weight = min(weight, enough)
    knots, slopes, intercepts, lows, highs = work[0], work[1], work[2], work[3], work[4]
    first, end, outer = n, n, 0.0
    for j in range(n):
        value, level = values[j] - mean, -weight if j < n - 1 else 0.0
        slope, intercept = 1.0, -outer - value
        while first < end and slope * knots[first] + intercept < level:
            slope, intercept = slope + slopes[first], intercept + intercepts[first]
            first += 1
        lows[j] = (level - intercept) / slope
        left_slope, left_intercept = slope, intercept

        slope, intercept = 1.0, outer - value
        while first < end and slope * knots[end - 1] + intercept > weight:
            end -= 1
            slope, intercept = slope - slopes[end], intercept - intercepts[end]
        highs[j] = (weight - intercept) / slope

        first, end, outer = first - 1, end + 1, weight
        knots[first], slopes[first], intercepts[first] = (
            lows[j],
            left_slope,
            left_intercept + weight,
        )
        knots[end - 1], slopes[end - 1], intercepts[end - 1] = highs[j], -slope, weight - intercept

    value = lows[n - 1]
    result[n - 1] = value + mean
    for j in range(n - 2, -1, -1):
        value = min(max(value, lows[j]), highs[j])
        result[j] = value + mean


@jit
def _total_variation(
    first: int, end: int, result: Array, columns: Array, lengths: Array, weights: Array
) -> None:
    work = np.empty((5, 2 * columns.shape[2]))
    for item in range(first, end):
        i, r = divmod(item, columns.shape[1])
        _denoise(columns[i, r, : _own(lengths, i, r)], weights[i, r, 0], result[i, r], work)


@jit
def _plateau_means(
    first: int, end: int, result: Array, columns: Array, lengths: Array, steps: Array
) -> None:
    for item in range(first, end):
        i, r = divmod(item, columns.shape[1])
        values, levels, means = columns[i, r], steps[i, r], result[i, r]
        n, start, total = _own(lengths, i, r), 0, 0.0
        for j in range(n):
            total += values[j]
            if j == n - 1 or levels[j + 1] != levels[j]:
                mean = total / (j + 1 - start)
                for k in range(start, j + 1):
                    means[k] = mean
                start, total = j + 1, 0.0
