"""Sums over the non-zeros of each row, or of each column, as batched products of dense tensors.

A *line* is a row or a column of the stacked slices. Its non-zeros are cut into *bundles* of one
length, and its last bundle is filled up with zeros. A sum over a bundle, such as the Gram matrix
``Σ w c cᵀ``, is then a small matrix product, and one sparse product adds the bundles of each line.
No backend needs an operation of its own for this.

Factors come here as *tables* ``(lines, runs, width)``, in which one line's numbers are adjacent.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._backend import STATIC, Tensor, as_float, compiles, place, place_sparse, sparse_matmul, tree
from .._backend import take_runs as take_along_second_axis
from .pieces import SparseOnHost
from .tall import tall_matrix

_BUNDLE_LENGTHS = 4, 8, 16, 32, 64, 128
"""The numbers of entries that a bundle may have."""
_BUNDLE_OVERHEAD = 12
"""A bundle costs about as much as this many entries, besides its own."""
_GROUP_ENTRIES = 2**15
"""About this many entries are treated at once, so that their rows of a factor stay in the cache."""


@tree
@dataclasses.dataclass(frozen=True)
class Bundles:
    """The bundles of a group of consecutive lines."""

    lines: Tensor
    """``(bundles,)``: the line that each bundle belongs to."""
    crossing: Tensor
    """``(bundles * length,)``: each entry's column if the lines are rows, and otherwise its row."""
    values: Tensor
    """``(bundles, 1, length)``: the data, with zeros as filling."""
    given_weights: Tensor | None
    """The entries' weights in the same shape, or None if all are 1."""
    adder: Tensor
    """The sparse matrix ``(lines, bundles)`` of ones that adds up each line's bundles."""

    @property
    def weights(self) -> Tensor:
        """Each entry's weight, which is 0 in the filling."""
        if self.given_weights is None:
            return as_float(self.values != 0, self.values)
        return self.given_weights

    def gathered(self, table: Tensor) -> Tensor:
        """The crossing lines' table at each entry, ``(bundles, runs, length, width)``."""
        rows = take_along_second_axis(table[None], self.crossing)
        shape = self.values.shape[0], self.values.shape[2], *table.shape[1:]
        return tl.transpose(tl.reshape(rows, shape), (0, 2, 1, 3))

    def of_lines(self, table: Tensor) -> Tensor:
        """The lines' own table at each bundle, ``(bundles, runs, width)``."""
        return take_along_second_axis(table[None], self.lines)[0]


BundleSums = Callable[[Bundles], tuple[Tensor, ...]]
"""Gives sums over each bundle's entries, as tensors ``(bundles, runs, ...)``."""


@tree
@dataclasses.dataclass(frozen=True)
class NonZeros:
    """The non-zeros of all slices, listed once by rows and once by columns.

    The rows are numbered through the buckets, padding included.
    """

    layout: Layout
    n_columns: int = dataclasses.field(metadata=STATIC)
    by_row: tuple[Bundles, ...]
    by_column: tuple[Bundles, ...]

    @classmethod
    def build(cls, slices: SparseOnHost, like: Tensor) -> NonZeros:
        layout = slices.layout
        members = [slices.matrices[i] for i in layout.members]
        lengths = [rows.padded_length for rows in layout.buckets for _ in rows.members]
        values = tall_matrix(members, lengths)
        by_row = [values]
        if slices.weights is not None:
            # An entry without weight becomes filling, so that its value can reach no formula.
            weights = np.concatenate([slices.stored_weights(i) for i in layout.members])
            by_row = [
                scipy.sparse.csr_array((data, values.indices, values.indptr), values.shape)
                for data in (np.where(weights > 0, values.data, 0), weights * (values.data != 0))
            ]
        by_column = [matrix.tocsc() for matrix in by_row]
        return cls(layout, slices.n_columns, _bundled(like, *by_row), _bundled(like, *by_column))

    @property
    def cost(self) -> int:
        """The number of entries that a pass visits."""
        return sum(group.crossing.shape[0] for group in self.by_row)

    def row_sums(self, function: BundleSums) -> list[Stack]:
        """The function's sums for each row, as stacks of ``(slices, runs, width, rows)``."""
        stacks = []
        for table in _line_sums(self.by_row, function):
            blocks, first = [], 0
            for rows in self.layout.buckets:
                shape = len(rows.members), rows.padded_length, *table.shape[1:]
                block = tl.reshape(table[first : first + shape[0] * shape[1]], shape)
                blocks.append(_rows_last(block))
                first += shape[0] * shape[1]
            stacks.append(Stack(tuple(blocks)))
        return stacks

    def column_sums(self, function: BundleSums) -> list[Tensor]:
        """The function's sums for each column, as tensors ``(1, runs, width, columns)``."""
        return [_rows_last(table[None]) for table in _line_sums(self.by_column, function)]


