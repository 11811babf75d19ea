"""Calibration curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..calibration import Calibration
from ..calibration.line import Line
from ..calibration.result import divisors_of
from .axes import subplots
from .names import short_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_ROW = 3


def plot_calibration(calibration: Calibration) -> Figure:
    """Plot each analyte's standards, line, prediction band and detection limit.

    Parameters
    ----------
    calibration : Calibration

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.01, rank=2, random_state=0)
    >>> figure = plot_calibration(calibrate(truth, profile_areas(truth)))
    """
    if not isinstance(calibration, Calibration):
        raise TypeError(f"calibration must come from calibrate, got {type(calibration).__name__}.")
    curves, count = calibration._curves, len(calibration.analytes)
    rows, columns = -(-count // _PER_ROW), min(count, _PER_ROW)
    figure, axes = subplots(rows, columns, (4.2 * columns, 3.5 * rows))
    for axis in axes.flat[count:]:
        axis.remove()
    names = short_names(calibration.analytes)
    for k, (axis, name) in enumerate(zip(axes.flat, names, strict=False)):
        amounts, signals = curves["standards"][k]
        line, limit = Line.through(amounts, signals), calibration.detection_limits[k]
        found = calibration.amounts[np.isfinite(calibration.amounts[:, k]), k]
        grid = np.linspace(min(0, amounts.min()), found.max(initial=amounts.max()), 100)
        fitted, level = line.intercept + line.slope * grid, calibration.level
        edges = (line.band(grid, (1 + side * level) / 2) for side in (-1, 1))
        band = [line.intercept + line.slope * edge for edge in edges]
        axis.fill_between(grid, *band, alpha=0.25, lw=0, label=f"{100 * level:g}% band")
        axis.plot(grid, fitted, lw=1)
        axis.plot(found, line.intercept + line.slope * found, "|", color="0.4", label="Slices")
        axis.plot(amounts, signals, "o", color="C1", ms=4, label="Standards")
        if limit < grid[-1]:
            axis.axvline(limit, color="C3", ls=":", label="Detection limit")
        signal = "Area over the internal standard's" if divisors_of(curves)[k][0] else "Area"
        axis.set(title=name, xlabel="Amount", ylabel=signal)
    axes[0, 0].legend(fontsize="small")
    return figure
