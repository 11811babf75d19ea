"""Slices with a few gaps, which a step fills in from the model."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import tensorly as tl

from .._backend import Tensor, slice_squares, tree, zero_unless
from .base import Product, Slices
from .dense import DenseSlices
from .pieces import Piece
from .weighted import WeightedSlices


@tree
@dataclasses.dataclass(frozen=True)
class MaskedSlices(WeightedSlices):
    """The weights are booleans, of the data's shape."""

    is_filled: ClassVar[bool] = True

    def completed(self, model: Product) -> Slices:
        def fill(bucket: int, values: Tensor) -> Tensor:
            estimate = zero_unless(~self.weights.blocks[bucket], Piece(bucket).of_model(model))
            estimate += values
            return estimate

        values = self.entries.values
        filled = values._make([tuple(map(fill, range(len(values.blocks)), values.blocks))])
        return DenseSlices(self.layout, self.squared_norm, self.n_columns, filled)

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        parts = []
        for piece, values in self.entries.pieces():
            residual = piece.of_model(model)
            residual -= values
            parts.append(slice_squares(zero_unless(piece.of_entries(self.weights), residual)))
        errors = tl.concatenate(parts, axis=0)
        return errors, errors
