"""When each row was measured: as `times` says, or else as its label does if that plainly is a time.

Dates, durations, periods and clock times are read in seconds. Where labels could mean two things,
the rows are counted, and the record holds a doubt. Only what uses the times warns of that doubt.
"""

from __future__ import annotations

import dataclasses
import datetime
import itertools
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays.findings import Finding, listed
from .._arrays.labels import Axis, Labels, Matcher, axes_of, names_a_time
from .._arrays.record import COUNTED, TIME_NAMES, Record, unit_in, usual_step
from .tables import as_labels, named_parts

OTHER_UNITS = 20
"""Steps that differ by this factor are likely to be in different units, or to hold a mistake."""
_MOST_ROWS = 1e8
"""No table has so many rows, so larger whole numbers may be times, such as seconds since 1970."""
_SELDOM = 0.1
"""Shuffled rows go back in time at half their steps. Under this share, the time was reset."""
_DIALS = (60, 13 * 60), (0, 24 * 60), (0, 3600), (3600, 13 * 3600), (0, 24 * 3600)
"""The ranges of a clock's readings: hh:mm of 12 and 24 hours, mm:ss, and hh:mm:ss of 12 and 24."""
_NUMBER = re.compile(r"\s*(?![1-9]\d*,\d{3}\b)([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*([a-zµμ]*)\s*")
"""A number with any unit. It excludes "1,000", which may be one or a thousand."""
_CLOCK = re.compile(r"\s*\d+(:\d\d){1,2}(\.\d+)?\s*")
_LIKE_A_TIME = re.compile(r"\d[:.,/]\d|^\d+ ?([mµμ]?s|sec|min|h)\b")
"""Text that may be meant as a time, although it cannot be read as one."""


def read_times(labels: Labels, times: Any = None) -> Record:
    """A record that holds only the times. `times` is the user's argument."""
    if times is False:
        return Record(unit=COUNTED, is_settled=True)
    names, is_given = labels.slices.values, times is not None
    rows = given_rows(times, labels) if is_given else _time_labels(labels.rows)
    read = {axis: _times_of(axis) for axis in dict.fromkeys(rows)}
    found, units = zip(*[read[axis] for axis in rows], strict=True)
    usual = max(dict.fromkeys(u for u in units if u is not None), key=units.count, default=None)
    if lacking := [name for name, u in zip(names, units, strict=True) if u is None or u != usual]:
        cause = "are no numbers, dates or durations that vary, in one unit for all slices"
        if is_given:
            raise ValueError(f"The times of slice {listed(lacking)} {cause}.")
        if usual is None and not any(map(_may_be_times, read)):
            return Record()
        return _counted(cause, lacking)

    joined, name = np.concatenate(found), str(rows[0].name or "")
    if usual == "" and not (is_given or TIME_NAMES.search(name) or (joined % 1).any()):
        # Whole numbers are row numbers if each slice counts from 0, or no two slices share any.
        if all(sorted(each) == list(range(len(each))) for each, _ in read.values()):
            return Record()
        if len(rows) > 1 and len(np.unique(joined)) == len(joined):
            if np.ptp(joined) < len(joined):
                return Record()
            if name or joined.max() > _MOST_ROWS:
                return _counted("may be times or row numbers", names)
            skipping = list(itertools.compress(names, _skip_rows(found)))
            cause = "skip numbers, as if rows were dropped"
            return _counted(cause, skipping) if skipping else Record()
    if not is_given and (leaping := list(itertools.compress(names, map(_leaps, found)))):
        return _counted("leap or start again, as by a wrong time or a 12-hour clock", leaping)

    # A slice is in other units if both its step and its span are far from the usual ones.
    sizes = np.array([(usual_step(each), np.nanmax(each) - np.nanmin(each)) for each in found])
    ratios = np.abs(np.log((sizes + 1e-300) / (np.median(sizes, axis=0) + 1e-300)))
    is_odd, doubts = (sizes.min(axis=1) > 0) & (ratios.min(axis=1) > np.log(OTHER_UNITS)), []
    if odd := tuple(itertools.compress(names, is_odd)):
        text = (
            f"The times of slice {listed(odd)} step by {sizes[is_odd][0, 0]:.3g}, and the others' "
            f"by about {np.median(sizes[:, 0]):.3g}. If their units differ, convert them to one."
        )
        doubts = [Finding("time_units", text, is_warning=True, slices=odd)]
    record = Record(list(found), usual or unit_in(name), is_given, tuple(doubts))
    if not is_given:
        return record
    written = {axis: np.fromiter(axis.values, object) for axis in read}
    given = [written[axis] for axis in rows]
    return dataclasses.replace(record, given_times=given, time_name=rows[0].name)


