"""Factors as labelled tables. pandas is imported only when one is asked for."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays.labels import Axis


def as_frame(factor: np.ndarray, rows: Axis) -> Any:
    """A pandas DataFrame with a column for each component."""
    frame = as_table(factor, rows)
    frame.columns.name = "component"
    return frame


def as_table(columns: Any, rows: Axis) -> Any:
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
    return pd.DataFrame(columns, index)


def text_table(columns: dict[str, Any]) -> str:
    """Columns under their names, for a result's `repr`."""

    def shown(value: Any) -> str:
        if isinstance(value, tuple):
            return ", ".join(map(shown, value))
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    cells = [[name.replace("_", " "), *map(shown, values)] for name, values in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def as_polars_frame(factor: np.ndarray) -> Any:
    import polars

    return polars.DataFrame({f"component {r}": column for r, column in enumerate(factor.T)})
