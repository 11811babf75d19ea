"""`resolve_peaks`, from end to end.

1. Read the runs, and measure the peaks' width (`_width.py`).
2. Survey their noise, baselines and drift (`_survey.py`).
3. Cut them into windows that follow the drift (`_windows.py`).
4. Fit each window (`_fitting.py`), and turn its components into compounds (`_compounds.py`).
5. Keep each compound once (`_merging.py`), make the table, and check that each of its rows is one
   compound (`_identity.py`).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import Finding, Slices, map_fits, read_slices, withhold_warnings
from ._arguments import check_runs, given_spans, most_drift, seed_of
from ._compounds import REASONS, Compound, compounds_of, with_isomers_parted
from ._fitting import fit_window
from ._identity import are_split, have_moved
from ._merging import chosen
from ._survey import Survey, survey
from ._table import PeakTable, Window
from ._width import find_widths
from ._windows import Cut, Span, cut_out, find_spans


def resolve_peaks(
    runs: Any,
    *,
    times: Any = None,
    windows: Any = None,
    peak_width: float | None = None,
    max_drift: float | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = True,
) -> PeakTable:
    """Find the compounds in whole chromatograms, with their spectra and their areas in each run.

    It suits GC-MS, LC-MS at unit mass and HPLC-DAD. The peaks' width, the kind of noise, the
    baselines and each run's drift are found from the data, so subtract and align nothing first.
    The runs are cut into windows, and each window gets a PARAFAC2 fit with one peak shape for each
    compound.

    Parameters
    ----------
    runs : 3-way tensor, or sequence or dict of matrices
        Each has a row for each scan and a column for each mass or wavelength, in any container
        that `parafac2_aoadmm` takes. They may differ in length, and NaN is missing.
    times : vector, sequence or dict of vectors, or False, optional
        As in `parafac2_aoadmm`. They must count from each run's injection.
    windows : sequence, optional
        The stretches to fit in place of the automatic ones, each ``(start, end)`` or
        ``(start, end, rank)`` in the times of a run without drift, or a `Window` of an earlier
        table. A dict goes from ``(start, end)`` to the rank.
    peak_width : float, optional
        A usual peak's full width at half height, in the runs' times. By default it is measured.
    max_drift : float, optional
        How far a run may lie from the others, in the runs' times. The default is also the most, 25
        peak widths. Pass less than the distance between any two compounds with one spectrum, so
        that they cannot be mistaken for each other, or 0 for runs that are aligned.
    n_jobs : int, optional
        How many windows joblib fits at once, or -1 for one on each core. It changes no result.
    random_state : int, numpy RandomState or Generator, optional
        Seeds the fits. They start from the data, so it hardly matters. The default is a fixed seed.
    verbose : bool, default True
        Whether to draw a progress bar.

    Returns
    -------
    PeakTable

    Warns
    -----
    UserWarning
        If a window could not be fitted, if a run does not reach a peak, or if the data seems to
        hold a slip. Doubts about single peaks are in the table's `flags`, and do not warn.

    Examples
    --------
    >>> runs, truth = simulate_runs(random_state=0)
    >>> table = resolve_peaks(runs, verbose=False)
    >>> bool(abs(table.areas / truth - 1).max() < 0.05)
    True
    """
    with withhold_warnings():
        data = read_slices(runs, times=times)
    signals, row_times = check_runs(data)
    seed, findings = seed_of(random_state), list(data.findings)
    outcomes: list[tuple[Window, list[Compound]] | None] = []
    spans: list[Span] = []
    widths = find_widths(signals, row_times, peak_width)
    most = most_drift(max_drift, widths)
    if widths is None and windows is not None:
        raise ValueError(
            "No peak in the runs is clear enough to measure its width, which windows needs. Pass "
            "peak_width."
        )
    if widths is not None:
        surveyed = survey(signals, row_times, widths, most)
        spans = find_spans(surveyed) if windows is None else given_spans(windows, surveyed)
        if names := tuple(itertools.compress(data.names, surveyed.n_spikes)):
            text = (
                f"{sum(surveyed.n_spikes)} entries of run {_some(names)} are spikes, far narrower "
                "than a peak, and were left out."
            )
            findings.append(Finding("spikes", text, slices=names))
        is_saturated = any(finding.code == "saturated" for finding in findings)
        plateau = 0.98 * max(map(np.nanmax, signals)) if is_saturated else np.inf
        job = functools.partial(_resolved, seed=seed, plateau=plateau, time_at=widths.times_at)
        cuts = _Cuts(surveyed, spans, data.context)
        outcomes = map_fits(
            job, cuts, n_jobs=n_jobs, verbose=verbose, description="Fitting windows"
        )

    fitted = [(span, *own) for span, own in zip(spans, outcomes, strict=True) if own]
    peaks = chosen([span for span, _, _ in fitted], [found for _, _, found in fitted])
    usual_times = (
        widths.times_at(np.array([c.position for _, c in peaks])) if widths else np.empty(0)
    )
    table = _as_table(data, [window for _, window, _ in fitted], peaks, usual_times)
    table = dataclasses.replace(table, findings=(*findings, *_doubts(table)))
    for finding in table.findings:
        finding.warn()
    return table


@dataclasses.dataclass(frozen=True)
class _Cuts:
    """The windows' data, each cut out only when a worker is about to need it."""

    surveyed: Survey
    spans: list[Span]
    context: dict[str, Any]

    def __len__(self) -> int:
        return len(self.spans)

    def __iter__(self) -> Iterator[Cut]:
        return (cut_out(self.surveyed, span, self.context) for span in self.spans)