def _counted(cause: str, slices: Any) -> Record:
    text = (
        f"The row labels of slice {listed(slices)} {cause}, so all rows count as evenly spaced. "
        "Pass times, or times=False if they are evenly spaced."
    )
    doubt = Finding("unreadable_times", text, is_warning=True, slices=tuple(slices))
    return Record(unit=COUNTED, doubts=(doubt,))


def _skip_rows(numbers: Sequence[np.ndarray]) -> list[bool]:
    """Which slices have lost rows, by their rows' numbers in a table that has lost some."""
    # If the slices' rows are mixed at random, as cells are, uneven steps show nothing.
    is_sorted = sum(map(np.ptp, numbers)) < np.ptp(np.concatenate(numbers))
    steps = [np.diff(np.sort(each)) for each in numbers]
    return [np.ptp(each) > 0 and (is_sorted or np.median(each) == each.min()) for each in steps]


def _leaps(times: np.ndarray) -> bool:
    """Whether one step is out of all proportion, or a few go against the order of the others."""
    steps = np.diff(known := times[~np.isnan(times)])
    if 0 < min(np.sum(steps < 0), np.sum(steps > 0)) < _SELDOM * steps.size:
        return True
    gaps = np.sort(np.diff(np.unique(known)))
    return gaps.size > 2 and gaps[-1] > max(gaps.sum() / 2, OTHER_UNITS * gaps[-2])


def _may_be_times(axis: Axis) -> bool:
    """Whether labels that could not be read still vary, and are named or written like times."""
    texts = map(str, [*axis.values[:1], *axis.values[-1:]])
    names = axis.name if isinstance(axis.name, list) else [axis.name]
    is_like = any(map(names_a_time, names)) or any(map(_LIKE_A_TIME.search, texts))
    return is_like and axis.is_labelled and len(set(axis.values)) > 1


def given_rows(times: Any, labels: Labels) -> list[Axis]:
    """Each slice's times as labels, in the order of its rows."""
    if isinstance(times, str) or not hasattr(times, "__len__") or not len(times):
        raise TypeError(
            f"times must be a vector, one for each slice, or False, got {times!r}. Only "
            "split_slices takes the name of a column."
        )
    if (parts := named_parts(times)) is None:
        is_nested = (
            len(times.shape) > 1
            if hasattr(times, "shape")
            else not np.isscalar(times[0]) and hasattr(times[0], "__len__")
        )
        items = list(times.to_numpy() if hasattr(times, "columns") else times) if is_nested else []
        names = (axes_of(times) or [Axis.numbered(len(items))])[0]
        parts = (names, items) if is_nested else (labels.slices, [times] * len(labels.slices))
    matcher, found = Matcher("times"), []
    order = matcher.order(parts[0], labels.slices, "slice", may_have_more=True)
    items = parts[1] if order is None else [parts[1][k] for k in order]
    if len(items) != len(labels.rows):
        raise ValueError(
            f"times has {len(items)} vectors, but there are {len(labels.rows)} slices."
        )
    read = {key: as_labels(item, "times") for key, item in {id(x): x for x in items}.items()}
    for name, item, rows in zip(labels.slices.values, items, labels.rows, strict=True):
        axis = read[id(item)]
        if (axes := axes_of(item)) and axes[0].values != axis.values:
            axis = axis.taken(matcher.order(axes[0], rows, "row", may_have_more=True))
        if len(axis) != len(rows):
            raise ValueError(
                f"times has {len(axis)} items, but slice {name!r} has {len(rows)} rows."
            )
        found.append(axis)
    return found


