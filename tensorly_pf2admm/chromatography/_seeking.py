"""Seeking the peaks that a window's model still lacks, which is how a window gets its rank.

At each point of the grid, the matched filter gives a matrix of heights, runs x columns. A compound
adds its amounts times its spectrum to that matrix. So the leading singular value says whether one
is there, and the singular vectors are a first guess of it.

A *deviation* is the unit of time that `_matched_filter.py` defines. The unit of the signal is the
standard deviation of its noise, and a height in that unit is called a *ratio*.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ._matched_filter import GRID_STEP, gaussians, grid_over, heights
from ._windows import Cut, Piece

_SHAPE_ERROR = 0.2
"""A fitted profile may be wrong by this share of its height nearby, with the right spectrum."""
_SPECTRUM_ERROR = 0.01
"""A residual under this share of the fitted signal is not taken for another compound."""
_SKEW = 0.15
"""A mass spectrometer reads a row's masses one after another. So each ion may be off by as much as
its peak changes in this share of a row."""
_FAINT = 0.02
"""What is left is faint if it has under this share of the known peaks' strength at that point."""
_SHRINKAGE = 1.0
"""Each ratio is shrunk by this much, which lets a compound with only a few ions stand out from the
noise of all the other columns."""
_NOISE_LEFT = 0.39
"""The standard deviation that normal noise still has after that shrinking."""
_QUIET_SHARE = 0.25
"""This share of a window's points is taken to lack no compound, and so to show the noise."""
_CONTRAST, _MARGIN = 1.4, 3
"""A compound's singular value is over `_CONTRAST` times that of the noise, plus `_MARGIN`."""
_OVER_WANDERING = 3
"""It is also over so many times what its own spectrum usually shows elsewhere in the window."""
_OVER_MISFIT = 5
"""A missing compound has rank one, whereas the misfit of a large peak differs from run to run. So
a compound must also stand so many times above what a later singular value has over the noise."""
_FEWEST_VALUES = 6
"""With fewer runs or columns than this, no singular value is late enough for that test."""
_APART = 2.5
"""Peaks that are added together lie at least so many deviations apart."""
_ECHO, _SAME_MISFIT = 5.5, 0.4
"""Two maxima may have one cause within so many deviations, if their spectra have this cosine."""
_IN_ONE_ROUND = 0.02
"""A maximum under this share of the strongest waits until that one has been fitted."""
_MOST_SUSPECTS = 3
"""So many of the weakest peaks are tested for being spare."""


class Peaks(NamedTuple):
    """Components on the host, whose model of the run i is ``scores[i] @ spectra.T``."""

    scores: list[np.ndarray]
    """For each run, ``(rows, peaks)``: the profiles times the amounts."""
    spectra: np.ndarray
    """``(columns, peaks)``."""

    @classmethod
    def none(cls, cut: Cut) -> Peaks:
        scores = [np.zeros((len(piece.times), 0)) for piece in cut.pieces]
        return cls(scores, np.zeros((len(cut.noise.floors), 0)))

    @property
    def rank(self) -> int:
        return self.spectra.shape[1]

    def signals(self) -> list[np.ndarray]:
        """The model of each run, as ``(rows, columns)``."""
        return [own @ self.spectra.T for own in self.scores]

    def taken(self, kept: Any) -> Peaks:
        return Peaks([own[:, kept] for own in self.scores], self.spectra[:, kept])

    def joined(self, other: Peaks) -> Peaks:
        scores = [np.c_[pair] for pair in zip(self.scores, other.scores, strict=True)]
        return Peaks(scores, np.c_[self.spectra, other.spectra])


class Leftovers(NamedTuple):
    """What a model leaves at each point of the grid."""

    grid: np.ndarray
    heights: np.ndarray
    """``(points, runs, columns)``: the heights of the residuals, in the data's units."""
    ratios: np.ndarray
    """The same over their noise, less what the errors of the known peaks could explain."""
    amounts: np.ndarray
    """``(points, runs)``: the amounts, with unit norm, of the compound that seems to be missing."""
    strengths: np.ndarray
    """``(points,)``: the norm of the ratios that this compound would explain."""
    thresholds: np.ndarray
    """``(points,)``: the strength from which a compound is there."""
    is_faint: np.ndarray
    """``(points,)``: whether the strength is so small that it may be a known peak's misfit."""


