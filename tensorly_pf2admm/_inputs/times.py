"""When each row of each slice was measured, as far as its label says."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays.findings import Finding, listed
from .._arrays.labels import Axis, Labels

_OTHER_UNITS = 20
"""A slice whose step is this many times the usual one, or its inverse, is likely in other units."""
_NUMBER = re.compile(r"\s*([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*([a-zµ]*)\s*")
_CLOCK = re.compile(r"\s*\d+(:\d\d){1,2}(\.\d+)?\s*")
_LIKE_A_TIME = re.compile(r"\d[:.,/]\d")


def row_times(labels: Labels) -> tuple[list[np.ndarray] | None, list[Finding]]:
    """Each slice's times, NaN where a row has none, or None if the rows are only counted.

    Dates and durations are in seconds.
    """
    names = labels.slices.values
    if _are_row_numbers(labels.rows):
        return None, []
    read = {axis: _times_of(axis) for axis in dict.fromkeys(labels.rows)}
    found = [read[axis] for axis in labels.rows]
    times = [each for each in found if each is not None]
    if len(times) < len(found):
        lacking = [name for name, each in zip(names, found, strict=True) if each is None]
        texts = (label for axis in read for label in axis.values[:1] if isinstance(label, str))
        if not times and not any(map(_LIKE_A_TIME.search, texts)):
            return None, []
        text = (
            f"The row labels of slice {listed(lacking)} cannot be read as times, so all rows count "
            "as evenly spaced. Index every slice by numbers, dates or durations."
        )
        return None, [Finding("unreadable_times", text, True, slices=tuple(lacking))]

    steps = np.array([_usual_step(each) for each in times])
    ratios = steps / np.median(steps[steps > 0]) if (steps > 0).any() else steps
    is_odd = (ratios > _OTHER_UNITS) | ((ratios > 0) & (ratios < 1 / _OTHER_UNITS))
    if odd := [names[i] for i in np.flatnonzero(is_odd).tolist()]:
        text = (
            f"The times of slice {listed(odd)} step by {steps[is_odd][0]:.3g}, and the others' by "
            f"about {np.median(steps):.3g}. If their units differ, so do those of the areas."
        )
        return times, [Finding("time_units", text, True, slices=tuple(odd))]
    return times, []


def _usual_step(times: np.ndarray) -> float:
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    return float(np.median(steps)) if steps.size else 0.0


def _are_row_numbers(rows: Sequence[Axis]) -> bool:
    """Whether the labels are what pandas' default index leaves after a groupby or a sort."""
    distinct = list(dict.fromkeys(rows))
    if not any(axis.is_labelled for axis in distinct):
        return True
    if any(axis.name is not None for axis in distinct):
        return False
    if not all(isinstance(label, numbers.Integral) for axis in distinct for label in axis.values):
        return False
    if all(sorted(axis.values) == list(range(len(axis))) for axis in distinct):
        return True
    labels = np.concatenate([np.asarray(axis.values) for axis in rows])
    return len(rows) > 1 and len(np.unique(labels)) == len(labels)


def _times_of(axis: Axis) -> np.ndarray | None:
    if not axis.is_labelled:
        return None
    read = [(np.nan, None) if label is None else _time_of(label) for label in axis.values]
    if None in read or len({unit for _, unit in read if unit is not None}) != 1:  # type: ignore[misc]
        return None
    times: np.ndarray = np.array([time for time, _ in read], float)  # type: ignore[misc]
    return times if len(times) == 1 or _usual_step(times) else None


def _time_of(label: Any) -> tuple[float, str] | None:
    """A label's time and its unit, or None if it is none."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = label.astype(f"{label.dtype.char}8[us]").item()
    if isinstance(label, numbers.Real):
        return float(label), ""
    if isinstance(label, datetime.timedelta):
        return label.total_seconds(), "s"
    if isinstance(label, datetime.time):
        label = label.isoformat()
    if isinstance(label, datetime.datetime):
        return (
            label - datetime.datetime(1970, 1, 1, tzinfo=label.tzinfo and datetime.timezone.utc)
        ).total_seconds(), "s"
    if isinstance(label, datetime.date):
        return label.toordinal() * 86400.0, "s"
    if not isinstance(label, str):
        return None
    if number := _NUMBER.fullmatch(label):
        return float(number[1].replace(",", ".")), number[2]
    if _CLOCK.fullmatch(label):
        return sum(float(part) * 60**k for k, part in enumerate(reversed(label.split(":")))), "s"
    try:
        return _time_of(datetime.datetime.fromisoformat(label))
    except ValueError:
        return None
