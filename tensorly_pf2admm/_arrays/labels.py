"""The labels along one axis, and the one rule by which two axes are matched.

Containers of pandas, xarray and the like are recognised by their attributes, and never imported.
"""

from __future__ import annotations

import dataclasses
import functools
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .findings import Finding, note
from .record import TIME_NAMES, Record

Order = np.ndarray | None
"""For each wanted label, its position on the given axis. None keeps the axis as it is."""

KINDS = "slice", "row", "column"
"""What the rows of each mode's factor stand for."""

_ROUNDING = 1e-6
"""Numeric labels that differ by less than this share are equal, as after a trip through float32."""
_SHARE_OF_SPACING = 1e-2
"""Such labels must also be this much closer to each other than to their neighbours."""


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """The labels along one axis of an argument."""

    values: Sequence[Any]
    """A range if the axis is only numbered, as by pandas' default index. None stands for NaN."""
    name: Any = None
    """The name of the dimension or the index. A MultiIndex has a list, with one for each level."""
    is_header: bool = False
    """Whether these are a DataFrame's columns, which another DataFrame's columns must match."""
    is_default: bool = False
    """Whether the numbers are pandas' default index, which may or may not be meant as labels."""
    index: Any = None
    """The pandas index that the labels came from, if it is still at hand."""
    times: Axis | None = None
    """Other labels that tell the times in place of these, such as a coordinate of xarray."""

    @classmethod
    def numbered(cls, length: int) -> Axis:
        return cls(range(length))

    @classmethod
    def of(cls, labels: Iterable[Any], is_header: bool = False) -> Axis:
        """Read one of pandas' indexes, or any other sequence of labels."""
        if not hasattr(labels, "names"):
            return cls(tuple(map(_plain, labels)), is_header=is_header)
        index: Any = labels
        name = list(index.names) if index.nlevels > 1 else index.name
        if name is None and hasattr(index, "step") and (index.start, index.step) == (0, 1):
            return cls(range(len(index)), None, is_header, True, index)
        is_clean = index.nlevels == 1 and not index.hasnans
        values = index.tolist() if is_clean else map(_plain, index)
        return cls(tuple(values), name, is_header, index=index)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_labelled(self) -> bool:
        return not isinstance(self.values, range)

    @property
    def is_plain(self) -> bool:
        """Whether the axis has neither labels nor a name."""
        return not self.is_labelled and self.name is None

    @functools.cached_property
    def stored(self) -> tuple[Any, ...]:
        """The arguments that make this axis again, in plain containers for a pickle."""
        return self.values, self.name, self.is_header, *[True] * self.is_default

    def taken(self, order: Order) -> Axis:
        if order is None:
            return self
        if not self.is_labelled:
            return Axis(range(len(order)), self.name, self.is_header)
        index = None if self.index is None else self.index[order]
        return Axis(tuple(self.values[k] for k in order), self.name, self.is_header, index=index)

    def positions_of(self, wanted: Axis) -> np.ndarray | None:
        """Where each wanted label is on this axis, or -1. None if this axis repeats a label."""
        lookup = {label: k for k, label in enumerate(self.values)}
        if len(lookup) < len(self):
            return None
        found = np.array([lookup.get(label, -1) for label in wanted.values], int)
        is_numeric = all(
            isinstance(axis.values[0], numbers.Real) for axis in (self, wanted) if axis
        )
        return _nearest(self.values, wanted.values, found) if is_numeric and -1 in found else found

    def holds(self, wanted: Axis) -> bool:
        """Whether both axes are labelled, and every wanted label is on this one."""
        if not (self.is_labelled and wanted.is_labelled):
            return False
        found = self.positions_of(wanted)
        return self.values == wanted.values if found is None else bool((found >= 0).all())


def _are_shuffled_numbers(axis: Axis, count: int) -> bool:
    return list(axis.values) != list(range(count)) and set(axis.values) == set(range(count))


