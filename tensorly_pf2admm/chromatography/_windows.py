"""Where to cut the runs, and the part of each run that falls into one window."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ._matched_filter import GRID_STEP
from ._noise import Noise
from ._survey import Survey

_SHORTEST, _LONGEST = 8, 24
"""The length of a window's core, in deviations. A long window needs a high rank, which is slow."""
_MARGINS, _QUIET_MARGINS = (4, 8), (1.5, 3.5)
"""A window goes on beyond its core, to the quietest point within this range of deviations. The
second range is for a core that ends where no run has a clear signal."""
_QUIET = 2
"""Noise alone seldom has a higher activity, in the terms of `Survey.activity`."""


class Span(NamedTuple):
    """A window's limits, in usual positions."""

    start: float
    end: float
    core: tuple[float, float]
    """The window answers for the peaks whose apexes lie here. Cores do not overlap."""
    rank: int | None = None
    """The rank, if the user has given it."""


class Piece(NamedTuple):
    """One run's rows within a window."""

    net: np.ndarray
    """``(rows, columns)``: the signal less its baseline."""
    baseline: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    """The rows' usual positions."""


class Cut(NamedTuple):
    """All that a worker needs to fit one window."""

    span: Span
    runs: list[int]
    """The numbers of the runs that reach the window."""
    pieces: list[Piece]
    noise: Noise
    context: dict[str, Any]
    """The dtype and the device in which to fit."""


def find_spans(survey: Survey) -> list[Span]:
    """Cut where the runs are quietest, by dynamic programming over the grid."""
    grid, costs = survey.grid, np.log1p(survey.activity / _QUIET)
    # Among quiet points, the one furthest from any peak is best.
    costs = costs + 0.1 * np.convolve(np.pad(costs, 4, "edge"), np.ones(9) / 9, "valid")
    shortest, longest = round(_SHORTEST / GRID_STEP), round(_LONGEST / GRID_STEP)
    totals, previous = np.r_[0, np.full(len(grid) - 1, np.inf)], np.zeros(len(grid), int)
    for end in range(min(shortest, len(grid) - 1), len(grid)):
        starts = np.arange(max(end - longest, 0), max(end - shortest, 0) + 1)
        # A little is charged for length, so that quiet points between peaks are all used.
        options = totals[starts] + 0.3 * ((end - starts) / longest) ** 2
        previous[end], totals[end] = starts[options.argmin()], options.min() + costs[end]
    cuts = [len(grid) - 1]
    while cuts[0] > 0:
        cuts.insert(0, int(previous[cuts[0]]))

    def edge(cut: int, direction: int) -> float:
        # A peak may have its apex right beside a cut that is not quiet, and needs room for a flank.
        margins = _MARGINS if survey.activity[cut] > _QUIET else _QUIET_MARGINS
        steps = np.arange(*[round(margin / GRID_STEP) for margin in margins])
        points = np.clip(cut + direction * steps, 0, len(grid) - 1)
        return float(grid[points[costs[points].argmin()]])

    return [
        Span(edge(first, -1), edge(last, 1), (float(grid[first]), float(grid[last])))
        for first, last in itertools.pairwise(cuts)
    ]


def cut_out(survey: Survey, span: Span, context: dict[str, Any]) -> Cut:
    pieces = {}
    for i, run in enumerate(survey.runs):
        rows = slice(*np.searchsorted(run.usual_positions, [span.start, span.end]))
        if np.count_nonzero(~np.isnan(run.signal[rows]).all(axis=1)) >= 3:
            baseline = run.baseline.at(run.positions[rows])
            net = run.signal[rows] - baseline
            pieces[i] = Piece(net, baseline, run.times[rows], run.usual_positions[rows])
    return Cut(span, list(pieces), list(pieces.values()), survey.noise, context)
