"""How far each run's peaks lie from where the other runs have them.

Each run is compared with a template, at every point and for every lag. A point scores where both
have an apex, with the same spectrum. Dynamic programming finds the smooth path of lags with the
best score. The template starts as the richest run, and gains each run once that is aligned, so a
compound that few runs have still helps to align those.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ._matched_filter import GRID_STEP

MOST_DRIFT = 60
"""Lags of at most so many deviations, or 25 widths at half height, are tried either way."""
_BLOCK = 8
"""The path has one lag for so many points of the grid."""
_ALIKE = 0.06
"""A match's score falls by a factor of e when the spectra's cosine falls by this much."""
_BENDING = 0.05
"""The cost of a change of lag by one deviation from one block to the next. A perfect match of two
apexes scores about 1."""
_RESTING = 1e-3
"""The cost of a lag in each block, for each deviation of it. It decides where nothing matches."""
_MATCHED = 0.05
"""A block that scores less than this has no match."""
_SHARPNESS = 6
"""Salience falls with this power of a point's height over the nearest apex's, so that a match
scores only within about half a deviation of both apexes."""
_HALF_CLEAR = 10
"""A peak that stands so many times above the noise counts half as much as a very high one."""


class Features(NamedTuple):
    """What one run, or the template, holds at each point of the common grid."""

    spectra: np.ndarray
    """``(points, columns)``, with unit rows."""
    salience: np.ndarray
    """Near 1 at the apex of a clear peak, and near 0 on its flanks and in the noise."""

    @classmethod
    def of(cls, excess: np.ndarray) -> Features:
        """`excess` is the signal above the noise, in its standard deviations."""
        sizes = np.linalg.norm(excess, axis=1)
        nearby = scipy.ndimage.maximum_filter1d(sizes, round(3 / GRID_STEP) + 1)
        salience = (
            (sizes / np.maximum(nearby, 1e-300)) ** _SHARPNESS * sizes / (sizes + _HALF_CLEAR)
        )
        return cls(excess / np.maximum(sizes, 1e-300)[:, None], salience)


def find_lags(excess_of: Callable[[int], np.ndarray], n_runs: int, most: float) -> np.ndarray:
    """Each run's lag at each point of the common grid, in deviations, as ``(runs, points)``.

    What is usually at the position p lies at ``p + lag`` in that run. `excess_of` gives a run's
    ``(points, columns)`` when it is needed, so that only one is in memory at a time. No run is
    moved against the template by more than `most`.
    """
    richness = [Features.of(excess_of(i)).salience.sum() for i in range(n_runs)]
    order = np.argsort(richness, kind="stable")[::-1]
    total = _contribution(excess_of(order[0]), 0)
    lags = np.zeros((n_runs, len(total)))
    # The second pass sets each run against all the others.
    for turn, i in enumerate([*order[1:], *order] if n_runs > 1 else []):
        excess = excess_of(i)
        if turn >= n_runs - 1:
            total = np.maximum(total - _contribution(excess, lags[i]), 0)
        lags[i] = _best_path(_scores(Features.of(total), Features.of(excess), most))
        total += _contribution(excess, lags[i])

    # The template has the first run's drift. The usual positions are those of the median run.
    points, usual = np.arange(len(total)), np.median(lags, axis=0)
    moved = np.maximum.accumulate(points + usual)
    return GRID_STEP * np.array([np.interp(points, moved, own - usual) for own in lags])


def _contribution(excess: np.ndarray, lags: np.ndarray | int) -> np.ndarray:
    """A run's part of the template. Its size is tempered, so that no one run decides."""
    points = np.arange(len(excess))
    sizes = np.linalg.norm(excess, axis=1, keepdims=True)
    tempered = excess / np.sqrt(1 + sizes / _HALF_CLEAR)
    return tempered[np.clip(np.rint(points + lags).astype(int), 0, points[-1])]


def _scores(template: Features, run: Features, most: float) -> np.ndarray:
    """The score of each point of the template at each lag, as ``(points, lags)``."""
    n_points, reach = len(template.salience), round(most / GRID_STEP)
    spectra = np.pad(run.spectra, [(reach, reach), (0, 0)])
    salience, scores = np.pad(run.salience, reach), np.zeros((n_points, 2 * reach + 1))
    # Each apex scores at one point. An apex on the border of two blocks would otherwise score in
    # both, and outbid a nearer peak with the same spectrum.
    for point in scipy.signal.find_peaks(template.salience, height=_MATCHED)[0]:
        near = slice(point, point + 2 * reach + 1)
        cosines = spectra[near] @ template.spectra[point]
        scores[point] = template.salience[point] * salience[near] * np.exp((cosines - 1) / _ALIKE)
    return scores


def _best_path(scores: np.ndarray) -> np.ndarray:
    """The lag of each point, in points of the grid."""
    n_points, n_lags = scores.shape
    lags, starts = np.arange(n_lags) - n_lags // 2, np.arange(0, n_points, _BLOCK)
    by_block = np.add.reduceat(scores, starts)
    bending = _BENDING * (GRID_STEP * (lags[:, None] - lags)) ** 2
    totals, sources = np.zeros(n_lags), []
    for gains in by_block - _RESTING * GRID_STEP * np.abs(lags):
        options = totals - bending
        sources.append(options.argmax(axis=1))
        totals = options.max(axis=1) + gains
    path = [int(totals.argmax())]
    for source in sources[:0:-1]:
        path.append(source[path[-1]])
    path.reverse()

    # Only the blocks with a match know their lag. Between those the drift is taken as linear.
    on_path = scores[np.arange(n_points), np.repeat(path, _BLOCK)[:n_points]]
    weights = by_block[np.arange(len(starts)), path]
    if not (is_matched := weights > _MATCHED).any():
        return np.zeros(n_points)
    centres = np.add.reduceat(on_path * np.arange(n_points), starts)[is_matched]
    return np.interp(np.arange(n_points), centres / weights[is_matched], lags[path][is_matched])