def are_lines(spectra: np.ndarray) -> np.ndarray:
    """Whether each spectrum is one of lines, whose neighbouring columns have little in common."""
    return np.sum(np.diff(spectra, axis=0) ** 2, axis=0) > np.sum(spectra**2, axis=0) / 2


def leftovers(cut: Cut, weights: list[np.ndarray], known: Peaks) -> Leftovers:
    """Say at each point of the grid what compound the `known` peaks lack most, and how clearly."""
    grid = grid_over(cut.span.start, cut.span.end)
    runs = zip(cut.pieces, weights, known.scores, strict=True)
    by_run = [_left_in_run(grid, *run, known.spectra) for run in runs]
    found, ratios, known_ratios = (np.stack(part, axis=1) for part in zip(*by_run, strict=True))
    run_vectors, values, column_vectors = np.linalg.svd(ratios, full_matrices=False)

    # A compound only adds signal, so what is left counts only in the runs and columns where it is
    # positive. A singular vector has no sign of its own, so both signs are tried.
    choices = np.maximum(np.stack([run_vectors[..., 0], -run_vectors[..., 0]], axis=1), 0)
    choices /= np.maximum(np.linalg.norm(choices, axis=-1, keepdims=True), 1e-300)
    by_choice = np.linalg.norm(np.maximum(choices @ ratios, 0), axis=-1)
    amounts = choices[np.arange(len(grid)), by_choice.argmax(axis=1)]
    strengths = by_choice.max(axis=1)

    known_sizes = np.linalg.norm(known_ratios, axis=1)
    thresholds = _thresholds(ratios, values, column_vectors[:, 0], known_sizes)
    is_faint = strengths < _FAINT * np.linalg.norm(known_sizes, axis=1)
    return Leftovers(grid, found, ratios, amounts, strengths, thresholds, is_faint)


