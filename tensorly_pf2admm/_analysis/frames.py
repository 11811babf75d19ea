"""A model as labelled tables."""

from __future__ import annotations

import dataclasses
from typing import Any

from .._arrays.labels import Axis
from .._fit.comparison import read_labelled
from .._fit.tables import as_frame


def to_frames(decomposition: Any, tensor_slices: Any = None) -> tuple[Any, dict[Any, Any], Any]:
    """Turn a model into DataFrames, with a column for each component.

    Parameters
    ----------
    decomposition : Parafac2Tensor
    tensor_slices : optional
        The data that it was fitted to, whose labels and order the tables then take. A result of
        this package remembers its labels without it. What has no labels is numbered from 0.

    Returns
    -------
    A : DataFrame
        With a row for each slice, and the model's weights in it.
    evolving : dict
        From each slice's name to its ``B_i``.
    C : DataFrame
        With a row for each column of the data.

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
    evolving = dict(zip(first.index, map(as_frame, model.evolving, labels.rows), strict=True))
    return first, evolving, as_frame(model.factors[2], labels.columns)
