"""Rows that are missing whole: padding at a slice's ends, and lost rows within it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.layout import Stack
from .._backend import compiled, to_host
from .._slices import Slices, WeightedSlices
from .arrangement import Arranged, arrange
from .init import HostModel, polar
from .reading import read_data


class Padding(NamedTuple):
    """Of each slice: the rows to keep, and how many it had."""

    kept: list[slice]
    lengths: list[int]

    def trimmed(self, data: Arranged, rank: int) -> Arranged:
        def unpacked(stack: Stack) -> list[np.ndarray]:
            return data.layout.ordered([to_host(block) for block in stack.blocks])

        matrices = data.sparse if data.values is None else unpacked(data.values)
        assert matrices is not None
        if data.mask is not None:
            pairs = zip(unpacked(data.mask), matrices, strict=True)
            matrices = [np.where(missing, np.nan, matrix) for missing, matrix in pairs]
        matrices = [matrix[rows] for matrix, rows in zip(matrices, self.kept, strict=True)]
        weights = data.weights and [
            matrix if len(matrix) == 1 else matrix[rows]
            for matrix, rows in zip(data.weights, self.kept, strict=True)
        ]
        result = arrange(read_data(matrices), rank, data.like)
        return result._replace(labels=data.labels, weights=weights, name=data.name)

    def trimmed_model(self, model: HostModel) -> HostModel:
        """A model of the padded slices as one of the trimmed. Any other stays as it is."""
        if [len(projection) for projection in model.projections] != self.lengths:
            return model
        pairs = zip(model.projections, self.kept, strict=True)
        return model._replace(projections=[polar(p[rows])[0] for p, rows in pairs])

    def restored(self, matrices: list[np.ndarray]) -> list[np.ndarray]:
        """The matrices with zeros in the rows that were trimmed."""
        return [
            np.pad(matrix, ((rows.start, length - rows.stop), (0, 0)))
            for matrix, rows, length in zip(matrices, self.kept, self.lengths, strict=True)
        ]


def row_counts(slices: Slices) -> list[np.ndarray]:
    """How many entries each row of each slice has. Empty if nothing can be missing."""
    if not isinstance(slices, WeightedSlices):
        return []
    counts = slices.layout.ordered([to_host(block)[:, 0] for block in _counts(slices).blocks])
    return [row[:length] for row, length in zip(counts, slices.layout.lengths, strict=True)]


@compiled
def _counts(slices: WeightedSlices) -> Stack:
    return slices.observed_rows()


def find_padding(counts: list[np.ndarray], rank: int) -> Padding | None:
    """A slice keeps as many rows as the rank, so that its projection stays orthonormal."""
    kept, seen = [], [own > 0 for own in counts]
    for rows in seen:
        start, stop = int(np.argmax(rows)), len(rows) - int(np.argmax(rows[::-1]))
        stop = min(max(stop, start + rank), len(rows))
        kept.append(slice(max(min(start, stop - rank), 0), stop))
    lengths = [len(rows) for rows in seen]
    return Padding(kept, lengths) if kept != [slice(0, length) for length in lengths] else None