def as_table(factor: Stack | Tensor) -> Tensor:
    """A factor's columns ``(matrices, runs, width, length)`` as a table."""
    blocks = factor.blocks if isinstance(factor, Stack) else (factor,)
    # Flattening and reshaping again puts the entries in their new order in memory.
    flat = [tl.reshape(tl.transpose(block, (0, 3, 1, 2)), (-1,)) for block in blocks]
    return tl.reshape(tl.concatenate(flat, axis=0), (-1, *blocks[0].shape[1:3]))


def _rows_last(tables: Tensor) -> Tensor:
    """The inverse of `as_table`, from ``(matrices, length, runs, width)``."""
    columns = tl.transpose(tables, (0, 2, 3, 1))
    return tl.reshape(tl.reshape(columns, (-1,)), tuple(columns.shape))


def _line_sums(groups: tuple[Bundles, ...], function: BundleSums) -> list[Tensor]:
    """A table ``(lines, runs, width)`` for each of the function's results."""

    def added(group: Bundles, sums: Tensor) -> Tensor:
        lines = sparse_matmul(group.adder, tl.reshape(sums, (sums.shape[0], -1)))
        return tl.reshape(lines, (lines.shape[0], sums.shape[1], -1))

    by_group = [[added(group, sums) for sums in function(group)] for group in groups]
    return [tl.concatenate(list(parts), axis=0) for parts in zip(*by_group, strict=True)]


def _bundled(
    like: Tensor, values: scipy.sparse.sparray, weights: scipy.sparse.sparray | None = None
) -> tuple[Bundles, ...]:
    """The rows of a CSR matrix, or the columns of a CSC one, in groups of bundles."""
    counts = np.diff(values.indptr).astype(np.int64)
    length = min(_BUNDLE_LENGTHS, key=lambda n: np.sum(-(-counts // n)) * (n + _BUNDLE_OVERHEAD))
    n_bundles = -(-counts // length)
    # The last line always gets a bundle, so that no group is empty.
    n_bundles[-1] = max(n_bundles[-1], 1)
    ends = np.cumsum(n_bundles)
    # A backend that compiles gets a single group, since each would add to its compiling.
    group_size = ends[-1] if compiles() else _GROUP_ENTRIES // length
    cuts = np.searchsorted(ends, np.arange(group_size, ends[-1], group_size)) + 1

    def group(first: int, end: int) -> Bundles:
        own, stored = n_bundles[first:end], slice(values.indptr[first], values.indptr[end])
        pointers = np.concatenate([[0], np.cumsum(own)])
        count = int(pointers[-1])
        # Each line's entries move to the start of its first bundle.
        moves = np.repeat(pointers[:-1] * length - values.indptr[first:end], counts[first:end])
        places = np.arange(stored.start, stored.stop) + moves

        def filled(entries: np.ndarray) -> np.ndarray:
            result = np.zeros(count * length, entries.dtype)
            result[places] = entries[stored]
            return result

        adder = scipy.sparse.csr_array((np.ones(count), np.arange(count), pointers))
        return Bundles(
            place(np.repeat(np.arange(first, end), own), like, dtype=np.int32),
            place(filled(values.indices), like, dtype=np.int32),
            place(filled(values.data).reshape(count, 1, length), like),
            None if weights is None else place(filled(weights.data).reshape(-1, 1, length), like),
            place_sparse(adder, like),
        )

    bounds = np.unique([0, *cuts, len(counts)]).tolist()
    return tuple(itertools.starmap(group, itertools.pairwise(bounds)))
