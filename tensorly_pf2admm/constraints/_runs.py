"""How a constraint, which knows only matrices and their columns, serves a batch of runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorly as tl

from .._arrays.linalg import as_columns, by_run
from .._backend import Tensor, positions
from ._base import Constraint, Site


class Folding(NamedTuple):
    site: Site
    fold: Callable[[Tensor], Tensor]
    """Takes the axis of runs out of ``(matrices, runs, rank, length)``."""
    unfold: Callable[[Tensor], Tensor]


def folding(constraint: Constraint, site: Site, like: Tensor) -> Folding:
    """The runs become more columns if the constraint treats all alike, or else more matrices."""
    if len(like.shape) == 3 or constraint._takes_runs:
        return Folding(site, _unchanged, _unchanged)
    n_runs, count, traits = like.shape[1], len(site.rows.members), constraint._traits
    if n_runs == 1 or (traits and traits.columnwise and not traits.has_places):
        return Folding(site, as_columns, lambda columns: by_run(columns, n_runs))

    def fold(columns: Tensor) -> Tensor:
        columns = columns if columns.shape[0] == count else tl.concatenate([columns] * count, 0)
        return tl.reshape(columns, (-1, *columns.shape[2:]))

    def unfold(columns: Tensor) -> Tensor:
        return tl.reshape(columns, (count, n_runs, *columns.shape[1:]))

    tensors = constraint._for_repeats(site.tensors, positions(like[0, :, 0, 0]))
    return Folding(Site(site.rows.repeated(n_runs), tensors), fold, unfold)


def _unchanged(columns: Tensor) -> Tensor:
    return columns
