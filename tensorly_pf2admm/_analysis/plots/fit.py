"""The data beside the model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.ndimage

from ..._fit.comparison import Comparison, observed_counts
from .axes import coordinates, label_axis, rows_in_time, subplots
from .names import short_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 80
"""A panel shows about so many columns of the data at a visible thickness."""
_MOST_NAMES = 20
"""The panels grow so that each of up to so many named columns has room for its name."""
_INCHES_PER_NAME = 0.2


def plot_fit(
    tensor_slices: Any,
    decomposition: Any,
    *,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = None,
) -> Figure:
    """Plot how well each slice fits, and the data, model and residuals of three of them.

    They are the two with the largest loss for each entry, and the median one.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
    decomposition : Parafac2Tensor
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. The default loss is the squared one, within any limits of the fit.
        Each residual is drawn as the root of its weighted loss, with
        its sign, so that a good fit leaves even noise.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> figure = plot_fit(slices, truth)
    """
    comparison = Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss)
    labels = comparison.model.labels
    names, rows = short_names(labels.slices.values), rows_in_time(labels)
    counts = np.maximum(observed_counts(comparison.data), 1)
    misfits = np.sqrt(comparison.losses()[0] / counts)
    order = np.argsort(-misfits).tolist()
    worst = dict(zip(order, ("worst", "second worst"), strict=False))
    shown = {order[len(order) // 2]: "median"} | worst
    ranked = sorted(shown, key=order.index)

    height = 2.3
    if coordinates(labels.columns) is None and len(labels.columns) <= _MOST_NAMES:
        height = max(height, 1.1 + _INCHES_PER_NAME * len(labels.columns))
    figure, axes = subplots(1 + len(shown), 3, (11, 2.2 + height * len(shown)))
    grid = axes[0, 0].get_gridspec()
    for axis in axes[0]:
        axis.remove()
    top = figure.add_subplot(grid[0, :])
    top.stairs(misfits, np.arange(len(order) + 1) - 0.5, fill=True)
    top.plot(order[:2], misfits[order[:2]], "v", color="C3")
    top.set(title="Misfit of each slice", ylabel="Root mean loss")
    label_axis(top.xaxis, labels.slices, "Slice", at_values=False)

    for i in ranked:
        at = comparison.entries(i)
        row, gaps = axes[1 + ranked.index(i)], np.where(at.weights > 0, 0, np.nan)
        sizes = np.sqrt(np.abs(comparison.loss._values(np, at)))
        residuals = np.sign(at.data - at.model) * sizes
        limit = sizes.max() or 1
        scale = {"vmin": min(at.model.min(), 0), "vmax": max(at.model.max(), 0) or None}
        panels = {
            f"Data of {names[i]}, the {shown[i]}": (at.data + gaps, scale),
            "Model": (at.model, scale),
            "Residuals": (residuals + gaps, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
        }
        for axis, (title, (image, style)) in zip(row, panels.items(), strict=True):
            drawn = axis.imshow(_thickened(image).T, aspect="auto", origin="lower", **style)
            # A common exponent above the bar would run into the title.
            figure.colorbar(drawn, ax=axis, format="%.3g")
            axis.set_title(title, fontsize="small" if len(title) > 32 else "medium")
            axis.set_facecolor("0.8")
            label_axis(axis.xaxis, rows[i], "Row", at_values=False)
            label_axis(axis.yaxis, labels.columns, "Column", at_values=False)
    return figure


def _thickened(image: np.ndarray) -> np.ndarray:
    """Each entry as the largest in size among the nearby columns. Gaps, which are NaN, stay.

    Without this, a single column, such as one mass of a spectrum, would vanish between pixels.
    """
    width = 2 * (image.shape[1] // (2 * _MOST_LINES)) + 1
    known = np.nan_to_num(image)
    # SciPy's running extremes take a time that does not depend on the window's width.
    highs = scipy.ndimage.maximum_filter1d(known, width, axis=1, mode="nearest")
    lows = scipy.ndimage.minimum_filter1d(known, width, axis=1, mode="nearest")
    return np.where(np.isnan(image), np.nan, np.where(highs >= -lows, highs, lows))
