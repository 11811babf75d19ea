"""Ticks that keep their distance, however large the axis turns out. This imports matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import dates, ticker

from .names import short_names

_POINTS_PER_NAME = 14
_MOST_NUMBERS = 4
"""So many steps leave room even for long numbers on the narrowest of our axes."""


class _EveryFew(ticker.Locator):
    """As many of the numbers from 0 as there is room for names across the axis."""

    axis: Any

    def __init__(self, count: int) -> None:
        self.count = count

    def __call__(self) -> Any:
        box, dpi = self.axis.axes.bbox, self.axis.figure.dpi
        points = (box.width if self.axis.axis_name == "x" else box.height) * 72 / dpi
        return np.arange(0, self.count, -(-self.count // max(int(points // _POINTS_PER_NAME), 1)))


def by_names(axis: Any, labels: Any) -> None:
    """For data that is drawn at 0, 1, 2 and so on."""
    names = short_names(labels)
    axis.set_major_locator(_EveryFew(len(names)))
    axis.set_major_formatter(lambda place, _: names[int(np.clip(round(place), 0, len(names) - 1))])
    axis.set_tick_params(labelsize="small", labelrotation=90 * (axis.axis_name == "x"))


def at_round_values(axis: Any, values: np.ndarray) -> None:
    """For data that is drawn at these values."""
    locator, formatter = _for_values(values)
    axis.set_major_locator(locator)
    if values.dtype.kind == "M":
        axis.set_major_formatter(formatter)


def between_indices(axis: Any, values: np.ndarray) -> None:
    """For data that is drawn at 0, 1, 2 and so on, but lies at these values."""
    locator, formatter = _for_values(values)
    is_dated, order = values.dtype.kind == "M", np.argsort(values)
    numbers = (dates.date2num(values) if is_dated else values.astype(float))[order]
    ends = numbers[0], numbers[-1]
    ticks = np.array(locator.tick_values(*(dates.num2date(ends) if is_dated else ends)))
    places = np.interp(ticks, numbers, order)
    kept: list[int] = []
    for k in np.flatnonzero((ticks >= ends[0]) & (ticks <= ends[1])):
        # Unevenly spaced values crowd their ticks together.
        if not kept or abs(places[k] - places[kept[-1]]) >= len(values) / (2 * _MOST_NUMBERS - 1):
            kept.append(int(k))
    if is_dated:
        names = formatter.format_ticks(ticks[kept]) if kept else []
    else:
        names = [f"{tick:.10g}" for tick in ticks[kept]]
    axis.set_ticks(places[kept], names, fontsize="small")


def _for_values(values: np.ndarray) -> tuple[Any, Any]:
    if values.dtype.kind != "M":
        steps = [1, 2, 2.5, 5, 10]
        are_whole = values.dtype.kind != "f"
        return ticker.MaxNLocator(_MOST_NUMBERS, steps=steps, integer=are_whole), None
    locator = dates.AutoDateLocator(minticks=2, maxticks=_MOST_NUMBERS + 2)
    return locator, dates.ConciseDateFormatter(locator)
