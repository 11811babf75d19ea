"""Slices that stay sparse: time and memory follow the non-zeros and the factors."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import transposed
from .._backend import STATIC, Tensor, place, place_sparse, sparse_matmul, tree
from .base import Slices

_SPARSE_COST = 5
"""About how many dense entries a product gets through in the time of one stored entry."""


@tree
@dataclasses.dataclass(frozen=True)
class SparseSlices(Slices):
    """Each bucket's slices are stacked into one tall matrix, with empty rows as padding."""

    matrices: tuple[Any, ...]
    transposes: tuple[Any, ...]
    slice_norms: Tensor
    density: float = dataclasses.field(metadata=STATIC)

    has_residuals: ClassVar[bool] = False

    @classmethod
    def build(
        cls, slices: Sequence[scipy.sparse.csr_array], layout: Layout, like: Tensor
    ) -> SparseSlices:
        talls = [
            _stack([slices[i] for i in rows.members], rows.padded_length) for rows in layout.buckets
        ]
        entries = [slices[i].data for rows in layout.buckets for i in rows.members]
        norms = np.array([values @ values for values in entries])
        return cls(
            layout,
            place(norms.sum(), like),
            slices[0].shape[1],
            tuple(place_sparse(tall, like) for tall in talls),
            tuple(place_sparse(tall.T.tocsr(), like) for tall in talls),
            place(norms, like),
            sum(map(len, entries)) / (sum(layout.lengths) * slices[0].shape[1]),
        )

    @property
    def cost(self) -> int:
        return int(super().cost * self.density * _SPARSE_COST)

    def times(self, loadings: Tensor) -> Stack:
        dense = tl.transpose(loadings[0])
        blocks = []
        for matrix, rows in zip(self.matrices, self.layout.buckets, strict=True):
            shape = (len(rows.lengths), rows.padded_length, -1)
            blocks.append(transposed(tl.reshape(sparse_matmul(matrix, dense), shape)))
        return Stack(tuple(blocks))

    def transposed_times(self, scores: Stack) -> Tensor:
        parts = [
            sparse_matmul(matrix, tl.reshape(transposed(block), (-1, block.shape[1])))
            for matrix, block in zip(self.transposes, scores.blocks, strict=True)
        ]
        return tl.transpose(sum(parts[1:], parts[0]))[None]

    def squared_norms(self) -> Tensor:
        return self.slice_norms


def _stack(slices: Sequence[scipy.sparse.csr_array], length: int) -> scipy.sparse.csr_array:
    counts = np.zeros((len(slices), length), np.int64)
    for row_counts, matrix in zip(counts, slices, strict=True):
        row_counts[: matrix.shape[0]] = np.diff(matrix.indptr)
    values = np.concatenate([matrix.data for matrix in slices])
    columns = np.concatenate([matrix.indices for matrix in slices])
    pointers = np.concatenate([[0], np.cumsum(counts)])
    return scipy.sparse.csr_array((values, columns, pointers), (counts.size, slices[0].shape[1]))
