"""Every library's sparse tensors, as SciPy's matrices, without ever making them dense."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse

from .._backend import Entries, sparse_entries


def sparse_matrices(tensor: Any) -> list[Any] | None:
    """The slices of a sparse 3-way tensor, or a sparse matrix alone. None if it is not sparse."""
    if scipy.sparse.issparse(tensor) and len(tensor.shape) == 2:
        return [tensor]
    entries: Entries | None
    if scipy.sparse.issparse(tensor):
        listed = tensor.tocoo()
        entries = Entries(np.asarray(listed.coords), listed.data)
    elif hasattr(tensor, "asformat") and getattr(tensor, "fill_value", None) == 0:
        listed = tensor.asformat("coo")  # pydata/sparse
        entries = Entries(np.asarray(listed.coords), listed.data)
    elif (entries := sparse_entries(tensor)) is None:
        return None
    count, length, width = (1, *tensor.shape)[-3:]
    *slices, rows, columns = entries.coordinates.astype(np.int64)
    rows = rows + length * sum(slices)
    # SciPy has no half precision.
    is_half = entries.values.dtype == np.float16
    values = entries.values.astype(np.float32) if is_half else entries.values
    tall = scipy.sparse.csr_array((values, (rows, columns)), (count * length, width))
    return [tall[i * length : (i + 1) * length] for i in range(count)]


def row_range(matrix: scipy.sparse.csr_array, first: int, end: int) -> scipy.sparse.csr_array:
    """These rows, sharing the matrix's memory. SciPy's own slicing and constructor would copy."""
    pointers = matrix.indptr[first : end + 1]
    entries, rows = slice(pointers[0], pointers[-1]), copy.copy(matrix)
    rows.data, rows.indices = matrix.data[entries], matrix.indices[entries]
    rows.indptr, rows._shape = pointers - pointers[0], (end - first, matrix.shape[1])
    return rows
