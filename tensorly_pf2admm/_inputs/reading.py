"""Open the slices X_i, the mask and the weights, check their shapes, and line them up by label.

The result's labels hold the `Record` of the times and the centring. No entry is changed here.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays.findings import Finding, note
from .._arrays.labels import Axis, Labels, Matcher, taken
from .._arrays.record import differ_by_slice
from .._backend import device_of
from .companions import Companion
from .containers import Opened, dense, open_slices
from .times import read_times
from .weights import open_weights


class Data(NamedTuple):
    """The slices, the mask and the weights, all in the order of `labels`."""

    values: Opened
    mask: Opened | None
    weights: list[np.ndarray] | None
    """For each slice, a matrix that broadcasts against its ``(rows, columns)``."""
    labels: Labels
    name: str
    """The name of the argument that held the slices, for errors."""

    def observed(self, i: int) -> Any:
        """Slice i on the host, not centred, and with NaN where it is hidden."""
        matrix = self.values.matrix(i)
        is_seen = self.weights[i] > 0 if self.weights else np.ones((1, 1), bool)
        if self.mask:
            is_seen = is_seen & (np.nan_to_num(dense(self.mask.matrix(i))) != 0)
        elif scipy.sparse.issparse(matrix) and (len(is_seen) == 1 or is_seen.all()):
            # A column that a sparse slice hides becomes zeros, so that the slice stays sparse.
            return (matrix if is_seen.all() else matrix.multiply(is_seen)).tocsr()
        return dense(matrix) if is_seen.all() else np.where(is_seen, dense(matrix), np.nan)

    def column_means(self) -> np.ndarray:
        return column_means(map(self.observed, range(len(self.labels.rows))))

    def centred(self, means: np.ndarray) -> Data:
        """The data less these means, in place of any others."""
        values = self.values._replace(slices=self.values.matrices, means=means)
        return self._replace(values=values, labels=self.labels.recording(means=means))


def column_means(matrices: Iterable[Any]) -> np.ndarray:
    """The means ``(columns,)`` of the observed entries of dense or CSR matrices."""
    sums: Any = 0
    counts: Any = 0
    for matrix in matrices:
        (length, width), is_sparse = matrix.shape, scipy.sparse.issparse(matrix)
        if is_sparse:
            is_missing = np.isnan(matrix.data)
            sums += np.bincount(matrix.indices, np.where(is_missing, 0.0, matrix.data), width) * 1.0
            counts += length - np.bincount(matrix.indices[is_missing], minlength=width)
        else:
            sums += np.nansum(matrix, axis=0, dtype=float)
            counts += length - np.isnan(matrix).sum(axis=0)
    if not np.isfinite(sums).all():
        raise ValueError("The data holds an infinite value. Use NaN for missing entries.")
    return sums / np.maximum(counts, 1)


def read_data(
    tensor_slices: Any,
    mask: Any = None,
    entry_weights: Any = None,
    times: Any = None,
    *,
    name: str = "tensor_slices",
    model: Labels | None = None,
    in_model_order: bool = False,
) -> Data:
    """Open the slices, and put their columns in the order of the first slice that labels them.

    The names of a `model`'s dimensions say which axis of the slices is which. With
    `in_model_order`, the model's columns also set the order.
    """
    values = open_slices(tensor_slices, name, model.axes if model else None)

    # Find the columns that all slices share, and the order that gives them to each slice.
    wanted = model.columns if model and in_model_order else None
    is_given = wanted is not None and not (wanted.is_plain and not wanted.is_header)
    matcher = Matcher(name, "the model" if is_given else "the first slice", is_strict=True)
    columns = wanted if wanted is not None and is_given else values.axes[0][1]
    orders = []
    for i, (_, own) in enumerate(values.axes):
        matcher.argument = f"{name}[{values.names.values[i]!r}]"
        orders.append(matcher.order(own, columns, "column"))
        # Until a slice brings labels, the columns go by position.
        if not columns.is_labelled and orders[-1] is None and len(own) == len(columns):
            columns = own if own.is_labelled or own.is_header else columns

    shapes = values.shapes
    for i, shape in enumerate(shapes):
        if 0 in shape:
            raise ValueError(f"{name}[{i}] is empty: it has shape {shape}.")
    for i, (_, width) in enumerate(shapes):
        if width != shapes[0][1]:
            advice = "Slices may differ only in their number of rows."
            if len({length for length, _ in shapes}) == 1:
                advice = (
                    "Their row counts agree: transpose each slice, as in [x.T for x in slices]."
                )
            raise ValueError(
                f"{name}[{i}] has {width} columns, but {name}[0] has {shapes[0][1]}. {advice}"
            )

    labels = Labels(values.names, [rows for rows, _ in values.axes], columns)
    record = read_times(labels, values.times if times is None else times)
    labels = dataclasses.replace(labels, record=record)
    if mask is not None:
        companion = Companion("mask", values, labels, orders)
        mask = companion.followed(_open_mask(companion.matched(mask), values, name))
    if entry_weights is not None:
        companion = Companion("entry_weights", values, labels, orders)
        weights = open_weights(companion.matched(entry_weights), values.shapes, columns)
        entry_weights = companion.followed(Opened(weights, values.dtype)).slices
    data = Data(values.reordered(orders, axis=-1), mask, entry_weights, labels, name)
    if (means := data.values.means) is None:
        return data
    # The means of center=True were taken before the mask was known, so they are taken again.
    hides = mask is not None or not all(matrix.all() for matrix in entry_weights or ())
    return data.centred(data.column_means() if values.has_own_means and hides else means)


def with_common_rows(data: Data, preferred: Sequence[Axis] = ()) -> Data:
    """Give slices that have the same row labels one order of rows, as constraints link rows.

    The order is that of a `preferred` axis, or of the first slice whose labels rise or fall, or
    of the first slice.
    """
    rows = data.labels.rows
    distinct = [axis for axis in dict.fromkeys([*preferred, *rows]) if _identifies_rows(axis)]
    leaders: dict[frozenset[Any], Axis] = {}
    favoured = set(preferred)
    for axis in sorted(distinct, key=lambda axis: axis not in favoured and not _is_sorted(axis)):
        leaders.setdefault(frozenset(axis.values), axis)
    matcher = Matcher(data.name)
    moves = {axis: matcher.order(axis, leaders[frozenset(axis.values)], "row") for axis in distinct}
    orders = [moves.get(axis) for axis in rows]
    if all(order is None for order in orders):
        return data
    ordered_rows = list(map(Axis.taken, rows, orders))
    record = data.labels.record
    are_shared = record.times and not differ_by_slice(record.times)
    if are_shared and not all(np.array_equal(order, orders[0]) for order in orders):  # type: ignore[arg-type]
        text = (
            "The slices list their rows in different orders. times is taken to be in that of "
            f"{list(ordered_rows[0].values[:3])}... If it is not, pass a Series with these labels."
        )
        note(Finding("matched_by_position", text, is_warning=True))
        record = record.taken(rows=orders).timed_as(record)
    else:
        record = record.taken(rows=orders)
    labels = Labels(data.labels.slices, ordered_rows, data.labels.columns, orders, record)
    weights = data.weights and [
        matrix if len(matrix) == 1 else taken(matrix, order)
        for matrix, order in zip(data.weights, orders, strict=True)
    ]
    mask = data.mask and data.mask.reordered(orders, axis=-2)
    return Data(data.values.reordered(orders, axis=-2), mask, weights, labels, data.name)


def _identifies_rows(axis: Axis) -> bool:
    """Sorting a frame leaves its default index shuffled, and those numbers identify nothing."""
    labels = set(axis.values) if axis.is_labelled else set()
    return len(labels) == len(axis) and (axis.name is not None or labels != set(range(len(axis))))


def _is_sorted(axis: Axis) -> bool:
    try:
        ordered = tuple(sorted(axis.values))
    except TypeError:
        return False
    return axis.values in (ordered, ordered[::-1])


def _open_mask(mask: Any, data: Opened, name: str) -> Opened:
    masks = open_slices(mask, "mask")
    found, shapes = masks.shapes, data.shapes
    if len(found) != len(shapes):
        raise ValueError(f"mask has {len(found)} slices, but {name} has {len(shapes)}.")
    for i, (shape, wanted) in enumerate(zip(found, shapes, strict=True)):
        if shape != wanted:
            raise ValueError(f"mask[{i}] has shape {shape}, but {name}[{i}] has {wanted}.")
    devices = [device_of(part.origin) for part in (masks, data) if part.origin is not None]
    if len(set(devices)) > 1:
        raise ValueError(
            f"mask is on device {devices[0]}, but {name} is on {devices[1]}. Put both on "
            "one device."
        )
    return masks
