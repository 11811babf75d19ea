"""Containers that name their slices, taken apart into those names and the slices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays.labels import Axis
from .._backend import to_host


def named_parts(container: Any) -> tuple[Axis, list[Any]] | None:
    """Open a dict, a Dataset, a groupby, a long table or a Series of slices. Otherwise None."""
    if isinstance(container, Mapping):
        return Axis.of(container), list(container.values())
    if is_long_table(container):
        container = container.groupby(level=0, sort=False, dropna=False, observed=True)
    if type(container).__name__.endswith("GroupBy"):
        return _groups(container)
    if hasattr(container, "iloc") and container.ndim == 1 and len(container):
        is_of_slices = hasattr(container.iloc[0], "__len__") and container.dtype == object
        return (Axis.of(container.index), list(container)) if is_of_slices else None
    return None


def as_labels(vector: Any, name: str) -> Axis:
    """The values of any vector, such as a Series or an array of dates, as labels."""
    if isinstance(vector, Axis):
        return vector
    values = vector.to_list() if hasattr(vector, "to_list") else vector
    if not isinstance(values, list | tuple | range):
        values = to_host(values)
        values = list(values) if values.dtype.kind in "Mm" else values.tolist()
    if not hasattr(values, "__len__") or not len(values) or isinstance(values[0], list):
        raise ValueError(
            f"{name} must have one item for each row, but has shape {np.shape(values)}."
        )
    return Axis(Axis.of(values).values, getattr(vector, "name", None))


def without_columns(table: Any, names: list[Any]) -> Any:
    """A table of pandas or polars. Selecting by name would multiply a name that is repeated."""
    if hasattr(table, "iloc"):
        return table.iloc[:, [k for k, name in enumerate(table.columns) if name not in names]]
    return table[[name for name in table.columns if name not in names]]


def is_long_table(container: Any) -> bool:
    """Whether it is a DataFrame whose MultiIndex may start with the slice."""
    return hasattr(container, "iloc") and container.ndim == 2 and container.index.nlevels > 1


def names_from_coordinates(items: list[Any]) -> Axis | None:
    """The names that slices of a DataArray keep as a scalar coordinate, if just one differs."""
    if not all(hasattr(item, "dims") and hasattr(item, "coords") for item in items):
        return None
    found = []
    for name in items[0].coords:
        if all(name in item.coords and item.coords[name].ndim == 0 for item in items):
            axis = Axis.of(item.coords[name].expand_dims(name).indexes[name][0] for item in items)
            found += [Axis(axis.values, name)] * (len(set(axis.values)) == len(items))
    return found[0] if len(found) == 1 else None


def _groups(grouped: Any) -> tuple[Axis, list[Any]]:
    """The groups, without the columns and index levels that they were grouped by."""
    given = (getattr(grouped, attribute, None) for attribute in ("level", "keys", "by"))
    by: Any = next((keys_given for keys_given in given if keys_given is not None), [])
    by_level = getattr(grouped, "level", None) is not None
    by = _key_names(by, getattr(grouped, "obj", None))
    keys, parts, names = [], [], by
    for key, part in grouped:
        keys.append(key[0] if isinstance(key, tuple) and len(key) == 1 else key)
        if hasattr(part, "dims"):
            names = [name for name in part.dims if part.sizes[name] == 1][: part.ndim - 2]
            part = part.squeeze(names)
        elif by_level:
            names = [part.index.names[level] if isinstance(level, int) else level for level in by]
            part = _without_levels(part, by)
        elif hasattr(part, "columns"):
            levels = getattr(getattr(part, "index", None), "names", ())
            part = _without_levels(part, [key for key in by if key in levels])
            part = without_columns(part, by)
        parts.append(part)
    return Axis(Axis.of(keys).values, names[0] if len(names) == 1 else list(names) or None), parts


def _key_names(by: Any, table: Any) -> list[Any]:
    """The names of the columns or levels that these keys of a groupby stand for."""
    if isinstance(by, str | int):
        return [by]
    if isinstance(by, list | tuple):
        is_labels = table is not None and len(by) == len(table) > len(getattr(table, "columns", ()))
        return [] if is_labels else [name for key in by for name in _key_names(key, table)]
    if type(by).__name__.endswith("Grouper"):
        return _key_names(by.key, table) if by.key is not None else []
    if hasattr(by, "meta") and hasattr(by, "alias"):  # It is an expression of polars.
        return by.meta.root_names() if by.meta.undo_aliases().meta.is_column() else []
    name = getattr(by, "name", None)
    if name is None or name not in getattr(table, "columns", [name]):
        levels = getattr(getattr(table, "index", None), "names", ())
        return _key_names(name, table) if name in levels and name is not None else []
    # A Series that was computed from a column keeps its name, but the column may still be data.
    return [name] if table is None or (table[name].groupby(by).nunique() <= 1).all() else []


def _without_levels(frame: Any, levels: list[Any]) -> Any:
    return frame.reset_index(level=levels, drop=True) if levels else frame
