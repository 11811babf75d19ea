"""`entry_weights`, as a matrix on the host for each slice, with 1 for an axis that broadcasts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays.labels import Axis
from .._slices.pieces import in_buckets as in_buckets
from .containers import as_numbers, dense, open_slices

_NAME = "entry_weights"
_ROUNDING = 1e-12
"""Weights that are equal but for this share are taken to be equal."""


def broadcast_matrices(
    values: Any, shapes: Sequence[tuple[int, int]], name: str
) -> list[np.ndarray]:
    """A matrix for each slice that broadcasts against it."""
    # A list, or a vector of objects, holds a matrix for each slice if its first item is a matrix.
    is_sequence = isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) == "object"
    is_vector = is_sequence and len(getattr(values, "shape", "1")) == 1
    first = next(iter(values), None) if is_vector else None
    is_list = (np.ndim(first) if isinstance(first, list) else len(getattr(first, "shape", ()))) == 2
    if is_list:
        items = open_slices(list(values), name).slices
        matrices = [np.asarray(dense(matrix), float) for matrix in items]
    else:
        array = np.asarray(as_numbers(values, name), float)
        if array.ndim > 3 or array.size == 0:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast against (slices, "
                "rows, columns)."
            )
        array = array.reshape((1, 1, 1, *array.shape)[-3:])
        matrices = [array[0]] * len(shapes) if len(array) == 1 else list(array)
    if len(matrices) != len(shapes):
        raise ValueError(f"{name} has {len(matrices)} slices, but the data has {len(shapes)}.")
    for i, (matrix, shape) in enumerate(zip(matrices, shapes, strict=True)):
        if any(length not in (1, size) for length, size in zip(matrix.shape, shape, strict=True)):
            which, given = (f"{name}[{i}]", matrix.shape) if is_list else (name, np.shape(values))
            raise ValueError(
                f"{which} has shape {given}, which does not broadcast against slice {i}, of shape "
                f"{shape}. Use shape (columns,) for columns, (slices, 1, 1) for slices, or a list "
                "with a matrix for each slice."
            )
    return matrices


def open_weights(
    weights: Any, shapes: Sequence[tuple[int, int]], columns: Axis
) -> list[np.ndarray]:
    matrices = broadcast_matrices(weights, shapes, _NAME)
    for i, matrix in enumerate(matrices):
        for is_wrong, cause in (
            (np.isnan(matrix), "NaN. A missing entry has weight 0"),
            (np.isinf(matrix), "an infinite value"),
            (matrix < 0, "a negative value"),
        ):
            if is_wrong.any():
                k = int(is_wrong.any(axis=0).argmax())
                where = f"column {columns.values[k]!r}" if matrix.shape[1] > 1 else f"slice {i}"
                if not np.isfinite(matrix[:, k]).all():
                    where += ": if that is constant, and so has no variance to divide by, drop it"
                raise ValueError(
                    f"{_NAME} must be finite and non-negative, but holds {cause}. See {where}."
                )
    return matrices


def refuse_blanks(weights: list[np.ndarray], columns: Axis, needs_columns: bool) -> None:
    seen = np.array([np.broadcast_to(matrix.any(axis=0), len(columns)) for matrix in weights])
    if not seen.any(axis=1).all():
        raise ValueError(f"{_NAME} is 0 for all of slice {seen.any(axis=1).argmin()}. Drop it.")
    if needs_columns and not seen.any(axis=0).all():
        column = int(seen.any(axis=0).argmin())
        label = f" ({columns.values[column]!r})" if columns.is_labelled else ""
        raise ValueError(f"{_NAME} is 0 for all of column {column}{label}. Drop it.")


class Factored(NamedTuple):
    """Weights as a product of one for each slice, one for each column, and the rest."""

    of_slices: np.ndarray | None = None
    of_columns: np.ndarray | None = None
    rest: list[np.ndarray] | None = None
    """None stands for ones."""

    @classmethod
    def of(cls, weights: list[np.ndarray], slices: bool, columns: bool) -> Factored:
        """Take out the mean of the positive weights of `slices` and of `columns`, if asked."""
        width = max(matrix.shape[1] for matrix in weights)
        sums, counts = (
            np.array([np.broadcast_to(part(matrix).sum(axis=0), width) for matrix in weights])
            for part in (np.asarray, np.sign)
        )
        of_slices, of_columns = np.ones(len(weights)), np.ones(width)
        if columns:
            of_columns = sums.sum(axis=0) / counts.sum(axis=0)
        if slices:
            of_slices = (sums / of_columns).sum(axis=1) / counts.sum(axis=1)
        rest = []
        for matrix, factor in zip(weights, of_slices, strict=True):
            matrix = matrix / (factor * of_columns)
            # An axis along which the rest does not change keeps only its first entry.
            for axis in (0, 1):
                first = matrix.take([0], axis)
                matrix = first if (np.abs(matrix - first) <= _ROUNDING * first).all() else matrix
            rest.append(matrix)
        return cls(
            None if _is_one(of_slices).all() else of_slices,
            None if _is_one(of_columns).all() else of_columns,
            None if all(_is_one(matrix).all() for matrix in rest) else rest,
        )

    @property
    def is_mask(self) -> bool:
        return all((_is_one(matrix) | (matrix == 0)).all() for matrix in self.rest or [])

    def roots(self, count: int) -> list[np.ndarray] | None:
        """What each slice is multiplied by, to take over the weights that were taken out."""
        if self.of_slices is None and self.of_columns is None:
            return None
        first = np.ones(count) if self.of_slices is None else self.of_slices
        second = np.ones(1) if self.of_columns is None else self.of_columns
        return list(np.sqrt(first)[:, None, None] * np.sqrt(second))


def _is_one(values: np.ndarray) -> np.ndarray:
    return np.abs(values - 1) <= _ROUNDING


def column_weights(weights: list[np.ndarray] | None) -> np.ndarray | None:
    """A row of weights that all rows of all slices share, if there is one."""
    if weights is None or any(
        len(matrix) > 1 or not np.array_equal(matrix, weights[0]) for matrix in weights
    ):
        return None
    return weights[0].copy()
