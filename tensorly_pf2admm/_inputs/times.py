"""When each row was measured: as `times` says, or else as its label does if that plainly is a time.

Dates, durations, periods and clock times are read in seconds.
"""

from __future__ import annotations

import datetime
import numbers
import re
from typing import Any

import numpy as np

from .._arrays.findings import Finding, listed
from .._arrays.labels import Axis, Labels, Matcher, axes_of
from .._arrays.record import COUNTED, Record, usual_step
from .tables import as_labels, named_parts

OTHER_UNITS = 20
"""Steps that differ by this factor are likely to be in different units."""
SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
TIME_NAMES = re.compile(
    r"time|second|minute|hour|day|scan|^(t|rt|m?s|sec|min|h|date)(?![a-z])", re.I
)
_UNIT = re.compile(
    r"(?<![a-z])(?:(ms|min)(?:ute)?s?|(s)(?:ec(?:ond)?s?)?|(h)(?:ours?)?|(d)ays?)\W*$"
)
_NUMBER = re.compile(r"\s*([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*([a-zµ]*)\s*")
_CLOCK = re.compile(r"\s*\d+(:\d\d){1,2}(\.\d+)?\s*")
_LIKE_A_TIME = re.compile(r"\d[:.,/]\d")


def read_times(labels: Labels, times: Any = None) -> Record:
    """A record that holds only the times. `times` is the user's argument."""
    if times is False:
        return Record(unit=COUNTED, is_settled=True)
    names, is_given = labels.slices.values, times is not None
    rows = _given_rows(times, labels) if is_given else _time_levels(labels.rows)
    # Beside a frame that has lost a row, the others' default index counts as whole numbers too.
    if all(isinstance(axis.values[0], int) for axis in rows) and any(a.is_labelled for a in rows):
        rows = [Axis(tuple(axis.values)) if axis.is_default else axis for axis in rows]
    read = {axis: _times_of(axis) for axis in dict.fromkeys(rows)}
    found, units = zip(*[read[axis] for axis in rows], strict=True)
    usual = max(set(units) - {None}, key=units.count, default=None)
    if lacking := [name for name, u in zip(names, units, strict=True) if u is None or u != usual]:
        cause = "are no numbers, dates or durations that vary, in one unit for all slices"
        if is_given:
            raise ValueError(f"The times of slice {listed(lacking)} {cause}.")
        firsts = (label for axis in read if len(set(axis.values)) > 1 for label in axis.values[:1])
        if usual is None and not any(_LIKE_A_TIME.search(str(label)) for label in firsts):
            return Record()
        return _counted(f"The row labels of slice {listed(lacking)} {cause}", lacking)

    joined, name = np.concatenate(found), str(rows[0].name or "")
    if usual == "" and not (is_given or TIME_NAMES.search(name) or (joined % 1).any()):
        # Whole numbers are row numbers if each slice counts from 0, or no two slices share any.
        if all(sorted(each) == list(range(len(each))) for each, _ in read.values()):
            return Record()
        if len(rows) > 1 and len(np.unique(joined)) == len(joined):
            is_plain = np.ptp(joined) < len(joined) or (not name and joined.max() < 1e8)
            return Record() if is_plain else _counted("The row labels may be times or numbers", [])

    steps = np.array([(usual_step(each), np.nanmax(each) - np.nanmin(each)) for each in found])
    ratios = np.abs(np.log((steps + 1e-300) / (np.median(steps, axis=0) + 1e-300)))
    is_odd, doubts = (steps.min(axis=1) > 0) & (ratios.min(axis=1) > np.log(OTHER_UNITS)), []
    if odd := tuple(names[i] for i in np.flatnonzero(is_odd).tolist()):
        text = (
            f"The times of slice {listed(odd)} step by {steps[is_odd][0, 0]:.3g}, and the others' "
            f"by about {np.median(steps[:, 0]):.3g}. If their units differ, so do the areas'."
        )
        doubts = [Finding("time_units", text, True, slices=odd)]
    return Record(list(found), usual or _unit_in(name), is_given, tuple(doubts))


