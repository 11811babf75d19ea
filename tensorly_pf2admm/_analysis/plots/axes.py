"""What the plots share: a grid of axes, and labels along them."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from ..._arrays.labels import Axis, Labels
from .names import clipped, text_of

_LONGEST_TITLE = 24


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the `plot` extra.") from error
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)


def coordinates(labels: Axis) -> np.ndarray | None:
    """Labels that can stand on an axis as they are: numbers or times that rise or fall."""
    if any(isinstance(label, tuple) for label in labels.values):
        return None
    if isinstance(labels.values[0], datetime.datetime):
        naive = [label and label.replace(tzinfo=None) for label in labels.values]
        values = np.array(naive, "M8[us]")
    else:
        is_duration = isinstance(labels.values[0], datetime.timedelta)
        values = np.array(labels.values, "m8[us]" if is_duration else None)
    if values.ndim != 1 or values.dtype.kind not in "iufMm":
        return None
    is_ordered = (values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()
    if not is_ordered:
        return None
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values


def positions(labels: Axis) -> np.ndarray:
    values = coordinates(labels)
    return np.arange(len(labels)) if values is None else values


def label_axis(axis: Any, labels: Axis, title: str, at_values: bool = True) -> None:
    """Name an axis of a plot, whose data is at `positions`, or else counts from 0."""
    from . import ticks

    is_named = not (labels.name is None or isinstance(labels.name, list))
    axis.set_label_text(text_of(clipped(str(labels.name), _LONGEST_TITLE)) if is_named else title)
    if (values := coordinates(labels)) is None or (len(values) == 1 and not at_values):
        ticks.by_names(axis, labels.values)
    elif at_values or not labels.is_labelled:
        ticks.at_round_values(axis, values)
    else:
        ticks.between_indices(axis, values)


def rows_in_time(labels: Labels) -> list[Axis]:
    """Each slice's rows, by the times that the fit used unless the labels show those already."""
    record, rows = labels.record, labels.rows
    if record.times is None:
        return [Axis.numbered(len(axis)) for axis in rows] if record.is_settled else rows
    if not record.is_settled and all(coordinates(axis) is not None for axis in rows):
        return rows
    name = f"Time ({record.unit})" if record.unit else "Time"
    return [Axis(tuple(times.tolist()), name) for times in record.times]
