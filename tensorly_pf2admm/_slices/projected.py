"""A low-rank stand-in for large data, whose two products cost next to nothing."""

from __future__ import annotations

import dataclasses

import tensorly as tl

from .._arrays.factorisations import qr
from .._arrays.layout import Layout, Stack
from .._arrays.linalg import cross, squared_norms, total
from .._backend import Tensor, column_dot, compiled, gram, positive_part, tree
from .base import Product, Slices

_FEWEST_ENTRIES = 2_000_000
"""With fewer, the two products take no longer than the rest of a step."""
_LEAST_SAVING = 4
"""How many times smaller than the data the stand-in must be."""


@tree
@dataclasses.dataclass(frozen=True)
class ProjectedSlices(Slices):
    """The data within the span of `basis`. What lies outside counts as error, for any model."""

    basis: Tensor
    """Orthonormal columns."""
    coordinates: Stack
    """``X_i basis``."""
    outside: Tensor
    """The squared norm of the rest of each slice."""
    full_layout: Layout
    row_bases: Stack | None = None
    """If the coordinates are `compressed`, each slice's orthonormal Q."""

    @classmethod
    def of(cls, data: Slices, basis: Tensor, coordinates: Stack) -> ProjectedSlices:
        outside = positive_part(data.squared_norms() - _slice_squares(coordinates))
        parts = basis, coordinates, outside, data.layout
        return cls(data.layout, data.squared_norm, data.n_columns, *parts)

    def compressed(self, like: Tensor) -> ProjectedSlices:
        """With QR triangles as coordinates, which serve if no constraint sees the rows."""
        size = self.basis.shape[1]
        if min(self.layout.lengths) < size:
            return self
        triangles, bases = _factorised(self.coordinates)
        layout = self.layout.with_length(size, like)
        return dataclasses.replace(self, layout=layout, coordinates=triangles, row_bases=bases)

    @property
    def n_rows(self) -> int:
        return sum(self.full_layout.lengths)

    def times(self, loadings: Tensor) -> Stack:
        return self.coordinates.mixed(cross(loadings, self.basis))

    def transposed_times(self, scores: Stack) -> Tensor:
        return tl.matmul(total(scores.per_matrix(cross, self.coordinates))[None], self.basis)

    def squared_norms(self) -> Tensor:
        return self.outside + _slice_squares(self.coordinates)

    def squared_errors(self, model: Product) -> Tensor:
        within = model.scores.mixed(cross(self.basis, model.loadings))
        within -= self.coordinates
        beyond = model.loadings - tl.matmul(cross(model.loadings, self.basis), self.basis)
        strays = tl.sum(column_dot(model.scores.per_matrix(gram), gram(beyond)), axis=(1, 2))
        return self.outside + _slice_squares(within) + tl.abs(strays)


def is_worth_projecting(data: Slices, size: int) -> bool:
    """Onto so many directions. Weights would need the entries themselves."""
    least = max(_FEWEST_ENTRIES, _LEAST_SAVING * size * (data.n_rows + data.n_columns))
    return not data.has_weights and data.cost >= least


@compiled
def _factorised(columns: Stack) -> tuple[Stack, Stack]:
    bases, triangles = zip(*map(qr, columns.blocks), strict=True)
    return Stack(triangles), Stack(bases)


def _slice_squares(columns: Stack) -> Tensor:
    return tl.sum(columns.per_matrix(squared_norms), axis=(1, 2))
