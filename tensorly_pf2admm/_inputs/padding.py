"""Rows that are missing whole at a slice's ends, which are padding and not data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.layout import Stack
from .._backend import Tensor, compiled, place, to_host
from .arrangement import Arranged, arrange
from .entries import observed_entries
from .init import HostModel, polar
from .reading import read_data
from .weights import in_buckets


class Padding(NamedTuple):
    """A reduction that drops those rows, and gives them back as zeros."""

    kept: list[slice]
    """The rows that each slice keeps."""
    lengths: list[int]
    """The number of rows that each slice had."""

    @classmethod
    def of(cls, data: Arranged) -> Padding | None:
        """None if there is nothing to drop."""
        may_hold_nan = data.squared_norm is not None and math.isnan(to_host(data.squared_norm))
        if data.mask is None and data.weights is None and not may_hold_nan:
            return None
        weights = data.weights or [np.ones((1, 1))] * len(data.layout.lengths)
        if data.values is None:
            seen: list[Any] = [matrix.any(axis=1) for matrix in weights]
        else:
            blocks = _seen_rows(
                data.values, data.mask, in_buckets(weights, data.layout, data.like)
            ).blocks
            seen = data.layout.ordered(list(map(to_host, blocks)))
        pairs = zip(seen, data.layout.lengths, strict=True)
        return cls.around([np.broadcast_to(flags[:n], n) for flags, n in pairs], 1)

    @classmethod
    def around(cls, seen: list[np.ndarray], rank: int) -> Padding | None:
        """A slice keeps as many rows as the rank, so that its projection stays orthonormal."""
        kept = []
        for rows in seen:
            start, stop = int(np.argmax(rows)), len(rows) - int(np.argmax(rows[::-1]))
            stop = min(max(stop, start + rank), len(rows))
            kept.append(slice(max(min(start, stop - rank), 0), stop))
        lengths = [len(rows) for rows in seen]
        return cls(kept, lengths) if kept != [slice(0, length) for length in lengths] else None

    @property
    def is_kept(self) -> list[np.ndarray]:
        rows = map(np.arange, self.lengths)
        return [
            (at >= kept.start) & (at < kept.stop) for at, kept in zip(rows, self.kept, strict=True)
        ]

    def reduce(self, data: Arranged, rank: int) -> Arranged:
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
        return result._replace(
            labels=data.labels, weights=weights, name=data.name, means=data.means
        )

    def reduce_model(self, model: HostModel) -> HostModel:
        cut = [p[rows] for p, rows in zip(model.projections, self.kept, strict=True)]
        # Exact projections that lose rows must be made orthonormal again. Others stay as they are.
        return model._replace(
            projections=[polar(p)[0] for p in cut] if model.is_orthonormal else cut
        )

    def lift(self, matrices: list[Tensor]) -> list[Tensor]:
        """The matrices with zeros in the rows that were dropped."""
        return [
            place(np.pad(to_host(matrix), ((rows.start, length - rows.stop), (0, 0))), matrix)
            for matrix, rows, length in zip(matrices, self.kept, self.lengths, strict=True)
        ]


@compiled
def _seen_rows(values: Stack, missing: Stack | None, weights: Stack) -> Stack:
    return observed_entries(values, missing, weights).map(lambda known: tl.sum(known, axis=2) > 0)
