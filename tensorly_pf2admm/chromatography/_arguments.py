"""The arguments of `resolve_peaks`, checked."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import Slices
from ._drift import MOST_DRIFT
from ._survey import Survey
from ._table import Window
from ._width import Widths
from ._windows import Span

_FEWEST_ROWS = 16
"""A shorter run cannot hold both a peak and the baseline around it."""
_FULL_SCAN = 10
"""If a run's usual scan has so many ions, a scan of nothing but zeros was not measured."""
_FEWEST_IN_WINDOW = 8
"""A peak's shape cannot be fitted to fewer rows."""


def check_runs(data: Slices) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each run's signal and times, in the order of time and without rows that hold nothing."""
    if len(data.columns) < 2:
        raise ValueError(
            "runs has a single column, but compounds are told apart by their spectra. Pass all the "
            "masses or wavelengths, or integrate one trace with scipy.signal.find_peaks."
        )
    signals, times = [], []
    for i, (name, signal) in enumerate(zip(data.names, data.matrices, strict=True)):
        own = data.times[i] if data.times else np.arange(float(len(signal)))
        is_kept = ~np.isnan(own) & ~np.isnan(signal).all(axis=1)
        sizes = np.count_nonzero(signal, axis=1)
        is_kept &= (sizes > 0) | (np.median(sizes) < _FULL_SCAN)
        rows = np.flatnonzero(is_kept)[np.argsort(own[is_kept], kind="stable")]
        if len(rows) < _FEWEST_ROWS:
            raise ValueError(
                f"Run {name!r} has {len(rows)} measured rows, but a chromatogram needs at least "
                f"{_FEWEST_ROWS}. Its scans must be the rows, and its masses or wavelengths the "
                "columns."
            )
        is_whole = np.array_equal(rows, np.arange(len(signal)))
        signals.append(signal if is_whole else signal[rows])
        times.append(own[rows])
    starts, ends = np.transpose([own[[0, -1]] for own in times])
    if (is_apart := (starts > np.median(ends)) | (ends < np.median(starts))).any():
        raise ValueError(
            f"The times of run {data.names[int(is_apart.argmax())]!r} do not overlap the others'. "
            "Each run's times must count from its own injection, in one unit. Pass them as times."
        )
    return signals, times


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    try:
        rng = np.random.default_rng(0 if random_state is None else random_state)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"random_state must be a seed or a generator, got {random_state!r}."
        ) from None
    return int(rng.integers(2**31))


def most_drift(max_drift: Any, widths: Widths | None) -> float:
    """The largest lag to try, in deviations."""
    if max_drift is None:
        return MOST_DRIFT
    if not isinstance(max_drift, numbers.Real) or not float(max_drift) >= 0:
        raise ValueError(f"max_drift must be a time of at least 0, or None, got {max_drift!r}.")
    return min(float(max_drift) / min(widths.deviations), MOST_DRIFT) if widths else 0


def given_spans(windows: Any, survey: Survey) -> list[Span]:
    """The user's windows, in usual positions."""
    if isinstance(windows, Mapping):
        windows = [(*np.atleast_1d(limits), rank) for limits, rank in windows.items()]
    if isinstance(windows, str) or not hasattr(windows, "__iter__"):
        raise TypeError(
            f"windows must be a list of (start, end) or (start, end, rank), got {windows!r}."
        )
    spans = []
    for given in windows:
        is_earlier = isinstance(given, Window)
        parts = (
            [given.start, given.end, given.given_rank]
            if is_earlier
            else np.atleast_1d(np.array(given, object)).tolist()
        )
        are_times = all(isinstance(x, numbers.Real) and x == x for x in parts[:2])
        if len(parts) not in (2, 3) or not are_times or parts[0] >= parts[1]:
            raise ValueError(
                "Each of windows must be (start, end) or (start, end, rank), with start before "
                f"end, got {given!r}. Put a single window in a list."
            )
        rank: Any = parts[2] if len(parts) == 3 else None
        is_count = isinstance(rank, numbers.Real) and float(rank) >= 1 and float(rank).is_integer()
        if rank is not None and not is_count:
            raise ValueError(
                f"The rank in the window {given!r} must be a positive integer or None."
            )
        first, last = survey.widths.times_at(survey.grid[[0, -1]])
        limits = np.clip(
            np.array([*parts[:2], *(given.core if is_earlier else parts[:2])], float), first, last
        )
        start, end, *core = survey.widths.positions(limits).tolist()
        n_rows = max(
            np.ptp(np.searchsorted(run.usual_positions, [start, end])) for run in survey.runs
        )
        if n_rows < max(_FEWEST_IN_WINDOW, rank or 0):
            raise ValueError(
                f"The window {given!r} holds {n_rows} rows of a run, but needs at least "
                f"{max(_FEWEST_IN_WINDOW, rank or 0)}. The runs' times go from "
                f"{first:.6g} to {last:.6g}."
            )
        spans.append(Span(start, end, (core[0], core[1]), rank and int(rank)))
    return sorted(spans, key=lambda span: span.start)
