"""What the plots share: a grid of axes, and labels along them."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from ..._arrays.labels import Axis

_MOST_TICKS = 24


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the `plot` extra.") from error
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)


def coordinates(labels: Axis) -> np.ndarray | None:
    """Labels that can stand on an axis as they are: numbers or times that rise or fall."""
    values = _as_array(labels)
    if values.ndim != 1 or values.dtype.kind not in "iufMm":
        return None
    is_ordered = (values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()
    if not is_ordered:
        return None
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values


def _as_array(labels: Axis) -> np.ndarray:
    if any(isinstance(label, tuple) for label in labels.values):
        return np.empty(0, object)
    if isinstance(labels.values[0], datetime.datetime):
        return np.array([label and label.replace(tzinfo=None) for label in labels.values], "M8[us]")
    is_duration = isinstance(labels.values[0], datetime.timedelta)
    return np.array(labels.values, "m8[us]" if is_duration else None)


def positions(labels: Axis) -> np.ndarray:
    values = coordinates(labels)
    return np.arange(len(labels)) if values is None else values


def label_axis(axis: Any, labels: Axis, title: str, at_values: bool = True) -> None:
    """Name an axis of a plot, whose data is at `positions`, or else counts from 0."""
    axis.set_label_text(title_of(labels, title))
    values = coordinates(labels)
    if not labels.is_labelled or (at_values and values is not None):
        if values is not None and values.dtype.kind in "iu":
            axis.get_major_locator().set_params(integer=True)
        return
    is_upright = axis.axis_name == "y"
    most = _MOST_TICKS if values is None and not is_upright else 6
    ticks = range(0, len(labels), -(-len(labels) // most))
    names = [text_of(labels.values[tick]) for tick in ticks]
    axis.set_ticks(ticks, names, fontsize="small", rotation=90 * (most == _MOST_TICKS))


def title_of(labels: Axis, default: str) -> str:
    return default if labels.name is None or isinstance(labels.name, list) else text_of(labels.name)


def text_of(label: Any) -> str:
    """A label as plain text. matplotlib would read what lies between two $ as a formula."""
    return f"{label:.5g}" if isinstance(label, float) else str(label).replace("$", r"\$")
