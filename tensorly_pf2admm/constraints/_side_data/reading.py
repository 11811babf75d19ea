"""Read a table of side data into an array, and find the slice or column that each row belongs to.

`open_table` takes any container. `owners_of_rows` matches the rows' labels to the data's. The
*owner* of a row is the number of its slice on mode 0, or of its column on mode 2, and so a row of
the shared factor. `merged_rows` then averages the rows that have the same owner.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..._arrays.findings import Finding, listed, note
from ..._arrays.labels import Axis, Matcher, axes_of, differ_in_type, places_among, taken
from ..._backend import to_host


def open_table(values: Any, labels: Any, name: str = "values") -> tuple[np.ndarray, list[Axis]]:
    """A float64 array with two or three axes and NaN in its gaps, and the labels of each axis.

    `labels`, unless None, replace those of the first axis. `name` is the argument's, for errors.
    """
    if hasattr(values, "data_vars"):
        raise TypeError(f"{name} is a Dataset. Pass one of its variables, or its to_dataarray().")
    if isinstance(values, Mapping):
        array, axes = _from_rows(values, name)
    else:
        array = _as_numbers(values, name)
        axes = axes_of(values) or list(map(Axis.numbered, array.shape))
    if array.ndim == 1:
        column = getattr(values, "name", None)
        array = array[:, None]
        axes.append(Axis.numbered(1) if column is None else Axis.of([column], is_header=True))
    if array.ndim not in (2, 3) or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty vector, matrix or three-way array, got shape "
            f"{array.shape}."
        )
    if np.isinf(array).any():
        raise ValueError(f"{name} holds an infinite value. Use NaN for what is missing.")
    if labels is not None:
        if isinstance(labels, str) or not hasattr(labels, "__len__") or len(labels) != len(array):
            raise ValueError(f"labels must have one item for each of the {len(array)} rows.")
        axes[0] = Axis.of(to_host(labels) if hasattr(labels, "device") else list(labels))
    return array, axes


def _from_rows(rows: Mapping[Any, Any], name: str) -> tuple[np.ndarray, list[Axis]]:
    """Stack a dict from labels to rows. Each row's columns are put in the first row's order."""
    arrays: list[np.ndarray] = []
    wanted: list[Axis] = []
    for label, row in rows.items():
        array = _as_numbers(row, f"{name}[{label!r}]")
        axes = axes_of(row) or list(map(Axis.numbered, array.shape))
        wanted = wanted if arrays else axes
        array, axes = with_axes_like(array, axes, wanted)
        if array.shape != tuple(map(len, wanted)):
            raise ValueError(
                f"{name}[{label!r}] has shape {array.shape}, but the first item has "
                f"{tuple(map(len, wanted))}. Fill what is missing with NaN."
            )
        matcher = Matcher(f"{name}[{label!r}]", "the first item", is_strict=True)
        for k, (given, first) in enumerate(zip(axes, wanted, strict=True)):
            array = taken(array, matcher.order(given, first, "column"), k)
        arrays.append(array)
    return np.array(arrays), [Axis.of(list(rows)), *wanted]


def _as_numbers(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "iloc"):
        is_frame = hasattr(values, "columns")
        dtypes = values.dtypes.items() if is_frame else [(values.name, values.dtype)]
        if others := [column for column, dtype in dtypes if dtype.kind not in "biuf"]:
            raise TypeError(
                f"{name} must hold real numbers, but column {listed(others)} does not. Move labels "
                "to the index with set_index, and turn categories into numbers with get_dummies."
            )
        return values.astype(float).to_numpy()
    try:
        array = values.toarray() if scipy.sparse.issparse(values) else to_host(values)
    except ValueError as error:
        raise ValueError(f"{name} must be an array, but its rows differ in length.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, with NaN for what is missing, got dtype {array.dtype}."
        )
    array = array.astype(float)
    return np.where(values.mask, np.nan, array) if np.ma.isMaskedArray(values) else array


def with_axes_like(
    array: np.ndarray, axes: list[Axis], wanted: Sequence[Axis]
) -> tuple[np.ndarray, list[Axis]]:
    """The array and its axes, transposed so that their names or labels line up with `wanted`."""
    if len(axes) != len(wanted):
        return array, axes
    # A DataFrame's axes have fixed roles, which only their names can overrule.
    by_labels = not any(axis.is_header for axis in axes)
    order = np.argsort(places_among(axes, wanted, by_labels))
    return array.transpose(order), [axes[k] for k in order]


def shared_axis(axes: list[Axis], wanted: Axis) -> int:
    """The table's axis that runs along `wanted`: the one with its name or labels, or the first."""
    names = [axis.name for axis in axes]
    if wanted.name is not None and wanted.name in names:
        return names.index(wanted.name)
    matching = [k for k, axis in enumerate(axes) if not axis.is_header and wanted.holds(axis)]
    return matching[0] if matching else 0


