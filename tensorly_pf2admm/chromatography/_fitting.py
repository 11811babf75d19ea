"""The fit of one window: add the peaks that are missing, fit, and repeat until none is.

Every fit is `parafac2_aoadmm` with ``coupling="shape"``, started from the peaks so far, so none
needs a search. Each entry is weighted by one over its variance.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import ComponentDescription, Diagnostics, describe_components, parafac2_aoadmm
from ._matched_filter import smoothed
from ._seeking import Peaks, guessed, leftovers, maxima, without_spare
from ._windows import Cut

_ONE_PEAK = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}
_MOST_PEAKS = 12
"""A window's rank is not raised beyond this, as the time of a fit grows with its cube."""
_MOST_ROUNDS = 8
"""A window gets at most so many fits that add peaks. Two or three are usual."""
_NEAR_CORE = 5
"""A peak further than so many deviations from the core does not by itself call for another fit."""
_EXPLAINED = 0.15
"""Faint peaks are kept if they leave at most this share of the strength that they had."""
_ROUGH = {"tol": 1e-5, "feasibility_tol": 1e-2, "n_iter_max": 25}
_FINE = {"tol": 1e-6, "feasibility_tol": 1e-3, "n_iter_max": 100}
"""The effort of the fits that only seek peaks, and of the last. The weighted loss is about the
number of entries, so a relative change of 1e-6 is far below what the noise leaves uncertain."""
_UNDER_A_PEAK = 0.1
"""For the baseline, an entry under a peak is uncertain by this share of that peak."""
_BASELINE_ERROR = 3
"""Unless the window shows more, the survey's baseline is within so many floors of the noise."""


class Fit(NamedTuple):
    model: Any
    diagnostics: Diagnostics
    description: ComponentDescription
    peaks: Peaks
    """The model on the host."""
    cut: Cut
    """The window, with the baseline that was subtracted for this fit."""
    weights: list[np.ndarray]
    """For each run, ``(rows, columns)``: the inverse variances."""
    is_crowded: bool = False
    """Whether the search for peaks ended at its limit of rank or of rounds, with more to find."""

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """The components of each compound or background. Twins are the parts of one compound."""
        twins = self.description.twins
        return twins + [(r,) for r in range(self.peaks.rank) if not any(r in g for g in twins)]


def fit_window(surveyed: Cut, seed: int) -> Fit | None:
    """The window's model, or None if it holds no peak."""
    # Until there is a model, the smoothed data stands in for the signal that sets the variance.
    levels = [piece.baseline + smoothed(piece.positions, piece.net) for piece in surveyed.pieces]
    weights = [1 / surveyed.noise.variances(level) for level in levels]
    grown = _grown_to_rank if surveyed.span.rank else _grown
    if (fit := grown(surveyed, weights, seed)) is None:
        return None
    cut, peaks = _with_better_baseline(surveyed, weights, fit.peaks), fit.peaks
    if not surveyed.span.rank and not (peaks := without_spare(cut, weights, peaks)).rank:
        return None

    # Weights that follow the data's own noise favour the entries that came out low, so the last
    # fit takes them from the model. Signal that the model lacks must still count as noisy.
    weights = [
        1 / cut.noise.variances(np.maximum(piece.baseline + fitted, (piece.baseline + level) / 2))
        for piece, fitted, level in zip(cut.pieces, peaks.signals(), levels, strict=True)
    ]
    last = _fitted(cut, fit.model if peaks.rank == fit.peaks.rank else peaks, weights, seed, _FINE)
    return last._replace(is_crowded=fit.is_crowded)


def _grown(cut: Cut, weights: list[np.ndarray], seed: int) -> Fit | None:
    """Add peaks in rounds, for as long as that finds compounds.

    A leftover that is faint beside a known peak may be a trace compound, or that peak's misfit.
    Only a fit can tell which. So once no clear leftover remains, the faint ones get a trial: they
    are kept only if fitting them leaves next to nothing, since a misfit merely shrinks.
    """
    fit, peaks = None, Peaks.none(cut)
    left = leftovers(cut, weights, peaks)
    is_near = np.abs(left.grid - np.clip(left.grid, *cut.span.core)) <= _NEAR_CORE
    for _ in range(_MOST_ROUNDS):
        points = maxima(left, peaks)
        points = points[left.strengths[points] > left.thresholds[points]]
        is_on_trial = not np.any(is_near[points] & ~left.is_faint[points])
        points = points[left.is_faint[points] == is_on_trial][: _MOST_PEAKS - peaks.rank]
        if not is_near[points].any() or not (new := guessed(cut, left, points)).rank:
            break
        trial = _fitted(cut, peaks.joined(new), weights, seed, _ROUGH)
        # A model that still lacks a peak would spoil the baseline, and the next fit would keep that
        # error in its tails. So until the last fit, the better baseline only serves the search.
        after = leftovers(_with_better_baseline(cut, weights, trial.peaks), weights, trial.peaks)

        bound = np.maximum(after.thresholds, _EXPLAINED * left.strengths[points].max())
        is_misfit = is_on_trial and np.any(is_near & (after.strengths > bound))
        # New components that are only twins of the old ones would go on splitting those.
        if fit and (len(trial.groups) <= len(fit.groups) or is_misfit):
            break
        fit, peaks, left = trial, trial.peaks, after
    else:
        return fit and fit._replace(is_crowded=True)
    return fit and fit._replace(is_crowded=peaks.rank >= _MOST_PEAKS)


