"""Q against T²."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..outliers import Outliers
from .axes import subplots
from .names import short_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 20


def plot_outliers(result: Outliers) -> Figure:
    """Plot each slice's Q against its T², with the limits and the names of the flagged slices.

    The 20 that are furthest beyond a limit are named, in a column beside the plot.

    Parameters
    ----------
    result : Outliers

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> slices, truth = simulate(1, random_state=0)
    >>> figure = plot_outliers(find_outliers(slices, truth))
    """
    if not isinstance(result, Outliers):
        raise TypeError(f"result must come from find_outliers, got {type(result).__name__}.")
    figure, ((axis,),) = subplots(1, 1, (7.5, 4.8))
    points, flagged = np.c_[result.t_squared, result.q], result.flagged
    limits = np.array([result.t_squared_limit, result.q_limit])
    axis.plot(*points[~flagged].T, "o", markersize=4, color="C0")
    axis.plot(*points[flagged].T, "o", markersize=5, color="C3")
    axis.axvline(limits[0], color="0.5", linestyle="--")
    axis.axhline(limits[1], color="0.5", linestyle="--")
    excess = points / (limits + np.finfo(float).tiny)
    for set_scale, ratios in zip((axis.set_xscale, axis.set_yscale), excess.T, strict=True):
        # One gross outlier must not squeeze all other slices into a corner.
        set_scale("log" if ratios.max() > 30 and ratios.min() > 0 else "linear")

    names, worst = short_names(result.names), np.argsort(-excess.max(axis=1))
    named = sorted(worst[: min(flagged.sum(), _MOST_NAMED)], key=lambda i: -result.q[i])
    for place, i in enumerate(named):
        axis.annotate(
            names[i],
            points[i],
            (1.03, 1 - (place + 0.5) / len(named)),
            textcoords="axes fraction",
            fontsize="small",
            va="center",
            arrowprops={"arrowstyle": "-", "color": "C3", "alpha": 0.25, "relpos": (0, 0.5)},
        )
    axis.set(
        title=f"{flagged.sum()} of {len(flagged)} slices are over a {100 * result.level:g}% limit",
        xlabel="T², how unusual the amounts are",
        ylabel="Q, the loss for each entry",
    )
    return figure