def _plain(label: Any) -> Any:
    """A plain Python value. NaN and its like are not equal to themselves, so they become None."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, np.generic):
        # NumPy would give dates and durations in nanoseconds as plain integers.
        is_fine = label.dtype.kind in "Mm" and isinstance(label.item(), int)
        label = (label.astype(f"{label.dtype.char}8[us]") if is_fine else label).item()
    return None if type(label).__name__ == "NAType" or label != label else label


def _nearest(labels: Sequence[Any], wanted: Sequence[Any], exact: np.ndarray) -> np.ndarray:
    try:
        ours, theirs = np.array(labels, float), np.array(wanted, float)
    except (TypeError, ValueError):
        return exact
    if len(ours) < 2 or not np.isfinite(ours).all():
        return exact
    order = np.argsort(ours)
    ours = ours[order]
    tolerance = min(_ROUNDING * np.abs(ours).max(), _SHARE_OF_SPACING * np.diff(ours).min())
    nearest = np.searchsorted((ours[1:] + ours[:-1]) / 2, theirs)
    return np.where(np.abs(ours[nearest] - theirs) <= tolerance, order[nearest], exact)


def axes_of(value: Any) -> list[Axis] | None:
    """The axes of a DataArray, DataFrame, Series or AnnData, or None if it has no labels."""
    if hasattr(value, "obs") and hasattr(value, "var_names"):
        return [Axis.of(value.obs_names), Axis.of(value.var_names, is_header=True)]
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [_dimension(value, name) for name in value.dims]
    if hasattr(value, "columns"):
        rows = Axis.of(value.index) if hasattr(value, "iloc") else Axis.numbered(len(value))
        return [rows, Axis.of(value.columns, is_header=True)]
    return [Axis.of(value.index)] if hasattr(value, "iloc") else None


def _dimension(array: Any, name: Any) -> Axis:
    own_name = None if re.fullmatch(r"dim_\d+", str(name)) else name
    axis = Axis.of(array.indexes[name]) if name in array.indexes else Axis(range(array.sizes[name]))
    if isinstance(axis.name, list):
        return axis
    # A dimension that is not itself a time, or only numbers the scans, may have one beside it.
    for key, coordinate in array.coords.items() if not names_a_time(name) else ():
        if name in coordinate.dims and names_a_time(key):
            values = coordinate.transpose(name, ...).to_numpy()
            labels = Axis.of(values if values.ndim == 1 else map(tuple, values)).values
            axis = dataclasses.replace(axis, times=Axis(labels, key))
    return dataclasses.replace(axis, name=own_name)


def names_a_time(name: Any) -> bool:
    """Whether the name is that of a time, rather than of the scans' numbers or anything else."""
    return bool(TIME_NAMES.search(re.sub("(?i)scan", "", str(name))))


def places_among(
    given: Sequence[Axis], wanted: Sequence[Axis], by_labels: bool = True
) -> list[int]:
    """Which of the wanted axes each given one is: by its name, its labels, or its position.

    Positions count from the last axis, as in broadcasting.
    """
    usual = range(len(wanted) - len(given), len(wanted))
    tests = [
        lambda k, place: given[k].name is not None and given[k].name == wanted[place].name,
        lambda k, place: by_labels and place == usual[k] and given[k].holds(wanted[place]),
        lambda k, place: by_labels and len(given[k]) > 1 and given[k].holds(wanted[place]),
        lambda k, place: place == usual[k],
        lambda k, place: True,
    ]
    places: dict[int, int] = {}
    for test in tests:
        for k in reversed(range(len(given))):
            free = (p for p in reversed(range(len(wanted))) if p not in places.values())
            if k not in places and (place := next((p for p in free if test(k, p)), -1)) >= 0:
                places[k] = place
    return [places[k] for k in range(len(given))]


def taken(array: Any, order: Order, axis: int = 0) -> Any:
    return array if order is None else array[(slice(None),) * (axis % array.ndim) + (order,)]


def differ_in_type(first: Iterable[Any], second: Iterable[Any]) -> str:
    """The end of a sentence that names two labels which only look alike, if there are any."""
    looks = {str(label).strip().removesuffix(".0"): label for label in second}
    for label in first:
        if (twin := looks.get(str(label).strip().removesuffix(".0"), label)) != label:
            kinds = f"{type(label).__name__} {label!r}", f"{type(twin).__name__} {twin!r}"
            return f". The {kinds[0]} does not match the {kinds[1]}: convert one side"
    return ""


