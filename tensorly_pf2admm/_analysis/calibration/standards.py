"""The known amounts of standards, as a matrix with a row for each of a model's slices."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays.findings import listed
from ..._arrays.labels import Axis, Matcher, axes_of, differ_in_type, taken
from ..._inputs.containers import as_numbers

_CURE_FOR_REPEATS = (
    "Give each slice a label of its own, or pass standards as an array with a row for each slice, "
    "and NaN for those that are no standards."
)


def read_standards(standards: Any, slices: Axis) -> tuple[list[Any], np.ndarray]:
    """The analytes' names, and their amounts with NaN where they are unknown."""
    if isinstance(standards, Mapping):
        analytes, amounts = _from_dict(standards, slices)
    else:
        values, axes = np.array(as_numbers(standards, "standards"), float), axes_of(standards)
        if values.ndim not in (1, 2) or not values.size:
            raise ValueError(f"standards must be slices x analytes, but has shape {values.shape}.")
        amounts = _in_order(values.reshape(len(values), -1), axes[0] if axes else None, slices)
        analytes = list(axes[1].values if axes and values.ndim == 2 else range(amounts.shape[1]))
        if values.ndim == 1 and getattr(standards, "name", None) is not None:
            analytes = [standards.name]
    if repeated := [name for name in dict.fromkeys(analytes) if analytes.count(name) > 1]:
        raise ValueError(f"standards has several columns for analyte {listed(repeated)}.")
    if np.isinf(amounts).any():
        raise ValueError("standards holds an infinite value. Use NaN for unknown amounts.")
    return analytes, amounts


def _from_dict(standards: Mapping[Any, Any], slices: Axis) -> tuple[list[Any], np.ndarray]:
    """The keys name either slices or analytes."""
    items = list(standards.values())
    if not items:
        raise ValueError("standards is empty.")
    is_column = [hasattr(item, "keys") or np.size(item) == len(slices) > 1 for item in items]
    has_slice_keys = set(standards) <= set(slices.values)
    if all(is_column) and not (has_slice_keys and not _holds_slices(items[0], slices)):
        return list(standards), np.hstack([read_standards(item, slices)[1] for item in items])
    rows = [
        dict(item) if hasattr(item, "keys") else dict(enumerate(np.ravel(item))) for item in items
    ]
    analytes = list(dict.fromkeys(name for row in rows for name in row))
    values = as_numbers([[row.get(name) for name in analytes] for row in rows], "standards")
    return analytes, _in_order(values.astype(float), Axis.of(list(standards)), slices)


def _holds_slices(item: Any, slices: Axis) -> bool:
    return set(item.keys()) <= set(slices.values) if hasattr(item, "keys") else True


def _in_order(values: np.ndarray, rows: Axis | None, slices: Axis) -> np.ndarray:
    # A default index that is too short has lost its other rows, as by dropna, so its numbers count.
    if rows is not None and rows.is_default and len(rows) < len(slices):
        rows = Axis(tuple(rows.values))
    is_numbered = rows is not None and all(isinstance(x, numbers.Real) for x in rows.values)
    if rows is None or not rows.is_labelled or not (slices.is_labelled or is_numbered):
        if rows is not None and rows.is_labelled:
            raise ValueError(
                "standards has labels, but the model's slices have none. Fit labelled slices, or "
                f"pass them as tensor_slices{differ_in_type(rows.values, slices.values)}."
            )
        if len(values) != len(slices):
            raise ValueError(
                f"standards has {len(values)} rows, but there are {len(slices)} slices. Label "
                "them, or give NaN for the slices that are no standards."
            )
        return taken(values, Matcher("standards").order(rows, slices, "slice")) if rows else values
    found = rows.positions_of(slices)
    if found is None:
        raise ValueError(f"standards names a slice twice. {_CURE_FOR_REPEATS}")
    known = np.flatnonzero(~np.isnan(values).all(axis=1)).tolist()
    if strays := [rows.values[k] for k in known if k not in found]:
        cause = f"which the model lacks{differ_in_type(strays, slices.values)}"
        raise ValueError(f"standards has amounts for {listed(strays)}, {cause}.")
    # A sample that shares a standard's label would be taken for that standard.
    if repeated := [rows.values[k] for k in known if np.sum(found == k) > 1]:
        raise ValueError(
            f"standards has amounts for {listed(repeated)}, but several slices have that label. "
            f"{_CURE_FOR_REPEATS}"
        )
    return np.where(found[:, None] < 0, np.nan, values[found])
