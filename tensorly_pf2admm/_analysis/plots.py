"""Plots. matplotlib is an extra, and is imported only here."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._fit.diagnostics import Diagnostics
from .._inputs.init import read_model
from .cross_validation import CrossValidation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OVERLAID = 30


def plot_components(decomposition: Any, *, evolving: str = "auto") -> Figure:
    """Plot each component in a row, with a column for each mode.

    Parameters
    ----------
    decomposition : Parafac2Tensor
        Its weights are drawn as part of mode 0.
    evolving : {"auto", "lines", "heatmap"}, default "auto"
        How to draw mode 1. "auto" overlays up to 30 slices, and draws a heat map for more.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if evolving not in ("auto", "lines", "heatmap"):
        raise ValueError(f"evolving must be 'auto', 'lines' or 'heatmap', got {evolving!r}.")
    model = read_model(decomposition, "decomposition")
    profiles, rank = model.evolving, len(model.weights)
    overlaid = evolving == "lines" or (evolving == "auto" and len(profiles) <= _MOST_OVERLAID)
    figure, axes = _subplots(rank, 3, (11, 0.7 + 1.9 * rank), sharex="col", width_ratios=[2, 3, 2])
    for r, (first, second, third) in enumerate(axes):
        first.plot(model.scores[:, r], "o", markersize=3, color=f"C{r}")
        (_overlay if overlaid else _heat_map)(second, [profile[:, r] for profile in profiles])
        loadings = model.factors[2][:, r]
        third.plot(loadings, "o-" if len(loadings) <= 30 else "-", markersize=3, color=f"C{r}")
        first.set_ylabel(f"Component {r}")
    titles = "Mode 0: weights, $A$", "Mode 1: evolving, $B_i$", "Mode 2: shared, $C$"
    for column, title, label in zip(axes.T, titles, ("Slice", "Row", "Column"), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(label)
        column[-1].xaxis.get_major_locator().set_params(integer=True)
    return figure


def _overlay(axis: Any, curves: list[np.ndarray]) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    colours = ScalarMappable(Normalize(0, max(len(curves) - 1, 1)), "viridis")
    for curve, colour in zip(curves, colours.to_rgba(np.arange(len(curves))), strict=True):
        axis.plot(curve, color=colour, linewidth=1, alpha=0.8)
    ticks = MaxNLocator(4, integer=True)
    axis.figure.colorbar(colours, ax=axis, label="Slice", pad=0.02, ticks=ticks)


def _heat_map(axis: Any, curves: list[np.ndarray]) -> None:
    image = np.full((len(curves), max(map(len, curves))), np.nan)
    for row, curve in zip(image, curves, strict=True):
        row[: len(curve)] = curve
    # A few spikes must not wash out the rest.
    peak = np.nanpercentile(np.abs(image), 99.5) or np.nanmax(np.abs(image)) or 1
    signed = np.nanmin(image) < -0.01 * peak
    style = {"cmap": "RdBu_r", "vmin": -peak} if signed else {"cmap": "viridis", "vmin": 0}
    drawn = axis.imshow(image, aspect="auto", interpolation="nearest", vmax=peak, **style)
    axis.set(ylabel="Slice", facecolor="0.8")
    axis.figure.colorbar(drawn, ax=axis, pad=0.02)


def plot_convergence(diagnostics: Diagnostics) -> Figure:
    """Plot the error, the objective's change and the feasibility gap against the iteration.

    Parameters
    ----------
    diagnostics : Diagnostics

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(diagnostics, Diagnostics):
        raise TypeError(
            f"diagnostics must be a Diagnostics, from return_diagnostics=True, got "
            f"{type(diagnostics).__name__}."
        )
    objectives = np.maximum(diagnostics.objectives, np.finfo(float).tiny)
    series = {
        "Relative error": np.array(diagnostics.errors),
        "Relative change of the objective": np.append(
            0, np.abs(np.diff(objectives)) / objectives[1:]
        ),
        "Largest feasibility gap": np.array(diagnostics.feasibility_gaps),
    }
    figure, (axes,) = _subplots(1, 3, (11, 3.4), sharex=True)
    for axis, (title, values) in zip(axes, series.items(), strict=True):
        # Zeros, as after a rejected extrapolation, have no place on a logarithmic axis.
        if (shown := np.flatnonzero(values > 0)).size:
            axis.semilogy(shown + 1, values[shown], ".-", markersize=3, linewidth=1)
        else:
            axis.text(0.5, 0.5, "0 throughout", ha="center", transform=axis.transAxes)
        axis.set(title=title, xlabel="Iteration")
    figure.suptitle(textwrap.fill(diagnostics.message, 130), fontsize="medium")
    return figure


def plot_cross_validation(result: CrossValidation) -> Figure:
    """Plot the held-out errors with their standard deviation, and mark the choice.

    Parameters
    ----------
    result : CrossValidation

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, CrossValidation):
        raise TypeError(f"result must come from cross_validate, got {type(result).__name__}.")
    figure, ((axis,),) = _subplots(1, 1, (7.5, 4.5))
    labels = [textwrap.fill(repr(candidate), 60) for candidate in result.candidates]
    star = {"marker": "*", "color": "k", "markersize": 14, "linestyle": "", "zorder": 3}
    if len(result.ranks) == 1:
        axis.errorbar(result.mean[0], range(len(labels)), xerr=result.std[0], fmt="o", capsize=3)
        axis.plot(result.mean.min(), result.mean.argmin(), **star)
        axis.set_yticks(range(len(labels)), labels, fontsize="small")
        axis.set(xlabel="Held-out relative error", title=f"Rank {result.best_rank}")
        return figure
    for mean, std, label in zip(result.mean.T, result.std.T, labels, strict=True):
        axis.errorbar(result.ranks, mean, std, fmt="o-", capsize=3, label=label)
    axis.plot(result.best_rank, result.mean.min(), label="Best", **star)
    axis.set(xlabel="Rank", ylabel="Held-out relative error", xticks=result.ranks)
    axis.legend(fontsize="small")
    return figure


def _subplots(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the `plot` extra.") from error
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
