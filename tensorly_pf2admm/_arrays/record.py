"""How the data was read. Reading decides this once, and every result keeps it with its labels."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .findings import Finding

COUNTED = "rows"
"""The unit of a record whose rows are counted although they have labels, or by the user's wish."""
SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
"""The length in seconds of each unit that can be converted."""
SKIPPED = 1.75
"""In evenly spaced rows, a step of this many times the usual one has skipped a row."""
TIME_NAMES = re.compile(
    r"(?<![a-z])(time|scan|(second|minute|hour|day|week|month|year)s?(?![a-z]))"
    r"|times?(?![a-z])|^(t|rt|[mµμ]?s|sec|min|h|date)(?![a-z])",
    re.I,
)
"""Finds the names that speak of time, such as "RT" and "run_time", but not "centimeter"."""
_UNIT_WORDS = {"us": "µs", "μs": "µs", "sec": "s", "second": "s", "minute": "min"}
_UNIT_WORDS |= {"hour": "h", "day": "d"}


@dataclasses.dataclass(frozen=True)
class Record:
    """What reading found out. Users' pickles hold these fields by name, in a dict.

    The first three fields are in one of these states:

    =======  ==========  ==========  ===========================================================
    times    unit        is_settled  Meaning
    =======  ==========  ==========  ===========================================================
    None     None        False       Nothing spoke of times, so the rows are counted.
    None     `COUNTED`   False       The times were unreadable or lacking, as `doubts` says.
    None     `COUNTED`   True        The user, or the training fit, chose to count the rows.
    arrays   their unit  False       The times were read from the row labels.
    arrays   their unit  True        The user gave the times, or `transform` has converted them.
    =======  ==========  ==========  ===========================================================
    """

    times: list[np.ndarray] | None = None
    """Each slice's times ``(rows,)``, with NaN for a row that has none."""
    unit: str | None = None
    """A unit such as "min", or "" for numbers whose unit is unknown."""
    is_settled: bool = False
    """Whether the times are final. If not, the labels of data that is passed later replace them."""
    doubts: tuple[Finding, ...] = ()
    """The doubts about the times, which matter only to what uses them."""
    means: np.ndarray | None = None
    """What was subtracted from each column."""
    limits: tuple[list[np.ndarray], list[np.ndarray]] | None = None
    """The lower and upper limits of a censored fit, as a matrix that broadcasts for each slice."""
    n_censored: int | None = None
    empty_rows: list[np.ndarray] | None = None
    """For each slice, which rows within it are missing whole, or are scans that came out empty."""
    given_times: list[np.ndarray] | None = None
    """The argument `times` as it was written, such as in dates, to label each slice's rows by."""
    time_name: Any = None

    def taken(self, slices: Any = None, rows: Sequence[Any] = (), columns: Any = None) -> Record:
        """The record of these slices, then with each one's rows and the columns in these orders."""

        def moved(arrays: Any) -> Any:
            if arrays is None:
                return None
            arrays = list(arrays) if slices is None else [arrays[i] for i in slices]
            for i, array in enumerate(arrays):
                # An axis of length 1 broadcasts, and so has no order.
                if rows and rows[i] is not None and len(array) > 1:
                    array = array[rows[i]]
                is_wide = columns is not None and array.ndim == 2 and array.shape[1] > 1
                arrays[i] = array[:, columns] if is_wide else array
            return arrays

        return dataclasses.replace(
            self,
            times=moved(self.times),
            given_times=moved(self.given_times),
            means=self.means if self.means is None or columns is None else self.means[columns],
            limits=self.limits and (moved(self.limits[0]), moved(self.limits[1])),
            empty_rows=moved(self.empty_rows),
        )

    def timed_as(self, other: Record) -> Record:
        """This record with the other's times."""
        names = "times", "unit", "is_settled", "doubts", "given_times", "time_name"
        return dataclasses.replace(self, **{name: getattr(other, name) for name in names})

    @property
    def step(self) -> float:
        """The usual time between two rows."""
        steps = [step for step in map(usual_step, self.times or ()) if step]
        return float(np.median(steps)) if steps else 1.0


def unit_in(text: str) -> str:
    """The unit of `SECONDS` that is the last word of a text such as "Time (mins)", or else ""."""
    word = ["", *re.findall(r"[^\W\d_]+", text.lower())][-1]
    word = word.removesuffix("s") if len(word) > 2 else word
    return unit if (unit := _UNIT_WORDS.get(word, word)) in SECONDS else ""


def differ_by_slice(arrays: Sequence[np.ndarray] | None) -> bool:
    """Whether the slices' times or limits are not all alike."""
    return any(not np.array_equal(each, arrays[0], equal_nan=True) for each in arrays or ())  # type: ignore[index]


def usual_step(times: np.ndarray) -> float:
    """The median time between a slice's rows, or 0 if it has only one time."""
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    return float(np.median(steps)) if steps.size else 0.0
