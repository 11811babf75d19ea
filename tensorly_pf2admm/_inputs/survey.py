"""One pass over all entries, which tells `slips.py` where a slip could be.

It keeps each row's extremes, a sample of the other values, and the columns that might count the
rows. Only the slices or columns that these point to are then read again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.labels import Labels
from .._backend import Tensor, all_to_host, as_working_tensor, compiled, numerical_context
from .containers import dense
from .reading import Data

_SAMPLE_ENTRIES = 2**13
"""So many entries, spread over the data, join the rows' extremes to show which values are usual."""
_FIRST_ROWS = 16
"""Nearly every measured column both rises and falls within so many rows, and is read no further."""

Slices = Callable[[int], Any]
"""Gives slice i on the host, dense or CSR, with NaN where it is hidden."""


class Survey(NamedTuple):
    extremes: list[np.ndarray]
    """For each slice, its rows' least and largest entries ``(2, rows)``, or NaN if it has none."""
    values: np.ndarray
    """Those extremes and a sample of the other entries, sorted and distinct."""
    steady_columns: np.ndarray
    """The numbers of the columns that within each slice only rise, only fall, or stay."""
    mask_counts: tuple[int, int] = (0, 0)
    """How many numbers a mask keeps, and how many it keeps or hides, not counting hidden zeros."""

    @classmethod
    def of(cls, data: Data) -> Survey:
        values, mask = data.values.slices, data.mask and data.mask.slices
        if (
            data.values.is_on_device
            and (not data.mask or data.mask.is_on_device)
            and not data.weights
        ):
            # A tensor is surveyed on its own device, which spares copying it to the host.
            with numerical_context(values):
                parts = _on_device(as_working_tensor(values, data.values.dtype), mask)
            extremes, sample, is_steady, counts = all_to_host(list(parts))
            extremes = np.where(np.isfinite(extremes), extremes, np.nan).astype(float)
            distinct = _distinct([extremes, sample])
            return cls(list(extremes), distinct, np.flatnonzero(is_steady), tuple(counts))
        counts = np.zeros(2, int)
        for i in range(len(data.labels.rows) if data.mask else 0):
            matrix, flags = (dense(x.matrix(i)) for x in (data.values, data.mask) if x)
            is_kept = (np.nan_to_num(flags) != 0) & ~np.isnan(matrix)
            counts += is_kept.sum(), np.sum(is_kept | (np.nan_to_num(matrix) != 0))
        return cls.of_slices(data.observed, data.labels)._replace(mask_counts=tuple(counts))

    @classmethod
    def of_slices(cls, slices: Slices, labels: Labels) -> Survey:
        extremes, sample, columns, count = [], [], np.arange(len(labels.columns)), len(labels.rows)
        for matrix in map(slices, range(count)):
            both, entries = np.zeros((2, matrix.shape[0])), stored(matrix)
            for ends, extreme in zip(both, (np.fmin, np.fmax), strict=True):
                if not scipy.sparse.issparse(matrix):
                    ends[:] = extreme.reduce(matrix, axis=1)
                elif (is_used := np.diff(matrix.indptr) > 0).any():
                    ends[is_used] = extreme.reduceat(entries, matrix.indptr[:-1][is_used])
            extremes.append(both)
            # An odd stride keeps the sample from falling into the same few columns.
            sample.append(entries.flat[:: entries.size * count // _SAMPLE_ENTRIES | 1])
            # A steady column of a sparse slice has an entry in all its rows but one.
            if scipy.sparse.issparse(matrix) and columns.size:
                filled = np.bincount(matrix.indices, minlength=matrix.shape[1])
                columns = columns[filled[columns] >= matrix.shape[0] - 1]
            for rows in (matrix[:_FIRST_ROWS], matrix) if columns.size else ():
                part = dense_columns(rows, columns)
                falls, rises = part[1:] < part[:-1], part[1:] > part[:-1]
                columns = columns[~(falls.any(axis=0) & rises.any(axis=0))]
        return cls(extremes, _distinct([*extremes, *sample]), columns)


def stored(matrix: Any) -> np.ndarray:
    return matrix.data if scipy.sparse.issparse(matrix) else matrix


def dense_columns(matrix: Any, columns: np.ndarray) -> np.ndarray:
    return np.asarray(np.zeros((matrix.shape[0], len(columns))) + matrix[:, columns].astype(float))


def _distinct(parts: list[np.ndarray]) -> np.ndarray:
    values = np.unique(np.concatenate(list(map(np.ravel, parts)), dtype=float))
    return values[np.isfinite(values)]


@compiled
def _on_device(values: Tensor, mask: Tensor) -> tuple[Tensor, ...]:
    """The parts of a `Survey`, for values and a mask of shape ``(slices, rows, columns)``."""
    is_kept, nothing = values == values, tl.zeros_like(values[:1, :1, :1])
    is_measured = is_kept & (values != 0)
    if mask is not None:
        is_kept = is_kept & (mask != 0) & (mask == mask)
    lows = -tl.max(tl.where(is_kept, -values, nothing - np.inf), axis=2)
    highs = tl.max(tl.where(is_kept, values, nothing - np.inf), axis=2)
    values = tl.where(is_kept, values, nothing + np.nan)
    falls, rises = (
        tl.sum(tl.sum(flags, axis=0), axis=0) > 0
        for flags in (values[:, 1:] < values[:, :-1], values[:, 1:] > values[:, :-1])
    )
    flat, one = tl.reshape(values, (-1,)), nothing[0, 0] + 1
    counts = [tl.sum(tl.where(flags, one, 0 * one)) for flags in (is_kept, is_kept | is_measured)]
    sample = flat[:: flat.shape[0] // _SAMPLE_ENTRIES | 1]
    is_steady = tl.where(falls & rises, 0 * one, one)
    return tl.stack([lows, highs], axis=1), sample, is_steady, tl.stack(counts)