def _resolved(
    cut: Cut, seed: int, plateau: float, time_at: Any
) -> tuple[Window, list[Compound]] | None:
    """One window with its compounds, or None if it holds none. This is a worker's job."""
    start, end, *core = time_at(np.array([cut.span.start, cut.span.end, *cut.span.core])).tolist()
    times = [piece.times for piece in cut.pieces]
    window = functools.partial(
        Window, start, end, tuple(core), runs=cut.runs, times=times, given_rank=cut.span.rank
    )
    try:
        # The fits' own doubts stay in their diagnostics, and reach the table as flags.
        with withhold_warnings():
            fit = fit_window(cut, seed) if cut.pieces else None
        if fit is None:
            return None
        parted = with_isomers_parted(fit)
        compounds = compounds_of(parted, plateau)
    except (ArithmeticError, ValueError, RuntimeError) as error:
        reason = f"{type(error).__name__}: {error}"
        return window(0, None, None, baselines=[], residuals=[], signals=[], error=reason), []
    baselines, residuals = [], []
    for piece, weights, fitted in zip(
        fit.cut.pieces, fit.weights, fit.peaks.signals(), strict=True
    ):
        squares = np.ma.masked_invalid(weights * (piece.net - fitted) ** 2)
        residuals.append(np.sqrt(squares.mean(axis=1).filled(np.nan)))
        baselines.append(piece.baseline.sum(axis=1))
    signals = [own * fit.peaks.spectra.sum(axis=0) for own in parted.peaks.scores]
    rows: Any = {"baselines": baselines, "residuals": residuals, "signals": signals}
    return window(fit.peaks.rank, fit.model, fit.diagnostics, **rows), compounds


def _as_table(
    data: Slices, windows: list[Window], peaks: list[tuple[int, Compound]], times: np.ndarray
) -> PeakTable:
    names = "areas", "apexes", "widths", "signal_to_noise"
    by_run = {name: np.full((len(data.names), len(peaks)), np.nan) for name in names}
    flags = []
    for r, (w, compound) in enumerate(peaks):
        # A run that ends before the apex has not measured the peak, whatever the fit made of it.
        for name, values in by_run.items():
            values[windows[w].runs, r] = np.where(
                compound.is_reached, getattr(compound, name), np.nan
            )
        lacking = ["gap"] * bool(np.isnan(by_run["areas"][:, r]).any())
        flags.append(", ".join(dict.fromkeys([*compound.reasons, *lacking])))
    table = PeakTable(
        **by_run,
        spectra=np.reshape([c.spectrum for _, c in peaks], (len(peaks), len(data.columns))).T,
        times=times,
        flags=np.array(flags, str),
        windows=windows,
        sources=[(w, compound.components) for w, compound in peaks],
        names=data.names,
        columns=data.columns,
        peak_names=_names_of(times, by_run["widths"]),
        index_names=data.index_names,
        time_unit=data.time_unit,
        findings=(),
    )
    for reason, check in ("split", are_split), ("moved", have_moved):
        for r in np.flatnonzero(check(table)).tolist():
            flags[r] = f"{flags[r]}, {reason}" if flags[r] else reason
    return dataclasses.replace(table, flags=np.array(flags, str))


def _names_of(times: np.ndarray, widths: np.ndarray) -> list[str]:
    """The times to about a tenth of a peak's width. Peaks at one time are told apart by a count."""
    usual = float(np.nanmedian(widths)) if len(times) else 1
    names = [f"{time:.{max(int(np.ceil(1 - np.log10(usual or 1))), 0)}f}" for time in times]
    return [f"{x} ({names[:r].count(x) + 1})" if x in names[:r] else x for r, x in enumerate(names)]


def _doubts(table: PeakTable) -> Iterator[Finding]:
    for window in table.windows:
        if window.error:
            text = (
                f"The window from {window.start:.6g} to {window.end:.6g} could not be fitted, so "
                "the table lacks its peaks. Pass other limits or a rank in windows. The error was "
                f"{window.error}"
            )
            yield Finding("window_failed", text, is_warning=True)
    if (is_lacking := np.isnan(table.areas)).any():
        runs = tuple(table.names[i] for i in np.flatnonzero(is_lacking.any(axis=1)))
        peaks = tuple(np.flatnonzero(is_lacking.any(axis=0)).tolist())
        named = _some([table.peak_names[r] for r in peaks])
        text = f"Run {_some(runs)} has no rows at peak {named}, so its area there is NaN."
        yield Finding("run_lacks_peak_time", text, is_warning=True, components=peaks, slices=runs)
    for reason, meaning in REASONS.items():
        if peaks := tuple(r for r, flags in enumerate(table.flags) if reason in flags.split(", ")):
            named = _some([table.peak_names[r] for r in peaks])
            yield Finding("flagged_peaks", f"Peak {named} {meaning}.", components=peaks)
    if not len(table) and not table.windows:
        text = (
            "Nothing in the runs rises clearly above the noise as a peak does. If they hold faint "
            "or very narrow peaks, pass peak_width."
        )
        yield Finding("no_peaks", text)


def _some(labels: Any) -> str:
    return ", ".join(map(repr, labels[:5])) + f" and {len(labels) - 5} more" * (len(labels) > 5)
