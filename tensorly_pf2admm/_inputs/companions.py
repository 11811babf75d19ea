"""A mask or weights, lined up with the entries of the slices that they belong to."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.labels import Axis, Labels, Matcher, Order, axes_of, places_among, taken
from .containers import Opened, as_numbers
from .tables import is_long_table, named_parts, names_from_coordinates


class Companion:
    """Lines up one argument: first by its own labels, and then where it has none, by position."""

    def __init__(self, name: str, data: Opened, labels: Labels, orders: list[Order]) -> None:
        """`orders` are those that put each slice's columns, as passed, in the order of `labels`."""
        self.name, self.data, self.labels, self.orders = name, data, labels, orders
        self.matcher = Matcher(name, is_strict=True)
        self._has_own_columns: set[int] = set()

    def matched(self, value: Any) -> Any:
        """The value without its labels, and in the data's order wherever it had some."""
        value = list(value) if isinstance(value, Iterator | ValuesView) else value
        row_name = self.labels.rows[0].name
        n_levels = len(row_name) if isinstance(row_name, list) else 1
        is_matrix = is_long_table(value) and value.index.nlevels == n_levels
        if not is_matrix and (parts := named_parts(value)) is not None:
            return self._from_named(*parts, is_dict=isinstance(value, Mapping))
        items = value if isinstance(value, list | tuple) else ()
        if any(hasattr(item, "columns") or len(getattr(item, "dims", ())) == 2 for item in items):
            names = names_from_coordinates(list(value)) or Axis.numbered(len(value))
            return self._from_named(names, list(value), is_dict=False)
        if (axes := axes_of(value)) is None or len(axes) > 3:
            return value
        array, (names, *others) = _spread(as_numbers(value, self.name), axes, self.labels.axes)
        count = len(self.labels.slices)
        if len(names) > 1 or len(axes) == 3:
            array = taken(array, self._order(names, self.labels.slices, "slice"))
        matrices = [array[0]] * count if len(array) == 1 else list(array)
        if len(matrices) != count:
            return array
        return [self._matrix(matrix, others, i, len(axes) < 3) for i, matrix in enumerate(matrices)]

    def followed(self, opened: Opened) -> Opened:
        """Move values that have no column labels along with the columns of their slice."""
        if all(order is None for order in self.orders):
            return opened
        matrices, columns = opened.matrices, self.labels.columns
        is_shared = all(other is matrices[0] for other in matrices)
        orders: list[Order] = []
        for i, matrix in enumerate(matrices):
            order = self.orders[0 if is_shared else i]
            order = None if i in self._has_own_columns or matrix.shape[1] == 1 else order
            # For DataFrames, unlabelled values have always referred to the aligned columns.
            if order is not None and self.data.axes[i][1].is_header and columns.is_header:
                matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
                if not np.array_equal(matrix[:, order], matrix, equal_nan=True):
                    self.matcher.warn_once(
                        "position",
                        f"{self.name} has no column labels, but slice {i} lists its columns in "
                        f"another order than {list(columns.values[:5])}... It is taken to be in "
                        "that order. Pass it with labels.",
                    )
                order = None
            orders.append(order)
        return opened.reordered(orders, axis=-1)

    def _from_named(self, names: Axis, items: list[Any], is_dict: bool) -> list[Any]:
        wanted = self.labels.slices
        if is_dict and not wanted.is_labelled:
            raise TypeError(f"{self.name} is a dict, but the slices have no names. Pass a list.")
        if is_dict and not names.holds(wanted):
            raise ValueError(f"{self.matcher.difference(names, wanted, 'slice')}.")
        order = self.matcher.order(names, wanted, "slice", may_have_more=True)
        items = items if order is None else [items[k] for k in order]
        if len(items) != len(wanted):
            raise ValueError(
                f"{self.name} has {len(items)} slices, but the data has {len(wanted)}."
            )
        for i, item in enumerate(items):
            axes = axes_of(item)
            if axes is not None and len(axes) <= 2:
                targets = [self.labels.rows[i], self.labels.columns]
                matrix, others = _spread(as_numbers(item, self.name), axes, targets)
                items[i] = self._matrix(matrix, others, i, len(axes) < 2)
            elif not hasattr(item, "shape") or len(item.shape) < 2:
                items[i] = np.atleast_2d(as_numbers(item, self.name))
        return items

    def _matrix(self, matrix: np.ndarray, axes: list[Axis], i: int, lacks_axes: bool) -> np.ndarray:
        rows, columns = self.labels.rows[i], self.labels.columns
        matrix = taken(matrix, self._order(axes[0], rows, "row"))
        order = self._order(axes[1], columns, "column")
        if order is not None or axes[1].is_labelled or axes[1].is_header:
            self._has_own_columns.add(i)
        matrix = taken(matrix, order, axis=1)
        # A mask must have the data's shape, but one whose dimensions are named may omit some.
        if self.name == "mask" and lacks_axes and not all(axis.is_plain for axis in axes):
            pairs = zip(matrix.shape, (rows, columns), strict=True)
            shape = [len(b) if a == 1 else a for a, b in pairs]
            return np.broadcast_to(matrix, shape)
        return matrix

    def _order(self, given: Axis, wanted: Axis, kind: str) -> Order:
        """An axis of length 1 broadcasts, whatever its label."""
        if len(given) == 1 < len(wanted):
            return None
        return self.matcher.order(given, wanted, kind, may_have_more=True)


def _spread(
    array: np.ndarray, axes: list[Axis], wanted: list[Axis]
) -> tuple[np.ndarray, list[Axis]]:
    """The array with each axis in the place of the wanted one, and length 1 in the other places."""
    places = places_among(axes, wanted)
    broadcast = Axis.numbered(1)
    spread = [axes[places.index(p)] if p in places else broadcast for p in range(len(wanted))]
    return array.transpose(np.argsort(places)).reshape(list(map(len, spread))), spread
