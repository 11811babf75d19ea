"""Each column's baseline in one run: a stiff curve through the stretches that hold no peak.

The curve is a Whittaker smoother. Whatever rises clearly above it is masked, with its flanks, and
the curve is drawn again. So it passes through the middle of the noise, may have either sign, and
bridges the peaks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.ndimage

from ._matched_filter import gaussians
from ._noise import Noise

_STEP = 1.5
"""The spacing of the curve's points, in deviations."""
_STIFFNESS = 6
"""The curve follows no feature that is much shorter than three times so many deviations."""
_IN_A_PEAK = 3
"""A point is masked if it is so many standard deviations of the noise above the curve."""
_LONGEST_CLUSTER = 48
"""The signal is taken to return to the baseline at least once in so many deviations."""
_BROADEST_PEAK = 12
"""A hill that is much broader than so many deviations belongs to the baseline."""
_LONGEST_FLANK = 9
"""A peak is masked up to so many deviations beyond its top. A longer tail counts as baseline."""
_ROUNDS = 8


class Baseline(NamedTuple):
    grid: np.ndarray
    values: np.ndarray
    """``(points, columns)``."""

    def at(self, positions: np.ndarray) -> np.ndarray:
        return scipy.interpolate.make_interp_spline(self.grid, self.values, k=1)(positions)


def find_baseline(signal: np.ndarray, positions: np.ndarray, noise: Noise) -> Baseline:
    grid = np.linspace(positions[0], positions[-1], int(np.ptp(positions) / _STEP) + 4)
    peaks, is_measured = gaussians(grid, positions), (~np.isnan(signal)).astype(float)
    counts = peaks @ is_measured
    is_seen, counts = counts > 0, np.where(counts > 0, counts, 1)
    levels = peaks @ np.nan_to_num(signal) / counts
    variance_shares = peaks.power(2) @ is_measured / counts**2

    # The first curve runs along the valleys, since a tall peak would lift a smooth one far around.
    valleys = _valleys(np.where(is_seen, levels, levels.max(axis=0)), _LONGEST_CLUSTER)
    curve = _whittaker(valleys, is_seen)
    lowest = scipy.ndimage.minimum_filter1d(valleys, round(_LONGEST_CLUSTER / _STEP), axis=0)
    for _ in range(_ROUNDS):
        errors = np.sqrt(noise.variances(curve) * variance_shares)
        excess = (levels - curve) / np.where(is_seen, errors, np.inf)
        # Peaks only rise, so what lies below the curve shows how large slow noise is.
        n_below = np.maximum(np.sum(excess < 0, axis=0), 1)
        spread = np.sum(np.maximum(-excess, 0), axis=0) / n_below / np.sqrt(2 / np.pi)
        excess /= np.maximum(spread, 1)
        # A mask grows only from a sharp apex, or it would spread over every hump of the baseline.
        sharp = excess - np.maximum(_valleys(excess, _BROADEST_PEAK), 0)
        is_apex = sharp > np.maximum(_IN_A_PEAK, excess / 3)
        steps, along_time = round(_LONGEST_FLANK / _STEP), np.ones((3, 1), bool)
        is_peak = scipy.ndimage.binary_dilation(is_apex, along_time, steps, excess > _IN_A_PEAK)
        is_peak = scipy.ndimage.binary_dilation(is_peak, along_time)
        curve = _whittaker(np.where(is_peak | ~is_seen, curve, levels), is_seen & ~is_peak)
        # A bridge that ends on a high tail would swing far under the signal on its other side.
        curve = np.maximum(curve, lowest)
    return Baseline(grid, curve)


def _valleys(values: np.ndarray, length: float) -> np.ndarray:
    """The values with every hill cut off that is shorter than so many deviations."""
    span = 2 * round(length / _STEP / 2) + 1
    return scipy.ndimage.grey_opening(values, (span, 1), mode="nearest")


def _whittaker(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column, the z with the least ``Σ w (values − z)² + λ Σ (second differences)²``."""
    n_points, n_columns = values.shape
    weights = np.maximum(weights, 1e-6)
    # The columns are stacked into one banded system, with no link from one to the next.
    bands, inner = np.zeros((3, n_points)), np.ones(n_points - 2)
    bands[0] = np.convolve(inner, [1, 4, 1])
    bands[1, :-1] = np.convolve(inner, [-2, -2])
    bands[2, :-2] = inner
    bands = np.tile((_STIFFNESS / _STEP) ** 4 * bands, n_columns)
    bands[0] += weights.T.ravel()
    solved = scipy.linalg.solveh_banded(bands, (weights * values).T.ravel(), lower=True)
    return solved.reshape(n_columns, n_points).T
