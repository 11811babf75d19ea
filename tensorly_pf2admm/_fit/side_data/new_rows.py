"""Tables on mode 0 and new slices: their rows as evidence, or predicted from the slices alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays.labels import Labels, Matcher, taken
from ..._inputs.init import HostModel
from ..._inspection.table_noise import Regression, with_level
from ...constraints._base import Placed
from ...constraints._side_data.constraint import SideData
from ...constraints._side_data.penalty import KnownLoadings
from ...constraints._side_data.reading import merged_rows, open_table, owners_of_rows
from ..tables import as_table
from .result import SideDataFit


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
    if len(fits) == 1:
        # A list of one array can only be meant as one item for each table.
        is_list = isinstance(side_data, list | tuple) and len(side_data) == 1
        is_wrapped = is_list and np.ndim(side_data[0]) >= len(fits[0].factors)
        side_data = side_data if is_wrapped else [side_data]
    if not isinstance(side_data, list | tuple) or len(side_data) != len(fits):
        raise ValueError(
            f"The model has {len(fits)} tables on mode 0, so side_data must be a list with an item "
            "for each, which may be None."
        )
    return [pair for pair in zip(fits, side_data, strict=True) if pair[1] is not None]


def penalty_for(
    fit: SideDataFit, rows: Any, labels: Labels, lengths: np.ndarray, units: np.ndarray
) -> Placed:
    """The table's term for new slices, with its learnt loadings and weights.

    `units` turn each column of the solver's amounts into those of the result.
    """
    if isinstance(rows, SideData):
        values, axes = rows.values, rows._axes
    else:
        values, axes = open_table(rows, None, "side_data")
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
    is_blank = np.isnan(values).reshape(len(values), -1).all(axis=1)
    owners = owners_of_rows(axes, is_blank, labels.slices, "slice", "side_data")
    means, counts, _ = merged_rows(values[owners >= 0], owners[owners >= 0], len(labels.slices))
    weights = counts * fit.weight * fit.column_weights.ravel()
    scales = np.outer(_row_scales(fit, lengths), units[list(fit.components)])
    penalty = KnownLoadings.of(means - fit.offsets.ravel(), weights, fit._loadings, scales)
    return Placed(penalty, fit.components)


def predictors_for(fit: SideDataFit, alone: HostModel, lengths: np.ndarray) -> np.ndarray:
    """The regression of a table's scores on the amounts that its slices get without it.

    The loadings themselves are for the fused amounts, which the table has freed of noise. Applied
    to a new slice's amounts, they would pass that slice's noise on in full.
    """
    counts = fit._has_row[:, None] + 0.0 * fit.factors[0]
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
    return 1 / np.sqrt(lengths) if fit._is_per_row else np.ones(len(lengths))
