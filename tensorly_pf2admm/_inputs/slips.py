"""Everyday slips in preparing data, sought among all its entries, before any centring.

They are: a placeholder such as −999 for missing entries, a lone wild entry, a column that holds
times or names, a mask that is inverted, values that a detector has clipped, and limits that do not
suit the data.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.findings import Finding, listed, note
from .._arrays.record import TIME_NAMES
from .._backend import is_sharded
from .containers import dense
from .limits import Limits
from .reading import Data
from .survey import Slices, Survey, dense_columns, stored

_FEWEST = 8
"""In fewer rows a measurement may rise evenly by chance, and fewer values make no plateau."""
_EVEN = 1e-3
"""A column counts the rows if its steps differ by less than this share, which is only rounding."""
_JITTER = 0.5
"""The steps may differ by this share if the column is also named like a time or a row number."""
_MOST_PLACEHOLDERS = 3
"""So many of the lowest and of the highest values are tested for being placeholders."""
_FAR = 3
"""A placeholder lies further from all usual values than this many times their range."""
_LONE = 10
"""A wild entry lies this many times their range from the other entries of its row and the next
rows. The top of a narrow peak, or of a skewed distribution, has larger neighbours than that."""
_NEAR = 0.02
"""A noisy plateau lies within this share of its limit."""
_BELOW = 0.12
"""Values pile up if twice as many lie within `_NEAR` of a limit as from there to this share. For
smooth peaks of any height, the ratio is at most 0.7."""
_MOST_CENSORED = {"lower": 0.99, "upper": 0.5}
"""A limit that censors a larger share of the non-zero entries is likely to be in another unit."""
_LEAST_KEPT = 0.1
"""A mask that keeps a smaller share of the measured entries is likely to be inverted."""


def inspected(
    data: Data, limits: Limits | None, is_training: bool = True, is_squared: bool = False
) -> Data:
    """Note the slips, and record the limits, the number of censored entries, and the empty rows.

    `is_squared` says that the data is to be fitted by least squares, which one entry can ruin.
    """
    data = data._replace(labels=data.labels.recording(limits=limits and tuple(limits)))
    if data.values.origin is not None and is_sharded(data.values.origin):
        return data
    # One placeholder may hide another in its rows, so the data is surveyed again without it.
    survey, observed, known = Survey.of(data), data.observed, list[float]()
    n_kept, n_measured = survey.mask_counts
    while found := dict(_placeholders(data, survey)):
        note(*found.values())
        known += found
        survey = Survey.of_slices(functools.partial(_without, known, observed), data.labels)
    # In sparse data, any entry may be far from its neighbours.
    if not known and (data.values.is_on_device or not scipy.sparse.issparse(observed(0))):
        note(*itertools.islice(_scaled_placeholders(data, survey), 1))
        note(*_wild_entries(data, survey) if is_squared else ())
    note(*_counters(data, survey.steady_columns))
    if n_kept < _LEAST_KEPT * n_measured:
        text = (
            f"mask keeps only {n_kept / n_measured:.0%} of the entries. It must be True where an "
            "entry is observed: if it is True for those to leave out, invert it with ~."
        )
        note(Finding("inverted_mask", text, is_warning=True))
    empty = [_empty_rows(np.abs(both).max(axis=0)) for both in survey.extremes]
    labels = data.labels.recording(empty_rows=empty if any(map(np.any, empty)) else None)
    has_plateau = _has_plateau(observed, survey)
    if limits:
        count = _n_censored(data, limits, survey, has_plateau, is_training)
        labels = labels.recording(n_censored=count)
    if has_plateau and not (limits and any(np.isfinite(side).any() for side in limits.upper)):
        text = (
            f"The largest values pile up near {survey.values[-1]:.4g}, as when a detector "
            "saturates, and that makes amounts too low. If so, pass loss=Censored(upper=...) with "
            "the lowest value of that plateau."
        )
        note(Finding("saturated", text))
    return data._replace(labels=labels)


def _without(placeholders: list[float], slices: Slices, i: int) -> Any:
    entries = stored(matrix := slices(i).astype(float))
    entries[np.isin(entries, placeholders)] = np.nan
    return matrix


def _counters(data: Data, columns: np.ndarray) -> Iterator[Finding]:
    """Of the columns that only rise, fall or stay, those that count the rows or name slices."""
    names = data.labels.slices
    if len(names) < 2 or not columns.size:
        return
    parts = [dense_columns(data.observed(i), columns) for i in range(len(names))]
    steps = np.concatenate([np.diff(part, axis=0) for part in parts])
    constant = []
    for k, own in enumerate(steps.T):
        name, own = data.labels.columns.values[columns[k]], own[np.isfinite(own)]
        is_named = TIME_NAMES.search(str(name)) or re.search("index|unnamed|^row", str(name), re.I)
        spread = (_JITTER if is_named else _EVEN) * abs(own.sum())
        if len(names) > 2 and names.is_labelled and tuple(p[0, k] for p in parts) == names.values:
            text = (
                f"Column {name!r} only repeats each slice's name, and is fitted as data. Drop it."
            )
            yield Finding("label_column", text, is_warning=True, columns=(name,))
        elif len(own) >= _FEWEST and np.abs(own - np.median(own)).sum() < spread:
            text = (
                f"Column {name!r} only counts the rows, like a time or a row number, and is fitted "
                f"as data. Drop it, make it the index, or pass times={name!r} to split_slices."
            )
            yield Finding("counter_column", text, is_warning=True, columns=(name,))
        elif len(own) >= _FEWEST and not own.any():
            levels = np.array([np.fmax.reduce(part[:, k]) for part in parts])
            constant += [name] * bool(np.nanmin(levels) < np.nanmax(levels))
    if constant:
        text = (
            f"Column {listed(constant)} is constant within each slice, like an age or a batch, and "
            "is fitted as data. Drop it, or pass it as SideData on mode 0."
        )
        yield Finding("constant_column", text, columns=tuple(constant))


def _placeholders(data: Data, survey: Survey) -> Iterator[tuple[float, Finding]]:
    """The repeated values that lie far from all others, each with its finding."""
    values, labels, most = survey.values, data.labels, _MOST_PLACEHOLDERS
    ends = np.unique([*values[:most], *values[-most:]])
    # The range of only a few distinct values says nothing, so among those only nines are suspect.
    nines = [end for end in ends if re.fullmatch(r"-?9{2,}(\.9+)?", f"{end:.7g}")]
    usual, others = values[most:-most], values[~np.isin(values, nines)]
    for end in ends[ends != 0].tolist():
        is_far = len(usual) >= _FEWEST and np.abs(usual - end).min() > _FAR * np.ptp(usual)
        is_alone = end in nines and others.size and np.abs(others - end).min() > abs(end) / 2
        if (is_far or is_alone) and (counts := _counts(data.observed, labels.rows, end)).sum() > 1:
            text = (
                f"The value {end:g} is repeated, far from all others, and is fitted as data. If "
                "it stands for a missing entry, replace it by NaN."
            )
            names = tuple(itertools.compress(labels.slices.values, counts.any(axis=1)))
            columns = tuple(itertools.compress(labels.columns.values, counts.any(axis=0)))
            yield end, Finding("missing_code", text, is_warning=True, slices=names, columns=columns)


def _is_far(value: float, others: np.ndarray, factor: float = _FAR) -> bool:
    return bool(np.abs(others - value).min() > factor * np.ptp(others) > 0)


def _located(data: Data, survey: Survey, value: float) -> tuple[int, int, int, Any]:
    """The slice, row and column where a row's extreme first has this value, and that slice."""
    i = next(i for i, both in enumerate(survey.extremes) if (both == value).any())
    row, matrix = int((survey.extremes[i] == value).any(axis=0).argmax()), data.observed(i)
    return i, row, int(np.nanargmin(np.abs(dense(matrix[row : row + 1]) - value))), matrix


