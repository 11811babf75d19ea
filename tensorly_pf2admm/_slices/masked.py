"""Slices with a few gaps, which a step fills in from the model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import transposed
from .._backend import Tensor, kernel, tree, zero_unless
from .base import Product, Slices
from .dense import DenseSlices, dense_errors
from .pieces import Piece
from .weighted import WeightedSlices


@tree
@dataclasses.dataclass(frozen=True)
class MaskedSlices(WeightedSlices):
    """The weights are booleans, of the data's shape."""

    is_filled: ClassVar[bool] = True

    @property
    def needs_residuals(self) -> bool:
        return self._gaps is None

    @functools.cached_property
    def _gaps(self) -> Stack | None:
        """Each bucket's list, where compiled kernels can work on one."""
        if not (listed := kernel("list_entries", self.entries.values.blocks[0])):
            return None

        def of_bucket(observed: Tensor, rows: Any) -> Tensor:
            return listed(~observed & (transposed(rows.mask(self.number)) > 0))

        return self.weights.map(of_bucket, Stack(self.layout.buckets))

    def completed(self, model: Product) -> Slices:
        if self._gaps is not None:
            parts = self.layout, self.squared_norm, self.n_columns, self.entries.values
            return _Patched(*parts, self._gaps, _in_gaps(self._gaps, model))

        def fill(bucket: int, values: Tensor) -> Tensor:
            estimate = zero_unless(~self.weights.blocks[bucket], Piece(bucket).of_model(model))
            estimate += values
            return estimate

        values = self.entries.values
        filled = values._make([tuple(map(fill, range(len(values.blocks)), values.blocks))])
        return DenseSlices(self.layout, self.squared_norm, self.n_columns, filled)

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        errors = dense_errors(self.entries.values, model, self.weights)
        return errors, errors


@dataclasses.dataclass(frozen=True)
class _Patched(DenseSlices):
    """Data with zeros in its gaps, and beside it what fills them. It serves only the products."""

    gaps: Stack
    filling: Stack

    def times(self, loadings: Tensor) -> Stack:
        add = _kernel("entries_times", loadings)
        return (
            super().times(loadings).map(lambda *own: add(*own, loadings), self.gaps, self.filling)
        )

    def transposed_times(self, scores: Stack) -> Tensor:
        result = super().transposed_times(scores)
        for own in zip(self.gaps.blocks, self.filling.blocks, scores.blocks, strict=True):
            result = _kernel("entries_transposed_times", result)(result, *own)
        return result

    def observed_fit(self, fit: Tensor, model: Callable[[], Product]) -> Tensor:
        now = _in_gaps(self.gaps, model())
        return fit - sum(now.map(lambda m, x: tl.sum(m * (2 * x - m)), self.filling).blocks)


def _in_gaps(gaps: Stack, model: Product) -> Stack:
    of_model = _kernel("entries_of_model", model.loadings)
    return gaps.map(lambda places, scores: of_model(places, scores, model.loadings), model.scores)


def _kernel(name: str, like: Tensor) -> Callable[..., Tensor]:
    found = kernel(name, like)
    assert found is not None
    return found
