"""Slices with a few missing entries, which each sweep fills in from the model.

This is expectation maximisation. The squared error of the filled-in slices bounds that of the
observed entries from above, and equals it at the present model, so a step that lowers the first
lowers the second. The rows keep their shared Gram matrix, which is far cheaper than weighting.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import cross, total, transposed
from .._backend import Tensor, kernel, tree, zero_unless
from .equations import Equations
from .pieces import Piece
from .storage import Dense, Product
from .term import DataTerm
from .weighted import Weighted


@tree
@dataclasses.dataclass(frozen=True)
class Filled(Weighted):
    """Its weights are booleans of the data's shape, which are true where an entry is observed.

    A sweep works on `near(model)`. Only the regressions that make starts use the weights as
    such.
    """

    @property
    def has_shared_equations(self) -> bool:
        return True

    @property
    def entry_passes(self) -> int:
        return self.storage.cost // 4

    def mean_weight(self, model: Product) -> None:
        return None

    def near(self, model: Product) -> DataTerm:
        filling = self._filling(model)
        patched = _Patched(self.layout, self.n_columns, self.storage.values, self._places, filling)
        return _FilledIn(patched, self.squared_norm, self.n_rows, self)

    @functools.cached_property
    def _places(self) -> Stack | None:
        """Each bucket's list of missing entries, where compiled kernels can work on one."""
        if not (listed := kernel("list_entries", self.number)):
            return None

        def of_bucket(observed: Tensor, rows: Any) -> Tensor:
            return listed(~observed & (transposed(rows.mask(self.number)) > 0))

        return self.weights.map(of_bucket, Stack(self.layout.buckets))

    def _filling(self, model: Product) -> Stack:
        """The model at the missing entries: at their list, or else among zeros."""
        scores, loadings = self.layout.real_rows(model.scores), model.loadings
        if self._places is not None:
            of_model = _kernel("entries_of_model", loadings)
            return self._places.map(lambda places, block: of_model(places, block, loadings), scores)
        blocks = [
            zero_unless(~observed[:, None], Piece(bucket).of_model(scores, loadings))
            for bucket, observed in enumerate(self.weights.blocks)
        ]
        return Stack(tuple(blocks))


@dataclasses.dataclass(frozen=True)
class _Patched(Dense):
    """Slices with zeros where entries are missing, and beside them each run's filling."""

    places: Stack | None
    filling: Stack

    def times(self, loadings: Tensor) -> Stack:
        result = super().times(loadings)
        if self.places is None:
            return result + self.filling.map(lambda block: cross(loadings, block))
        add = _kernel("entries_times", loadings)
        return result.map(lambda *blocks: add(*blocks, loadings), self.places, self.filling)

    def transposed_times(self, scores: Stack) -> Tensor:
        result = super().transposed_times(scores)
        if self.places is None:
            return result + total(scores.per_matrix(tl.matmul, self.filling))
        for blocks in zip(self.places.blocks, self.filling.blocks, scores.blocks, strict=True):
            result = _kernel("entries_transposed_times", result)(result, *blocks)
        return result


@dataclasses.dataclass(frozen=True)
class _FilledIn(DataTerm):
    """Least squares on the patched slices, with errors that count the observed entries only."""

    source: Filled

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        return self.source.misfits(model)

    def misfits_after(
        self, model: Product, last: Equations, needs_residuals: Any
    ) -> tuple[Tensor, Tensor]:
        if self.storage.places is None:
            return self.total_misfits(model)
        return super().misfits_after(model, last, needs_residuals)

    def _explained(self, model: Product, last: Equations) -> Tensor:
        """As for complete slices, less what the filled-in entries contributed to it."""
        pairs = zip(self.source._filling(model).blocks, self.storage.filling.blocks, strict=True)
        filled_in = sum(tl.sum(now * (2 * before - now), axis=1) for now, before in pairs)
        return super()._explained(model, last) - tl.reshape(filled_in, (1, -1, 1, 1))


def _kernel(name: str, like: Tensor) -> Callable[..., Tensor]:
    """A compiled routine that must exist, since the missing entries were listed by one."""
    found = kernel(name, like)
    assert found is not None
    return found
