"""Everyday slips in preparing data, sought among all its entries, before any centring."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays.findings import Finding, note
from .._backend import is_sharded
from .limits import Limits
from .reading import Data
from .survey import Slices, Survey, dense_columns, stored
from .times import TIME_NAMES

_FEWEST = 8
"""In fewer rows a measurement may rise evenly by chance, and fewer values make no plateau."""
_EVEN, _JITTER = 1e-3, 0.5
"""A counter's steps differ by less than the first share, or the second if it is named like one."""
_MOST_CODES = 3
_FAR = 3
"""A code lies further from all usual values than this many times their range."""
_NEAR, _BELOW = 0.02, 0.12
"""Values pile up if twice as many lie within the first share of a limit as from there to the
second. For smooth peaks of any height, the ratio is at most 0.7."""
_LEAST_KEPT = 0.1
"""A mask that keeps a smaller share of the measured entries is likely to be inverted."""


def inspected(data: Data, limits: Limits | None, is_training: bool = True) -> Data:
    """Note the slips, and record the limits, the number of censored entries, and the empty rows."""
    data = data._replace(labels=data.labels.recording(limits=limits and tuple(limits)))
    if data.values.origin is not None and is_sharded(data.values.origin):
        return data
    # A code may hide another in its rows, so the data is looked over again without those found.
    survey, observed, codes = Survey.of(data), data.observed, list[float]()
    n_kept, n_measured = survey.mask_counts
    while found := dict(_codes(data, survey)):
        note(*found.values())
        codes += found
        survey = Survey.of_slices(functools.partial(_without, codes, observed), data.labels)
    note(*_counters(data, survey.steady_columns))
    if n_kept < _LEAST_KEPT * n_measured:
        text = (
            f"mask keeps only {n_kept / n_measured:.0%} of the entries. It must be True where an "
            "entry is observed: if it is True for those to leave out, invert it with ~."
        )
        note(Finding("inverted_mask", text, True))
    extremes, values = survey.extremes, survey.values
    empty = [_empty_rows(np.abs(both).max(axis=0)) for both in extremes]
    labels = data.labels.recording(empty_rows=empty if any(map(np.any, empty)) else None)
    if limits:
        count = _n_censored(
            data, observed, limits, np.ptp(values) if values.size else 0, is_training
        )
        labels = labels.recording(n_censored=count)
    else:
        note(*_plateau(extremes, values))
    return data._replace(labels=labels)


def _without(codes: list[float], slices: Slices, i: int) -> Any:
    entries = stored(matrix := slices(i).astype(float))
    entries[np.isin(entries, codes)] = np.nan
    return matrix


def _counters(data: Data, columns: np.ndarray) -> Iterator[Finding]:
    """Of the columns that never turn, those that count the rows or repeat the slice's name."""
    names = data.labels.slices
    if len(names) < 2 or not columns.size:
        return
    parts = [dense_columns(data.observed(i), columns) for i in range(len(names))]
    steps = np.concatenate([np.diff(part, axis=0) for part in parts])
    for k, own in enumerate(steps.T):
        name, own = data.labels.columns.values[columns[k]], own[np.isfinite(own)]
        is_named = TIME_NAMES.search(str(name)) or re.search("index|unnamed|^row", str(name), re.I)
        spread = (_JITTER if is_named else _EVEN) * abs(own.sum())
        if len(names) > 2 and names.is_labelled and tuple(p[0, k] for p in parts) == names.values:
            text = (
                f"Column {name!r} only repeats each slice's name, and is fitted as data. Drop it."
            )
            yield Finding("label_column", text, True, columns=(name,))
        elif len(own) >= _FEWEST and np.abs(own - np.median(own)).sum() < spread:
            text = (
                f"Column {name!r} only counts the rows, like a time or a row number, and is fitted "
                "as data. Drop it, or make it the index."
            )
            yield Finding("counter_column", text, True, columns=(name,))


