"""Constraints that fix particular entries."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import tensorly as tl

from .._arrays.checks import check_matrix
from .._arrays.labels import KINDS, Axis, Labels, Matcher, Order, axes_of, places_among
from .._arrays.layout import Rows, pad, repeated
from .._backend import Tensor, place, to_host
from ._base import Constraint, Placed, RowBound, Site, Traits


class _ByEntry(RowBound):
    """It holds a matrix of the factor's shape or, on mode 1, a tuple with one for each slice."""

    _name: ClassVar[str]
    """The name of the attribute that holds them."""
    _may_be_partial: ClassVar[bool] = False
    """Whether labelled values may leave rows or slices out, which NaN then stands for."""

    def _read(self, given: Any, check: Callable[[str, Any], np.ndarray]) -> Any:
        """Check the argument, keep its labels, and return its matrix or matrices."""
        axes, names = axes_of(given), None
        if isinstance(given, Mapping):
            names, given = Axis.of(given), list(given.values())
        is_list = isinstance(given, list | tuple) and len(given) > 0
        n_axes = 1 + np.ndim(given[0]) if is_list else len(getattr(given, "shape", ()))
        if n_axes == 3:
            names = axes[0] if axes else names or Axis.numbered(len(given))
            matrices = [check(f"{self._name}[{i}]", m) for i, m in enumerate(given)]
            found = [axes[1:]] * len(given) if axes else list(map(axes_of, given))
        else:
            matrices, found, names = [check(self._name, given)], [[names] if names else axes], None
        pairs = [
            [*(padded or []), *list(map(Axis.numbered, matrix.shape))[len(padded or []) :]]
            for padded, matrix in zip(found, matrices, strict=True)
        ]
        all_axes = [axis for pair in [*pairs, [names] if names else []] for axis in pair]
        if any(not axis.is_plain or (axis.is_default and not axis.is_header) for axis in all_axes):
            stored = tuple((rows.stored, columns.stored) for rows, columns in pairs)
            self._labels = names and names.stored, stored
        return matrices[0] if names is None else tuple(matrices)

    def _matched_to(self, data: Labels, mode: int) -> Constraint:
        wanted, matcher = data.of_mode(mode), Matcher(f"{type(self).__name__} on mode {mode}")
        if self._labels is None and (self._is_shared or mode != 1 or not data.row_orders):
            return self
        names, items = self._labelled(data, mode)

        def matched(matrix: np.ndarray, given: Axis, rows: Axis) -> np.ndarray:
            order = self._order(matcher, given, rows, KINDS[mode], matrix)
            if order is None:
                return matrix
            # A row that the values leave out has -1 in the order, and becomes NaN.
            ordered = matrix[order]
            return np.where(order[:, None] < 0, np.nan, ordered) if -1 in order else ordered

        if self._is_shared:
            distinct = {rows: matched(*items[0], rows) for rows in dict.fromkeys(wanted)}
            first = distinct[wanted[0]]
            if all(np.array_equal(first, other, equal_nan=True) for other in distinct.values()):
                return self._without_labels({self._name: first})
            return self._without_labels({self._name: tuple(distinct[rows] for rows in wanted)})
        if mode == 1:
            peaks = np.array([[np.fmax.reduce(matrix, axis=None)] for matrix, _ in items], float)
            if (order := self._order(matcher, names, data.slices, "slice", peaks)) is not None:
                width = items[0][0].shape[1]
                items = [
                    items[k] if k >= 0 else (np.full((len(rows), width), np.nan), rows)
                    for k, rows in zip(order, wanted, strict=True)
                ]
        if len(items) == len(wanted):
            # Values without labels follow the rows of their slice.
            passed = data.as_passed().of_mode(mode)
            for i, (was, rows) in enumerate(zip(passed, wanted, strict=True)):
                matrix, given = items[i]
                follows = not given.is_labelled and len(given) == len(was)
                items[i] = matched(matrix, was if follows else given, rows), rows
        return self._without_labels({self._name: tuple(matrix for matrix, _ in items)})

    def _labelled(self, data: Labels, mode: int) -> tuple[Axis, list[tuple[np.ndarray, Axis]]]:
        """The slices' names, and each matrix with its row labels and its components last."""
        matrices, wanted = list(self._matrices), [data.axes[mode], Axis.numbered(1)]
        if self._labels is None:
            return Axis.numbered(len(matrices)), [(m, Axis.numbered(len(m))) for m in matrices]
        names = Axis(*self._labels[0]) if self._labels[0] else Axis.numbered(1)
        pairs = [[Axis(*axis) for axis in pair] for pair in self._labels[1]]
        if not self._is_shared and all(pair == self._labels[1][0] for pair in self._labels[1]):
            axes = [names, *pairs[0]]
            order = np.argsort(places_among(axes, [data.slices, *wanted], by_labels=False))
            matrices = list(np.transpose(matrices, order))
            names, pairs = axes[order[0]], [[axes[order[1]], axes[order[2]]]] * len(matrices)
        return names, [
            (matrix.T, pair[1]) if places_among(pair, wanted) == [1, 0] else (matrix, pair[0])
            for matrix, pair in zip(matrices, pairs, strict=True)
        ]

    def _order(
        self, matcher: Matcher, given: Axis, wanted: Axis, kind: str, values: np.ndarray
    ) -> Order:
        """Like the matcher's, but with -1 for what partial `values` leave out."""
        is_partial = self._may_be_partial and given.is_labelled and len(given) != len(wanted)
        found = given.positions_of(wanted) if is_partial and wanted.is_labelled else None
        if found is None or (found >= 0).all():
            return matcher.order(given, wanted, kind, may_have_more=True)
        if strays := sorted(set(np.flatnonzero(~np.isnan(values).all(axis=1))) - set(found)):
            raise ValueError(
                f"{matcher.argument} has values for the {kind}s "
                f"{[given.values[int(k)] for k in strays[:5]]}, which the data lacks."
            )
        return found

    @property
    def _matrices(self) -> tuple[np.ndarray, ...]:
        held = getattr(self, self._name)
        return held if isinstance(held, tuple) else (held,)

    @property
    def _is_shared(self) -> bool:
        return not isinstance(getattr(self, self._name), tuple)

    def _holding(self, matrices: Sequence[np.ndarray]) -> Constraint:
        held = matrices[0] if self._is_shared else tuple(matrices)
        return self._without_labels({self._name: held})

    def _check_lengths(self, lengths: list[int]) -> None:
        if not self._is_shared and len(self._matrices) != len(lengths):
            raise ValueError(
                f"{type(self).__name__} has {len(self._matrices)} matrices in {self._name}, but "
                f"the mode has {len(lengths)}."
            )

    def _check_shape(self, matrix: np.ndarray, length: int, rank: int) -> None:
        if matrix.shape != (length, rank):
            advice = (
                "Ragged slices need a list with a matrix for each. To give only some rows, label "
                "both them and the data."
            )
            if len(matrix) == length:
                advice = "For some of the components, put it in OnComponents."
            raise ValueError(
                f"{type(self).__name__}'s {self._name} has shape {matrix.shape}, but the factor "
                f"has shape {(length, rank)}. {advice}"
            )

    def _block(self, rows: Rows, rank: int) -> np.ndarray:
        """The bucket's matrices as columns, padded with zeros."""
        matrices = [self._matrices[0 if self._is_shared else i] for i in rows.members]
        for matrix, length in zip(matrices, rows.lengths, strict=True):
            self._check_shape(matrix, length, rank)
        distinct = matrices[:1] if self._is_shared else matrices
        return pad(distinct, rows.padded_length, matrices[0].dtype).mT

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


