"""Sums, means and maxima over segments of neighbouring entries along the last axis.

`Monotone`, `Unimodal` and `TotalVariation` pool neighbouring entries of a column into flat pieces,
and a sparse product sums the entries of each row. Each such stretch of entries is a *segment*.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tensorly as tl

Tensor = Any


class Segments:
    """A division of the last axis into segments, which `Backend.segments_from` makes.

    Each method returns a tensor of its argument's shape, in which every entry holds the figure of
    its own segment. If segments start at 0 and 2, the sum of ``[1, 2, 5]`` is ``[3, 3, 5]``.
    """

    def sum(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def max(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def mean(self, values: Tensor) -> Tensor:
        return self.sum(values) / self.sum(tl.zeros_like(values) + 1)


def labels_of(starts: Tensor) -> Tensor:
    """The number of each entry's segment, counted from 0 along the last axis."""
    return tl.cumsum(tl.where(starts, 1, 0), axis=-1) - 1


class SegmentsByDoubling(Segments):
    """For a backend that cannot scatter, in about ``log2(length)`` passes over the tensor.

    In pass p, each entry merges with the one ``2**p`` places after it, if both are in one
    segment. A segment's first entry then holds the figure of all of it, and the others copy that.
    `positions` counts along the last axis, on the device of `starts`.
    """

    def __init__(
        self, starts: Tensor, positions: Tensor, take: Callable[[Tensor, Tensor], Tensor]
    ) -> None:
        length, labels = starts.shape[-1], labels_of(starts)
        index = tl.zeros_like(labels) + positions
        self._take, self._first = take, tl.where(starts, index, index - 1)
        self._reaches = []
        for power in range((length - 1).bit_length()):
            source = tl.clip(index + 2**power, 0, length - 1)
            inside = (index + 2**power < length) & (take(labels, source) == labels)
            self._reaches.append((source, inside))
            # Each entry points back towards its segment's first entry, and twice as far each time.
            self._first = take(self._first, self._first)

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, lambda first, second: first + second)

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, tl.maximum)

    def _reduce(self, values: Tensor, merge: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        for source, inside in self._reaches:
            values = tl.where(inside, merge(values, self._take(values, source)), values)
        return self._take(values, self._first)
