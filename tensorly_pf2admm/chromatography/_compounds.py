"""From a window's components to compounds, each with the reasons to doubt it.

`describe_components` says which components are *twins*, the parts of one compound, which are added
up here. It also finds *isomers*, two compounds with one spectrum, whose signal is divided by time.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse.csgraph
import scipy.special

from ._fitting import Fit
from ._matched_filter import FWHM
from ._seeking import Peaks, are_lines

REASONS = {
    "weak": "is so near the noise that its usual area is uncertain by over 10%",
    "cut": "reaches beyond its window, or beyond a run's end, so its area may be too low",
    "misfit": "leaves residuals that could change an area by over 10%",
    "unresolved": "is hardly told from a neighbour, so the two may have traded signal",
    "broad": "is far broader than the others, or has several maxima, and may be background",
    "gap": "lies where a run has no rows, or missing ones",
    "saturated": "reaches the plateau of the detector",
    "crowded": "is in a window with more compounds than were fitted",
    "unconverged": "is from a fit that did not converge",
    "split": "has another peak's spectrum, and no run has both, so the two may be one compound",
    "moved": "shifts in some run unlike its neighbours, so it may be another compound there",
}
"""The flags, each with the end of a sentence about a peak."""

_DOUBT = 0.1
"""An area that may be off by this share earns a flag."""
_CLEAR = 10
"""A run clearly has a compound from so many standard errors, and a tenth of the largest area."""
_AT_EDGE = 0.05
"""A peak is cut if it has this share of its height in the first or the last row."""
_BROAD = 2.5
"""A peak is broad from so many times the usual width."""
_SAME_COURSE = 0.97
"""Two compounds can trade signal if their profiles times their amounts have this congruence."""
_ONE_SPECTRUM, _TOUCHING = 0.99, 0.15
"""Peaks whose spectra have the first congruence are told apart by time alone, which is in doubt if
their profiles have the second."""
_SAME_TIME = 0.97
"""Two Gaussian profiles have this congruence at a seventh of their width apart."""
_NO_VALLEY = 0.37
"""From this congruence on, no mixture of two Gaussian profiles has a valley, so that a unimodal
shape cannot keep them apart."""
_SURE = 2
"""An area is taken to lie within so many standard errors."""
_SHARED_IONS = 0.02
"""A line spectrum may be a mixture if it holds this share of a coeluting neighbour's spectrum."""
_EDGE, _SHORT_OF = 2, 0.5
"""A run has measured a peak if its rows come within the second number of deviations of the apex.
An apex within the first number of the window's end counts as lying that far inside, since every
run's rows stop at that end."""
_LONG_STEP = 1.75
"""A step in time of over so many usual steps has skipped a row."""


class Compound(NamedTuple):
    """The arrays have an item for each run that reaches the window, but for `spectrum`."""

    components: tuple[int, ...]
    position: float
    """The position of its apex in a run without drift."""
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
    is_unresolved = _unresolved(fit, groups, ratios)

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
        outlines = zip(apexes, widths, strict=True)
        doubts = {
            "weak": np.median(ratios[own >= _DOUBT * own.max(), g]) < 1 / _DOUBT,
            "misfit": np.any(misfits[is_clear, g] > _DOUBT),
            "unresolved": is_unresolved[g],
            "broad": end - start > _BROAD * FWHM or description.kinds[main] == "several peaks",
            "crowded": fit.is_crowded,
            "unconverged": not fit.diagnostics.converged,
        } | dict.fromkeys(_doubts_of_rows(fit, group, is_clear, outlines, plateau), True)
        spectrum = spectra[:, group] / spectra[:, group].sum(axis=0) @ areas[:, group].sum(axis=0)
        reasons = tuple(reason for reason in REASONS if doubts.get(reason))
        inside = np.clip(position, fit.cut.span.start + _EDGE, fit.cut.span.end - _EDGE)
        firsts, lasts = np.transpose([piece.positions[[0, -1]] for piece in pieces])
        is_reached = (firsts - _SHORT_OF <= inside) & (inside <= lasts + _SHORT_OF)
        is_reached[own.argmax()] = True
        parts = own, spectrum / spectrum.sum(), apexes, widths, ratios[:, g], is_reached
        found.append(Compound(tuple(group), float(position), *parts, reasons))
    return found


def with_isomers_parted(fit: Fit) -> Fit:
    """Share out anew the signal of peaks that have one spectrum.

    No fit can tell such a peak's shoulder from a part of its neighbour, so it may give the shapes
    any shoulders. Each row is instead divided as Gaussians at the apexes would divide it.
    """
    spectra, totals = fit.peaks.spectra, fit.peaks.spectra.sum(axis=0)
    links = np.zeros((fit.peaks.rank,) * 2, bool)
    for r, s in fit.description.isomers:
        links[r, s] = _cosines(spectra[:, [r, s]])[0, 1] > _ONE_SPECTRUM
    families = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    parted = [own.copy() for own in fit.peaks.scores]
    for family in np.flatnonzero(np.bincount(families) > 1):
        (members,) = np.nonzero(families == family)
        apexes, widths = fit.diagnostics.shifts[:, members], fit.diagnostics.stretches[:, members]
        for piece, scores, at, own in zip(fit.cut.pieces, parted, apexes, widths, strict=True):
            distances = np.abs(piece.times[:, None] - at) * FWHM / own.min()
            # Far from all the apexes, the nearest one takes the signal.
            bells = np.exp(-0.5 * distances**2) + 1e-4 / (1 + distances**4)
            signal = scores[:, members] @ totals[members]
            shares = bells * scipy.optimize.nnls(bells, signal)[0] + 1e-300
            shares /= shares.sum(axis=1, keepdims=True)
            scores[:, members] = shares * signal[:, None] / totals[members]
    return fit._replace(peaks=Peaks(parted, spectra))


