"""A model as labelled tables."""

from __future__ import annotations

import dataclasses
from typing import Any

from .._arrays.labels import Axis, Labels
from .._fit.comparison import read_labelled
from .._fit.diagnostics import Diagnostics
from .._fit.side_data.result import SideDataFit
from .._fit.tables import as_frame


def to_frames(
    decomposition: Any, tensor_slices: Any = None, *, side_data: Any = None
) -> tuple[Any, ...]:
    """Turn a model into DataFrames, with a column for each component.

    Parameters
    ----------
    decomposition : Parafac2Tensor
    tensor_slices : optional
        The data that it was fitted to, whose labels and order the tables then take. A result of
        this package remembers its labels without it. What has no labels is numbered from 0.
    side_data : Diagnostics, or its `side_data`, optional
        Of the same fit, to get the factors of its tables too.

    Returns
    -------
    A : DataFrame
        With a row for each slice, and the model's weights in it.
    evolving : dict
        From each slice's name to its ``B_i``. If the fit or `split_slices` was given `times`, they
        index the rows that would otherwise only be numbered.
    C : DataFrame
        With a row for each column of the data.
    tables : list of tuple of DataFrame
        Only with `side_data`. For each table, `SideDataFit.to_frame` of each of its axes. The
        second of them has the table's loadings, and its columns' weights and explained shares.

    Examples
    --------
    >>> slices, truth = simulate(1, shape=(2, 5, 4), random_state=0)
    >>> A, evolving, C = to_frames(truth, {"blank": slices[0], "urine": slices[1]})
    >>> list(A.index), evolving["urine"].shape
    (['blank', 'urine'], (5, 3))
    """
    model = read_labelled(decomposition, tensor_slices)
    labels = model.labels
    if len(set(labels.slices.values)) < len(labels.slices):
        if tensor_slices is not None:
            raise ValueError(
                "tensor_slices gives two slices the same name, so no dict can hold them."
            )
        labels = dataclasses.replace(labels, slices=Axis.numbered(len(labels.slices)))
    first = as_frame(model.scores, labels.slices)
    evolving = dict(zip(first.index, map(as_frame, model.evolving, _rows(labels)), strict=True))
    frames = first, evolving, as_frame(model.factors[2], labels.columns)
    if side_data is None:
        return frames
    fits = side_fits_in(side_data)
    return *frames, [tuple(map(fit.to_frame, range(len(fit.factors)))) for fit in fits]


def _rows(labels: Labels) -> list[Axis]:
    """Each slice's row labels, or the times that were given if those labels are bare numbers."""
    record, rows = labels.record, labels.rows
    are_numbered = all(axis.name is None and isinstance(axis.values[0], int) for axis in rows)
    if record.given_times is None or not are_numbered:
        return rows
    return [Axis(tuple(times), record.time_name) for times in record.given_times]


def side_fits_in(side_data: Any) -> tuple[SideDataFit, ...]:
    """The tables of a `Diagnostics`, or those that were taken from one."""
    fits = side_data.side_data if isinstance(side_data, Diagnostics) else side_data
    fits = tuple(fits) if isinstance(fits, list | tuple) else (fits,)
    if not all(isinstance(fit, SideDataFit) for fit in fits):
        raise TypeError(
            "side_data must be the Diagnostics of a fit with SideData, from "
            f"return_diagnostics=True, or its side_data, got {type(side_data).__name__}."
        )
    return fits
