"""Choosing runs from a batch, and joining batches.

A *run* is the fit from one start, and a *batch* holds several that the solver advances together. A
batch is any nest of tuples of tensors whose second axis counts the runs. Anything in it that has
fewer than two axes is shared by all runs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorly as tl

from .._backend import Tensor, compiled, place, take_runs

T = TypeVar("T")


def taken_runs(batch: T, runs: Sequence[int], like: Tensor) -> T:
    """A batch of only the runs with these numbers, in this order."""
    return _taken(batch, place(runs, like, dtype=np.int64))


@compiled
def _taken(batch: T, index: Tensor) -> T:
    return _mapped(lambda tensor: take_runs(tensor, index), [batch], {})


@compiled
def joined_runs(batches: Sequence[T]) -> T:
    """One batch with the runs of all these. What the runs share is taken from the last batch."""
    return _mapped(lambda *tensors: tl.concatenate(list(tensors), axis=1), batches, {})


def _mapped(function: Callable[..., Tensor], trees: Sequence[Any], done: dict[Any, Any]) -> Any:
    """Apply the function to each set of corresponding tensors in batches of the same structure.

    `done` remembers the results by identity. A tensor that appears twice in a batch is therefore
    mapped once and stays one object, so that later code need not work on it twice.
    """
    last, key = trees[-1], tuple(map(id, trees))
    if key not in done:
        if isinstance(last, tuple):
            parts = [_mapped(function, branches, done) for branches in zip(*trees, strict=True)]
            done[key] = getattr(last, "_make", tuple)(parts)
        else:
            done[key] = function(*trees) if len(getattr(last, "shape", ())) > 1 else last
    return done[key]
