"""The tables that were fitted along with the slices."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays.labels import Axis
from ..._fit.side_data.result import SideDataFit
from ..frames import side_fits_in
from .axes import coordinates, label_axis, positions, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 30
"""With more columns, bars would be too thin to see, and they are drawn as lines or dots."""


def plot_side_data(side_data: Any) -> Figure:
    """Plot each table's loadings, and the share of each of its columns that is explained.

    Each table gets a row of panels, whose title has its weight and its explained share.
    The loadings have unit norm. But if a matrix's columns have a weight each, as when their units
    differ, a loading is shown as what its component adds to the column, over the column's size.

    Parameters
    ----------
    side_data : Diagnostics, or one or all of its `side_data`

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> table = truth.factors[0] @ tl.tensor([[1.0, 0, 2], [0, 1, 1]])
    >>> constraints = {0: ["non_negative", SideData(table)], 2: "non_negative"}
    >>> _, diagnostics = parafac2_aoadmm(
    ...     slices, 2, constraints, random_state=0, return_diagnostics=True
    ... )
    >>> figure = plot_side_data(diagnostics)
    """
    if not (fits := side_fits_in(side_data)):
        raise ValueError("The fit had no SideData among its constraints, so there is no table.")
    width = max(len(fit.factors) for fit in fits)
    figure, grid = subplots(len(fits), width, (5 * width, 3.6 * len(fits)))
    for k, (fit, panels) in enumerate(zip(fits, grid, strict=True)):
        n_own = len(fit.factors) - 1
        for axis, panel in enumerate(panels[:n_own], 1):
            _draw_loadings(panel, fit, axis)
        panels[0].legend(title="Component", fontsize="small", title_fontsize="small")
        name = f"Table {k}" if len(fits) > 1 else "Table"
        panels[0].set_title(f"{name} on mode {fit.mode}, with weight {fit.weight:.3g}")

        panel, columns = panels[n_own], fit._axes[1]
        shares = 100 * fit._explained_along(1)
        _draw(panel, columns, shares[:, None], ["0.4"], [None])
        kind = "Column" if n_own == 1 else "Axis 1"
        label_axis(panel.xaxis, columns, kind, at_values=len(columns) > _MOST_BARS)
        title = f"{fit.explained:.1%} explained"
        if len(fit.scales) > len(fit.components):
            title += f", {fit.explained_by_shared:.1%} by shared components"
        panel.set(
            title=title, ylabel="Explained, %", ylim=(np.nan_to_num(shares).min(initial=0), 102)
        )
        for unused in panels[n_own + 1 :]:
            unused.set_visible(False)
    return figure


def _draw_loadings(panel: Any, fit: SideDataFit, axis: int) -> None:
    loadings, labels = fit.factors[axis] * fit.scales ** (axis == 1), fit._axes[axis]
    if len(fit.factors) == 2 and not np.all(fit.column_weights == 1):
        scores = fit.factors[0][fit._has_row]
        scores = scores - fit.offsets.any() * scores.mean(axis=0)
        sizes = np.sqrt(fit._totals / np.where(fit.column_weights > 0, fit.column_weights, np.inf))
        loadings = (
            loadings * np.linalg.norm(scores, axis=0) / np.where(sizes, sizes, np.inf)[:, None]
        )
        panel.set_ylabel("Loading, relative to its column")
    else:
        norms = np.linalg.norm(loadings, axis=0)
        loadings = loadings / np.where(norms > 0, norms, 1)
        panel.set_ylabel("Loading, at unit norm")
    # The shared components have the colours that `plot_components` gives them.
    n_extra, after = len(fit.scales) - len(fit.components), max(fit.components) + 1
    colours = [f"C{r}" for r in (*fit.components, *range(after, after + n_extra))]
    _draw(panel, labels, loadings, colours, list(map(str, fit._names)))
    title = "Column" if len(fit.factors) == 2 else f"Axis {axis}"
    label_axis(panel.xaxis, labels, title, at_values=len(labels) > _MOST_BARS)
    panel.axhline(0, color="0.7", linewidth=0.8, zorder=0)


def _draw(panel: Any, labels: Axis, series: np.ndarray, colours: list[str], names: Any) -> None:
    """Each column of `series` as bars side by side, or as a line if it is long and ordered."""
    width = 0.8 / series.shape[1]
    for r, (heights, colour, name) in enumerate(zip(series.T, colours, names, strict=True)):
        if len(labels) <= _MOST_BARS:
            places = np.arange(len(labels)) - 0.4 + (r + 0.5) * width
            panel.bar(places, heights, width, color=colour, label=name)
        else:
            style = "." if coordinates(labels) is None else "-"
            panel.plot(positions(labels), heights, style, color=colour, label=name, linewidth=1)
