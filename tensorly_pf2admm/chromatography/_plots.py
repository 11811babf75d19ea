"""Plots of a peak table."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .. import read_slices, withhold_warnings
from ._msp import masses_of
from ._seeking import are_lines
from ._table import PeakTable

_PEAKS_IN_PANEL = 20
"""The total signal is spread over several panels, so that each has room for its peaks' numbers."""
_MOST_PANELS = 8
_N_LABELLED = 6
"""So many of a mass spectrum's largest ions get their m/z beside them."""
_MOST_NAMED = 12
"""More runs than this get no legend."""


def plot_peak_table(runs: Any, table: PeakTable, peak: Any = None, *, times: Any = None) -> Any:
    """Plot the total signal with its peaks and windows, or one peak in detail.

    Parameters
    ----------
    runs
        What `resolve_peaks` was given.
    table : PeakTable
    peak : int or str, optional
        A peak's number, or its name in ``table.peak_names``. The plot then has its profiles in
        the window's signal, its spectrum, and the window's residuals. Without it, each peak is
        marked by its number, in red if it is flagged, and every other window is shaded.
    times : optional
        What `resolve_peaks` was given.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> runs, _ = simulate_runs(random_state=0)
    >>> table = resolve_peaks(runs, verbose=False)
    >>> overview, detail = plot_peak_table(runs, table), plot_peak_table(runs, table, 1)
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or the `plot` extra.") from error
    if not isinstance(table, PeakTable):
        raise TypeError(f"table must be a PeakTable, got {type(table).__name__}.")
    traces = _total_signals(runs, table, times)
    if peak in table.peak_names:
        peak = table.peak_names.index(peak)
    elif peak is not None and not (
        isinstance(peak, numbers.Integral) and 0 <= int(peak) < len(table)
    ):
        raise ValueError(
            f"peak must be a number under {len(table)}, or one of table.peak_names, got {peak!r}."
        )
    if peak is None:
        n_panels = int(np.clip(np.ceil(len(table) / _PEAKS_IN_PANEL), 1, _MOST_PANELS))
        figure = plt.figure(figsize=(11, 0.8 + 2.4 * n_panels), layout="constrained")
        _overview(figure.subplots(n_panels, squeeze=False)[:, 0], traces, table)
    else:
        figure = plt.figure(figsize=(11, 5.5), layout="constrained")
        axes = figure.subplot_mosaic("ps;rs", height_ratios=[2, 1])
        _profiles(axes["p"], axes["r"], traces, table, peak)
        _spectrum(axes["s"], table, peak)
        doubts = f" (flagged: {table.flags[peak]})" * bool(table.flags[peak])
        figure.suptitle(_text(f"Peak {peak} at {table.peak_names[peak]} {table.time_unit}{doubts}"))
    return figure


def _total_signals(runs: Any, table: PeakTable, times: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each run's times and its sum over the columns, in the table's order of runs."""
    with withhold_warnings():
        data = read_slices(runs, times=times)
    if sorted(map(repr, data.names)) != sorted(map(repr, table.names)):
        raise ValueError("runs must be those that the table was made from, under the same names.")
    traces = []
    order = (
        range(len(data.names)) if data.names == table.names else map(data.names.index, table.names)
    )
    for i in order:
        at = data.times[i] if data.times else np.arange(float(len(data.matrices[i])))
        rows = np.argsort(at)[: np.count_nonzero(~np.isnan(at))]
        totals = np.ma.masked_invalid(data.matrices[i]).sum(axis=1, dtype=float).filled(np.nan)
        traces.append((at[rows], totals[rows]))
    for window in table.windows:
        pairs = zip(window.runs, window.times, strict=True)
        if not all(np.isin(own, traces[i][0]).all() for i, own in pairs):
            raise ValueError(
                "The runs have other times than the table. Pass the same times to both."
            )
    return traces


