"""Everyday slips in preparing data, found in one pass over a sample of its entries."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorly as tl

from .._arrays.findings import Finding
from .._arrays.layout import Stack
from .._backend import Tensor, compiled, is_sharded, to_host
from .arrangement import Arranged
from .sparse import row_range

_SAMPLE_ENTRIES = 2**17
_SAMPLE_SLICES = 8
_FEWEST_ROWS = 8
"""In fewer rows, a measurement may rise in every slice by chance."""
_EVEN = 1e-3
"""The steps of a counter differ by less than this share."""
_JITTER = 0.5
"""Those of a column that is named like a time may differ by this share, on average."""
_TIME_NAMES = re.compile(
    r"time|second|minute|hour|day|scan|index|unnamed|^(t|rt|sec|min|row)\b", re.I
)
_FAR = 3
"""A code lies further from all other values than this many times their range."""
_FEWEST_VALUES = 10
"""The range of fewer distinct values says nothing, and only a row of nines is then a code."""
_NEGATIVE_SHARE = 0.02
"""Negative entries matter from this share of the data's sum of squares."""
_NEGATIVE_COUNT = 0.45
"""Noise about a positive signal leaves a smaller share of the entries negative."""
_LEAST_KEPT = 0.1
"""A mask that keeps a smaller share of the measured entries is likely to be inverted."""


def find_slips(data: Arranged, noise_share: float | None) -> list[Finding]:
    """`noise_share` is noise's share of the data's energy, or None if the model has signs."""
    if is_sharded(data.like) or data.n_columns > _SAMPLE_ENTRIES // 2:
        return []
    numbers, slices, hidden = _sample(data)
    values = np.concatenate([matrix[np.isfinite(matrix)] for matrix in slices], dtype=float)
    if not values.size:
        return []
    return [
        *_counters(data, slices),
        *_codes(data, numbers, slices, values),
        *_negatives(data, values, noise_share),
        *_inverted_mask(values.size, hidden),
    ]


def _sample(data: Arranged) -> tuple[list[int], list[np.ndarray], int]:
    """Some slices' numbers and first rows, NaN where missing, and how many the mask has hidden."""
    bucket = int(np.argmax([sum(rows.lengths) for rows in data.layout.buckets]))
    rows, n_hidden = data.layout.buckets[bucket], 0
    stride, length = _sample_shape(len(rows.members), rows.padded_length, data.n_columns)
    numbers, lengths = list(rows.members[::stride]), rows.lengths[::stride]
    if data.sparse is not None:
        slices = [_first_rows(data.sparse[i], length) for i in numbers]
    else:
        assert data.values is not None
        block = np.array(to_host(_sampled(Stack(data.values.blocks[bucket : bucket + 1]))))
        if data.mask is not None:
            is_hidden = to_host(_sampled(Stack(data.mask.blocks[bucket : bucket + 1])))
            n_hidden = int(np.count_nonzero(np.nan_to_num(block[is_hidden])))
            block[is_hidden] = np.nan
        slices = [matrix[:n] for matrix, n in zip(block, lengths, strict=True)]
    if data.weights is not None:
        pairs = zip(numbers, slices, strict=True)
        slices = [np.where(data.weights[i][:length] > 0, matrix, np.nan) for i, matrix in pairs]
    return numbers, slices, n_hidden


def _first_rows(matrix: Any, count: int) -> np.ndarray:
    entries = row_range(matrix, 0, min(count, matrix.shape[0])).tocoo()
    rows = np.zeros(entries.shape, entries.dtype)
    rows[entries.coords] = entries.data
    return rows


def _sample_shape(count: int, length: int, width: int) -> tuple[int, int]:
    """The stride between the sampled slices, and the most rows of each."""
    n_slices = min(max(_SAMPLE_ENTRIES // (length * width), _SAMPLE_SLICES), count)
    return count // n_slices, max(_SAMPLE_ENTRIES // (n_slices * width), _FEWEST_ROWS)


@compiled
def _sampled(stack: Stack) -> Tensor:
    stride, length = _sample_shape(*tl.shape(stack.blocks[0]))
    return stack.blocks[0][::stride, :length]


def _counters(data: Arranged, slices: list[np.ndarray]) -> Iterator[Finding]:
    steps = np.concatenate([np.diff(matrix, axis=0) for matrix in slices])
    if len(steps) < _FEWEST_ROWS or len(slices) < 2:
        return
    for k in np.flatnonzero(~(steps <= 0).any(axis=0)).tolist():
        name, column = data.labels.columns.values[k], steps[np.isfinite(steps[:, k]), k]
        spread = _JITTER if _TIME_NAMES.search(str(name)) else _EVEN
        if len(column) >= _FEWEST_ROWS and np.mean(np.abs(column / np.median(column) - 1)) < spread:
            yield Finding(
                "counter_column",
                f"Column {name!r} only counts the rows up, like a time or a row number, and is "
                "fitted as data. Drop it, or make it the index.",
                is_warning=True,
                columns=(name,),
            )


def _codes(
    data: Arranged, numbers: list[int], slices: list[np.ndarray], values: np.ndarray
) -> Iterator[Finding]:
    for code in {values.min(), values.max()} - {0}:
        is_code = values == code
        if np.count_nonzero(is_code) < 2 or is_code.all():
            continue
        others = values[~is_code]
        gap = np.abs(others - code).min()
        is_nines = re.fullmatch(r"-?9{2,}(\.9+)?", f"{code:.7g}") and gap > abs(code) / 2
        if not is_nines and not (
            gap > _FAR * np.ptp(others) and len(np.unique(others)) >= _FEWEST_VALUES
        ):
            continue
        places = np.array([(matrix == code).any(axis=0) for matrix in slices])
        labels = data.labels
        yield Finding(
            "missing_code",
            f"The value {code:g} is repeated, far from all others, and is fitted as data. If it "
            "stands for a missing entry, replace it by NaN.",
            is_warning=True,
            slices=tuple(
                labels.slices.values[numbers[i]] for i in np.flatnonzero(places.any(1)).tolist()
            ),
            columns=tuple(labels.columns.values[k] for k in np.flatnonzero(places.any(0)).tolist()),
        )


def _negatives(data: Arranged, values: np.ndarray, noise_share: float | None) -> Iterator[Finding]:
    if noise_share is None or not values.any():
        return
    values = values / np.abs(values).max()
    negative = np.minimum(values, 0)
    share = negative @ negative / (values @ values)
    is_centred = abs(values.sum()) < 1e-3 * -negative.sum() or data.means is not None
    is_common = np.mean(values < 0) > _NEGATIVE_COUNT
    if is_centred or (is_common and share > max(_NEGATIVE_SHARE, 2 * noise_share)):
        yield Finding(
            "negative_data",
            "The data is negative by more than its noise, as after centring, but all modes are "
            "non-negative, so the model cannot follow it. Do not centre it, or free modes 1 and 2.",
            is_warning=True,
        )


def _inverted_mask(n_kept: int, n_hidden: int) -> Iterator[Finding]:
    if n_kept < _LEAST_KEPT * (n_kept + n_hidden):
        yield Finding(
            "inverted_mask",
            f"mask keeps only {n_kept / (n_kept + n_hidden):.0%} of the entries. It must be True "
            "where an entry is observed: if it is True for those to leave out, invert it with ~.",
            is_warning=True,
        )
