"""The matched filter, which says how high a peak at each point of a grid would have to be.

All of this subpackage measures time in *deviations*: standard deviations of a usual peak at that
time. A row's time in that unit is its *position*. So one filter suits every instrument, and
runs whose rows are unevenly spaced need no resampling.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

FWHM = 2.355
"""A Gaussian peak's full width at half height, in deviations."""
GRID_STEP = 0.5
"""The spacing of the points at which peaks are sought, in deviations."""
_REACH = 3.5
"""Beyond so many deviations a Gaussian is under 0.3% of its height, and is left out."""


def grid_over(first: float, last: float) -> np.ndarray:
    """Points that cover these positions. They are whole multiples of `GRID_STEP`."""
    return GRID_STEP * np.arange(np.floor(first / GRID_STEP), np.ceil(last / GRID_STEP) + 1)


def gaussians(grid: np.ndarray, positions: np.ndarray) -> scipy.sparse.csr_array:
    """A usual peak of height 1 at each point, as ``(points, rows)``. `positions` must rise."""
    starts, ends = np.searchsorted(positions, [grid - _REACH, grid + _REACH])
    pointers = np.r_[0, np.cumsum(ends - starts)]
    points = np.repeat(np.arange(len(grid)), ends - starts)
    rows = np.arange(pointers[-1]) + (starts - pointers[:-1])[points]
    values = np.exp(-0.5 * (positions[rows] - grid[points]) ** 2)
    return scipy.sparse.csr_array((values, rows, pointers), (len(grid), len(positions)))


def heights(
    peaks: scipy.sparse.csr_array, signal: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each of the `peaks` by itself to each column, by weighted least squares.

    `signal` is ``(rows, columns)`` and may hold NaN, and `weights` are its inverse variances.
    Returns the heights and their inverse variances, both ``(points, columns)``. Where nothing was
    measured, both are 0.
    """
    weights = np.where(np.isnan(signal), 0, weights)
    precisions = peaks.power(2) @ weights
    sums = peaks @ (np.nan_to_num(signal) * weights)
    return sums / np.where(precisions > 0, precisions, 1), precisions


def smoothed(positions: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The mean of the measured entries around each row, weighted by a usual peak."""
    peaks = gaussians(positions, positions)
    counts = peaks @ (~np.isnan(signal)).astype(float)
    return peaks @ np.nan_to_num(signal) / np.where(counts > 0, counts, 1)
