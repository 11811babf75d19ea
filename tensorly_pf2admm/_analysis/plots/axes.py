"""What the plots share: a grid of axes, and labels along them."""

from __future__ import annotations

from typing import Any

import numpy as np

_MOST_TICKS = 24


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the `plot` extra.") from error
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)


def coordinates(labels: Any) -> np.ndarray | None:
    """Labels that can stand on an axis as they are: numbers or times that rise or fall."""
    values = _as_array(labels)
    if values.ndim != 1 or values.dtype.kind not in "iufMm":
        return None
    is_ordered = (values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()
    if not is_ordered:
        return None
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values


def _as_array(labels: Any) -> np.ndarray:
    is_mixed = isinstance(labels, list) and any(isinstance(label, tuple) for label in labels)
    return np.empty(0, object) if is_mixed else np.asarray(labels)


def positions(labels: Any) -> np.ndarray:
    values = coordinates(labels)
    return np.arange(len(labels)) if values is None else values


def label_axis(axis: Any, labels: Any, title: str, at_values: bool = True) -> None:
    """Name an axis of a plot, whose data is at `positions`, or else counts from 0."""
    axis.set_label_text(title_of(labels, title))
    values = coordinates(labels)
    if isinstance(labels, range) or (at_values and values is not None):
        if values is not None and values.dtype.kind in "iu":
            axis.get_major_locator().set_params(integer=True)
        return
    is_upright = axis.axis_name == "y"
    most = _MOST_TICKS if values is None and not is_upright else 6
    ticks = range(0, len(labels), -(-len(labels) // most))
    names = [text_of(labels[tick]) for tick in ticks]
    axis.set_ticks(ticks, names, fontsize="small", rotation=90 * (most == _MOST_TICKS))


def title_of(labels: Any, default: str) -> str:
    name = getattr(labels, "name", None)
    return default if name is None else str(name)


def text_of(label: Any) -> str:
    return f"{label:.5g}" if isinstance(label, float) else str(label)