def _codes(data: Data, survey: Survey) -> Iterator[tuple[float, Finding]]:
    """Among only a few distinct values, whose range says nothing, only nines count as a code."""
    values = survey.values
    ends = np.unique([*values[:_MOST_CODES], *values[-_MOST_CODES:]])
    nines = [code for code in ends if re.fullmatch(r"-?9{2,}(\.9+)?", f"{code:.7g}")]
    usual, others = values[_MOST_CODES:-_MOST_CODES], values[~np.isin(values, nines)]
    for code in ends[ends != 0].tolist():
        is_far = len(usual) >= _FEWEST and np.abs(usual - code).min() > _FAR * np.ptp(usual)
        is_alone = code in nines and others.size and np.abs(others - code).min() > abs(code) / 2
        if not (is_far or is_alone):
            continue
        labels, places = data.labels, []
        for matrix in map(data.observed, range(len(labels.rows))):
            places.append(np.ravel((matrix == matrix.dtype.type(code)).sum(axis=0)))
        counts: Any = np.array(places)
        if counts.sum() > 1:
            text = (
                f"The value {code:g} is repeated, far from all others, and is fitted as data. If "
                "it stands for a missing entry, replace it by NaN."
            )
            names = tuple(itertools.compress(labels.slices.values, counts.any(axis=1)))
            columns = tuple(itertools.compress(labels.columns.values, counts.any(axis=0)))
            yield code, Finding("missing_code", text, True, (), names, columns)


def _empty_rows(sizes: np.ndarray) -> np.ndarray:
    """Rows between others that are missing whole, or are zero amid a signal of many values."""
    used = np.flatnonzero(sizes > 0)
    if len(used) in (0, len(sizes)):
        return np.zeros(len(sizes), bool)
    rows, around = np.arange(len(sizes)), np.r_[0, sizes[used], 0]
    after = np.searchsorted(used, rows)
    neighbours = np.minimum(around[after], around[after + 1])
    is_signal = len(np.unique(around)) > max(_FEWEST, len(used) / 2)
    is_dropout = is_signal & (sizes == 0) & (neighbours > around.max() / 10)
    return (np.isnan(sizes) & (neighbours > 0)) | is_dropout


def _piles_up(shortfalls: np.ndarray) -> bool:
    """`shortfalls` are the entries' relative distances from a limit."""
    n_near, n_below = (int(np.sum(shortfalls < share)) for share in (_NEAR, _BELOW))
    return n_near >= _FEWEST and n_near > 2 * (n_below - n_near)


def _plateau(extremes: list[np.ndarray], values: np.ndarray) -> Iterator[Finding]:
    # Counts pile up at their largest value anyway, and so does a column at its set point.
    if len(values) < 10 * _FEWEST or (top := values[-1]) <= 0:
        return
    highs = np.concatenate([both[1] for both in extremes if (both[1] > top / 2).any()])
    if np.mean(highs > top / 2) < 1 / 2 and _piles_up(1 - highs / top):
        text = (
            f"The largest values pile up near {top:.4g}, as when a detector saturates, and that "
            "makes amounts too low. If so, pass loss=Censored(upper=...) with the plateau's lowest."
        )
        yield Finding("saturated", text)


def _n_censored(
    data: Data, slices: Slices, limits: Limits, spread: float, is_training: bool
) -> int:
    count, inside = 0, []
    if data.values.means is not None and any(m.shape[1] > 1 for side in limits for m in side):
        text = "Censored's limits are taken as those of the measured values, before the centring."
        note(Finding("limits_before_centring", text, True))
    for matrix, bounds in limits.inner.beside(slices):
        is_inside = (matrix > bounds[0]) & (matrix < bounds[1])
        count += int(np.sum(~is_inside & ~np.isnan(matrix)))
        with np.errstate(all="ignore"):
            shares = (abs(matrix - bound) / np.minimum(abs(bound), spread) for bound in bounds)
            inside.append([each[is_inside & (each < _BELOW)] for each in shares])
    for side, shortfalls in zip(("lower", "upper"), zip(*inside, strict=True), strict=True):
        if _piles_up(np.concatenate(shortfalls)):
            text = (
                f"Values pile up just inside Censored's {side} limit, where they count as exact. "
                "Move the limit inwards, so that the whole plateau lies beyond it."
            )
            note(Finding("plateau_inside_limit", text, True))
    if is_training and not count:
        text = "No entry reaches a limit of Censored. Check the limits, and their units."
        note(Finding("nothing_censored", text, True))
    return count