def owners_of_rows(
    axes: list[Axis],
    is_blank: np.ndarray,
    wanted: Axis,
    kind: str,
    argument: str,
    are_labels_explicit: bool = False,
) -> np.ndarray:
    """For each row of a table, the row of the factor that it belongs to, ``(table's rows,)``.

    `wanted` labels the factor's rows, which are the data's slices or columns, as `kind` says. A row
    that `is_blank` need not belong to any, and then gets -1. `argument` names the table in
    messages. `are_labels_explicit` says that the labels came from the argument `labels`, and not
    from an index, which may be there for other reasons.
    """
    given, count = axes[0], len(wanted)
    if given.is_labelled and isinstance(given.values[0], tuple) and not _has_tuples(wanted):
        # A MultiIndex such as (person, tooth) names the slice in one of its levels.
        names = given.name if isinstance(given.name, list) else []
        level = names.index(wanted.name) if wanted.name is not None and wanted.name in names else 0
        given = Axis(tuple(label[level] for label in given.values))

    # Slices or columns without labels go by their numbers, as they do in every result. But one row
    # for each, under other numbers such as wavelengths or IDs, is taken in the order that it has.
    are_numbers = all(isinstance(label, numbers.Real) for label in given.values)
    labels = set(given.values)
    has_other_numbers = len(labels) == len(given) == count and labels != set(range(count))
    goes_by_number = not wanted.is_labelled and are_numbers and not has_other_numbers
    if not (given.is_labelled and (wanted.is_labelled or goes_by_number)):
        if len(given) != count:
            raise ValueError(
                f"{argument} has {len(given)} rows, but the data has {count} {kind}s. To give some "
                f"{kind}s no row, or several, label both sides, or pass each row's {kind} number "
                f"as labels.{_hint_on_axes(axes, wanted, kind)}"
            )
        matcher = Matcher(argument)
        matcher.order(given, wanted, kind)
        if wanted.is_labelled and given.is_default:
            matcher.warn_once(
                kind,
                f"{argument} has pandas' default index, so its rows are matched to the {kind}s by "
                "position. To match them by label, use set_index.",
            )
        elif labels == set(range(1, count + 1)) and list(given.values) != sorted(labels):
            matcher.warn_once(
                kind,
                f"{argument} has the labels 1 to {count} in another order, but the {kind}s have "
                f"none, so its rows are matched by position. Sort the rows, or label the {kind}s.",
            )
        return np.arange(count)
    if given.values == wanted.values:
        return np.arange(count)

    owners = wanted.positions_of(given)
    if owners is None:
        raise ValueError(
            f"{argument} cannot be matched by label, as the data gives two {kind}s the same label."
        )
    if strays := [given.values[k] for k in np.flatnonzero((owners < 0) & ~is_blank).tolist()]:
        known = listed(wanted.values, 3) if wanted.is_labelled else f"numbered 0 to {count - 1}"
        raise ValueError(
            f"{argument} has rows that match no {kind}: {listed(dict.fromkeys(strays))}. The "
            f"data's {kind}s are {known}{differ_in_type(strays, wanted.values)}. Correct those "
            f"labels, or drop the rows.{_hint_on_axes(axes, wanted, kind)}"
        )
    if goes_by_number and not (labels & {0} or are_labels_explicit):
        first = min(labels)
        text = (
            f"The {kind}s have no labels, so the labels of {argument} are taken as their numbers, "
            f"counted from 0: label {first} goes to the {kind} at index {first}. If they count "
            f"from 1, every row is off by one, so subtract 1. If they do count from 0, pass them "
            f"to SideData as labels, or label the {kind}s."
        )
        note(Finding("matched_by_number", text, is_warning=True))
    return owners


def _has_tuples(axis: Axis) -> bool:
    return isinstance(axis.values[0], tuple)


def _hint_on_axes(axes: list[Axis], wanted: Axis, kind: str) -> str:
    """A sentence on another axis of the table, if that looks like the shared one."""
    for k, axis in enumerate(axes[1:], 1):
        are_labelled = axis.is_labelled and wanted.is_labelled
        if wanted.holds(axis) if are_labelled else len(axis) == len(wanted):
            return f" The {kind}s must be along the first axis. If they are on axis {k}, transpose."
    return ""


def merged_rows(
    values: np.ndarray, owners: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One row for each of the factor's, with the table's other axes unfolded into columns.

    Rows with one owner have one model, so their squared error is their number times that of their
    mean, plus their scatter about it. The results are the means and the numbers, both
    ``(length, P)`` and 0 in the gaps, and each column's scatter, ``(P,)``.
    """
    # The width is spelt out, as -1 is ambiguous for a table that has no rows left.
    values = values.reshape(len(values), np.prod(values.shape[1:]))
    is_seen = ~np.isnan(values)
    sums, counts = np.zeros((2, length, values.shape[1]))
    np.add.at(sums, owners, np.where(is_seen, values, 0))
    np.add.at(counts, owners, is_seen.astype(float))
    means = sums / np.maximum(counts, 1)
    return means, counts, np.nansum((values - means[owners]) ** 2, axis=0)
