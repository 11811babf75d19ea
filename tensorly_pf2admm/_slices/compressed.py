"""Tall slices as their QR triangles, which a model with a free mode 1 fits exactly as well."""

from __future__ import annotations

import dataclasses

import tensorly as tl

from .._arrays.factorisations import qr
from .._arrays.layout import Layout, Stack
from .._arrays.linalg import transposed
from .._backend import Tensor, compiled, tall_basis, tree
from .base import Slices
from .dense import DenseSlices

_TALL = 3
"""The fewest rows for each column, on average, at which the smaller steps pay."""
_NARROW = 20
"""The most columns for each component, at which the QR costs only some ten steps."""


@tree
@dataclasses.dataclass(frozen=True)
class CompressedSlices(DenseSlices):
    bases: Stack
    """Each slice's orthonormal Q."""
    full_layout: Layout

    @classmethod
    def of(cls, data: DenseSlices, like: Tensor) -> CompressedSlices:
        layout, width = data.layout, data.n_columns
        square = layout.with_length(width, like)
        return cls(square, data.squared_norm, width, *_factorised(data.values), layout)

    @property
    def n_rows(self) -> int:
        return sum(self.full_layout.lengths)

    def unpack(self, matrices: Stack) -> list[Tensor]:
        return self.full_layout.unpack(_multiplied(self.bases, matrices))


def is_worth_compressing(data: Slices, rank: int) -> bool:
    lengths, width = data.layout.lengths, data.n_columns
    is_tall = min(lengths) >= width and data.n_rows >= _TALL * width * len(lengths)
    return type(data) is DenseSlices and is_tall and rank <= width <= _NARROW * rank


@compiled
def _factorised(values: Stack) -> tuple[Stack, Stack]:
    def of_block(block: Tensor) -> tuple[Tensor, ...]:
        return tall_basis(block) or tuple(map(transposed, qr(transposed(block))))

    bases, triangles = zip(*map(of_block, values.blocks), strict=True)
    return Stack(triangles), Stack(bases)


@compiled
def _multiplied(bases: Stack, matrices: Stack) -> Stack:
    return bases.map(tl.matmul, matrices)
