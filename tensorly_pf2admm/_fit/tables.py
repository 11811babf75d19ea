"""Factors as labelled tables. pandas is imported only when one is asked for."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays.labels import Axis


def as_frame(factor: np.ndarray, rows: Axis) -> Any:
    """A pandas DataFrame with a column for each component."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("Tables need pandas: install it.") from error
    if rows.index is not None:
        index = rows.index
    elif isinstance(rows.name, list):
        index = pd.MultiIndex.from_tuples(rows.values, names=rows.name)
    elif rows.is_labelled:
        index = pd.Index([np.nan if label is None else label for label in rows.values])
        index = index if index.nlevels > 1 else index.rename(rows.name)
    else:
        index = pd.RangeIndex(len(rows), name=rows.name)
    return pd.DataFrame(factor, index, pd.RangeIndex(factor.shape[1], name="component"))


def as_polars_frame(factor: np.ndarray) -> Any:
    import polars

    return polars.DataFrame({f"component {r}": column for r, column in enumerate(factor.T)})