def _scaled_placeholders(data: Data, survey: Survey) -> Iterator[Finding]:
    """Placeholders that scaling the columns has turned into another value in each column."""
    extremes = np.concatenate(survey.extremes, axis=1)
    values, counts = np.unique(
        extremes[np.isfinite(extremes) & (extremes != 0)], return_counts=True
    )
    commonest = np.argsort(-counts, kind="stable")[:_MOST_PLACEHOLDERS]
    for value in values[commonest[counts[commonest] > 1]]:
        _, row, k, matrix = _located(data, survey, value)
        # One slice clears nearly every value, and so spares a pass over all the others.
        column = dense_columns(matrix, np.array([k])).ravel()
        value = column[row]
        others = column[np.isfinite(column) & (column != value)]
        if not others.size or not _is_far(value, others):
            continue
        slices = map(data.observed, range(len(survey.extremes)))
        column = np.concatenate([dense_columns(each, np.array([k])).ravel() for each in slices])
        is_at = column == value
        others = np.unique(column[np.isfinite(column) & ~is_at])
        # A sensor that rests at one value does so for many rows on end, whereas gaps are scattered.
        is_scattered = 2 * np.sum(is_at[1:] & is_at[:-1]) < is_at.sum()
        is_dense = 2 * np.count_nonzero(np.nan_to_num(column)) > np.isfinite(column).sum()
        if is_scattered and is_dense and len(others) >= _FEWEST and _is_far(value, others):
            name = data.labels.columns.values[k]
            text = (
                f"The value {value:g} is repeated in column {name!r}, far from all its others, and "
                "is fitted as data. If it stood for a missing entry before the columns were "
                "scaled, write NaN for it in every column, and then scale them."
            )
            yield Finding("missing_code", text, is_warning=True, columns=(name,))