class Support(_ByEntry):
    """Entries are zero wherever the mask is 0.

    Parameters
    ----------
    mask : array of shape (rows, components), or a list or dict of them
        Of the factor's shape. On mode 1, one for all slices or one for each. Labels are matched to
        the data's.

    Examples
    --------
    >>> Support([[True], [False]]).prox(tl.tensor([[1.0], [3.0]])).T.round(3)
    array([[1., 0.]])
    """

    _name = "mask"
    _traits = Traits(entrywise=True, clips="before", makes_zeros=True, has_places=True)

    def __init__(self, mask: Any) -> None:
        self.mask = self._read(mask, lambda name, value: check_matrix(name, value) != 0)

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Tensor:
        return place(self._block(rows, rank), like, slice_axis=0)

    def _for_repeats(self, tensors: Tensor, repeats: Tensor) -> Tensor:
        return repeated(tensors, repeats.shape[0])

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return columns * site.tensors


class Known(_ByEntry):
    """Entries equal `values` wherever that is not NaN.

    Known entries also fix their component's place, sign and scale.

    Parameters
    ----------
    values : array of shape (rows, components), or a list or dict of them
        Of the factor's shape, with NaN for what is to be fitted. On mode 1, one for all slices
        or one for each. A vector is a single column, for use in `OnComponents`. Labels are
        matched to the data's, and labelled values may list only what is known, such as a Series of
        the standards.

    Examples
    --------
    >>> Known([[2.0, float("nan")]]).prox(tl.tensor([[5.0, 7.0]]))
    array([[2., 7.]])
    """

    _name = "values"
    _may_be_partial = True
    _traits = Traits(
        entrywise=True, degree=None, limits_scale=True, clips="before", signed=True, has_places=True
    )

    def __init__(self, values: Any) -> None:
        self.values = self._read(values, _check_values)

    def _placed_on(self, components: tuple[int, ...]) -> list[Placed]:
        """A column with only zeros known may still be scaled, and one with nothing is free."""
        if all(np.isnan(matrix).all() for matrix in self._matrices):
            return []
        for matrix in self._matrices:
            self._check_shape(matrix, len(matrix), len(components))
        values = np.concatenate(self._matrices)
        is_pinned = np.nan_to_num(values).any(axis=0)
        masks = list(map(np.isnan, self._matrices))
        has_only_zeros = (values == 0).any(axis=0) & ~is_pinned
        support = Support(masks[0] if self._is_shared else masks)
        kinds = [(self, np.flatnonzero(is_pinned)), (support, np.flatnonzero(has_only_zeros))]
        return [
            Placed(
                kind._for_columns(given.tolist(), len(components)),
                tuple(components[r] for r in given),
            )
            for kind, given in kinds
            if len(given)
        ]

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        nothing = [np.full_like(matrix, np.nan) for matrix in self._matrices]
        return super()._for_slices(mode, members) or self._holding(nothing)

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> tuple[Tensor, Tensor]:
        block = self._block(rows, rank)
        is_free = place(np.isnan(block), like, slice_axis=0, dtype=bool)
        return is_free, place(np.nan_to_num(block), like, slice_axis=0)

    def _for_repeats(self, tensors: tuple[Tensor, ...], repeats: Tensor) -> tuple[Tensor, ...]:
        return tuple(repeated(tensor, repeats.shape[0]) for tensor in tensors)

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
