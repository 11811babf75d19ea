"""Sums, means and maxima over runs of entries along the last axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tensorly as tl

Tensor = Any


class Runs:
    """Every entry of a result holds the figure of its run."""

    def sum(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def max(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def mean(self, values: Tensor) -> Tensor:
        return self.sum(values) / self.sum(tl.zeros_like(values) + 1)


def labels_of(starts: Tensor) -> Tensor:
    """The number of each entry's run."""
    return tl.cumsum(tl.where(starts, 1, 0), axis=-1) - 1


class RunsByDoubling(Runs):
    """The general path: each entry takes in one that is twice as far as the last."""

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
            self._first = take(self._first, self._first)

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, lambda first, second: first + second)

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, tl.maximum)

    def _reduce(self, values: Tensor, merge: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        for source, inside in self._reaches:
            values = tl.where(inside, merge(values, self._take(values, source)), values)
        return self._take(values, self._first)
