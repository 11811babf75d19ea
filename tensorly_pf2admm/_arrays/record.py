"""How the data was read. Reading decides this once, and every result keeps it with its labels."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .findings import Finding

COUNTED = "rows"
"""The unit of a record whose rows are counted although they have labels, or by the user's wish."""


@dataclasses.dataclass(frozen=True)
class Record:
    """Users' pickles hold these fields by name, in a dict."""

    times: list[np.ndarray] | None = None
    """Each slice's times, with NaN for a row that has none. None if the rows are counted."""
    unit: str | None = None
    """Such as "min", or "" for plain numbers, or `COUNTED`. None if nothing told of any times."""
    is_settled: bool = False
    """Whether the user or a training fit has set the times, so that no labels may replace them."""
    doubts: tuple[Finding, ...] = ()
    """The doubts about the times, which matter only to what uses them."""
    means: np.ndarray | None = None
    """What was subtracted from each column."""
    limits: tuple[list[np.ndarray], list[np.ndarray]] | None = None
    """The lower and upper limits of a censored fit, as a matrix that broadcasts for each slice."""
    n_censored: int | None = None
    empty_rows: list[np.ndarray] | None = None
    """For each slice, which rows within it are missing whole, or are scans that came out empty."""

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
            means=self.means if self.means is None or columns is None else self.means[columns],
            limits=self.limits and (moved(self.limits[0]), moved(self.limits[1])),
            empty_rows=moved(self.empty_rows),
        )

    def timed_as(self, other: Record) -> Record:
        """This record with the other's times."""
        names = "times", "unit", "is_settled", "doubts"
        return dataclasses.replace(self, **{name: getattr(other, name) for name in names})

    @property
    def step(self) -> float:
        """The usual time between two rows."""
        steps = [step for step in map(usual_step, self.times or ()) if step]
        return float(np.median(steps)) if steps else 1.0


def usual_step(times: np.ndarray) -> float:
    """The median time between a slice's rows, or 0 if it has only one time."""
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    return float(np.median(steps)) if steps.size else 0.0
