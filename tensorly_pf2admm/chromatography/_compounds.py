"""From a window's components to compounds, each with the reasons to doubt it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._fitting import MOST_PEAKS, Fit
from ._matched_filter import FWHM

REASONS = {
    "weak": "is so near the noise that even its largest area is uncertain by over 10%",
    "cut": "reaches beyond its window, or beyond a run's end, so its area may be too low",
    "misfit": "leaves residuals that could change an area by over 10%",
    "unresolved": "is hardly told from a neighbour, so the two may have traded signal",
    "broad": "is far broader than the others, or has several maxima, and may be background",
    "gap": "lies where a run has no rows, or missing ones",
    "saturated": "reaches the plateau of the detector",
    "crowded": "is in a window with more compounds than were fitted",
    "unconverged": "is from a fit that did not converge",
}
"""The flags, each with the end of a sentence about a peak."""

_DOUBT = 0.1
"""An area that may be off by this share earns a flag."""
_CLEAR = 10
"""A run clearly has a compound if its area is so many standard errors, and a tenth of the largest."""
_AT_EDGE = 0.05
"""A peak is cut if it has this share of its height in the first or the last row."""
_BROAD = 2.5
"""A peak is broad from so many times the usual width."""
_MIXABLE = 0.97
"""Two compounds can trade signal if both their amounts and their profiles have this congruence."""


class Compound(NamedTuple):
    """The arrays have an item for each run that reaches the window, but for `spectrum`."""

    components: tuple[int, ...]
    position: float
    """The usual position of its apex."""
    areas: np.ndarray
    spectrum: np.ndarray
    apexes: np.ndarray
    widths: np.ndarray
    signal_to_noise: np.ndarray
    is_reached: np.ndarray
    """Whether the run has rows on both sides of the apex."""
    reasons: tuple[str, ...]


def compounds_of(fit: Fit, plateau: float) -> list[Compound]:
    """The window's peaks, with twins added up and without backgrounds.

    `plateau` is the signal from which the detector is saturated.
    """
    pieces, description, spectra = fit.cut.pieces, fit.description, fit.peaks.spectra
    pairs = zip(pieces, fit.peaks.scores, strict=True)
    areas = np.array([np.trapezoid(own, piece.times, axis=0) for piece, own in pairs])
    areas *= spectra.sum(axis=0)
    groups = [list(group) for group in fit.groups if areas[:, group].any()]
    if not groups:
        return []
    ratios, misfits = _uncertainties(fit, groups)
    # Each compound's total signal in all the runs' rows, end to end.
    totals = np.concatenate(fit.peaks.scores) * spectra.sum(axis=0)
    units = np.array([totals[:, group].sum(axis=1) for group in groups])
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    is_mixable = (units @ units.T - np.eye(len(groups))).max(axis=0) > _MIXABLE

    found = []
    for g, group in enumerate(groups):
        own, main = areas[:, group].sum(axis=1), group[areas[:, group].sum(axis=0).argmax()]
        if description.kinds[main] == "background":
            continue
        apexes, widths = _apexes_and_widths(fit, group)
        places = np.array(
            [
                np.interp([apex, apex - width / 2, apex + width / 2], piece.times, piece.positions)
                for piece, apex, width in zip(pieces, apexes, widths, strict=True)
            ]
        )
        position, start, end = np.quantile(places, 0.5, 0, weights=own, method="inverted_cdf")
        is_clear = (own >= _DOUBT * own.max()) & (ratios[:, g] >= min(_CLEAR, ratios[:, g].max()))
        doubts = {
            "weak": ratios[:, g].max() < 1 / _DOUBT,
            "misfit": np.any(misfits[is_clear, g] > _DOUBT),
            "unresolved": is_mixable[g],
            "broad": end - start > _BROAD * FWHM or description.kinds[main] == "several peaks",
            "crowded": fit.peaks.rank >= MOST_PEAKS and not fit.cut.span.rank,
            "unconverged": not fit.diagnostics.converged,
        } | dict.fromkeys(_doubts_of_rows(fit, group, is_clear, position, plateau), True)
        spectrum = spectra[:, group] / spectra[:, group].sum(axis=0) @ areas[:, group].sum(axis=0)
        reasons = tuple(reason for reason in REASONS if doubts.get(reason))
        inside = np.clip(position, fit.cut.span.start + 2, fit.cut.span.end - 2)
        is_reached = np.array(
            [p.positions[0] - 0.5 <= inside <= p.positions[-1] + 0.5 for p in pieces]
        )
        is_reached[own.argmax()] = True
        parts = own, spectrum / spectrum.sum(), apexes, widths, ratios[:, g], is_reached
        found.append(Compound(tuple(group), float(position), *parts, reasons))
    return found


def _apexes_and_widths(fit: Fit, group: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """In each run, the means over a compound's parts, which count by their areas."""
    sizes = np.array([own[:, group].sum(axis=0) for own in fit.peaks.scores])
    sizes = sizes * fit.peaks.spectra[:, group].sum(axis=0)
    sizes += 1e-9 * sizes.mean(axis=0)
    shifts, stretches = fit.diagnostics.shifts[:, group], fit.diagnostics.stretches[:, group]
    apexes = np.average(shifts, axis=1, weights=sizes)
    # Parts that lie apart make a wider peak, as variances add.
    squares = stretches**2 + (FWHM * (shifts - apexes[:, None])) ** 2
    return apexes, np.sqrt(np.average(squares, axis=1, weights=sizes))