def _overview(panels: Any, traces: list[tuple[np.ndarray, np.ndarray]], table: PeakTable) -> None:
    # A peak is marked on the run that has most of it.
    best, apexes = np.nan_to_num(table.areas).argmax(axis=0), table.times
    traces = [(_without_drift(at, table, i), totals) for i, (at, totals) in enumerate(traces)]
    first, last = min(at[0] for at, _ in traces), max(at[-1] for at, _ in traces)
    borders = np.linspace(first, last, len(panels) + 1)
    for panel, start, end in zip(panels, borders, borders[1:], strict=False):
        for i, (at, totals) in enumerate(traces):
            is_shown = (start <= at) & (at <= end)
            panel.plot(at[is_shown], totals[is_shown], color=_colour(i, len(traces)), linewidth=0.7)
        for w, window in enumerate(table.windows):
            shade = "mistyrose" if window.error else ("0.92", "0.97")[w % 2]
            panel.axvspan(*window.core, color=shade, linewidth=0, zorder=0)
        level, previous = 0, -np.inf
        for r in np.flatnonzero((start <= apexes) & (apexes <= end)):
            # The numbers of close peaks are stacked, so that none hides another.
            level = (level + 1) % 5 if abs(apexes[r] - previous) < (end - start) / 50 else 0
            previous, colour = apexes[r], "tab:red" if table.flags[r] else "black"
            panel.annotate(
                str(r),
                (apexes[r], np.interp(apexes[r], *traces[best[r]])),
                (0, 7 + 9 * level),
                textcoords="offset points",
                arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.4, "shrinkA": 0},
                color=colour,
                fontsize=8,
                horizontalalignment="center",
            )
        # Peaks span decades, so the axis is then linear only over the baseline's own range.
        usual = np.nanquantile(np.abs(np.concatenate([totals for _, totals in traces])), 0.5)
        if usual and panel.dataLim.ymax > 100 * usual:
            is_positive = panel.dataLim.ymin > usual / 10
            options = {} if is_positive else {"linthresh": 10 ** np.ceil(np.log10(usual))}
            panel.set_yscale("log" if is_positive else "symlog", **options)
        panel.margins(y=0.2)
        panel.set(xlim=(start, end), ylabel="Total signal")
        panel.set_ylim(bottom=panel.dataLim.ymin if np.isfinite(panel.dataLim.ymin) else None)
    panels[-1].set_xlabel(f"{_time_label(table)}, without drift")
    panels[0].set_title(f"{len(table)} peaks, numbered as in the table. Red ones are flagged.")
    if len(traces) <= _MOST_NAMED:
        names = [_text(name)[:24] for name in table.names]
        panels[0].figure.legend(panels[0].lines, names, loc="outside right upper", fontsize=8)


def _without_drift(times: np.ndarray, table: PeakTable, run: int) -> np.ndarray:
    """A run's times, moved so that in each window its peaks lie where the table has them."""
    windows, drifts = np.array([w for w, _ in table.sources]), table.apexes[run] - table.times
    members = [(windows == w) & ~np.isnan(drifts) for w in np.unique(windows)]
    knots = sorted(
        (table.apexes[run, own].mean(), np.median(drifts[own])) for own in members if own.any()
    )
    return np.maximum.accumulate(times - np.interp(times, *np.transpose(knots))) if knots else times


def _profiles(
    above: Any, below: Any, traces: list[tuple[np.ndarray, np.ndarray]], table: PeakTable, peak: int
) -> None:
    window, components = table.windows[table.sources[peak][0]], list(table.sources[peak][1])
    for k, i in enumerate(window.runs):
        at, colour = window.times[k], _colour(i, len(traces))
        # Each run is shown around its own apex, which takes its drift out.
        moved = at - np.nan_to_num(table.apexes[i, peak] - table.times[peak])
        above.plot(
            moved, np.interp(at, *traces[i]) - window.baselines[k], ":", color=colour, linewidth=0.8
        )
        above.plot(moved, window.signals[k][:, components].sum(axis=1), color=colour, linewidth=1.2)
        below.plot(moved, window.residuals[k], color=colour, linewidth=0.8)
    above.legend(above.lines[:2], ["Measured, less the baseline", "This peak"], fontsize=8)
    above.set(ylabel="Total signal")
    below.sharex(above)
    below.axhline(1, color="black", linewidth=0.8)
    below.set(
        xlabel=f"{_time_label(table)}, without drift", ylabel="Residual over noise", ylim=(0, None)
    )


def _spectrum(axis: Any, table: PeakTable, peak: int) -> None:
    spectrum = 100 * table.spectra[:, peak] / table.spectra[:, peak].max()
    places = masses_of(table.columns)
    places = np.arange(len(spectrum)) if places is None else places
    order, name = np.argsort(places), table.index_names[1]
    is_line = np.mean(are_lines(table.spectra[order])) >= 1 / 2
    if is_line:
        axis.vlines(places, 0, spectrum, color="black", linewidth=1)
        labelled: list[float] = []
        for k in np.argsort(-spectrum)[: 4 * _N_LABELLED]:
            is_free = all(abs(places[k] - other) > np.ptp(places) / 25 for other in labelled)
            if is_free and spectrum[k] > 2 and len(labelled) < _N_LABELLED:
                labelled.append(places[k])
                axis.text(places[k], spectrum[k] + 1, f"{places[k]:g}", ha="center", fontsize=8)
    else:
        axis.plot(places[order], spectrum[order], color="black")
    usual = "Column" if masses_of(table.columns) is None else "m/z" if is_line else "Wavelength"
    axis.set(xlabel=_text(name or usual), ylabel="Percent of the largest", ylim=(0, 108))


def _colour(run: int, n_runs: int) -> Any:
    import matplotlib

    return f"C{run}" if n_runs <= 10 else matplotlib.colormaps["turbo"](run / (n_runs - 1))


def _time_label(table: PeakTable) -> str:
    return _text(f"Time ({table.time_unit})") if table.time_unit else "Time"


def _text(label: Any) -> str:
    """A label as plain text. matplotlib would read what lies between two $ as a formula."""
    return " ".join(str(label).split()).replace("$", r"\$")