class Matcher:
    """Matches the axes of one argument to the data's, and warns at most once for each kind."""

    def __init__(self, argument: str, reference: str = "the data", *, is_strict: bool = False):
        """With `is_strict`, two DataFrames with different columns are refused."""
        self.argument, self.reference, self.is_strict = argument, reference, is_strict
        self._warned: set[str] = set()
        self._known: dict[tuple[Axis, Axis], Order] = {}

    def order(self, given: Axis, wanted: Axis, kind: str, *, may_have_more: bool = False) -> Order:
        """The order that puts `own` like `wanted`. `kind` is one of `KINDS`."""
        if given is wanted or (given.is_plain and wanted.is_plain):
            return None
        if (given, wanted) not in self._known:
            self._known[given, wanted] = self._order(given, wanted, kind, may_have_more)
        return self._known[given, wanted]

    def _order(self, given: Axis, wanted: Axis, kind: str, may_have_more: bool) -> Order:
        are_labelled = given.is_labelled and wanted.is_labelled
        if are_labelled and given.values == wanted.values:
            return None
        # Reordering a frame's default columns leaves numbers that still say which is which.
        are_headers = given.is_header and wanted.is_header
        found = given.positions_of(wanted) if are_labelled or are_headers else None
        if found is not None and (found >= 0).all():
            if len(set(found.tolist())) == len(given) == len(wanted):
                return None if (np.diff(found) > 0).all() else found
            if may_have_more and are_labelled:
                return found
        if are_labelled:
            problem = self.difference(given, wanted, kind)
            if len(given) != len(wanted) or (self.is_strict and are_headers):
                raise ValueError(f"{problem}.")
            self.warn_once(kind, f"{problem}. Its {kind}s are taken by position.")
        elif given.is_default and kind != "row" and _are_shuffled_numbers(wanted, len(given)):
            self.warn_once(
                kind,
                f"{self.argument} has pandas' default index, but the {kind} labels of "
                f"{self.reference} are the same numbers in another order. It is taken by position. "
                "To match it by label, give its index a name, as by rename_axis.",
            )
        elif None not in (given.name, wanted.name) and given.name != wanted.name:
            self.warn_once(
                kind,
                f"{self.argument} names its {kind}s {given.name!r}, but {self.reference} names "
                f"them {wanted.name!r}. They are taken by position.",
            )
        return None

    def difference(self, given: Axis, wanted: Axis, kind: str) -> str:
        ours, theirs = set(given.values), set(wanted.values)
        lacking = [label for label in wanted.values if label not in ours]
        added = [label for label in given.values if label not in theirs]
        if not lacking and not added:
            repeated = next(a for b in (given, wanted) for a in b.values if b.values.count(a) > 1)
            return (
                f"{self.argument} cannot be aligned with {self.reference}, as the {kind} label "
                f"{repeated!r} is repeated"
            )
        return (
            f"{self.argument} has different {kind} labels from {self.reference}: it lacks "
            f"{lacking[:5]} and adds {added[:5]}{differ_in_type(lacking, added)}"
        )

    def warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            note(Finding("matched_by_position", message, True))


@dataclasses.dataclass(frozen=True)
class Labels:
    """The labels of a set of slices, and the record of how they were read."""

    slices: Axis
    rows: list[Axis]
    columns: Axis
    row_orders: list[Order] | None = None
    """For each slice, where `rows` are among the rows as the caller passed them, if any moved."""
    record: Record = dataclasses.field(default_factory=Record)

    @classmethod
    def numbered(cls, lengths: Sequence[int], n_columns: int) -> Labels:
        rows = {length: Axis.numbered(length) for length in set(lengths)}
        return cls(
            Axis.numbered(len(lengths)), [rows[n] for n in lengths], Axis.numbered(n_columns)
        )

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Labels:
        rows = {id(axis): Axis(*axis) for axis in stored["rows"]}
        slices, columns = Axis(*stored["slices"]), Axis(*stored["columns"])
        record = Record(**stored.get("record", {}))
        return cls(slices, [rows[id(axis)] for axis in stored["rows"]], columns, None, record)

    @property
    def stored(self) -> dict[str, Any]:
        """The labels in plain containers, so that a pickle names nothing private."""
        rows = [axis.stored for axis in self.rows]
        axes = {"slices": self.slices.stored, "rows": rows, "columns": self.columns.stored}
        return axes | {"record": dict(vars(self.record))}

    def recording(self, **fields: Any) -> Labels:
        return dataclasses.replace(self, record=dataclasses.replace(self.record, **fields))

    @property
    def axes(self) -> list[Axis]:
        """The three axes, with the first slice's rows standing for all."""
        return [self.slices, self.rows[0], self.columns]

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing for a result to remember."""
        fields = (self.record.unit, self.record.means, self.record.limits, self.record.empty_rows)
        axes = self.slices, self.columns, *self.rows
        return all(x is None for x in fields) and all(a.is_plain and not a.is_header for a in axes)

    def describes(self, data: Labels) -> bool:
        """Whether no label contradicts that these are the data's slices and rows."""
        rows = self.rows
        if self.slices.is_labelled and data.slices.is_labelled:
            if not self.slices.holds(data.slices):
                return False
            order = self.slices.positions_of(data.slices)
            rows = rows if order is None else [rows[k] for k in order]
        return len(rows) == len(data.rows) and all(
            len(given) == len(wanted)
            and (given.holds(wanted) or not given.is_labelled or not wanted.is_labelled)
            for given, wanted in dict.fromkeys(zip(rows, data.rows, strict=True))
        )

    def of_mode(self, mode: int) -> list[Axis]:
        """The row labels of each of a mode's matrices."""
        return [[self.slices], self.rows, [self.columns]][mode]

    def row_order(self, i: int) -> Order:
        return self.row_orders[i] if self.row_orders else None

    def restoring_order(self, i: int) -> Order:
        """The order that puts slice i's rows back as the caller passed them."""
        order = self.row_order(i)
        return None if order is None else np.argsort(order)

    def as_passed(self) -> Labels:
        orders = list(map(self.restoring_order, range(len(self.rows))))
        rows, record = list(map(Axis.taken, self.rows, orders)), self.record.taken(rows=orders)
        return Labels(self.slices, rows, self.columns, None, record)
