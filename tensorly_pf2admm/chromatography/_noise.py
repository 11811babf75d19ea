"""The kind and the level of the noise.

An entry of column k whose signal is x has the variance ``floor_k² + gain · (x − quiet_k)``, where
``quiet_k`` is the level at which the floor was measured. A detector that counts ions has a gain,
and one that measures absorbance has next to none.

Every detector also saturates somewhere, and the runs do not tell where. So the highest entries of
all are given a further error, which keeps them from bending a spectrum or posing as a compound.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.signal

from ._matched_filter import smoothed

_RESOLUTION = 1e-7
"""No noise is taken as smaller than this share of the largest entry, as in float32."""
_OUTLYING = 3.5
"""A difference of more standard deviations than this comes from a peak, and not from noise."""
_SATURATION = 0.2
"""The largest entry of all may be off by this share, which falls with the height squared."""
_SPIKE, _SHARP = 8, 0.15
"""A spike stands 8 standard deviations over its neighbours, which have under 0.15 of the height
that a peak would give them."""
_N_BLOCKS = 12
"""The gain is measured at so many peaks in each run."""
_OVER_FLOOR, _ENOUGH_COLUMNS = (3, 10), 6
"""The gain is measured in the columns that stand 10 times above their floor. If a peak has fewer
than 6 of those, as at low counts, columns down to 3 times their floor make up the number."""
_N_SMOOTH = 2
"""So many singular values of a peak may be signal: its own, and a neighbour's or a skew."""


class Noise(NamedTuple):
    floors: np.ndarray
    """Each column's standard deviation where it has no peak."""
    quiet: np.ndarray
    """Each column's level where it has no peak."""
    gain: float
    highest: float
    """The largest entry of all the runs, above its column's quiet level."""

    def variances(self, levels: np.ndarray) -> np.ndarray:
        """For the signal ``(rows, columns)`` with its baseline, but without its noise."""
        above = np.maximum(levels - self.quiet, 0)
        saturation = _SATURATION * above * (above / self.highest) ** 2
        return self.floors**2 + self.gain * above + saturation**2


def white_noise(signal: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, from third differences, in which smooth peaks cancel."""
    # The weights 1, -3, 3, -1 of a third difference have squares that add up to 20.
    differences = np.diff(signal, 3, axis=0) / np.sqrt(20)
    squares, is_noise = np.nan_to_num(differences**2), np.isfinite(differences)
    for _ in range(8):
        variances = np.sum(squares * is_noise, axis=0) / np.maximum(is_noise.sum(axis=0), 1)
        is_noise &= squares <= _OUTLYING**2 * variances

    # A detector that records nothing under a threshold leaves a column nearly all zeros. Its noise
    # is then about the least value that is recorded.
    sizes = np.nan_to_num(np.abs(signal))
    recorded = sizes[(sizes > 0) & (np.mean(signal == 0, axis=0) > 0.1)]
    threshold = np.quantile(recorded, 0.1) if recorded.size else 0
    return np.maximum(np.sqrt(variances), max(0.7 * threshold, _RESOLUTION * sizes.max(), 1e-150))


def find_noise(signals: list[np.ndarray], positions: list[np.ndarray]) -> Noise:
    floors = np.sqrt(np.mean([white_noise(signal) ** 2 for signal in signals], axis=0))
    medians = np.ma.stack([np.ma.median(np.ma.masked_invalid(own), axis=0) for own in signals])
    quiet = medians.mean(axis=0).filled(0)
    highest = max(np.nanmax(signal - quiet) for signal in signals)
    even = Noise(floors, quiet, 0.0, float(highest))
    gains = [gain for pair in zip(signals, positions, strict=True) for gain in _gains(*pair, even)]
    return even._replace(gain=max(float(np.median(gains)), 0.0)) if gains else even


def without_spikes(signal: np.ndarray, positions: np.ndarray, noise: Noise) -> np.ndarray:
    """The signal with NaN for each entry that rises and falls far faster than a peak can."""
    padded = np.pad(signal, [(2, 2), (0, 0)], "reflect")
    beside, around = np.fmax(padded[1:-3], padded[3:-1]), np.fmin(padded[:-4], padded[4:])
    # One row beside its apex, a usual peak still has `kept` of its height.
    kept = np.exp(-0.5 * np.gradient(positions)[:, None] ** 2)
    is_sharp = beside - around < _SHARP * kept * (signal - around)
    is_spike = is_sharp & (
        signal - beside > _SPIKE * np.sqrt(noise.variances(beside) + noise.gain * np.abs(signal))
    )
    return np.where(is_spike, np.nan, signal) if is_spike.any() else signal


def _gains(signal: np.ndarray, positions: np.ndarray, noise: Noise) -> Iterator[float]:
    """The gain at each of a run's highest peaks.

    Around its apex a peak is nearly one profile times one spectrum. So all but the first singular
    values of those rows are noise, however few rows the peak has.
    """
    levels = smoothed(positions, signal) - noise.quiet
    total = np.sum(levels / noise.floors, axis=1)
    tops = scipy.signal.find_peaks(total)[0]
    for top in tops[np.argsort(-total[tops])[:_N_BLOCKS]]:
        first, last = np.searchsorted(positions, positions[top] + [-1.5, 1.5])
        rows = slice(max(min(first, top - 2), 0), max(last, top + 3))
        block = signal[rows] - noise.quiet
        ratios = levels[top] / noise.floors
        least = np.clip(np.sort(ratios)[-_ENOUGH_COLUMNS:][0], *_OVER_FLOOR)
        is_used = (ratios >= least) & ~np.isnan(block).any(axis=0)
        block = block[:, is_used]
        if min(block.shape) < _N_SMOOTH + 2 or block.sum(axis=1).min() <= 0:
            continue
        # Dividing by the root of the expected signal makes counting noise even.
        expected = np.outer(block.sum(axis=1) / block.sum(), np.abs(block).sum(axis=0))
        values = np.linalg.svd(block / np.sqrt(expected), compute_uv=False)
        variance = np.sum(values[_N_SMOOTH:] ** 2) / np.prod(np.subtract(block.shape, _N_SMOOTH))
        yield variance - np.mean(noise.floors[is_used] ** 2 / expected)
