"""The backend for NumPy, where reading a value costs nothing and SciPy is at hand.

`base.Backend` says what each method does. Most overrides here only take a faster route to the same
result: a step makes hundreds of calls on small arrays, so each call's overhead counts.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from . import kernels
from .base import Backend, Tensor
from .segments import Segments

_NEARLY_ORTHONORMAL = 1e-9
"""The largest entry of ``QᵀQ − I`` that the first pass of Cholesky QR may leave. That defect is
about eps times the squared condition number, so within this limit the result is exact to 1e-12."""


class _Segments(Segments):
    """Segments of the flattened tensor, by `bincount` and `reduceat`."""

    def __init__(self, starts: np.ndarray) -> None:
        self._starts = starts

    @functools.cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's segment, counted through the whole tensor, and each segment's size."""
        labels = np.cumsum(self._starts, dtype=np.intp)
        return labels, np.maximum(np.bincount(labels), 1)

    def mean(self, values: Tensor) -> Tensor:
        labels, sizes = self._bins
        means = np.bincount(labels, values.ravel()) / sizes
        return means.astype(values.dtype).take(labels, mode="clip").reshape(values.shape)

    def max(self, values: Tensor) -> Tensor:
        first = np.flatnonzero(self._starts)
        sizes = np.concatenate([first[1:], [values.size]]) - first
        return np.maximum.reduceat(values.ravel(), first).repeat(sizes).reshape(values.shape)


@functools.lru_cache(32)
def _identity(size: int, dtype: np.dtype) -> np.ndarray:
    result = np.eye(size, dtype=dtype)
    result.flags.writeable = False
    return result


class NumpyBackend(Backend):
    def as_working_tensor(self, tensor: Tensor, dtype: np.dtype) -> Tensor:
        return np.asarray(tensor, dtype, order="C")

    def _from_host(self, array: np.ndarray, like: Tensor, slice_axis: int | None) -> Tensor:
        return array[()]  # A scalar computes ten times faster than an array without axes.

    def unstack(self, block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        # NumPy pickles only a view's own entries.
        return [block[i, :length] for i, length in enumerate(lengths)]

    def read(self, tensors: Sequence[Tensor]) -> list[float]:
        return np.concatenate(tensors, axis=None).tolist()

    def suits_scipy(self) -> bool:
        return True

    def all_to_host(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        return list(tensors)

    def kernel(self, name: str, like: Tensor) -> Callable[..., Any] | None:
        return kernels.routines().get(name)

    def loop_by_column(
        self, unfinished: Callable[[Any], Tensor], body: Callable[[Any], Any], carry: Any
    ) -> Tensor:
        """Columns that have finished are dropped, so that later passes work only on the rest."""
        shape = carry[0].shape

        def as_rows(part: np.ndarray) -> np.ndarray:
            length = part.shape[-1]
            return np.broadcast_to(part, (*shape[:-1], length)).reshape(-1, length)

        left = np.flatnonzero(unfinished(carry).any(axis=-1))
        if not left.size:
            return carry[0]
        carry = carry._make(as_rows(part) if np.ndim(part) else part for part in carry)
        result, index = carry[0].copy(), left
        while left.size:
            carry = body(carry._make([part[left] if np.ndim(part) else part for part in carry]))
            result[index] = carry[0]
            left = np.flatnonzero(unfinished(carry).any(axis=-1))
            index = index[left]
        return result.reshape(shape)

    def select(self, flag: Tensor, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        # The flags are free to read here, so only one function runs if they all agree.
        if (count := np.count_nonzero(flag)) in (0, flag.size):
            return if_true() if count else if_false()
        return super().select(flag, if_true, if_false)

    def sum_over(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        return np.add.reduce(values, axes, keepdims=True)

    def max_over(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        return np.maximum.reduce(values, axes, keepdims=True)

    def identity(self, size: int, like: Tensor) -> Tensor:
        return _identity(size, like.dtype)

    def positive_part(self, values: Tensor) -> Tensor:
        # A matrix of zeros takes a faster loop than a scalar does.
        shape = values.shape if values.ndim < 3 else (1, *values.shape[1:])
        return np.maximum(values, np.zeros(shape, values.dtype))

    def at_least(self, values: Tensor, floor: Tensor | float) -> Tensor:
        return np.fmax(values, floor)

    def at_most(self, values: Tensor, ceiling: Tensor | float) -> Tensor:
        return np.fmin(values, ceiling)

    def column_dot(self, left: Tensor, right: Tensor) -> Tensor:
        return np.vecdot(left, right)[..., None]

    def _gram(self, columns: Tensor) -> Tensor:
        if len(columns) == 1:
            return columns @ columns.mT
        # Given one array twice, NumPy picks a routine that is several times slower at these shapes.
        result = np.empty((*columns.shape[:-1], columns.shape[-2]), columns.dtype)
        result[..., 1:, :] = columns[..., 1:, :] @ columns.mT
        result[..., 0, 1:] = result[..., 1:, 0]
        result[..., 0, 0] = np.vecdot(columns[..., 0, :], columns[..., 0, :])
        return result

    def rows_times(self, stack: Tensor, columns: Tensor) -> Tensor:
        if fast := self.few_column_kernel("rows_times", columns, stack.size):
            return fast(stack, columns)
        return np.asfortranarray(columns) @ stack.mT

    def rows_combined(self, stack: Tensor, scores: Tensor) -> Tensor:
        if fast := self.few_column_kernel("rows_combined", scores, stack.size):
            return fast(stack, scores)
        return (scores @ stack).sum(0)

    def take_runs(self, values: Tensor, index: Tensor) -> Tensor:
        return values.take(index, axis=1)

    def segments_from(self, starts: Tensor) -> Segments:
        return _Segments(starts)

    def place_sparse(self, matrix: scipy.sparse.sparray, like: Tensor) -> Any:
        return matrix.astype(like.dtype, copy=False)

    def sparse_matmul(self, matrix: Any, dense: Tensor) -> Tensor:
        return matrix @ dense

    def tall_basis(self, matrices: Tensor) -> tuple[Tensor, Tensor] | None:
        """Cholesky QR, applied twice, which is nearly all matrix products.

        With ``XᵀX = RᵀR``, the basis is ``X R⁻¹``. The second pass removes the first one's
        rounding. The result is None if the matrices are too ill-conditioned for that.
        """
        try:
            first = np.linalg.cholesky(matrices.mT @ matrices).mT
        except np.linalg.LinAlgError:
            return None
        basis = matrices @ np.linalg.inv(first)
        grams = basis.mT @ basis
        if not np.abs(grams - np.eye(grams.shape[-1])).max() < _NEARLY_ORTHONORMAL:
            return None
        second = np.linalg.cholesky(grams).mT
        for matrix, correction in zip(basis, np.linalg.inv(second), strict=True):
            matrix[...] = matrix @ correction  # In place, as the basis is as large as the data.
        return basis, second @ first


BACKEND = NumpyBackend()
