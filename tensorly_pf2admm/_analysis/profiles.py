"""What each profile looks like: a peak or a background, and where and how wide it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._inputs.init import HostModel

KINDS = "peak", "cut peak", "several peaks", "background"
_NEAR_ZERO = 0.2
"""A profile is near zero where it is under this share of its height."""
_FEWEST_NEAR_ZERO = 0.15
"""A peak is near zero in at least this share of its slice's rows, and a background is not."""
_IN_MAIN_PEAK = 0.8
"""A single peak has this share of its sum of squares within a width of its apex."""
_BUSY = 0.5
"""A profile that is no single peak, and is high in more than this share of rows, is background."""


class Outlines(NamedTuple):
    apexes: np.ndarray
    """``(slices, rank)``: the time of each profile's largest value, or else its row."""
    widths: np.ndarray
    """``(slices, rank)``: the full width at half height, as far as it lies within the slice."""
    kinds: list[str]
    """For each component, one of `KINDS`."""
    sizes: np.ndarray
    """``(slices, rank)``: the norm of each component's profile times its amount."""

    def usual(self, values: np.ndarray) -> np.ndarray:
        """Each component's median over the slices, which count by how much of it they have."""
        weights = self.sizes + np.finfo(float).tiny
        return np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")


def outlines_of(model: HostModel) -> Outlines:
    found, sizes, record = [], [], model.labels.record
    for i, (profiles, rows) in enumerate(zip(model.evolving, model.measured_rows, strict=True)):
        times = record.times[i] if record.times else np.arange(float(len(profiles)))
        # Nothing was measured in an empty row, so the profile means nothing there.
        times = (np.where(record.empty_rows[i], np.nan, times) if record.empty_rows else times)[
            rows
        ]
        order = np.argsort(times)[: np.count_nonzero(~np.isnan(times))]
        found.append(_outline(times[order], np.abs(profiles[rows][order])))
        sizes.append(np.linalg.norm(profiles, axis=0) * np.abs(model.scores[i]))
    apexes, widths, kinds = np.moveaxis(np.array(found), 1, 0)
    # A slice that hardly has a component shows only noise there, so slices vote by their sizes.
    votes = [np.sum((kinds == k) * np.array(sizes), axis=0) for k in range(len(KINDS))]
    winners = np.where(np.any(sizes, axis=0), np.argmax(votes, axis=0), KINDS.index("background"))
    return Outlines(apexes, widths, [KINDS[k] for k in winners], np.array(sizes))


def _outline(times: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """The apexes, widths and numbers of the kinds of one slice's ``(rows, rank)``."""
    rows, last = np.arange(len(times))[:, None], len(times) - 1
    profiles = profiles / np.maximum(profiles.max(axis=0), np.finfo(float).tiny)
    tops = profiles.argmax(axis=0)

    def at(numbers: np.ndarray) -> np.ndarray:
        return np.take_along_axis(profiles, np.clip(numbers, 0, last)[None], axis=0)[0]

    # The apex is that of the parabola through the highest row and its two neighbours.
    bends = np.minimum(at(tops - 1) + at(tops + 1) - 2 * at(tops), -1e-12)
    apexes = tops + (at(tops - 1) - at(tops + 1)) / (2 * bends)
    # The nearest rows under half the height lie at -1 and `last + 1` if the slice has none.
    before = np.where((profiles < 0.5) & (rows < tops), rows, -1).max(axis=0)
    after = np.where((profiles < 0.5) & (rows > tops), rows, last + 1).min(axis=0)
    starts = before + (0.5 - at(before)) / np.maximum(at(before + 1) - at(before), 1e-12)
    ends = after - (0.5 - at(after)) / np.maximum(at(after - 1) - at(after), 1e-12)
    starts, ends = np.where(before < 0, 0, starts), np.where(after > last, last, ends)

    in_main = np.sum(profiles**2 * (np.abs(rows - apexes) <= ends - starts + 1), axis=0)
    is_single = in_main >= _IN_MAIN_PEAK * np.sum(profiles**2, axis=0)
    is_cut, high = (before < 0) | (after > last), np.mean(profiles > _NEAR_ZERO, axis=0)
    is_background = high > np.where(is_single & ~is_cut, 1 - _FEWEST_NEAR_ZERO, _BUSY)
    tests = {"background": is_background, "several peaks": ~is_single, "cut peak": is_cut}
    kinds = np.select(list(tests.values()), list(map(KINDS.index, tests)), KINDS.index("peak"))
    apexes, starts, ends = (np.interp(part, rows[:, 0], times) for part in (apexes, starts, ends))
    return np.array([apexes, ends - starts, kinds])
