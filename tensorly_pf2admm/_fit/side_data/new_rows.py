"""What a table on mode 0 does for new slices.

If the new slices come with rows of the table, `penalty_for` makes a penalty on their amounts from
those rows and the learnt loadings, and `contradictions` checks that rows and slices agree. If they
come without, `predicted` gives the rows by a regression that `predictors_for` learnt in the fit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special

from ..._arrays.findings import Finding, listed, note
from ..._arrays.labels import Labels, Matcher, taken
from ..._inputs.init import HostModel
from ..._inspection.table_noise import Regression, with_level
from ...constraints._base import Placed
from ...constraints._side_data.constraint import SideData
from ...constraints._side_data.penalty import KnownLoadings
from ...constraints._side_data.reading import (
    merged_rows,
    open_table,
    owners_of_rows,
    with_axes_like,
)
from ..tables import as_table
from .result import SideDataFit
from .slips import placeholders

_BY_CHANCE = 1e-3
"""The probability that noise alone gets some slice of a call named as contradicting its row."""
_LEAST_SHIFT = 0.005
"""Rows are taken to shift an amount by at least this share of its usual size. Smaller shifts may
be only the tolerances of two fits, and several times as much would still do no harm."""


def new_tables(side_data: Any, fits: Sequence[SideDataFit]) -> list[tuple[SideDataFit, Any]]:
    """Each table on mode 0 that `side_data` has new rows for, with those rows."""
    fits = [fit for fit in fits if fit.mode == 0]
    if side_data is None:
        return []
    if not fits:
        raise ValueError(
            "side_data was given, but the model has no SideData on mode 0. A table on mode 2 has "
            "no rows for slices, and has done its work in the fit."
        )
    is_list = isinstance(side_data, list | tuple)
    if len(fits) == 1 and not (is_list and any(_is_table(item, fits[0]) for item in side_data)):
        return [(fits[0], side_data)]
    if not is_list or len(side_data) != len(fits):
        raise ValueError(
            f"The model has {len(fits)} table{'s' * (len(fits) > 1)} on mode 0, so a list as "
            "side_data must have an item for each: that table's rows for all the new slices, or "
            "None. For a slice that has no row, give a row of NaN."
        )
    return [pair for pair in zip(fits, side_data, strict=True) if pair[1] is not None]


def _is_table(item: Any, fit: SideDataFit) -> bool:
    """Whether an item of a list stands for a whole table, and not for one of its rows."""
    if item is None or isinstance(item, Mapping | SideData):
        return True
    shape = item.shape if hasattr(item, "shape") else np.array(item, object).shape
    # A table of one column may come as a vector, which is longer than any of its rows.
    return len(shape) >= len(fit.factors) or (fit.offsets.size == 1 and math.prod(shape) > 1)


def penalty_for(
    fit: SideDataFit, rows: Any, labels: Labels, lengths: np.ndarray, units: np.ndarray
) -> Placed:
    """The table's term for new slices, with its learnt loadings and weights.

    `lengths`, ``(slices,)``, are the new slices' numbers of rows. `units`, ``(rank,)``, turn each
    column of the solver's amounts into those of the result.
    """
    if isinstance(rows, SideData):
        values, axes, is_explicit = rows.values, rows._axes, rows._are_labels_explicit
    else:
        (values, axes), is_explicit = open_table(rows, None, "side_data"), False
    values, axes = with_axes_like(values, axes, [labels.slices, *fit._axes[1:]])
    if values.ndim != len(fit.factors):
        raise ValueError(
            f"side_data has shape {values.shape}, but the fitted table had {len(fit.factors)} "
            "axes. The first must be the slices', even for a single one."
        )
    matcher = Matcher("side_data", "the fitted table", is_strict=True)
    for k, (given, wanted) in enumerate(zip(axes[1:], fit._axes[1:], strict=True), 1):
        values = taken(values, matcher.order(given, wanted, "column"), k)
    if values.shape[1:] != fit.offsets.shape:
        raise ValueError(
            f"side_data has rows of shape {values.shape[1:]}, but those of the fitted table had "
            f"{fit.offsets.shape}. Fill what is missing with NaN."
        )
    note(*placeholders("side_data", values, fit._axes[1:], fit.fitted[fit._has_row]))
    is_blank = np.isnan(values).reshape(len(values), -1).all(axis=1)
    owners = owners_of_rows(axes, is_blank, labels.slices, "slice", "side_data", is_explicit)
    means, counts, _ = merged_rows(values[owners >= 0], owners[owners >= 0], len(labels.slices))
    targets, loadings = means - fit.offsets.ravel(), fit._loadings
    weights = counts * fit.weight * fit.column_weights.ravel() * fit._is_learnt
    if fit._ridges is not None:
        # A penalty on the own factors drew the training scores towards their centre, and new ones
        # must be drawn alike. Each score gets a further column, which observes it at that centre.
        centres = fit.factors[0][fit._has_row].mean(axis=0) if fit.offsets.any() else 0
        targets = np.hstack([targets, np.zeros((len(targets), len(fit._ridges))) + centres])
        weights = np.hstack([weights, np.outer(weights.any(axis=1), fit.weight * fit._ridges)])
        loadings = np.vstack([loadings, np.eye(len(fit._ridges))])
    scales = np.outer(_row_scales(fit, lengths), units[list(fit.components)])
    return Placed(KnownLoadings.of(targets, weights, loadings, scales), fit.components)


def usual_shifts(
    fits: Sequence[SideDataFit], fused: HostModel, alone: HostModel
) -> tuple[np.ndarray, np.ndarray, int]:
    """How far the tables have shifted the amounts of the training slices that have rows.

    The results are the shifts' and the amounts' root mean squares, both ``(rank,)``, and the
    shifts' degrees of freedom. The loadings were fitted to these slices, and took some of those.
    """
    has_row = np.any([fit._has_row for fit in fits], axis=0)
    freedom = max(int(has_row.sum()) - max(len(fit.components) for fit in fits) - 1, 1)
    sizes = np.sqrt(np.mean(fused.scores**2, axis=0))
    shifts = np.sqrt(np.sum(_shifts(fused, alone)[has_row] ** 2, axis=0) / freedom)
    return np.maximum(shifts, _LEAST_SHIFT * sizes), sizes, freedom


def contradictions(
    usual: tuple[np.ndarray, np.ndarray, int], fused: HostModel, alone: HostModel
) -> Iterator[Finding]:
    """Whether rows shift some new slices' amounts far more than they did in the fit.

    `fused` and `alone` are the new slices' models with their rows and without. The yardstick is
    `usual_shifts`, and no model of the noise, so it holds for any loss and any weight.
    """
    usual_shift, sizes, freedom = usual
    if not (is_alive := sizes > 0).any():
        return
    shifts, sizes = _shifts(fused, alone)[:, is_alive], sizes[is_alive]
    # The error of the loadings, and often the noise, grows with a slice's amounts.
    growth = np.mean((alone.scores[:, is_alive] / sizes) ** 2, axis=1).clip(1)
    ratios = np.mean((shifts / usual_shift[is_alive]) ** 2, axis=1) / growth
    is_far = ratios > scipy.special.fdtri(len(sizes), freedom, 1 - _BY_CHANCE / len(ratios))
    if is_far.any():
        names = tuple(fused.labels.slices.values[i] for i in np.flatnonzero(is_far).tolist())
        text = (
            f"side_data contradicts slice {listed(names)}: it shifts the amounts by up to "
            f"{np.max(np.abs(shifts[is_far]) / sizes):.0%} of their usual size, which is "
            f"{np.sqrt(ratios.max()):.0f} times what rows did in the fit. Check those rows' labels "
            "and units, or transform without them."
        )
        yield Finding("side_data_contradicts", text, is_warning=True, slices=names)


def _shifts(fused: HostModel, alone: HostModel) -> np.ndarray:
    """``(slices, rank)``. Signs are left out, as a slice alone cannot tell those of its amounts."""
    return np.abs(fused.scores) - np.abs(alone.scores)


def predictors_for(fit: SideDataFit, alone: HostModel, lengths: np.ndarray) -> np.ndarray:
    """The regression of a table's scores on the amounts that its slices get without it.

    The loadings themselves are for the fused amounts, which the table has freed of noise. Applied
    to a new slice's amounts, they would pass that slice's noise on in full. The coefficients are
    ``(the table's components, columns of the design)``.
    """
    counts = np.broadcast_to(fit._has_row[:, None], fit.factors[0].shape).astype(float)
    design = _design(fit, alone, lengths)
    return Regression.of(fit.factors[0], counts, design).coefficients


def _design(fit: SideDataFit, model: HostModel, lengths: np.ndarray) -> np.ndarray:
    """The shared amounts as the table sees them, and a constant if there are rows enough for it."""
    shared = model.scores[:, list(fit.components)] * _row_scales(fit, lengths)[:, None]
    return with_level(shared, bool(fit._has_row.sum() > len(fit.components) + 1))


def predicted(
    fit: SideDataFit, predictors: np.ndarray, model: HostModel, lengths: np.ndarray
) -> Any:
    """The table for a model of new slices. It is a DataFrame if the fitted table was one."""
    table, columns = fit._table_for(_design(fit, model, lengths) @ predictors.T), fit._axes[1]
    if table.ndim == 3 or not columns.is_header:
        return table
    frame = as_table(table, model.labels.slices)
    return frame.set_axis(as_table({}, columns).index, axis=1)


def _row_scales(fit: SideDataFit, lengths: np.ndarray) -> np.ndarray:
    """``(slices,)``: what the table multiplies each slice's amounts by."""
    return 1 / np.sqrt(lengths) if fit._is_per_row else np.ones(len(lengths))
