"""How a fit converged, and how a rank was chosen."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays.labels import Axis
from ..._fit.diagnostics import Diagnostics
from ..cross_validation import CrossValidation
from ..rank_selection import RankSelection
from ..soundness import REPLICATES
from .axes import label_axis, subplots
from .names import short_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RANKS = 10


def plot_convergence(diagnostics: Diagnostics) -> Figure:
    """Plot the error, the objective's change and the feasibility gap against the iteration.

    Parameters
    ----------
    diagnostics : Diagnostics

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> _, diagnostics = parafac2_aoadmm(slices, 2, "non_negative", return_diagnostics=True)
    >>> figure = plot_convergence(diagnostics)
    """
    if not isinstance(diagnostics, Diagnostics):
        raise TypeError(
            f"diagnostics must be a Diagnostics, from return_diagnostics=True, got "
            f"{type(diagnostics).__name__}."
        )
    objectives = np.maximum(diagnostics.objectives, np.finfo(float).tiny)
    changes = np.append(0, np.abs(np.diff(objectives)) / objectives[1:])
    series = {
        "Relative error": np.array(diagnostics.errors),
        "Relative change of the objective": changes,
        "Largest feasibility gap": np.array(diagnostics.feasibility_gaps),
    }
    figure, (axes,) = subplots(1, 3, (11, 3.4), sharex=True)
    for axis, (title, values) in zip(axes, series.items(), strict=True):
        # Zeros, as after a rejected extrapolation, have no place on a logarithmic axis.
        if (shown := np.flatnonzero(values > 0)).size:
            axis.semilogy(shown + 1, values[shown], ".-", markersize=3, linewidth=1)
        else:
            axis.text(0.5, 0.5, "0 throughout", ha="center", transform=axis.transAxes)
        axis.set_title(title)
        label_axis(axis.xaxis, Axis.numbered(len(values)), "Iteration")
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

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> result = cross_validate(slices, [1, 2], "non_negative", n_splits=2, random_state=0)
    >>> figure = plot_cross_validation(result)
    """
    if not isinstance(result, CrossValidation):
        raise TypeError(f"result must come from cross_validate, got {type(result).__name__}.")
    figure, ((axis,),) = subplots(1, 1, (9, max(4.5, 1.5 + len(result.candidates) / 4)))
    figure.suptitle(textwrap.fill(result.message, 90), fontsize="medium")
    labels = short_names(list(map(repr, result.candidates)), longest=50)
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
    axis.set_ylabel("Held-out relative error")
    _label_ranks(axis, result.ranks)
    axis.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_rank_selection(result: RankSelection) -> Figure:
    """Plot what each rank leaves unexplained, its core consistency and its replicability.

    Parameters
    ----------
    result : RankSelection

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> result = select_rank(slices, [1, 2], "non_negative", n_splits=1, random_state=0)
    >>> figure = plot_rank_selection(result)
    """
    if not isinstance(result, RankSelection):
        raise TypeError(f"result must come from select_rank, got {type(result).__name__}.")
    order = np.argsort(result.ranks)
    ranks, is_faulty = np.array(result.ranks)[order], np.array(result.faults, bool)[order]
    series = {
        "Unexplained, %": 100 * (1 - result.explained_variance),
        "Core consistency, cut off at 0": result.core_consistency.clip(0),
        "Replicability": result.replicability,
    }
    figure, (axes,) = subplots(1, 3, (11, 3.6), sharex=True)
    for axis, (title, values) in zip(axes, series.items(), strict=True):
        values = values[order]
        axis.plot(ranks, values, "o-")
        faulty = ranks[is_faulty], values[is_faulty]
        axis.plot(*faulty, "o", color="C0", mfc="w", label="Has a fault")
        axis.axvline(result.best_rank, color="C2", alpha=0.25, linewidth=12, label="Best")
        axis.set_title(title)
        _label_ranks(axis, result.ranks)
    axes[0].set_ylim(bottom=0)
    axes[1].set_ylim(-5, 105)
    axes[2].set_ylim(-0.05, 1.05)
    axes[2].axhline(REPLICATES, color="0.5", linestyle=":", label="Needed")
    axes[2].legend(fontsize="small", loc="lower left")
    title = f"Best rank: {result.best_rank}. {result.message}"
    figure.suptitle(textwrap.fill(title, 130), fontsize="medium")
    return figure


def _label_ranks(axis: Any, ranks: list[int]) -> None:
    step = 1 + (max(ranks) - min(ranks)) // _MOST_RANKS
    axis.set(xlabel="Rank", xticks=range(min(ranks), max(ranks) + 1, step))
