"""Whether each row of a table is the same compound in all the runs.

A compound is followed from run to run by its spectrum. That goes wrong if two compounds share a
spectrum, or if something else leads a run's drift astray. One compound then gets two rows, or two
compounds get one. The other peaks of the table show both faults.
"""

from __future__ import annotations

import numpy as np

from ._drift import MOST_DRIFT
from ._matched_filter import FWHM
from ._table import PeakTable

_ONE_SPECTRUM = 0.98
"""Two rows may be one compound if their spectra have this cosine."""
_CLEAR, _TRACE = 10, 0.1
"""A run clearly has a peak from so many standard errors. Of two peaks, it has only the larger one
if the other has under this share of that area."""
_ASTRAY, _BENDING = 0.75, 0.3
"""A peak's shift may differ from its neighbours' by the first number of widths at half height, and
by the second number times their own shift, since drift changes along a run."""
_ALONE = 3
"""In a run with no other peak, a shift of up to so many widths is taken as drift."""


def are_split(table: PeakTable) -> np.ndarray:
    """Whether each peak has another with its spectrum, and each run has only one of the two."""
    units = table.spectra / np.linalg.norm(table.spectra, axis=0)
    reach = 2 * MOST_DRIFT / FWHM * np.nanmedian(table.widths, axis=0)
    is_near = np.abs(table.times[:, None] - table.times) < reach
    areas, is_clear = np.nan_to_num(table.areas), table.signal_to_noise > _CLEAR
    is_split = np.zeros(len(table), bool)
    for pair in np.argwhere(np.triu(is_near & (units.T @ units > _ONE_SPECTRUM), 1)):
        both = areas[is_clear[:, pair].any(axis=1)][:, pair]
        take_turns = len(set(both.argmax(axis=1))) == 2
        is_split[pair] |= take_turns and bool(np.all(both.min(axis=1) < _TRACE * both.max(axis=1)))
    return is_split


def have_moved(table: PeakTable) -> np.ndarray:
    """Whether each peak has a shift in some run that the peaks before and after it do not share."""
    has_moved = np.zeros(len(table), bool)
    is_clear = (table.signal_to_noise > _CLEAR) & (table.areas > _TRACE * _usual_areas(table))
    for shifts, widths, own in zip(table.apexes - table.times, table.widths, is_clear, strict=True):
        shifts, widths = shifts[own], widths[own]
        if len(shifts) < 2:
            has_moved[own] |= np.abs(shifts) > _ALONE * widths
            continue
        # The first and the last peak have only one neighbour, which then counts twice.
        padded = np.pad(shifts, 1, "reflect")
        low, high = np.sort([padded[:-2], padded[2:]], axis=0)
        allowed = _ASTRAY * widths + _BENDING * np.maximum(-low, high)
        has_moved[own] |= np.abs(shifts - np.clip(shifts, low, high)) > allowed
    return has_moved


def _usual_areas(table: PeakTable) -> np.ndarray:
    """Each peak's median area in the runs that clearly have it."""
    areas = np.ma.masked_where(~(table.signal_to_noise > _CLEAR), table.areas)
    return np.ma.median(areas, axis=0).filled(np.inf)
