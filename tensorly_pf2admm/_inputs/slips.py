"""Everyday slips in preparing data, sought on the host among all its entries, before any centring.

One pass finds each row's least and largest entry. Only what those make suspect is looked at again.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.findings import Finding, note
from .._backend import is_sharded
from .containers import dense
from .limits import Limits
from .reading import Data
from .times import TIME_NAMES

_SAMPLE_ENTRIES = 2**13
"""So many entries, spread over the data, join the rows' extremes to show which values are usual."""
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

Slices = Callable[[int], Any]


def inspected(data: Data, limits: Limits | None, is_training: bool = True) -> Data:
    """Note the slips, and record the limits, the number of censored entries, and the empty rows."""
    data = data._replace(labels=data.labels.recording(limits=limits and tuple(limits)))
    if data.values.origin is not None and is_sharded(data.values.origin):
        return data
    # A code may hide another in its rows, so the data is looked over again without those found.
    observed, codes = data.observed(), list[float]()
    slices = observed
    while True:
        extremes, values = _survey(slices, len(data.labels.rows))
        if not (found := dict(_codes(data, slices, values))):
            break
        note(*found.values())
        codes += found
        slices = functools.partial(_without, codes, observed)
    note(*_counters(data, slices), *_inverted_mask(data))
    empty = [_empty_rows(np.abs(both).max(axis=0)) for both in extremes]
    labels = data.labels.recording(empty_rows=empty if any(map(np.any, empty)) else None)
    if limits:
        count = _n_censored(
            data, observed, limits, np.ptp(values) if values.size else 0, is_training
        )
        labels = labels.recording(n_censored=count)
    else:
        note(*_plateau(slices, extremes, values))
    return data._replace(labels=labels)


def _stored(matrix: Any) -> np.ndarray:
    return matrix.data if scipy.sparse.issparse(matrix) else matrix


def _survey(slices: Slices, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Each slice's least and largest entries ``(2, rows)``, and sorted values to span them."""
    extremes, sample = [], []
    for matrix in map(slices, range(count)):
        both, entries = np.zeros((2, matrix.shape[0])), _stored(matrix)
        for ends, extreme in zip(both, (np.fmin, np.fmax), strict=True):
            if not scipy.sparse.issparse(matrix):
                ends[:] = extreme.reduce(matrix, axis=1)
            elif (is_used := np.diff(matrix.indptr) > 0).any():
                ends[is_used] = extreme.reduceat(entries, matrix.indptr[:-1][is_used])
        extremes.append(both)
        sample.append(entries.flat[:: entries.size * count // _SAMPLE_ENTRIES | 1])
    values = np.unique(np.concatenate([*map(np.ravel, extremes), *sample]))
    return extremes, values[np.isfinite(values)]


def _without(codes: list[float], slices: Slices, i: int) -> Any:
    entries = _stored(matrix := slices(i).astype(float))
    entries[np.isin(entries, codes)] = np.nan
    return matrix


def _counters(data: Data, slices: Slices) -> Iterator[Finding]:
    """The columns that only count the rows, up or down, or that only repeat the slice's name."""
    # `columns` shrinks, slice by slice, to those that so far never turn or always equal the name.
    names, columns = data.labels.slices, np.arange(len(data.labels.columns))
    # The zeros of a sparse table would all seem to name a slice 0.
    has_names = names.is_labelled and len(names) > 2 and not scipy.sparse.issparse(slices(0))
    is_label, steps = np.full(len(columns), has_names), []
    for i, name in enumerate(names.values if len(names) > 1 else ()):
        # The first rows rule out nearly all columns, so that few are read whole.
        for block in (matrix := slices(i))[: 2 * _FEWEST], matrix:
            part = block[:, columns].astype(float)
            part = np.asarray(np.zeros(part.shape) + part)  # This also makes a sparse part dense.
            moves = np.diff(part, axis=0)
            is_label &= (part == (name if isinstance(name, int | float) else np.nan)).all(axis=0)
            stays = is_label | ~((moves <= 0).any(axis=0) & (moves >= 0).any(axis=0))
            columns, is_label = columns[stays], is_label[stays]
        if not columns.size:
            return
        steps.append((columns, moves[:, stays]))
    for k, repeats_name in zip(columns.tolist() if steps else (), is_label, strict=False):
        name = data.labels.columns.values[k]
        own = np.concatenate([moves[:, kept == k][:, 0] for kept, moves in steps])
        own, is_named = own[np.isfinite(own)], re.search(r"index|unnamed|^row", str(name), re.I)
        spread = _JITTER if is_named or TIME_NAMES.search(str(name)) else _EVEN
        if repeats_name:
            text = (
                f"Column {name!r} only repeats each slice's name, and is fitted as data. Drop it."
            )
            yield Finding("label_column", text, True, columns=(name,))
        elif len(own) >= _FEWEST and np.abs(own - np.median(own)).mean() < spread * abs(own.mean()):
            text = (
                f"Column {name!r} only counts the rows, like a time or a row number, and is fitted "
                "as data. Drop it, or make it the index."
            )
            yield Finding("counter_column", text, True, columns=(name,))


def _codes(data: Data, slices: Slices, values: np.ndarray) -> Iterator[tuple[float, Finding]]:
    """`values` are sorted and distinct. Among only a few, only nines count as a code."""
    ends = np.unique([*values[:_MOST_CODES], *values[-_MOST_CODES:]])
    nines = [code for code in ends if re.fullmatch(r"-?9{2,}(\.9+)?", f"{code:.7g}")]
    usual, others = values[_MOST_CODES:-_MOST_CODES], values[~np.isin(values, nines)]
    for code in ends[ends != 0].tolist():
        is_far = len(usual) >= _FEWEST and np.abs(usual - code).min() > _FAR * np.ptp(usual)
        is_alone = code in nines and others.size and np.abs(others - code).min() > abs(code) / 2
        if not (is_far or is_alone):
            continue
        labels, places = data.labels, []
        for matrix in map(slices, range(len(labels.rows))):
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


def _inverted_mask(data: Data) -> Iterator[Finding]:
    n_kept = n_measured = 0
    for matrix, mask in (
        zip(data.values.matrices, data.mask.matrices, strict=True) if data.mask else ()
    ):
        is_kept = np.nan_to_num(dense(mask)) != 0
        n_kept += int(is_kept.sum())
        n_measured += int(np.sum(is_kept | (np.nan_to_num(dense(matrix)) != 0)))
    if n_kept < _LEAST_KEPT * n_measured:
        text = (
            f"mask keeps only {n_kept / n_measured:.0%} of the entries. It must be True where an "
            "entry is observed: if it is True for those to leave out, invert it with ~."
        )
        yield Finding("inverted_mask", text, True)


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


def _plateau(slices: Slices, extremes: list[np.ndarray], values: np.ndarray) -> Iterator[Finding]:
    # A column that always lies near the top, as at a set point, is no saturated peak.
    if len(values) < 10 * _FEWEST or (top := values[-1]) <= 0:
        return
    tops = [i for i, both in enumerate(extremes) if (both[1] > (1 - _BELOW) * top).any()]
    high = np.concatenate(
        [x[(x > (1 - _BELOW) * top) & (x <= top)] for x in map(_stored, map(slices, tops))]
    )
    is_brief = np.mean(np.concatenate([extremes[i][1] for i in tops]) > top / 2) < 1 / 2
    if is_brief and _piles_up(1 - high / top):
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
    for i, bounds in enumerate(zip(*limits.inner, strict=True)):
        matrix = dense(slices(i))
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
