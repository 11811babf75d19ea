"""The limits of a `Censored` loss, lined up with the data's entries."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.labels import Labels, taken
from .._arrays.layout import Stack
from .._backend import Tensor, as_float, compiled, host_dtype
from .._slices.losses import Censored
from .._slices.pieces import PIECE_ENTRIES, SparseOnHost, at_stored
from .arrangement import Arranged, squared_norm
from .companions import Companion
from .containers import Opened, dense
from .weights import broadcast_matrices, in_buckets

_ROUNDING = 1e-5
"""An entry this near to a limit, relatively, is at it. Files often keep only six digits."""


class Limits(NamedTuple):
    """For each slice, matrices that broadcast against it. An open side is infinite."""

    lower: list[np.ndarray]
    upper: list[np.ndarray]

    @classmethod
    def of(cls, loss: Any, labels: Labels) -> Limits | None:
        if not isinstance(loss, Censored):
            return None
        lower = limit_matrices(loss.lower, "lower", labels)
        upper = limit_matrices(loss.upper, "upper", labels)
        if any((low >= high).any() for low, high in zip(lower, upper, strict=True)):
            raise ValueError("Censored's lower must be under its upper for every entry.")
        return cls(lower, upper)

    def of_rows(self, kept: list[slice]) -> Limits:
        def cut(matrix: np.ndarray, rows: slice) -> np.ndarray:
            return matrix[rows] if len(matrix) > 1 else matrix

        return Limits(*[list(map(cut, side, kept)) for side in self])

    @property
    def inner(self) -> Limits:
        """The values from which an entry counts as being at its limit."""
        lower = [side * (1 + _ROUNDING * np.sign(side)) for side in self.lower]
        return Limits(lower, [side * (1 - _ROUNDING * np.sign(side)) for side in self.upper])

    def less(self, means: np.ndarray | None) -> Limits:
        """The limits are those of the measured values, so they move with any centring."""
        return self if means is None else Limits(*[[m - means for m in side] for side in self])

    def beside(self, slices: Callable[[int], Any]) -> Iterator[tuple[np.ndarray, list[Any]]]:
        """Dense blocks of rows with their lower and upper limits. They keep the memory low."""
        for i, bounds in enumerate(zip(*self, strict=True)):
            matrix = slices(i)
            step = max(PIECE_ENTRIES // matrix.shape[1], 1)
            for first in range(0, matrix.shape[0], step):
                rows = slice(first, first + step)
                yield dense(matrix[rows]), [b[rows] if len(b) > 1 else b for b in bounds]

    def censor(
        self, values: np.ndarray, i: int, rows: slice, means: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of slice i on the host, clipped, and their `sides` as `censored` gives them."""
        own = Limits([self.lower[i]], [self.upper[i]]).of_rows([rows])
        ((lower,), (upper,)), ((low,), (high,)) = own.less(means), own.inner.less(means)
        return _clipped(values, lower, upper, low, high)


def limit_matrices(limit: Any, side: str, labels: Labels) -> list[np.ndarray]:
    """The argument `lower` or `upper`, in the order of the labels."""
    name, otherwise = f"Censored's {side}", np.inf if side == "upper" else -np.inf
    shapes = [(len(rows), len(labels.columns)) for rows in labels.rows]
    companion = Companion(
        name, Opened([], np.dtype(float)), labels.as_passed(), [None] * len(shapes)
    )
    limit = companion.matched(otherwise if limit is None else limit)
    return [
        taken(np.where(np.isnan(m), otherwise, m), labels.row_order(i) if len(m) > 1 else None)
        for i, m in enumerate(broadcast_matrices(limit, shapes, name))
    ]


def censored(data: Arranged, limits: Limits) -> Arranged:
    """The data clipped, with its sides: 1 at the upper limit, -1 at the lower, or 0."""
    if data.sparse is not None:
        return _censored_sparse(data, data.sparse, limits)
    assert data.values is not None
    # A limit must be rounded like the data, and be finite for a compiler's sake.
    largest, means = np.finfo(host_dtype(data.like)).max, data.labels.record.means
    bounds = (
        in_buckets([np.clip(matrix, -largest, largest) for matrix in side], data.layout, data.like)
        for side in (*limits.less(means), *limits.inner.less(means))
    )
    values, sides = _censored(data.values, Stack(data.layout.buckets), *bounds)
    return data._replace(values=values, sides=sides, squared_norm=squared_norm(values))


def _censored_sparse(data: Arranged, matrices: list[Any], limits: Limits) -> Arranged:
    """Sparse slices stay sparse, even if their zeros are centred or lie beyond a limit.

    What the zeros become depends on the limits alone, so it broadcasts like them. The clipped data
    and its sides are each kept as that, plus a sparse matrix of what the other entries differ by.
    """
    inner, dtype = limits.inner, host_dtype(data.like)
    clipped, sides, offsets, side_offsets = list[Any](), list[Any](), [], []
    for i, matrix in enumerate(matrices):
        bounds = [side[i] for side in (*limits, *inner)]
        zeros, zero_sides = _clipped(np.zeros((1, 1)), *bounds)
        values, own_sides = _clipped(matrix.data, *[at_stored(matrix, b) for b in bounds])
        for kept, stored, rest in ((clipped, values, zeros), (sides, own_sides, zero_sides)):
            differences = (stored - at_stored(matrix, rest)).astype(dtype)
            parts = differences, matrix.indices, matrix.indptr
            kept.append(scipy.sparse.csr_array(parts, matrix.shape))
        offsets.append(-zeros if data.means is None else data.means - zeros)
        side_offsets.append(-zero_sides)

    def unless_zero(arrays: list[np.ndarray]) -> list[np.ndarray] | None:
        return arrays if any(map(np.any, arrays)) else None

    listed = SparseOnHost(data.layout, sides, offsets=unless_zero(side_offsets))
    return data._replace(sparse=clipped, means=unless_zero(offsets), sides=listed)


def _clipped(values: np.ndarray, *bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and their sides, from the lower and upper limits, and then the inner ones."""
    lower, upper, low, high = bounds
    return np.clip(values, lower, upper), 1.0 * (values >= high) - (values <= low)


@compiled
def _censored(values: Stack, buckets: Stack, *bounds: Stack) -> tuple[Stack, Stack]:
    def of_block(block: Tensor, rows: Any, *limits: Tensor) -> tuple[Tensor, Tensor]:
        (lower, upper, low, high), is_real = limits, tl.transpose(rows.mask(block), (0, 2, 1)) > 0
        is_low, is_high = (block <= low) & is_real, (block >= high) & is_real
        clipped = tl.where(block < lower, lower, tl.where(block > upper, upper, block))
        clipped = tl.where(is_real, clipped, block)
        return clipped, as_float(is_high, block) - as_float(is_low, block)

    clipped, sides = zip(*values.map(of_block, buckets, *bounds).blocks, strict=True)
    return Stack(clipped), Stack(sides)
