"""Choosing the cheapest data term that is exact for the given slices, weights and loss.

Building takes two calls. One of the ``of_...`` functions wraps the entries. `with_loss` then
fills in what depends on them: the loss's number, such as Poisson's background, and the data's
norms.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import tiny, transposed
from .._backend import Tensor, as_float, column_dot, compiled, is_sharded, place, read, to_host
from .counts_on_host import Tally
from .filled import Filled
from .losses import FlooredPoisson, Loss
from .non_zeros import NonZeros
from .pieces import SparseOnHost, SparsePieces, at_stored
from .sparse_counts import SparseCounts
from .sparse_weighted import SparseWeighted
from .storage import Centred, Dense, Sparse, stored_squares
from .term import DataTerm
from .weighted import Weighted

_FEW_MISSING = 0.1
"""Up to this share, filling missing entries in from the model is cheaper than weighting them."""
_STEADY = 4
"""A sparse column is centred at once if its mean is over this many times its standard deviation.
Then under 6% of its entries are zero."""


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
    """The data term of dense slices with gaps, weights, or a loss other than the squared error.

    `values` is 0 wherever the booleans `observed` are false, and `missing` is the share of such
    entries. `are_even` says that every weight is 0 or 1. `like` stands for the device and dtype.
    """
    storage = Dense(layout, values.blocks[0].shape[2], values)
    may_fill = are_even and loss is Loss and missing <= _FEW_MISSING
    # A filled-in entry pulls its row towards the present model. In a column that holds most of the
    # data, that pull would outweigh the row's observed entries, and the row would hardly move.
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
    offsets: Sequence[np.ndarray] | None = None,
) -> DataTerm:
    """The data term of sparse slices, from whose every entry the `offsets` are subtracted.

    The weights come both on the host, where None stands for ones, and on the device.
    """
    if loss is not Loss or offsets is not None:
        # The best storage depends on the loss's final form, so `with_loss` chooses it.
        slices = SparseOnHost(layout, matrices, host_weights, offsets)
        return _unmeasured(Weighted, slices, weights, loss, like)

    def squared_norm(slices: Sequence[scipy.sparse.csr_array]) -> Tensor:
        return place(sum(map(stored_squares, slices)), like)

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
    """The squared error of the slices ``matrices[i] − scales[i] means``, which stay sparse.

    `means` has an entry for each column. A scale is the root of any weight that moved into its
    slice.
    """
    matrices, means = _with_steady_columns_centred(matrices, means, scales)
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


def _with_steady_columns_centred(
    matrices: Sequence[scipy.sparse.csr_array], means: np.ndarray, scales: np.ndarray
) -> tuple[Sequence[scipy.sparse.csr_array], np.ndarray]:
    """Subtract at once the means that dwarf their column's spread, and return the other means.

    Subtracting such a mean in each product would cancel most of the product's digits. Its column
    has hardly any zeros, so the matrices hardly grow.
    """
    n_rows = sum(matrix.shape[0] * scale**2 for matrix, scale in zip(matrices, scales, strict=True))
    squares = n_rows * means * means
    spreads = squares.copy()
    for matrix, scale in zip(matrices, scales, strict=True):
        growth = matrix.data * (matrix.data - 2 * scale * means[matrix.indices])
        spreads += np.bincount(matrix.indices, growth, len(means))
    is_steady = squares > _STEADY**2 * spreads
    if not is_steady.any():
        return matrices, means
    row, centred = scipy.sparse.csr_array(means[None] * is_steady), []
    for matrix, scale in zip(matrices, scales, strict=True):
        offsets = scipy.sparse.csr_array(np.full((matrix.shape[0], 1), scale)) @ row
        centred.append((matrix - offsets).astype(matrix.dtype))
    return centred, means * ~is_steady


def squared_distance(matrix: scipy.sparse.csr_array, row: np.ndarray) -> float:
    """The squared norm of a sparse matrix with this row subtracted from each of its rows."""
    at_entries = row[matrix.indices]
    differences = matrix.data - at_entries
    at_zeros = max(matrix.shape[0] * (row @ row) - at_entries @ at_entries, 0)
    return differences @ differences + at_zeros


def with_loss(
    data: DataTerm, loss: Loss, unit: float, name: str, sides: Stack | SparseOnHost | None
) -> tuple[DataTerm, Loss]:
    """Finish the data term of data that was divided by `unit`, and fill in the loss's number.

    `name` is the argument that held the data, for errors. `sides` are those of a censored loss.
    """
    if not isinstance(data, Weighted) or isinstance(data, SparseWeighted):
        return data, loss
    like, storage = data.number, data.storage
    if isinstance(storage, SparseOnHost) and storage.offsets is not None:
        storage = SparsePieces.build(storage, like)
        data = dataclasses.replace(data, storage=storage)
    if loss._is_non_negative:
        if isinstance(storage, SparseOnHost):
            tally = Tally.of_slices(loss, storage.matrices, storage.weights)
        else:
            tally = Tally(*read(compiled(Weighted.tally)(data)))
        loss = tally.filled_in(loss, name, unit, _can_skip_zeros(data))

    kind = type(data)
    if type(loss) is FlooredPoisson and _can_skip_zeros(data):
        # Dense counts are listed too, so that a fit does not depend on how they were stored.
        listed = storage if isinstance(storage, SparseOnHost) else _as_sparse(data)
        kind, storage = SparseCounts, NonZeros.build(listed, like)
    elif isinstance(storage, SparseOnHost):
        storage = SparsePieces.build(storage, like)
    data = kind(
        storage,
        data.squared_norm,
        data.n_rows,
        data.weights,
        number=place(loss._number / unit if loss._number else tiny(like), like),
        sizes=data.sizes,
        loss=type(loss),
        sides=SparsePieces.build(sides, like) if isinstance(sides, SparseOnHost) else sides,
    )
    if isinstance(loss, FlooredPoisson):
        data = compiled(Weighted.with_floor_shares)(data)
    return compiled(kind.measured)(data), loss


def _can_skip_zeros(data: Weighted) -> bool:
    """Whether the non-zeros can be listed, and a weighted sum over all entries has a closed form.

    It has none if the weights vary both by row and by column, as they do where entries are missing.
    """
    storage = data.storage
    if any(min(block.shape[1:]) > 1 for block in data.weights.blocks):
        return False
    if isinstance(storage, Dense):
        return not is_sharded(storage.values.blocks[0])
    return isinstance(storage, SparseOnHost)


def _as_sparse(data: Weighted) -> SparseOnHost:
    """Dense slices and their weights, back on the host."""
    storage, layout = data.storage, data.layout

    def on_host(stack: Stack) -> list[np.ndarray]:
        padded = layout.ordered([to_host(block) for block in stack.blocks])
        return [matrix[:length] for matrix, length in zip(padded, layout.lengths, strict=True)]

    matrices, weights = map(scipy.sparse.csr_array, on_host(storage.values)), on_host(data.weights)
    are_ones = all((matrix == 1).all() for matrix in weights)
    return SparseOnHost(layout, list(matrices), None if are_ones else weights)


def scaled(matrix: scipy.sparse.csr_array, factors: np.ndarray) -> scipy.sparse.csr_array:
    """A sparse matrix times factors that broadcast against it."""
    values = matrix.data * at_stored(matrix, factors)
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _unmeasured(
    kind: type[Weighted], storage: Any, weights: Stack, loss: type[Loss], like: Tensor
) -> Weighted:
    """A data term whose norms and number are still zero, for `with_loss` to fill in."""
    zero = place(0, like)
    if loss is not Loss and not loss._keeps_weights:
        weights = _without_padding(weights, storage.layout)
    return kind(storage, zero, sum(storage.layout.lengths), weights, zero, (zero, zero), loss)


@compiled
def _largest_column_share(values: Stack) -> Tensor:
    """The largest share of the data's squared norm that lies in one column."""
    columns = map(transposed, values.blocks)
    squares = sum(tl.sum(column_dot(block, block), axis=0) for block in columns)
    return tl.max(squares) / tl.sum(squares)


@compiled
def _without_padding(weights: Stack, layout: Layout) -> Stack:
    """The weights with zeros in the rows of padding, which the kernels can then skip.

    Weights that vary only by column are left alone, as they would grow to the data's size.
    """

    def masked(block: Tensor, rows: Any) -> Tensor:
        is_by_column = block.shape[1] == 1 < block.shape[2]
        return block if rows.real is None or is_by_column else block * transposed(rows.real)

    return weights.map(masked, Stack(layout.buckets))


@compiled
def _only(weights: Stack, observed: Stack) -> Stack:
    """The weights, with zeros at the entries that are not observed."""
    return weights.map(lambda block, known: block * as_float(known, block), observed)
