"""Sparse slices as one tall matrix on the host, with no copy of their entries where possible.

Sparse data may fill most of the memory. Slices that are views of one table, and follow each other
in it, are therefore joined by a longer view.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse


def tall_matrix(
    slices: Sequence[scipy.sparse.csr_array], padded_lengths: Sequence[int]
) -> scipy.sparse.csr_array:
    """The slices one above the other, each followed by empty rows up to its padded length."""
    firsts = np.concatenate([[0], np.cumsum(padded_lengths)])
    counts = np.zeros(firsts[-1] + 1, np.int64)
    for first, matrix in zip(firsts + 1, slices, strict=False):
        counts[first : first + matrix.shape[0]] = np.diff(matrix.indptr)
    values = _joined([matrix.data for matrix in slices])
    columns = _joined([matrix.indices for matrix in slices])
    # SciPy needs one integer type for the columns and the pointers.
    columns = columns if len(values) < 2**31 else columns.astype(np.int64, copy=False)
    pointers = np.cumsum(counts).astype(columns.dtype)
    shape = int(firsts[-1]), slices[0].shape[1]
    return _sharing(scipy.sparse.csr_array(shape), values, columns, pointers)


def transposed_view(matrix: scipy.sparse.csr_array) -> scipy.sparse.csc_array:
    """``matrix.T``, which is sure to share the matrix's memory."""
    empty = scipy.sparse.csc_array(matrix.shape[::-1])
    return _sharing(empty, matrix.data, matrix.indices, matrix.indptr)


def _sharing(empty: Any, values: np.ndarray, indices: np.ndarray, pointers: np.ndarray) -> Any:
    """Give an empty matrix these arrays. SciPy's constructors copy a view of a far larger array."""
    empty.data, empty.indices, empty.indptr = values, indices, pointers
    return empty


def _joined(vectors: list[np.ndarray]) -> np.ndarray:
    """The vectors in a row: a view if they lie so in one array already, and otherwise a copy."""
    vectors = [vector for vector in vectors if len(vector)] or vectors[:1]
    first = vectors[0]
    if len(vectors) == 1:
        return np.ascontiguousarray(first)
    are_views = first.base is not None and all(
        vector.base is first.base and vector.dtype == first.dtype and vector.flags.c_contiguous
        for vector in vectors
    )
    pairs = itertools.pairwise(vectors)
    if are_views and all(a.ctypes.data + a.nbytes == b.ctypes.data for a, b in pairs):
        return np.lib.stride_tricks.as_strided(first, (sum(map(len, vectors)),), (first.itemsize,))
    return np.concatenate(vectors)
