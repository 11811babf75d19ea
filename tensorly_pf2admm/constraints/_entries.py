"""Constraints that fix particular entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import tensorly as tl

from .._arrays.checks import check_matrix
from .._arrays.layout import Rows, pad
from .._backend import Tensor, place, to_host
from ._base import Constraint, Placed, Site, Traits


class _ByEntry(Constraint):
    """It holds a matrix of the factor's shape or, on mode 1, a tuple with one for each slice."""

    _name: ClassVar[str]
    """Of that attribute."""

    @property
    def _matrices(self) -> tuple[np.ndarray, ...]:
        held = getattr(self, self._name)
        return held if isinstance(held, tuple) else (held,)

    @property
    def _is_shared(self) -> bool:
        return not isinstance(getattr(self, self._name), tuple)

    def _holding(self, matrices: Sequence[np.ndarray]) -> Constraint:
        return self._with({self._name: matrices[0] if self._is_shared else tuple(matrices)})

    def _check_lengths(self, lengths: list[int]) -> None:
        if not self._is_shared and len(self._matrices) != len(lengths):
            raise ValueError(
                f"{type(self).__name__} has {len(self._matrices)} matrices in {self._name}, but "
                f"the mode has {len(lengths)}."
            )

    def _check_shape(self, matrix: np.ndarray, length: int, rank: int) -> None:
        if matrix.shape != (length, rank):
            advice = "Ragged slices need a list with a matrix for each."
            if len(matrix) == length:
                advice = "For some of the components, put it in OnComponents."
            raise ValueError(
                f"{type(self).__name__}'s {self._name} has shape {matrix.shape}, but the factor "
                f"has shape {(length, rank)}. {advice}"
            )

    def _block(self, rows: Rows, rank: int) -> np.ndarray:
        """The bucket's matrices as columns, padded with zeros."""
        own = [self._matrices[0 if self._is_shared else i] for i in rows.members]
        for matrix, length in zip(own, rows.lengths, strict=True):
            self._check_shape(matrix, length, rank)
        return pad(own[:1] if self._is_shared else own, rows.padded_length, own[0].dtype).mT

    def _for_columns(self, chosen: Sequence[int], count: int) -> Constraint:
        for matrix in self._matrices:
            self._check_shape(matrix, len(matrix), count)
        return self._holding([matrix[:, list(chosen)] for matrix in self._matrices])

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        if mode == 1 and self._is_shared:
            return self
        if members is None:
            return None
        if mode == 0:
            return self._holding([self._matrices[0][list(members)]])
        return self._holding([self._matrices[i] for i in members])


def _lists_matrices(value: Any) -> bool:
    if isinstance(value, list | tuple) and len(value) > 0:
        return np.ndim(value[0]) == 2
    return len(getattr(value, "shape", ())) == 3


class Support(_ByEntry):
    """Entries are zero wherever the mask is 0.

    Parameters
    ----------
    mask : array of shape (rows, components), or a list of them
        Of the factor's shape. On mode 1, one for all slices or one for each.
    """

    _name = "mask"
    _traits = Traits(entrywise=True, clips="before", makes_zeros=True, has_places=True)

    def __init__(self, mask: Any) -> None:
        self.mask: Any
        if _lists_matrices(mask):
            self.mask = tuple(check_matrix(f"mask[{i}]", m) != 0 for i, m in enumerate(mask))
        else:
            self.mask = check_matrix("mask", mask) != 0

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Tensor:
        return place(self._block(rows, rank), like, slice_axis=0)

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return columns * site.tensors


class Known(_ByEntry):
    """Entries equal `values` wherever that is not NaN.

    Known entries also fix their component's place, sign and scale.

    Parameters
    ----------
    values : array of shape (rows, components), or a list of them
        Of the factor's shape, with NaN for what is to be fitted. On mode 1, one for all slices
        or one for each. A vector is a single column, for use in `OnComponents`.

    Examples
    --------
    >>> Known([[2.0, float("nan")]]).prox(tl.tensor([[5.0, 7.0]]))
    array([[2., 7.]])
    """

    _name = "values"
    _traits = Traits(
        entrywise=True, degree=None, limits_scale=True, clips="before", signed=True, has_places=True
    )

    def __init__(self, values: Any) -> None:
        self.values: Any
        if _lists_matrices(values):
            self.values = tuple(_check_values(f"values[{i}]", m) for i, m in enumerate(values))
        else:
            self.values = _check_values("values", values)

    def _placed_on(self, components: tuple[int, ...]) -> list[Placed]:
        """A column with only zeros known may still be scaled, and one with nothing is free."""
        for matrix in self._matrices:
            self._check_shape(matrix, len(matrix), len(components))
        values = np.concatenate(self._matrices)
        is_pinned = np.nan_to_num(values).any(axis=0)
        masks = list(map(np.isnan, self._matrices))
        kinds = [
            (self, np.flatnonzero(is_pinned)),
            (
                Support(masks[0] if self._is_shared else masks),
                np.flatnonzero((values == 0).any(axis=0) & ~is_pinned),
            ),
        ]
        return [
            Placed(
                kind._for_columns(own.tolist(), len(components)), tuple(components[r] for r in own)
            )
            for kind, own in kinds
            if len(own)
        ]

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        nothing = [np.full_like(matrix, np.nan) for matrix in self._matrices]
        return super()._for_slices(mode, members) or self._holding(nothing)

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> tuple[Tensor, Tensor]:
        block = self._block(rows, rank)
        is_free = place(np.isnan(block), like, slice_axis=0, dtype=bool)
        return is_free, place(np.nan_to_num(block), like, slice_axis=0)

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        is_free, values = site.tensors
        return tl.where(is_free, columns, values)


def _check_values(name: str, values: Any) -> np.ndarray:
    try:
        array = to_host(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a matrix, but its rows differ in length.") from error
    array = array[:, None] if array.ndim == 1 else array
    is_free = np.isnan(array) if array.dtype.kind == "f" else np.zeros(array.shape, bool)
    if array.dtype.kind == "f" and np.isinf(array).any():
        raise ValueError(f"{name} holds an infinite value. Use NaN for what is not known.")
    checked = check_matrix(name, np.nan_to_num(array))
    return np.where(is_free, np.nan, checked)