def _uncertainties(fit: Fit, groups: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """Each area over its standard error, and its share that the residuals could change.

    Both are ``(runs, compounds)``. They hold the profiles and spectra, and free each run's amounts.
    """
    ratios, misfits = [], []
    for piece, weights, scores in zip(fit.cut.pieces, fit.weights, fit.peaks.scores, strict=True):
        # Each compound's signal in this run is one regressor, as (compounds, rows, columns).
        signals = np.array([scores[:, g] @ fit.peaks.spectra[:, g].T for g in groups])
        roots = np.sqrt(weights) * ~np.isnan(piece.net)
        residuals = np.nan_to_num(piece.net - signals.sum(axis=0)) * roots
        regressors = (signals * roots).reshape(len(groups), -1)
        norms = np.linalg.norm(regressors, axis=1)
        units = regressors / np.maximum(norms, 1e-300)[:, None]
        inflation = np.diag(np.linalg.inv(units @ units.T + 1e-10 * np.eye(len(groups))))
        ratios.append(norms / np.sqrt(inflation))
        # The residuals count where the compound is, less what noise would leave there. Since a
        # misfit is not independent from entry to entry, it is not taken to average out.
        shares = np.abs(units) / np.maximum(np.abs(units).max(axis=1, keepdims=True), 1e-300)
        squares = residuals.ravel() ** 2
        excess = shares @ (squares - 1) - 3 * np.sqrt(2) * np.linalg.norm(shares, axis=1)
        misfits.append(np.sqrt(np.maximum(excess, 0)) / np.maximum(2 * ratios[-1], 1e-300))
    return np.array(ratios), np.array(misfits)


def _doubts_of_rows(
    fit: Fit, group: list[int], is_clear: np.ndarray, position: float, plateau: float
) -> Iterator[str]:
    """What is wrong with the rows that a compound's peak lies in."""
    for piece, scores, has_it in zip(fit.cut.pieces, fit.peaks.scores, is_clear, strict=True):
        signal = scores[:, group] @ fit.peaks.spectra[:, group].T
        profile = signal.sum(axis=1)
        if has_it and profile[[0, -1]].max() > _AT_EDGE * profile.max():
            yield "cut"
        if has_it and np.any((piece.net + piece.baseline >= plateau) & (signal > piece.net / 2)):
            yield "saturated"
        # A run that lacks the rows seems to lack the compound, so every run is looked at.
        is_measured = (~np.isnan(piece.net) @ signal.sum(axis=0)) >= signal.sum() / 2
        seen = piece.positions[is_measured & ~np.isnan(piece.net).all(axis=1)]
        wanted = np.clip(position + np.array([-1, -0.5, 0, 0.5, 1]), *fit.cut.span[:2])
        step = np.median(np.diff(piece.positions))
        if not seen.size or np.abs(seen - wanted[:, None]).min(axis=1).max() > step + 0.1:
            yield "gap"
