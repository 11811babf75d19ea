"""A sparse table in a file or in dask's chunks, read a block of rows at a time.

Such a table may fill much of the memory, so it is held only once. Its rows are read straight into
the order in which the solver stacks the slices. Slices and the solver's tall matrices are then all
views of it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays.layout import group_by_length
from .containers import as_numbers, working_dtype
from .sparse import row_range, sparse_matrices

_BLOCK_ROWS = 2**12
"""So many rows are read at once, unless the table has chunks of its own."""


class LazyTable(NamedTuple):
    shape: tuple[int, int]
    dtype: np.dtype
    read: Callable[[int, int], Any]
    """Gives the rows from a first up to an end, as a sparse matrix of any format."""
    bounds: Sequence[int]
    """The first row of each block, and then the number of rows."""

    @classmethod
    def of(cls, matrix: Any) -> LazyTable | None:
        """None unless the matrix is sparse and lazy. Other libraries are known by attributes."""
        is_backed = hasattr(matrix, "to_memory")
        # A dask array keeps an empty example of its chunks.
        is_chunked = hasattr(matrix, "compute") and hasattr(matrix, "_meta")
        if not (is_backed or is_chunked) or len(matrix.shape) != 2:
            return None
        if is_chunked and sparse_matrices(matrix._meta) is None:
            return None
        if is_chunked and np.isnan(matrix.shape).any():
            # Picking rows by a lazy condition leaves their number unknown.
            matrix = matrix.copy().compute_chunk_sizes()
        if 0 in matrix.shape:
            raise ValueError(f"data must be a non-empty matrix, but has shape {matrix.shape}.")
        as_numbers(np.zeros(1, matrix.dtype), "data")
        if is_chunked:
            bounds = np.cumsum([0, *matrix.chunks[0]]).tolist()
            return cls(matrix.shape, matrix.dtype, lambda a, b: matrix[a:b].compute(), bounds)
        if getattr(matrix, "format", None) != "csr":
            # A file that is stored by columns would be read whole for each block of rows.
            return cls.in_memory(scipy.sparse.csr_array(matrix.to_memory()))
        return cls(matrix.shape, matrix.dtype, lambda a, b: matrix[a:b], _even_bounds(matrix))

    @classmethod
    def in_memory(cls, matrix: scipy.sparse.csr_array) -> LazyTable:
        return cls(
            matrix.shape, matrix.dtype, lambda a, b: row_range(matrix, a, b), _even_bounds(matrix)
        )

    def blocks(self) -> Iterator[tuple[slice, scipy.sparse.csr_array]]:
        """Each block's rows, and its matrix with sorted columns and no duplicates."""
        for first, end in itertools.pairwise(self.bounds):
            if first == end:
                continue
            read = self.read(first, end)
            block = (sparse_matrices(read) or [scipy.sparse.csr_array(read)])[0].tocsr()
            if not block.has_canonical_format:
                block = block.astype(working_dtype([self.dtype]), copy=True)
                block.sum_duplicates()
            yield slice(first, end), block

    def sorted_by_slice(self, rows: list[np.ndarray]) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The table in a floating dtype, with each slice's `rows` together, and where each begins.

        The table is read twice: to count each row's entries, and then to put them in place.
        """
        lengths = np.array(list(map(len, rows)))
        order = np.concatenate(group_by_length(lengths.tolist()))
        firsts = (np.cumsum(lengths[order]) - lengths[order])[np.argsort(order)]
        new_rows = np.argsort(np.concatenate([rows[i] for i in order]))
        counts = np.zeros(self.shape[0] + 1, np.int64)
        for old, block in self.blocks():
            counts[new_rows[old] + 1] = np.diff(block.indptr)
        pointers = np.cumsum(counts)

        integer = np.int32 if max(pointers[-1], *self.shape) < 2**31 else np.int64
        values = np.empty(pointers[-1], working_dtype([self.dtype]))
        columns = np.empty(pointers[-1], integer)
        for old, block in self.blocks():
            if (counts[new_rows[old] + 1] != np.diff(block.indptr)).any():
                raise ValueError("data changed while it was read. Load it into memory first.")
            moves = np.repeat(pointers[new_rows[old]] - block.indptr[:-1], np.diff(block.indptr))
            places = moves + np.arange(len(moves))
            values[places], columns[places] = block.data, block.indices
        table = scipy.sparse.csr_array((values, columns, pointers.astype(integer)), self.shape)
        return table, firsts


def _even_bounds(matrix: Any) -> list[int]:
    return [*range(0, matrix.shape[0], _BLOCK_ROWS), matrix.shape[0]]