def _left_in_run(
    grid: np.ndarray, piece: Piece, weights: np.ndarray, scores: np.ndarray, spectra: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One run's part of `Leftovers.heights` and `ratios`, and the known peaks' height over noise.

    All three are ``(points, columns)``. `scores` and `spectra` are those of the known peaks.
    """
    filters = gaussians(grid, piece.positions)
    residuals, precisions = heights(filters, piece.net - scores @ spectra.T, weights)

    # `nearby` is each known peak's greatest height within a deviation of each point, as (points,
    # peaks). The floor keeps a point at which the run has hardly any rows from dividing by zero.
    nearby = filters @ scores / np.maximum(filters.power(2).sum(axis=1), 0.1)[:, None]
    nearby = scipy.ndimage.maximum_filter1d(nearby, round(2 / GRID_STEP) + 1, axis=0)

    # An error in a known spectrum may leave anything, but only a small share of that peak's height.
    skews = _SKEW * np.median(np.diff(piece.positions)) * are_lines(spectra)
    errors = (_SPECTRUM_ERROR + skews) * nearby @ spectra.T
    trust = precisions / (1 + precisions * errors**2)

    # An error in a known profile may be larger, but leaves that peak's own spectrum. A ridge
    # regression on those spectra takes out as much of them as their peaks' heights make plausible.
    misfits = _SHAPE_ERROR * nearby[:, None, :] * spectra
    grams = misfits.mT @ (trust[..., None] * misfits) + np.eye(spectra.shape[1])
    shares = np.linalg.solve(grams, misfits.mT @ (trust * residuals)[..., None])
    rest = residuals - (misfits @ shares)[..., 0]

    roots = np.sqrt(precisions)
    ratios = np.sign(rest) * np.maximum((np.abs(rest) - errors) * roots - _SHRINKAGE, 0)
    return residuals, ratios, nearby @ spectra.T * roots


def _thresholds(
    ratios: np.ndarray, values: np.ndarray, spectra: np.ndarray, known_sizes: np.ndarray
) -> np.ndarray:
    """At each point, the strength that noise, a wandering baseline or a misfit cannot reach.

    `values` are the singular values of the `ratios` at each point. `spectra` are their leading
    right singular vectors, and `known_sizes` the known peaks' heights over the noise, both as
    ``(points, columns)``.
    """
    # The largest singular value of independent noise is near the root of the number of runs plus
    # that of the number of columns. Where columns are empty it is less, as the quiet points show.
    expected = _NOISE_LEFT * np.sum(np.sqrt(ratios.shape[1:]))
    noise = min(np.quantile(values[:, 0], _QUIET_SHARE), expected)
    thresholds = np.full(len(ratios), _CONTRAST * noise + _MARGIN)
    if not known_sizes.any():
        return thresholds

    # A baseline that wanders shows its spectrum all along the window, which a compound does not.
    # The item (p, q) is the strength at the point p of the spectrum that was found at q.
    along = np.linalg.norm(ratios @ spectra.T, axis=1)
    thresholds = np.maximum(thresholds, _OVER_WANDERING * np.quantile(along, _QUIET_SHARE, axis=0))

    if (count := values.shape[1]) >= _FEWEST_VALUES:
        misfit = np.maximum(values[:, min(count // 2, _FEWEST_VALUES - 1)] - noise, 0)
        is_under_peaks = np.vecdot(known_sizes, np.abs(spectra)) > values[:, 0]
        thresholds += _OVER_MISFIT * misfit * is_under_peaks
    return thresholds


def maxima(left: Leftovers, known: Peaks) -> np.ndarray:
    """The numbers of the points at which a peak may be missing, the strongest first.

    One missing compound bends the known peaks around it, which leaves weaker maxima with much the
    same spectrum. Those are left out. If they are compounds, they show again after the next fit.
    """
    tops = scipy.signal.find_peaks(np.pad(left.strengths, 1), distance=_APART / GRID_STEP)[0] - 1
    tops = tops[np.argsort(-left.strengths[tops])]
    tops = tops[left.strengths[tops] >= _IN_ONE_ROUND * left.strengths.max()]
    if not known.rank:
        return tops
    by_column = np.linalg.svd(left.ratios[tops], full_matrices=False)[2]
    likeness = np.abs(by_column[:, 0] @ by_column[:, 0].T)
    is_near = np.abs(left.grid[tops, None] - left.grid[tops]) < _ECHO
    return tops[~np.triu(is_near & (likeness > _SAME_MISFIT), 1).any(axis=0)]


def guessed(cut: Cut, left: Leftovers, points: np.ndarray) -> Peaks:
    """A Gaussian peak at each of these points."""
    amounts, spectra = [], []
    for shares, found in zip(left.amounts[points], left.heights[points], strict=True):
        spectrum = np.maximum(shares @ found, 0)
        spectra.append(spectrum / max(float(np.linalg.norm(spectrum)), 1e-300))
        amounts.append(np.maximum(found @ spectra[-1], 0))
    by_run = np.reshape(amounts, (len(points), len(cut.pieces))).T
    scores = [
        own * np.exp(-0.5 * (piece.positions[:, None] - left.grid[points]) ** 2)
        for piece, own in zip(cut.pieces, by_run, strict=True)
    ]
    guess = Peaks(scores, np.reshape(spectra, (len(points), len(cut.noise.floors))).T)
    return guess.taken(by_run.any(axis=0))


def without_spare(cut: Cut, weights: list[np.ndarray], peaks: Peaks) -> Peaks:
    """The peaks less those that would not be found again if they were taken out.

    The others' spectra are fitted anew for that test. The weakest peak goes first, since its
    twin may then be needed.
    """
    peaks = peaks.taken(np.concatenate(peaks.scores).any(axis=0) & peaks.spectra.any(axis=0))
    stacked, left = np.concatenate(weights), leftovers(cut, weights, peaks)
    thresholds = np.maximum(left.thresholds, _CONTRAST * left.strengths)
    positions = np.concatenate([piece.positions for piece in cut.pieces])
    while peaks.rank:
        scores = np.concatenate(peaks.scores)
        grams = np.einsum("jk,jr,js->krs", stacked, scores, scores, optimize=True)
        covariances = np.linalg.inv(grams + 1e-10 * grams * np.eye(peaks.rank))
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        for r in np.argsort(np.sum(peaks.spectra**2 / variances, axis=0))[:_MOST_SUSPECTS]:
            # These are the weighted least squares spectra under the condition that r's is zero.
            spectra = peaks.spectra - covariances[:, r] * (peaks.spectra / variances)[:, [r]]
            others = Peaks(peaks.scores, np.maximum(spectra, 0)).taken(np.arange(peaks.rank) != r)
            left = leftovers(cut, weights, others)
            is_near = np.abs(left.grid - positions[scores[:, r].argmax()]) <= _APART / 2
            if not np.any(is_near & (left.strengths > thresholds)):
                peaks = others
                break
        else:
            break
    return peaks
