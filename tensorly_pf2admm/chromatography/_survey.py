"""One look at the whole runs, which gives all that the windows need: noise, baselines and drift.

A row's *position* is its time in peak widths, as `_matched_filter.py` says. Its *usual position*
is where that row would lie in a run without drift.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ._baseline import Baseline, find_baseline
from ._drift import find_lags
from ._matched_filter import gaussians, grid_over, heights, smoothed
from ._noise import Noise, find_noise, without_spikes
from ._width import Widths

_CLEAR = 3
"""A height counts towards drift and windows by what it has over so many times its noise."""
_BROAD = 21
"""A peak is narrower than so many points of the grid."""
_LEAST_SLOPE = 0.25
"""Drift may squeeze a stretch of a run to this share of its usual length, and no further."""


class Run(NamedTuple):
    signal: np.ndarray
    """``(rows, columns)`` as measured, in the order of time."""
    times: np.ndarray
    positions: np.ndarray
    """The rows' times in deviations."""
    usual_positions: np.ndarray
    """The positions less this run's drift. A compound has the same one in all runs."""
    baseline: Baseline


class Survey(NamedTuple):
    runs: list[Run]
    widths: Widths
    noise: Noise
    grid: np.ndarray
    """Usual positions that cover all the runs."""
    activity: np.ndarray
    """At each of those, how far the run with the most signal is above the noise."""
    n_spikes: list[int]
    """For each run, the number of entries that were taken as spikes, and so as missing."""


def survey(
    signals: list[np.ndarray], times: list[np.ndarray], widths: Widths, most_drift: float
) -> Survey:
    """`most_drift` is the largest lag to try, in deviations."""
    positions = list(map(widths.positions, times))
    noise = find_noise(signals, positions)
    cleaned = [without_spikes(*pair, noise) for pair in zip(signals, positions, strict=True)]
    n_spikes = [
        int(np.isnan(new).sum() - np.isnan(old).sum())
        for new, old in zip(cleaned, signals, strict=True)
    ]
    if any(n_spikes):
        signals, noise = cleaned, find_noise(cleaned, positions)
    baselines = [find_baseline(*pair, noise) for pair in zip(signals, positions, strict=True)]
    grid = grid_over(min(own[0] for own in positions), max(own[-1] for own in positions))

    def scores(i: int, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A run's heights above its baseline, and their inverse variances."""
        # The allowance for saturation is left out. It would make a spectrum depend on its peak's
        # height, and runs would then be aligned by which of their peaks are equally high.
        weights = 1 / noise._replace(highest=np.inf).variances(smoothed(positions[i], signals[i]))
        net = signals[i] - baselines[i].at(positions[i])
        return heights(gaussians(at, positions[i]), net, weights)

    # A detector's filter makes neighbouring rows alike, so differences underrate the noise that
    # matters on a peak's scale. Peaks only rise, so the negative heights show that noise alone.
    sums = np.zeros((2, len(noise.floors)))
    for i in range(len(signals)):
        found, precisions = scores(i, grid)
        sums += np.sum(np.maximum(-found, 0) * np.sqrt(precisions), axis=0), np.sum(found < 0, 0)
    slow = np.maximum(sums[0] / np.maximum(sums[1], 1) / np.sqrt(2 / np.pi), 1)
    noise = noise._replace(floors=noise.floors * slow)

    def excess(i: int, at: np.ndarray = grid) -> np.ndarray:
        found, precisions = scores(i, at)
        # What is far broader than a peak is an error of the baseline, and has no apex to align.
        found -= np.maximum(scipy.ndimage.grey_opening(found, (_BROAD, 1), mode="nearest"), 0)
        return np.maximum(found * np.sqrt(precisions) - _CLEAR, 0)

    runs, activity = [], np.zeros(len(grid))
    for i, own in enumerate(find_lags(excess, len(signals), most_drift)):
        # `moved` is where this run has each point of the grid. It must rise, so that it can be
        # inverted and the run's rows keep their order.
        moved = np.maximum.accumulate(grid + own - _LEAST_SLOPE * grid) + _LEAST_SLOPE * grid
        usual = positions[i] - np.interp(positions[i], moved, moved - grid)
        runs.append(Run(signals[i], times[i], positions[i], usual, baselines[i]))
        activity = np.maximum(activity, np.linalg.norm(excess(i, moved), axis=1))
    return Survey(runs, widths, noise, grid, activity, n_spikes)