def _wild_entries(data: Data, survey: Survey) -> Iterator[Finding]:
    """Lone entries that lie far from all the usual values, as after a typing error."""
    values, most = survey.values, _MOST_PLACEHOLDERS
    if len(usual := values[most:-most]) < 10 * _FEWEST:
        return
    for value in sorted([*values[:most], *values[-most:]], key=abs, reverse=True):
        is_extreme = _is_far(value, usual) and any((b == value).any() for b in survey.extremes)
        if not value or not is_extreme:
            continue
        i, row, k, matrix = _located(data, survey, value)
        # A real signal also lifts the rest of its row, or the next rows. Where much is zero, as
        # in counts and mass spectra, a real signal may well stand alone.
        around = dense(matrix[max(row - 1, 0) : row + 2]).astype(float)
        around[min(row, 1), k] = np.nan
        around = around[np.isfinite(around)]
        if 2 * np.count_nonzero(around) > around.size and _is_far(value, around, _LONE):
            labels = data.labels
            name, column = labels.slices.values[i], labels.columns.values[k]
            text = (
                f"The entry {value:g} in slice {name!r}, row {labels.rows[i].values[row]!r}, "
                f"column {column!r} lies far from all others, and may take a component for itself. "
                "Correct it or write NaN. If such entries are to be expected, pass loss='huber'."
            )
            yield Finding("wild_entry", text, is_warning=True, slices=(name,), columns=(column,))


def _counts(slices: Slices, each: Sized, value: float) -> Any:
    """How many entries equal the value, ``(slices, columns)``."""
    matrices = map(slices, range(len(each)))
    return np.array([np.ravel((m == m.dtype.type(value)).sum(axis=0)) for m in matrices])


def _empty_rows(sizes: np.ndarray) -> np.ndarray:
    """Rows between others that are missing whole, or are zero amid a signal of many values."""
    # `sizes` has each row's largest absolute entry. A zero is suspect between two large rows.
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


def _has_plateau(slices: Slices, survey: Survey) -> bool:
    """Whether the largest values pile up. A few distinct values, such as counts, do so anyway."""
    if len(survey.values) < 10 * _FEWEST or (top := survey.values[-1]) <= 0:
        return False
    # A plateau may be noisy. Then it must be brief, or it is rather a column at its set point.
    highs = np.concatenate([both[1] for both in survey.extremes if (both[1] > top / 2).any()])
    if np.mean(highs > top / 2) < 1 / 2 and _piles_up(1 - highs / top):
        return True
    if np.sum(highs == top) < 2:
        return False
    # Clipping repeats the very same value in several columns, and far more often than the next.
    at_top, at_next = (_counts(slices, survey.extremes, value) for value in survey.values[:-3:-1])
    return at_top.sum() >= _FEWEST * max(at_next.sum(), 1) and at_top.any(axis=0).sum() > 1


def _n_censored(
    data: Data, limits: Limits, survey: Survey, has_plateau: bool, is_training: bool
) -> int:
    """Count the entries at or beyond a limit, and note the limits that do not suit the data."""
    if data.values.means is not None and any(m.shape[1] > 1 for side in limits for m in side):
        text = (
            "Censored's limits are taken as those of the measured values, before the centring. "
            "Do not subtract the means from them."
        )
        note(Finding("limits_before_centring", text, is_warning=True))
    spread = np.ptp(survey.values) if survey.values.size else 0
    counts, n_non_zero, shortfalls = np.zeros((2, 2), int), 0, []
    for matrix, (low, high) in limits.inner.beside(data.observed):
        # For each side, the censored entries are counted, and those of them that are not zero.
        counts += [
            (at.sum(), np.count_nonzero(matrix[at])) for at in (matrix <= low, matrix >= high)
        ]
        n_non_zero += int(np.count_nonzero(np.nan_to_num(matrix)))
        with np.errstate(all="ignore"):
            shares = (abs(matrix - bound) / np.minimum(abs(bound), spread) for bound in (low, high))
            shortfalls.append([s[(matrix > low) & (matrix < high) & (s < _BELOW)] for s in shares])
    is_missed = has_plateau and not counts[1, 0] and any(np.isfinite(m).any() for m in limits.upper)
    for k, (side, most) in enumerate(_MOST_CENSORED.items()):
        if _piles_up(np.concatenate([both[k] for both in shortfalls])) or (k == 1 and is_missed):
            text = (
                f"Values pile up inside Censored's {side} limit, where they count as exact. "
                "Move the limit inwards, so that the whole plateau lies beyond it."
            )
            note(Finding("plateau_inside_limit", text, is_warning=True))
        if is_training and counts[k, 1] > most * n_non_zero:
            text = (
                f"Censored's {side} limit censors {counts[k, 1] / n_non_zero:.1%} of the non-zero "
                "entries, which leaves little to fit. Check the limit, and its unit."
            )
            note(Finding("mostly_censored", text, is_warning=True))
    if is_training and not counts.any():
        text = "No entry reaches a limit of Censored. Check the limits, and their units."
        note(Finding("nothing_censored", text, is_warning=True))
    return int(counts[:, 0].sum())
