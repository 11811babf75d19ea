"""The cheapest data term that is exact for the given slices, weights and loss."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import tiny, transposed
from .._backend import Tensor, as_float, column_dot, compiled, place, read
from .filled import Filled
from .losses import Loss
from .pieces import SparsePieces
from .storage import Centred, Dense, Sparse
from .term import DataTerm
from .weighted import SparseWeighted, Weighted

_FEW_MISSING = 0.1
"""Up to this share, filling missing entries in from the model is cheaper than weighting them."""


def of_complete(layout: Layout, values: Stack, squared_norm: Tensor) -> DataTerm:
    """The squared error of dense slices in which every entry counts alike."""
    storage = Dense(layout, values.blocks[0].shape[2], values)
    return DataTerm(storage, squared_norm, sum(layout.lengths))


def of_dense(
    layout: Layout,
    values: Stack,
    observed: Stack,
    missing: float,
    weights: Stack,
    are_even: bool,
    loss: type[Loss],
    like: Tensor,
) -> Weighted:
    """`missing` is the share that is not `observed`. Weights that `are_even` are 0 or 1."""
    storage = Dense(layout, values.blocks[0].shape[2], values)
    may_fill = are_even and loss is Loss and missing <= _FEW_MISSING
    # A column that holds most of the data would, if filled in, pin its row where it is.
    if may_fill and not read([_largest_column_share(values)])[0] > 0.5:
        return _unmeasured(Filled, storage, observed, loss, like)
    weights = _only(weights, observed) if missing else weights
    return _unmeasured(Weighted, storage, weights, loss, like)


def of_sparse(
    layout: Layout,
    matrices: Sequence[scipy.sparse.csr_array],
    host_weights: Sequence[np.ndarray] | None,
    weights: Stack,
    loss: type[Loss],
    like: Tensor,
) -> DataTerm:
    """The weights come both on the host, with None for equal ones, and on the device."""
    if loss is not Loss:
        pieces = SparsePieces.build(matrices, layout, like)
        return _unmeasured(Weighted, pieces, weights, loss, like)

    def squared_norm(slices: Sequence[scipy.sparse.csr_array]) -> Tensor:
        return place(sum(float(matrix.data @ matrix.data) for matrix in slices), like)

    n_rows = sum(layout.lengths)
    if host_weights is None:
        return DataTerm(Sparse.build(matrices, layout, like), squared_norm(matrices), n_rows)
    pairs = list(zip(matrices, host_weights, strict=True))
    whitened, weighted, plain = (
        [scaled(m, factors**power * (factors > 0)) for m, factors in pairs] for power in (0.5, 1, 0)
    )
    sizes = squared_norm(whitened), squared_norm(plain)
    storage, roots = (Sparse.build(slices, layout, like) for slices in (weighted, whitened))
    zero = place(0, like)
    return SparseWeighted(storage, sizes[0], n_rows, weights, zero, sizes, Loss, whitened=roots)


def of_centred(
    layout: Layout,
    matrices: Sequence[scipy.sparse.csr_array],
    means: np.ndarray,
    scales: np.ndarray,
    like: Tensor,
) -> DataTerm:
    """The squared error of sparse slices, from whose rows their scale times `means` is taken."""
    distances = [squared_distance(m, s * means) for m, s in zip(matrices, scales, strict=True)]
    norms = np.array(distances)
    storage = Centred(
        layout,
        len(means),
        Sparse.build(matrices, layout, like),
        place(means[None], like),
        *[place(part[layout.members, None, None], like) for part in (scales, norms[:, None])],
    )
    return DataTerm(storage, place(norms.sum(), like), sum(layout.lengths))


def squared_distance(matrix: scipy.sparse.csr_array, row: np.ndarray) -> float:
    """The squared norm of a sparse matrix with this row subtracted from each of its rows."""
    at_entries = row[matrix.indices]
    differences = matrix.data - at_entries
    at_zeros = max(matrix.shape[0] * (row @ row) - at_entries @ at_entries, 0)
    return differences @ differences + at_zeros


def with_loss(
    data: DataTerm, loss: Loss, unit: float, name: str, sides: Stack | None
) -> tuple[DataTerm, Loss]:
    """The finished data term of data that was divided by `unit`, and the loss with its number."""
    if not isinstance(data, Weighted) or isinstance(data, SparseWeighted):
        return data, loss
    like = data.number
    if loss._is_non_negative:
        total, least, count = read(compiled(Weighted.sum_least_and_count)(data))
        loss._check_least(least * unit, name)
        loss = loss._for_mean(unit * total / count)
    number = place(loss._number / unit if loss._number else tiny(like), like)
    return compiled(Weighted.measured)(dataclasses.replace(data, number=number, sides=sides)), loss


def scaled(matrix: scipy.sparse.csr_array, factors: np.ndarray) -> scipy.sparse.csr_array:
    """A sparse matrix times factors that broadcast against it."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    values = matrix.data * np.broadcast_to(factors, matrix.shape)[rows, matrix.indices]
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _unmeasured(
    kind: type[Weighted], storage: Any, weights: Stack, loss: type[Loss], like: Tensor
) -> Weighted:
    zero = place(0, like)
    if loss is not Loss and not loss._keeps_weights:
        weights = _without_padding(weights, storage.layout)
    return kind(storage, zero, sum(storage.layout.lengths), weights, zero, (zero, zero), loss)


@compiled
def _largest_column_share(values: Stack) -> Tensor:
    columns = map(transposed, values.blocks)
    squares = sum(tl.sum(column_dot(block, block), axis=0) for block in columns)
    return tl.max(squares) / tl.sum(squares)


@compiled
def _without_padding(weights: Stack, layout: Layout) -> Stack:
    """Rows of padding lose their weight, so that kernels skip them, unless that costs memory."""

    def masked(block: Tensor, rows: Any) -> Tensor:
        is_by_column = block.shape[1] == 1 < block.shape[2]
        return block if rows.real is None or is_by_column else block * transposed(rows.real)

    return weights.map(masked, Stack(layout.buckets))


@compiled
def _only(weights: Stack, observed: Stack) -> Stack:
    return weights.map(lambda block, known: block * as_float(known, block), observed)