def _time_labels(rows: list[Axis]) -> list[Axis]:
    """The labels to read. Of a MultiIndex they are the one level that can be meant as the time."""
    rows = [axis.times or axis for axis in rows]
    # Beside a frame that has lost a row, the others' default index counts as whole numbers too.
    if all(isinstance(axis.values[0], int) for axis in rows) and any(a.is_labelled for a in rows):
        return [Axis(tuple(axis.values)) if axis.is_default else axis for axis in rows]
    if not all(isinstance(axis.name, list) and axis.name == rows[0].name for axis in rows):
        return rows
    levels = [
        [Axis(tuple(label[k] for label in axis.values), name) for axis in rows]
        for k, name in enumerate(rows[0].name)
    ]
    varying = [level for level in levels if any(len(set(axis.values)) > 1 for axis in level)]
    timed = [level for level in varying if _times_of(max(level, key=len))[1] is not None]
    named = [level for level in varying if names_a_time(level[0].name)]
    # Several such levels, as minutes and seconds, are left as they are, and so are not readable.
    return chosen[0] if len(chosen := named or timed or varying) == 1 else rows


def _times_of(axis: Axis) -> tuple[Any, str | None]:
    """The times ``(rows,)`` and their unit. Both are None if the labels are no times."""
    if not axis.is_labelled or (axis.values[0] is not None and not _time_of(axis.values[0])):
        return None, None
    read: list[Any] = [(np.nan, None) if x is None else _time_of(x) for x in axis.values]
    if None in read or len(units := {unit for _, unit in read} - {None}) != 1:
        return None, None
    times, (unit,) = np.array([time for time, _ in read], float), units
    known = np.unique(times[np.isfinite(times)])
    # Labels that mostly repeat are names, such as those of samples.
    if 2 * len(known) <= np.sum(~np.isnan(times)) or np.isinf(times).any():
        return None, None
    if unit == "clock" and (np.diff(times) < 0).any():
        # The clock has gone round if, on some dial that has its readings, it only runs forwards.
        periods = (end - first for first, end in _DIALS if first <= known[0] and known[-1] < end)
        unwrapped = (np.unwrap(times, period=period) for period in periods)
        times = next((each for each in unwrapped if (np.diff(each) >= 0).all()), times)
    return times, "s" if unit == "clock" else unit


def _time_of(label: Any) -> tuple[float, str] | None:
    """A label's time and its unit, which is "clock" for seconds that may start again at 0."""
    label = getattr(label, "start_time", label)  # A period counts from its start.
    if isinstance(label, numbers.Real):
        return None if isinstance(label, bool) else (float(label), "")
    if isinstance(label, datetime.datetime):
        label -= datetime.datetime(1970, 1, 1, tzinfo=label.tzinfo and datetime.timezone.utc)
    elif isinstance(label, datetime.date):
        label -= datetime.date(1970, 1, 1)
    if isinstance(label, datetime.timedelta):
        return label.total_seconds(), "s"
    label = label.isoformat() if isinstance(label, datetime.time) else label
    if not isinstance(label, str):
        return None
    if number := _NUMBER.fullmatch(label):
        return float(number[1].replace(",", ".")), number[2] and (unit_in(number[2]) or number[2])
    if _CLOCK.fullmatch(label):
        return sum(float(part) * 60**k for k, part in enumerate(label.split(":")[::-1])), "clock"
    try:
        return _time_of(datetime.datetime.fromisoformat(label))
    except ValueError:
        return None