def _unresolved(fit: Fit, groups: list[list[int]], ratios: np.ndarray) -> np.ndarray:
    """Whether each compound could trade signal with another, at next to no cost in the fit.

    That is so if two compounds have the same profiles and amounts. If they share only the time, any
    mixture of their spectra fits as well. Line spectra are then still credible, as long as neither
    has all of the other's ions. `ratios` are the areas over their errors, ``(runs, compounds)``.
    """
    membership = np.array([np.isin(range(fit.peaks.rank), group) for group in groups]).T
    # Each compound's total signal in each run, as (rows, compounds).
    totals = [own * fit.peaks.spectra.sum(axis=0) @ membership for own in fit.peaks.scores]
    sizes = np.array([np.linalg.norm(own, axis=0) for own in totals])
    overlaps = sum(own.T @ own for own in totals) / np.maximum(sizes.T @ sizes, 1e-300)
    np.fill_diagonal(overlaps, 0)
    are_mixable = overlaps * _cosines(sizes) > _SAME_COURSE

    spectra = fit.peaks.spectra * np.concatenate(fit.peaks.scores).sum(axis=0) @ membership
    spectra /= spectra.sum(axis=0)
    are_mixable |= (_cosines(spectra) > _ONE_SPECTRUM) & (overlaps > _TOUCHING)
    for r, s in zip(*np.nonzero(overlaps > _SAME_TIME), strict=True):
        # This is the share of r's spectrum that could be s's, with a fifth of s's ions excepted.
        shares = spectra[:, r] / np.maximum(spectra[:, s], 1e-300)
        held = np.quantile(shares, 0.2, weights=spectra[:, s], method="inverted_cdf")
        are_mixable[r, s] |= held > _SHARED_IONS or not are_lines(spectra[:, [r, s]]).all()

    # Band spectra have no columns of their own, so only the shapes keep two close peaks from
    # mixing. A peak's height, shift and width can mimic all of a Gaussian neighbour but the share
    # `unlike` of its squares, and its shape can mimic that too if their amounts are alike. The
    # last factor allows for spectra that can stand in for each other.
    unlike = scipy.special.gammainc(3, -2 * np.log(np.clip(overlaps, 1e-300, 1)))
    distinct = np.maximum(unlike * (1 - _cosines(sizes) ** 2) * (1 - _cosines(spectra) ** 2), 0)
    is_vague = np.linalg.norm(ratios, axis=0) * np.sqrt(distinct) < _SURE / _DOUBT
    are_mixable |= is_vague & (overlaps > _NO_VALLEY) & ~are_lines(spectra)
    return np.any(are_mixable | are_mixable.T, axis=0)


def _cosines(columns: np.ndarray) -> np.ndarray:
    units = columns / np.linalg.norm(columns, axis=0)
    return units.T @ units


def _apexes_and_widths(fit: Fit, group: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """In each run, the means over a compound's parts, which count by their areas."""
    sizes = np.array([own[:, group].sum(axis=0) for own in fit.peaks.scores])
    sizes = sizes * fit.peaks.spectra[:, group].sum(axis=0)
    sizes += 1e-9 * sizes.mean(axis=0)
    # With times, a shift is the time of an apex, and a stretch a full width at half height.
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
        # The residuals count where the compound is, less what noise would leave there at three
        # standard deviations. A misfit is not independent from entry to entry, so it is not taken
        # to average out. But a wrong shape leaves residuals of both signs, so only half of its
        # norm is taken to reach the area.
        shares = np.abs(units) / np.maximum(np.abs(units).max(axis=1, keepdims=True), 1e-300)
        squares = residuals.ravel() ** 2
        excess = shares @ (squares - 1) - 3 * np.sqrt(2) * np.linalg.norm(shares, axis=1)
        misfits.append(np.sqrt(np.maximum(excess, 0)) / np.maximum(2 * ratios[-1], 1e-300))
    return np.array(ratios), np.array(misfits)


def _doubts_of_rows(
    fit: Fit, group: list[int], is_clear: np.ndarray, outlines: Iterable[Any], plateau: float
) -> Iterator[str]:
    """What is wrong with the rows of a peak. `outlines` has each run's apex and width."""
    spectrum = fit.peaks.spectra[:, group].sum(axis=1)
    runs = zip(fit.cut.pieces, fit.peaks.scores, is_clear, outlines, strict=True)
    for piece, scores, has_it, (apex, width) in runs:
        profile = scores[:, group] @ fit.peaks.spectra[:, group].sum(axis=0)
        if has_it and profile[[0, -1]].max() > _AT_EDGE * profile.max():
            yield "cut"
        # A clipped peak falls into parts, and the part without the clipped ions is as wrong.
        is_clipped = np.any(piece.net + piece.baseline >= plateau, axis=1)
        if has_it and np.any(is_clipped & (profile > profile.max() / 2)):
            yield "saturated"
        # A run that lacks the rows seems to lack the compound, so every run is looked at. A row
        # counts as measured if it has most of the compound's spectrum.
        is_seen = ~np.isnan(piece.net) @ spectrum >= spectrum.sum() / 2
        seen = np.r_[piece.times[0], piece.times[is_seen], piece.times[-1]]
        is_gap = np.diff(seen) > max(_LONG_STEP * np.median(np.diff(piece.times)), width / 2)
        if np.any(is_gap & (seen[:-1] < apex + width) & (seen[1:] > apex - width)):
            yield "gap"
