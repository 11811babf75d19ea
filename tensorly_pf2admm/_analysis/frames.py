"""A model as labelled tables. pandas is imported only when they are asked for."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs.init import read_model
from .labels import Labels


def to_frames(decomposition: Any, tensor_slices: Any = None) -> tuple[Any, dict[Any, Any], Any]:
    """Turn a model into DataFrames, with a column for each component.

    Parameters
    ----------
    decomposition : Parafac2Tensor
    tensor_slices : optional
        The data that it was fitted to. A dict's keys name the slices, DataFrames label the
        rows and columns, and a DataArray labels all three. The rest is numbered from 0.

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
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frames needs pandas: install it.") from error
    model = read_model(decomposition, "decomposition")
    labels = Labels.of(model, tensor_slices)
    if len(set(labels.slices)) < len(labels.slices):
        raise ValueError("tensor_slices gives two slices the same name, so no dict can hold them.")

    def frame(matrix: np.ndarray, index: Any) -> Any:
        components = pd.RangeIndex(matrix.shape[1], name="component")
        return pd.DataFrame(
            matrix, index=index if hasattr(index, "names") else pd.Index(index), columns=components
        )

    evolving = dict(zip(labels.slices, map(frame, model.evolving, labels.rows), strict=True))
    return frame(model.scores, labels.slices), evolving, frame(model.factors[2], labels.columns)