def _counted(cause: str, slices: list[Any]) -> Record:
    text = f"{cause}, so all rows count as evenly spaced. Pass times, or times=False if that is so."
    return Record(None, COUNTED, False, (Finding("unreadable_times", text, True, (), (*slices,)),))


def _unit_in(text: str) -> str:
    return "".join(match.groups("")) if (match := _UNIT.search(text.lower())) else ""


def _given_rows(times: Any, labels: Labels) -> list[Axis]:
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


def _time_levels(rows: list[Axis]) -> list[Axis]:
    """Of a MultiIndex, the only level that holds times, or else the only one that is named so."""
    if not all(isinstance(axis.name, list) and axis.name == rows[0].name for axis in rows):
        return rows
    levels = [
        [Axis(tuple(label[k] for label in axis.values), name) for axis in rows]
        for k, name in enumerate(rows[0].name)
    ]
    timed = [level for level in levels if _times_of(max(level, key=len))[1] is not None]
    named = [level for level in timed if TIME_NAMES.search(str(level[0].name))]
    # A level that numbers the scans gives way to one that has their times.
    rest = [level for level in named if "scan" not in str(level[0].name).lower()]
    return next((each[0] for each in (timed, named, rest) if len(each) == 1), rows)


def _times_of(axis: Axis) -> tuple[Any, str | None]:
    """The times and their unit, which is None if the labels are none, or mostly repeat."""
    if not axis.is_labelled or (axis.values[0] is not None and not _time_of(axis.values[0])):
        return None, None
    read: list[Any] = [(np.nan, None) if x is None else _time_of(x) for x in axis.values]
    if None in read or len(units := {unit for _, unit in read} - {None}) != 1:
        return None, None
    times, (unit,) = np.array([time for time, _ in read], float), units
    known = np.unique(times[np.isfinite(times)])
    if 2 * len(known) <= np.sum(~np.isnan(times)) or np.isinf(times).any():
        return None, None
    if isinstance(unit, int) and (np.diff(times) < 0).any():
        # A clock starts again at midnight, which lies in the longest pause between its readings.
        # Readings beyond 24:00 are of minutes, and start again after an hour, or else never.
        period = unit if known[-1] < unit else 3600 if known[-1] < 3600 else 4 * known[-1]
        pauses = np.diff(known, prepend=known[0])
        if (np.diff(unwrapped := np.unwrap(times, period=period)) >= 0).all():
            times = unwrapped
        elif pauses.max() > period / 2:
            times = np.where(times < known[pauses.argmax()], times + period, times)
    return times, "s" if isinstance(unit, int) else _unit_in(unit) or unit


def _time_of(label: Any) -> tuple[float, str | int] | None:
    """A label's time with its unit, or for a clock the reading at which it starts again."""
    label = getattr(label, "start_time", label)  # That of a period.
    if isinstance(label, numbers.Real):
        return None if isinstance(label, bool) else (float(label), "")
    if isinstance(label, datetime.datetime):
        label -= datetime.datetime(1970, 1, 1, tzinfo=label.tzinfo and datetime.timezone.utc)
    if isinstance(label, datetime.timedelta):
        return label.total_seconds(), "s"
    if isinstance(label, datetime.date):
        return label.toordinal() * 86400.0, "s"
    if not isinstance(
        label := label.isoformat() if isinstance(label, datetime.time) else label, str
    ):
        return None
    if number := _NUMBER.fullmatch(label):
        return float(number[1].replace(",", ".")), number[2]
    if _CLOCK.fullmatch(label):
        parts = label.split(":")[::-1]
        return sum(float(part) * 60**k for k, part in enumerate(parts)), 24 * 60 ** (len(parts) - 1)
    try:
        return _time_of(datetime.datetime.fromisoformat(label))
    except ValueError:
        return None
