"""The three modes of a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays.labels import Axis
from ..._fit.comparison import read_labelled
from .axes import coordinates, label_axis, positions, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OVERLAID = 30
_MOST_MARKED = 30


def plot_components(
    decomposition: Any, tensor_slices: Any = None, *, evolving: str = "auto"
) -> Figure:
    """Plot each component in a row, with a column for each mode.

    Parameters
    ----------
    decomposition : Parafac2Tensor
        Its weights are drawn as part of mode 0.
    tensor_slices : optional
        The data, whose labels then go on the axes, as in `to_frames`.
    evolving : {"auto", "lines", "heatmap"}, default "auto"
        How to draw mode 1. "auto" overlays up to 30 slices, and draws a heat map for more.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if evolving not in ("auto", "lines", "heatmap"):
        raise ValueError(f"evolving must be 'auto', 'lines' or 'heatmap', got {evolving!r}.")
    model = read_labelled(decomposition, tensor_slices)
    labels, rank = model.labels, len(model.weights)
    profiles = list(map(_without_padding, model.evolving))
    overlaid = evolving == "lines" or (evolving == "auto" and len(profiles) <= _MOST_OVERLAID)
    longest = max(labels.rows, key=len)
    # Slices can share an axis by their rows' values, or else by having the same rows.
    at_values = overlaid and all(coordinates(rows) is not None for rows in labels.rows)
    if not (
        at_values
        or all(list(rows.values) == list(longest.values[: len(rows)]) for rows in labels.rows)
    ):
        longest = Axis.numbered(len(longest))
    places = [positions(rows if at_values else Axis.numbered(len(rows))) for rows in labels.rows]

    figure, axes = subplots(rank, 3, (11, 0.9 + 1.9 * rank), sharex="col", width_ratios=[2, 3, 2])
    for r, (first, second, third) in enumerate(axes):
        first.plot(positions(labels.slices), model.scores[:, r], "o", markersize=3, color=f"C{r}")
        first.set_ylabel(f"Component {r}")
        curves = [profile[:, r] for profile in profiles]
        if overlaid:
            _overlay(second, places, curves, labels.slices)
        else:
            _heat_map(second, curves, labels.slices)
        style = "o-" if len(labels.columns) <= _MOST_MARKED else "-"
        third.plot(positions(labels.columns), model.factors[2][:, r], style, ms=3, color=f"C{r}")
    titles = "Mode 0: weights, $A$", "Mode 1: evolving, $B_i$", "Mode 2: shared, $C$"
    for axis, title in zip(axes[0], titles, strict=True):
        axis.set_title(title)
    label_axis(axes[-1, 0].xaxis, labels.slices, "Slice")
    label_axis(axes[-1, 1].xaxis, longest, "Row", at_values)
    label_axis(axes[-1, 2].xaxis, labels.columns, "Column")
    return figure


def _without_padding(profiles: np.ndarray) -> np.ndarray:
    """NaN for the rows of zeros at the ends, which stand for padding."""
    is_used = np.count_nonzero(profiles, axis=1) > 0
    is_inside = np.logical_or.accumulate(is_used) & np.logical_or.accumulate(is_used[::-1])[::-1]
    return np.where(is_inside[:, None] | ~is_used.any(), profiles, np.nan)


def _overlay(axis: Any, places: list[np.ndarray], curves: list[np.ndarray], names: Any) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    colours = ScalarMappable(Normalize(0, max(len(curves) - 1, 1)), "viridis")
    for own, curve, colour in zip(
        places, curves, colours.to_rgba(np.arange(len(curves))), strict=True
    ):
        axis.plot(own, curve, color=colour, linewidth=1, alpha=0.8)
    bar = axis.figure.colorbar(colours, ax=axis, pad=0.02, ticks=MaxNLocator(4, integer=True))
    label_axis(bar.ax.yaxis, names, "Slice", at_values=False)
    # Beside the bar, it would seem to belong to the next plot.
    bar.ax.set(xlabel=bar.ax.get_ylabel(), ylabel="")


def _heat_map(axis: Any, curves: list[np.ndarray], names: Any) -> None:
    image = np.full((len(curves), max(map(len, curves))), np.nan)
    for row, curve in zip(image, curves, strict=True):
        row[: len(curve)] = curve
    # A few spikes must not wash out the rest.
    peak = np.nanpercentile(np.abs(image), 99.5) or np.nanmax(np.abs(image)) or 1
    signed = np.nanmin(image) < -0.01 * peak
    style = {"cmap": "RdBu_r", "vmin": -peak} if signed else {"cmap": "viridis", "vmin": 0}
    drawn = axis.imshow(image, aspect="auto", interpolation="nearest", vmax=peak, **style)
    axis.set(facecolor="0.8")
    label_axis(axis.yaxis, names, "Slice", at_values=False)
    axis.figure.colorbar(drawn, ax=axis, pad=0.02)
