"""How much of each component a slice has: the area under its profile, or its size in each row."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays.checks import check_flag
from .._arrays.findings import note
from .._fit.comparison import read_labelled
from .._fit.tables import as_frame
from .._inputs.init import HostModel
from .._inputs.times import row_times


def profile_areas(
    decomposition: Any, tensor_slices: Any = None, *, total: bool = False, as_table: bool = False
) -> Any:
    """Find the area under each component's profile in each slice.

    ``A`` holds the profiles' norms, so a peak of the same area reads lower there when it is wider.
    Use areas for amounts whenever the widths may differ, as under a finite `coupling`.

    Parameters
    ----------
    decomposition : Parafac2Tensor
    tensor_slices : optional
        The data, whose labels and order then count, as in `to_frames`.
    total : bool, default False
        Whether to give the component's signal summed over all columns, as a total-ion area is.
        That is in the data's units, whatever the scale of ``C``.
    as_table : bool, default False
        Whether to return a DataFrame with the slices' labels.

    Returns
    -------
    ndarray or DataFrame of shape (slices, rank)
        ``a_ir Σ_j b_ijr``, with the model's weights and without padding. If the rows are labelled
        by times, the sum becomes the integral over them, by the trapezoidal rule. Dates and
        durations count in seconds. Unnamed integers that no two slices share are row numbers.

    Warns
    -----
    UserWarning
        If the times cannot be read, or one slice's seem to be in other units.

    Examples
    --------
    >>> profiles = [[0.0], [1.0], [2.0], [1.0]]
    >>> profile_areas((None, ([[1.0], [10.0]], profiles, [[1.0]]))).round(9)
    array([[ 4.],
           [40.]])
    """
    model = read_labelled(decomposition, tensor_slices)
    areas = areas_of(model) * (model.factors[2].sum(axis=0) if check_flag("total", total) else 1)
    return as_frame(areas, model.labels.slices) if check_flag("as_table", as_table) else areas


def amounts_per_row(
    decomposition: Any, tensor_slices: Any = None, *, as_table: bool = False
) -> Any:
    """Find each component's root mean square score in each slice.

    Where the rows are samples, such as cells, ``A`` grows with the root of a slice's number of
    rows. Compare groups of slices by these amounts, or the larger slices will seem to differ.

    Parameters
    ----------
    decomposition, tensor_slices, as_table
        As in `profile_areas`.

    Returns
    -------
    ndarray or DataFrame of shape (slices, rank)
        ``a_ir ‖b_ir‖ / √n_i``, with the model's weights, for ``n_i`` rows without padding.

    Examples
    --------
    >>> profiles = [[[1.0]] * 4, [[1.0]] * 100]
    >>> amounts_per_row((None, ([[2.0], [2.0]], [[1.0]], [[1.0]]), profiles))
    array([[2.],
           [2.]])
    """
    model = read_labelled(decomposition, tensor_slices)
    pairs = zip(model.evolving, model.measured_rows, strict=True)
    amounts = model.scores * [
        np.sqrt(np.mean(profiles[rows] ** 2, axis=0)) for profiles, rows in pairs
    ]
    return as_frame(amounts, model.labels.slices) if check_flag("as_table", as_table) else amounts


def areas_of(model: HostModel) -> np.ndarray:
    times, findings = row_times(model.labels)
    note(*findings)
    areas = []
    for i, (profiles, rows) in enumerate(zip(model.evolving, model.measured_rows, strict=True)):
        areas.append(_integral(profiles[rows], times[i][rows]) if times else profiles[rows].sum(0))
    return model.scores * areas


def _integral(profiles: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(times)[: np.count_nonzero(~np.isnan(times))]
    return np.trapezoid(profiles[order], times[order], axis=0)
