"""The area under each profile, which is a compound's amount whatever its peak's width."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._arrays.labels import Axis
from .._fit.comparison import read_labelled


def profile_areas(decomposition: Any, tensor_slices: Any = None) -> np.ndarray:
    """Find the area under each component's profile in each slice.

    ``A`` holds the profiles' norms, so a peak of the same area reads lower there when it is wider.
    Use areas for amounts whenever the widths may differ, as under a finite `coupling`.

    Parameters
    ----------
    decomposition : Parafac2Tensor
    tensor_slices : optional
        The data, whose labels and order then count, as in `to_frames`.

    Returns
    -------
    ndarray of shape (slices, rank)
        ``a_ir Σ_j b_ijr``, with the model's weights. If the rows of all slices are labelled by
        numbers, the sum becomes the integral over them, by the trapezoidal rule.

    Examples
    --------
    >>> profiles = [[0.0], [1.0], [2.0], [1.0]]
    >>> profile_areas((None, ([[1.0], [10.0]], profiles, [[1.0]]))).round(9)
    array([[ 4.],
           [40.]])
    """
    model = read_labelled(decomposition, tensor_slices)
    if all(map(_is_numeric, model.labels.rows)):
        areas = list(map(_integral, model.evolving, model.labels.rows))
    else:
        areas = [profiles.sum(axis=0) for profiles in model.evolving]
    return model.scores * areas


def _is_numeric(rows: Axis) -> bool:
    return rows.is_labelled and all(isinstance(label, numbers.Real) for label in rows.values)


def _integral(profiles: np.ndarray, rows: Axis) -> np.ndarray:
    times = np.array(rows.values, float)
    order = np.argsort(times)
    return np.trapezoid(profiles[order], times[order], axis=0)
