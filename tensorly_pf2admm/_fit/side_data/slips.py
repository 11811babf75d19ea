"""Everyday slips in preparing a table: placeholders such as −999, and columns without content."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._arrays.findings import Finding, collecting, listed
from ..._arrays.labels import Axis
from ..._inputs.reading import read_data
from ..._inputs.slips import inspected

_NINES = re.compile(r"(-9{2,}|9{3,})(\.9+)?")
"""Such a value is suspect even if it occurs only once, as is likely in a small table."""
_LEAST_GAP = 1 / 3
"""A placeholder leaves a gap of over this share of its column's range. The few columns that have
such a gap are the only ones that are inspected, which spares a wide table most of the time."""


def placeholders(
    name: str, values: np.ndarray, axes: Sequence[Axis], usual: np.ndarray | None = None
) -> Iterator[Finding]:
    """Whether the table holds values that stand for missing entries.

    `values` has the table's own shape, and `axes` are those after its first. Each column is
    inspected by itself, as their units may differ. A few new rows do not show what is normal, so
    `usual` may hold the fitted table's model. That varies less than measurements do, and so only
    values of nines are reported beside it.
    """
    context = values if usual is None else np.concatenate([values, usual])
    columns = context.reshape(len(context), np.prod(context.shape[1:])).T
    found: dict[float, list[Any]] = {}
    for label, column in zip(_column_labels(axes), columns, strict=True):
        for value in set(_suspects(column[~np.isnan(column)])) & set(column[: len(values)]):
            if usual is None or _NINES.fullmatch(f"{value:.7g}"):
                found.setdefault(value, []).append(label)
    for value, labels in sorted(found.items()):
        text = (
            f"The value {value:g} in column {listed(labels)} of {name} lies far from all others, "
            "and is fitted as data. If it stands for a missing entry, replace it by NaN."
        )
        yield Finding("missing_code", text, is_warning=True)


def _suspects(entries: np.ndarray) -> list[float]:
    """The entries that the slices' own check would take for placeholders."""
    distinct = np.unique(entries)
    if len(distinct) < 2 or np.diff(distinct).max() <= _LEAST_GAP * np.ptp(distinct):
        return []
    # That check wants to see a value twice.
    entries = np.append(entries, [end for end in distinct if _NINES.fullmatch(f"{end:.7g}")])
    # As a slice of one row, the entries are columns, which a finding names by their numbers.
    with collecting() as noted:
        inspected(read_data([entries[None]], None, None), None)
    return [entries[each.columns[0]] for each in noted if each.code == "missing_code"]


def empty_columns(
    name: str, axes: Sequence[Axis], is_constant: np.ndarray, is_unknown: np.ndarray
) -> Iterator[Finding]:
    """The findings on columns whose explained share is NaN. Both flags are ``(P,)``.

    A column `is_unknown` if it has too few entries to tell its loadings or its offset.
    """
    labels = _column_labels(axes)
    if unknown := list(itertools.compress(labels, is_unknown)):
        text = (
            f"Column {listed(unknown)} of {name} has too few entries to be fitted. Its explained "
            "share is NaN, and its loadings and predicted values mean nothing. Drop it."
        )
        # If all columns are too short, the table is warned of as unexplained.
        yield Finding("side_data_empty_columns", text, is_warning=not is_unknown.all())
    if constant := list(itertools.compress(labels, is_constant & ~is_unknown)):
        text = (
            f"Column {listed(constant)} of {name} is empty or constant, so it has no variation to "
            "explain, and its explained share is NaN."
        )
        yield Finding("side_data_empty_columns", text)


def _column_labels(axes: Sequence[Axis]) -> Sequence[Any]:
    """The labels of the P columns. Those of a three-way table are pairs."""
    return axes[0].values if len(axes) == 1 else list(itertools.product(*(a.values for a in axes)))