def _grown_to_rank(cut: Cut, weights: list[np.ndarray], seed: int) -> Fit | None:
    """Add the strongest peaks that are left, clear or not, until there are as many as asked for."""
    fit, peaks, rank = None, Peaks.none(cut), cut.span.rank or 0
    while peaks.rank < rank:
        left = leftovers(cut, weights, peaks)
        points = maxima(left, peaks)
        n_clear = np.count_nonzero(left.strengths[points] > left.thresholds[points])
        if not (new := guessed(cut, left, points[: np.clip(n_clear, 1, rank - peaks.rank)])).rank:
            break
        fit = _fitted(cut, peaks.joined(new), weights, seed, _ROUGH)
        peaks = fit.peaks
    return fit


def _with_better_baseline(cut: Cut, weights: list[np.ndarray], peaks: Peaks) -> Cut:
    """Add to each run's and column's baseline the straight line that the model leaves there.

    The survey had to bridge the peaks without knowing their flanks, which the model now gives.
    """
    pieces = []
    for piece, own, fitted in zip(cut.pieces, weights, peaks.signals(), strict=True):
        residuals = piece.net - fitted
        unfitted = np.maximum(smoothed(piece.positions, residuals), 0)
        trust = ~np.isnan(residuals) / (1 / own + (_UNDER_A_PEAK * fitted) ** 2 + unfitted**2)
        # The line's two unknowns are its values at the window's ends.
        share = (piece.positions - cut.span.start) / (cut.span.end - cut.span.start)
        basis = np.c_[1 - share, share]
        grams = np.einsum("jk,ja,jb->kab", trust, basis, basis, optimize=True)
        grams += np.eye(2) / (_BASELINE_ERROR * cut.noise.floors[:, None, None]) ** 2
        sides = (trust * np.nan_to_num(residuals)).T @ basis
        line = basis @ np.linalg.solve(grams, sides[..., None])[..., 0].T
        pieces.append(piece._replace(net=piece.net - line, baseline=piece.baseline + line))
    return cut._replace(pieces=pieces)


def _fitted(
    cut: Cut, start: Any, weights: list[np.ndarray], seed: int, effort: dict[str, Any]
) -> Fit:
    """A fit from `start`, which is `Peaks`, or the model of an earlier fit."""
    if isinstance(start, Peaks):
        amounts = np.array([np.linalg.norm(own, axis=0) for own in start.scores])
        # A run that lacks a peak gets a trace of it, from which its amount can still grow.
        amounts = np.maximum(amounts, 1e-6 * amounts.max(axis=0) + 1e-300)
        profiles = [own / norms for own, norms in zip(start.scores, amounts, strict=True)]
        start = None, (amounts, np.eye(start.rank), start.spectra), profiles
    nets = [piece.net for piece in cut.pieces]
    model, diagnostics = parafac2_aoadmm(
        [tl.tensor(net, **cut.context) for net in nets],
        start[1][2].shape[1],
        _ONE_PEAK,
        coupling="shape",
        init=start,
        entry_weights=weights,
        times=[piece.times for piece in cut.pieces],
        random_state=seed,
        return_diagnostics=True,
        **effort,
    )
    amounts, _, spectra = (np.asarray(tl.to_numpy(factor), float) for factor in model.factors)
    pairs = zip(diagnostics.evolving_factors, amounts, strict=True)
    scores = [np.maximum(tl.to_numpy(own) * sizes, 0) for own, sizes in pairs]
    description = describe_components(nets, model)
    return Fit(model, diagnostics, description, Peaks(scores, spectra), cut, weights)
