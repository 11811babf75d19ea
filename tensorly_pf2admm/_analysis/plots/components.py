"""The three modes of a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays.checks import check_flag, check_integer
from ..._arrays.labels import Axis, Matcher, taken
from ..._fit.comparison import read_labelled
from ..._inputs.init import HostModel
from ..resampling import Bootstrap
from .axes import coordinates, label_axis, positions, rows_in_time, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OVERLAID = 30
_MOST_MARKED = 30
_LEAST_OVERLAP = 0.1
"""A typical slice must cover this share of a common axis, unlike batches from different days."""
_SAME_LOADINGS = 1e-4
"""Unit loadings that differ by less than this are one model's, perhaps in another dtype."""


def plot_components(
    decomposition: Any,
    tensor_slices: Any = None,
    *,
    evolving: str = "auto",
    scaled: bool = True,
    components: Any = None,
    intervals: Bootstrap | None = None,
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
    scaled : bool, default True
        Whether each profile is drawn times its weight in ``A``, as it appears in the data. If not,
        the profiles of a component that a slice lacks show as noise of full size.
    components : int or sequence of int, optional
        Those to draw, which helps at a high rank. By default all.
    intervals : Bootstrap, optional
        The result of `bootstrap` for this model. Its intervals are drawn around mode 2, at the
        model's own scale: as bands around a curve, or as bars on single columns.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> figure = plot_components(truth)
    """
    if evolving not in ("auto", "lines", "heatmap"):
        raise ValueError(f"evolving must be 'auto', 'lines' or 'heatmap', got {evolving!r}.")
    model = read_labelled(decomposition, tensor_slices)
    labels, last = model.labels, len(model.weights) - 1
    chosen = range(last + 1) if components is None else np.ravel(components).tolist()
    if not (shown := [check_integer("components", r, 0, last) for r in chosen]):
        raise ValueError("components must not be empty.")
    ends = None if intervals is None else _ends_of(intervals, model)
    sizes = model.scores if check_flag("scaled", scaled) else np.ones(len(model.scores))
    profiles = []
    for profile, size in zip(model.evolving, sizes, strict=True):
        # Rows of zeros at the ends stand for padding, and are not drawn.
        is_used = np.count_nonzero(profile, axis=1) > 0
        is_inside = (np.cumsum(is_used) > 0) & (np.cumsum(is_used[::-1])[::-1] > 0)
        profiles.append(np.where(is_inside[:, None] | ~is_used.any(), profile, np.nan) * size)
    overlaid = evolving == "lines" or (evolving == "auto" and len(profiles) <= _MOST_OVERLAID)
    rows, places = _common_rows(rows_in_time(labels))
    at_values = overlaid and places is not None
    if places is not None and not overlaid:
        rows, profiles = _resampled(rows, places, profiles)
    places = places or [np.arange(len(profile)) for profile in profiles]

    figure_size = (12, 2 + 1.9 * len(shown))
    figure, axes = subplots(len(shown), 3, figure_size, sharex="col", width_ratios=[2, 3, 2])
    # A spectrum is drawn as sticks if it lies in a few columns that owe little to their
    # neighbours, as a mass spectrum does. The majority of the components decides for all.
    spectra, n_of_sticks = model.factors[2].T, 0
    for spectrum in spectra:
        energies = np.sort(spectrum**2)[::-1]
        is_sparse = energies[: len(spectrum) // 5].sum() > 0.9 * energies.sum()
        is_rough = spectrum[1:] @ spectrum[:-1] < 0.6 * energies.sum()
        n_of_sticks += bool(len(spectrum) > _MOST_MARKED and is_sparse and is_rough)
    are_sticks = 2 * n_of_sticks >= len(spectra)

    for r, (first, second, third) in zip(shown, axes, strict=True):
        first.plot(positions(labels.slices), model.scores[:, r], "o", markersize=3, color=f"C{r}")
        first.set_ylabel(f"Component {r}")
        curves = [profile[:, r] for profile in profiles]
        if overlaid:
            _overlay(second, places, curves, labels.slices)
        else:
            _heat_map(second, curves, labels.slices)
        style = "o-" if len(labels.columns) <= _MOST_MARKED else "-"
        if are_sticks:
            third.vlines(positions(labels.columns), 0, spectra[r], f"C{r}", lw=1.5)
        else:
            third.plot(positions(labels.columns), spectra[r], style, ms=3, color=f"C{r}")
        if ends is not None and (are_sticks or len(labels.columns) <= _MOST_MARKED):
            third.vlines(positions(labels.columns), *ends[..., r], "0.2", lw=3, alpha=0.5, zorder=3)
        if ends is not None and not are_sticks:
            third.fill_between(
                positions(labels.columns), *ends[..., r], color=f"C{r}", alpha=0.3, lw=0
            )
    of_mode_1 = "Mode 1: evolving, $B_i$" + " times $a_i$" * scaled
    of_mode_2 = "Mode 2: shared, $C$"
    of_mode_2 += f", {100 * intervals.level:g}% intervals" if intervals else ""
    titles = "Mode 0: weights, $A$", of_mode_1, of_mode_2
    for axis, title in zip(axes[0], titles, strict=True):
        axis.set_title(title)
    label_axis(axes[-1, 0].xaxis, labels.slices, "Slice")
    label_axis(axes[-1, 1].xaxis, rows, "Row", at_values)
    label_axis(axes[-1, 2].xaxis, labels.columns, "Column")
    return figure


def _ends_of(intervals: Bootstrap, model: HostModel) -> np.ndarray:
    """The lower and upper ends ``(2, columns, rank)``, in the order and scale of the model's C."""
    if not isinstance(intervals, Bootstrap):
        raise TypeError(f"intervals must come from bootstrap, got {type(intervals).__name__}.")
    order = Matcher("intervals").order(Axis(*intervals._columns), model.labels.columns, "column")
    arrays = taken(np.array([intervals.loadings, intervals.lower, intervals.upper]), order, axis=1)
    loadings = model.factors[2]
    norms = np.linalg.norm(loadings, axis=0)
    if (
        arrays[0].shape != loadings.shape
        or (np.abs(arrays[0] * norms - loadings) > _SAME_LOADINGS * norms).any()
    ):
        raise ValueError(
            "intervals has other loadings than decomposition. Pass the model that was given to "
            "bootstrap."
        )
    return arrays[1:] * norms


def _common_rows(all_rows: Sequence[Axis]) -> tuple[Axis, list[np.ndarray] | None]:
    """An axis for all slices, and where each one's rows lie on it, if they lie at their values."""
    longest = max(all_rows, key=len)
    places = [axis_places for axis_places in map(coordinates, all_rows) if axis_places is not None]
    if len(places) == len(all_rows) and len({at.dtype.kind == "M" for at in places}) == 1:
        spans = [np.ptp(at.astype(float)) for at in (*places, np.concatenate(places))]
        if np.median(spans[:-1]) >= _LEAST_OVERLAP * spans[-1]:
            return longest, places
    is_shared = all(list(rows.values) == list(longest.values[: len(rows)]) for rows in all_rows)
    return longest if is_shared else Axis.numbered(len(longest)), None


def _resampled(
    longest: Axis, places: list[np.ndarray], profiles: list[np.ndarray]
) -> tuple[Axis, list[np.ndarray]]:
    """The profiles on one grid, as a heat map needs them, with NaN where a slice has no rows."""
    if all(np.array_equal(at, positions(longest)[: len(at)]) for at in places):
        return longest, profiles
    joined = np.concatenate(places)
    grid = np.linspace(joined.astype(float).min(), joined.astype(float).max(), 4 * len(longest))
    resampled = []
    for unsorted, columns in zip(places, profiles, strict=True):
        at, columns = np.sort(unsorted).astype(float), columns[np.argsort(unsorted)]
        resampled.append(np.transpose([np.interp(grid, at, y, np.nan, np.nan) for y in columns.T]))
    values = grid.astype(np.int64).astype(joined.dtype) if joined.dtype.kind == "M" else grid
    return Axis(tuple(values.tolist()), longest.name), resampled


def _overlay(axis: Any, places: list[np.ndarray], curves: list[np.ndarray], names: Any) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    colours = ScalarMappable(Normalize(0, max(len(curves) - 1, 1)), "viridis")
    shades = colours.to_rgba(np.arange(len(curves)))
    for at, curve, colour in zip(places, curves, shades, strict=True):
        axis.plot(at, curve, color=colour, linewidth=1, alpha=0.8)
    bar = axis.figure.colorbar(colours, ax=axis, pad=0.02)
    label_axis(bar.ax.yaxis, names, "Slice", at_values=False)
    # Beside the bar, its name would seem to belong to the next plot.
    bar.ax.set_ylabel("")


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
