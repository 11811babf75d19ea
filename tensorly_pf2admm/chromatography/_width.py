"""How wide the peaks are, and how that changes along the runs."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
import scipy.stats

from ._matched_filter import FWHM
from ._noise import white_noise

_N_TRACES = 24
"""Peaks are measured in the total signal, and in so many columns that stand out most."""
_N_PEAKS = 40
"""So many of each run's most prominent peaks are measured."""
_PROMINENT = 12
"""A peak is measured if it rises by so many standard deviations of the noise. Noise by itself
spans about 8 of them, from its lowest row to its highest."""
_MANY_RIPPLES = 15
"""Of so many maxima in a trace, most are noise."""
_NARROWEST = 1.7
"""A maximum with fewer rows at half its height is a spike, and no peak."""
_WIDEST = 1 / 3
"""A maximum whose width is a larger share of the run is a hump of the baseline."""
_FEWEST_FOR_TREND = 8
"""Fewer compounds cannot tell a trend in the width from their own differences."""


class Widths(NamedTuple):
    """A usual peak's standard deviation, which is linear in time between two `times`."""

    times: tuple[float, float]
    deviations: tuple[float, float]

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.deviations)

    def positions(self, times: np.ndarray) -> np.ndarray:
        """The number of deviations from the first of `self.times` to each of these."""
        (first, last), early = self.times, self.deviations[0]
        inside = np.clip(times, first, last)
        # One over a linear function has a logarithm as its integral.
        growth = self.at(inside) / early - 1
        stretch = np.divide(np.log1p(growth), growth, out=np.ones_like(growth), where=growth != 0)
        return (inside - first) / early * stretch + (times - inside) / self.at(times)

    def times_at(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `positions`."""
        (first, last), (early, late) = self.times, self.deviations
        inside = np.clip(positions, 0, self.positions(np.array([last]))[0])
        growth = inside * (late - early) / (last - first)
        stretch = np.divide(np.expm1(growth), growth, out=np.ones_like(growth), where=growth != 0)
        beyond = (positions - inside) * np.where(positions < 0, early, late)
        return first + inside * early * stretch + beyond


def find_widths(signals: list[np.ndarray], times: list[np.ndarray], given: Any) -> Widths | None:
    """The widths of the most prominent peaks, or None if the runs have no peaks.

    `given` is the user's full width at half height, if any.
    """
    if given is not None:
        step = np.median(np.diff(times[0]))
        if not isinstance(given, numbers.Real) or not step <= given <= np.ptp(times[0]):
            raise ValueError(
                f"peak_width must lie between the time of one row, {step:.3g}, and that of a whole "
                f"run, {np.ptp(times[0]):.3g}, got {given!r}."
            )
        return Widths((times[0][0], times[0][-1]), (float(given) / FWHM,) * 2)
    found = np.concatenate(list(map(_prominent_peaks, signals, times)))
    if not len(found):
        return None
    # Ripples of the baseline may outnumber the peaks, so a peak counts by its prominence. The root
    # keeps one overloaded peak from deciding alone.
    found = found[np.argsort(found[:, 0])]
    apexes, widths, weights = found[:, 0], found[:, 1] / FWHM, np.sqrt(found[:, 2])
    usual = _median(widths, weights)

    # Each stretch of a few widths gives one point, and a robust line through those is the trend.
    stretches = np.floor((apexes - apexes[0]) / (4 * FWHM * usual))
    starts = np.flatnonzero(np.diff(stretches)) + 1
    parts = zip(*[np.split(each, starts) for each in (apexes, widths, weights)], strict=True)
    points = np.array([(np.mean(at), _median(own, w), w.max()) for at, own, w in parts])
    points = points[points[:, 2] > weights.max() / 30]
    if len(points) >= _FEWEST_FOR_TREND:
        line = scipy.stats.theilslopes(points[:, 1], points[:, 0], 0.99, method="joint")
        ends = line.intercept + line.slope * points[[0, -1], 0]
        if line.low_slope * line.high_slope > 0:
            return Widths(
                (points[0, 0], points[-1, 0]), tuple(np.maximum(ends, points[:, 1].min()))
            )
    return Widths((apexes[0], apexes[0] + usual), (usual, usual))


def _prominent_peaks(signal: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The time, the full width at half height and the prominence of each, as ``(peaks, 3)``."""
    signal, rows = signal[:, ~np.isnan(signal).all(axis=0)], np.arange(len(times))
    if not signal.size:
        return np.empty((0, 3))
    total = np.where(np.isnan(signal).all(axis=1), np.nan, np.nansum(signal, axis=1))
    noise = white_noise(np.c_[total, signal])
    ranges = np.nanmax(signal, axis=0) - np.nanmin(signal, axis=0)
    columns = np.argsort(-ranges / noise[1:])[:_N_TRACES]
    found: list[tuple[Any, ...]] = []
    for trace, level in zip([total, *signal.T[columns]], noise[np.r_[0, columns + 1]], strict=True):
        trace = np.interp(rows, rows[~np.isnan(trace)], trace[~np.isnan(trace)])
        # A detector's filter hides noise from the differences. Noise is as high as it is low, so in
        # a trace without skew the usual ripple tells its level.
        ripples = scipy.signal.find_peaks(trace, prominence=0)[1]["prominences"]
        if len(ripples) >= _MANY_RIPPLES and scipy.stats.skew(trace) < 1:
            level = max(level, np.median(ripples))
        limits = {"prominence": _PROMINENT * level, "width": (_NARROWEST, _WIDEST * len(rows))}
        tops, shape = scipy.signal.find_peaks(trace, **limits)
        starts, ends = (np.interp(shape[side], rows, times) for side in ("left_ips", "right_ips"))
        found += zip(shape["prominences"] / level, tops, starts, ends, strict=True)

    # A compound shows in many traces. Its most prominent one speaks for it.
    kept: list[tuple[float, float, float]] = []
    for prominence, top, start, end in sorted(found, reverse=True):
        if len(kept) < _N_PEAKS and not any(start <= apex <= end for apex, _, _ in kept):
            kept.append((times[top], end - start, prominence))
    return np.reshape(kept, (-1, 3))


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
