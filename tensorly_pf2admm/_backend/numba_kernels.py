"""Sequential routines in linear time, compiled by Numba. Each has a batched twin in ``tl.*``.

They take matrices whose rows are independent, and sum in float64 whatever the dtype.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Array = np.ndarray


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # There is no folder for the cache that can be written.
        return numba.njit(function, nogil=True, error_model="numpy")


@_kernel
def _push(value: float, sums: Array, counts: Array, top: int) -> int:
    """Put a value on a stack of `top` rising blocks, pooling those that it falls below."""
    total, count = np.float64(value), 1.0
    while top and sums[top - 1] * count >= total * counts[top - 1]:
        top -= 1
        total, count = total + sums[top], count + counts[top]
    sums[top], counts[top] = total, count
    return top + 1


@_kernel
def isotonic(values: Array, cuts: Array) -> Array:
    """Pool adjacent violators, afresh after each true entry of `cuts`."""
    result, length = np.empty_like(values), values.shape[1]
    sums, counts = np.empty(length), np.empty(length)
    for row in range(len(values)):
        top = done = 0
        for j in range(length):
            top = _push(values[row, j], sums, counts, top)
            if cuts[row, j]:
                for block in range(top):
                    mean = sums[block] / counts[block]
                    for _ in range(int(counts[block])):
                        result[row, done] = mean
                        done += 1
                top = 0
    return result


@_kernel
def _prefix_gains(values: Array, non_negative: bool, gains: Array, work: Array) -> None:
    """``gains[j]`` becomes the squared norm of the isotonic fit of the first j values."""
    sums, counts, below = work[0], work[1], work[2]
    top = 0
    gains[0] = below[0] = 0
    for j in range(len(values)):
        top = _push(values[j], sums, counts, top)
        total = max(sums[top - 1], 0.0) if non_negative else sums[top - 1]
        gains[j + 1] = below[top] = below[top - 1] + total * total / counts[top - 1]


@_kernel
def best_peak(values: Array, lengths: Array, non_negative: bool) -> Array:
    """Where each row's best unimodal fit peaks, among its local maxima."""
    peaks, work = np.zeros((len(values), 1), np.int64), np.empty((7, values.shape[1] + 1))
    rising, falling = work[3], work[4]
    for row in range(len(values)):
        n = lengths[row, 0]
        x, mirrored = work[5, :n], work[6, :n]
        mean = 0.0 if non_negative else values[row, :n].sum() / n
        for j in range(n):
            x[j] = mirrored[n - 1 - j] = values[row, j] - mean
        _prefix_gains(x, non_negative, rising, work)
        _prefix_gains(mirrored, non_negative, falling, work)
        best = -1.0
        for j in range(n):
            gain = rising[j] + falling[n - j]
            if gain > best and x[j] >= x[max(j - 1, 0)] and x[j] >= x[min(j + 1, n - 1)]:
                best, peaks[row, 0] = gain, j
    return peaks


@_kernel
def _denoise(values: Array, weight: float, result: Array, work: Array) -> None:
    """Total variation by dynamic programming (Johnson, 2013).

    The least cost of a prefix, as a function of its last value, has a piecewise linear
    derivative. Its knots are kept in a deque, each with the change of slope and of intercept
    there. A step clips the derivative to ``±weight``, and notes where it met those bounds.
    """
    n, mean, enough = len(values), 0.0, 0.0
    for value in values:
        mean += value / n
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


@_kernel
def total_variation(values: Array, cuts: Array, weights: Array) -> Array:
    """Minimise ``½‖x − values‖² + weight * Σ |jumps|``, afresh after each true entry of `cuts`."""
    result, work = np.empty_like(values), np.empty((5, 2 * values.shape[1]))
    for row in range(len(values)):
        start = 0
        for end in range(1, values.shape[1] + 1):
            if cuts[row, end - 1]:
                weight = np.float64(weights[row, 0])
                _denoise(values[row, start:end], weight, result[row, start:end], work)
                start = end
    return result
