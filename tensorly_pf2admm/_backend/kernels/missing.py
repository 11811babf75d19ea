"""A model at a list of missing entries, and products with those entries alone.

The list is ``(entries, 3)``: each one's slice, row and column. Factors are the solver's columns,
and values are ``(runs, entries)``.
"""

from __future__ import annotations

import numpy as np

from .running import jit

__all__ = ["entries_of_model", "entries_times", "entries_transposed_times", "list_entries"]

Array = np.ndarray


def list_entries(flags: Array) -> Array:
    return np.ascontiguousarray(np.argwhere(flags), np.int32)


def entries_of_model(places: Array, scores: Array, loadings: Array) -> Array:
    values = np.empty((scores.shape[1], len(places)), scores.dtype)
    _of_model(values, places, np.ascontiguousarray(scores), np.ascontiguousarray(loadings))
    return values


def entries_times(dense: Array, places: Array, values: Array, loadings: Array) -> Array:
    """The temporary `dense`, plus the entries times the loadings."""
    dense = np.ascontiguousarray(dense)
    _times(dense, places, values, np.ascontiguousarray(loadings))
    return dense


def entries_transposed_times(dense: Array, places: Array, values: Array, scores: Array) -> Array:
    """The temporary `dense`, plus the transposed entries times the scores."""
    dense = np.ascontiguousarray(dense)
    _transposed_times(dense, places, values, np.ascontiguousarray(scores))
    return dense


@jit
def _of_model(values: Array, places: Array, scores: Array, loadings: Array) -> None:
    for run in range(len(values)):
        for entry in range(len(places)):
            i, j, k, total = places[entry, 0], places[entry, 1], places[entry, 2], 0.0
            for r in range(scores.shape[2]):
                total += scores[i, run, r, j] * loadings[0, run, r, k]
            values[run, entry] = total


@jit
def _times(result: Array, places: Array, values: Array, loadings: Array) -> None:
    for run in range(len(values)):
        for entry in range(len(places)):
            i, j, k = places[entry, 0], places[entry, 1], places[entry, 2]
            for r in range(result.shape[2]):
                result[i, run, r, j] += values[run, entry] * loadings[0, run, r, k]


@jit
def _transposed_times(result: Array, places: Array, values: Array, scores: Array) -> None:
    for run in range(len(values)):
        for entry in range(len(places)):
            i, j, k = places[entry, 0], places[entry, 1], places[entry, 2]
            for r in range(result.shape[2]):
                result[0, run, r, k] += values[run, entry] * scores[i, run, r, j]
