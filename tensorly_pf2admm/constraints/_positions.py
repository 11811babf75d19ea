"""Where the rows lie, for the constraints that would otherwise take them as evenly spaced."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays.checks import check_matrix
from .._arrays.labels import KINDS, Axis, Labels, Matcher, axes_of, taken
from .._arrays.layout import Rows
from .._backend import to_host
from ._base import Constraint


class Positioned(Constraint):
    """A constraint that takes `positions`."""

    # Only a constraint that was given positions has these, so it equals those of older pickles.
    positions: np.ndarray | tuple[np.ndarray, ...] | None = None
    _slices: Any = None
    """The labels of the slices, in plain containers, if the positions came in a dict."""
    _labels: Any = None
    """Likewise the labels of the rows, if a single array of positions had some."""
    _row_labels: Any = None
    """Likewise for each slice, if any of their positions had labels."""

    def _store_positions(self, positions: Any) -> None:
        if isinstance(positions, Mapping):
            self._slices, positions = Axis.of(list(positions)).stored, list(positions.values())
        if positions is None:
            return
        if not hasattr(positions, "__len__") or not len(positions):
            raise TypeError(
                f"positions must be an array, or one for each slice, got {positions!r}."
            )
        is_nested = _n_axes(next(iter(positions))) > 0
        if is_nested and isinstance(positions, list | tuple):
            rows = [(axes_of(each) or [Axis.numbered(0)])[0] for each in positions]
            if any(axis.is_labelled for axis in rows):
                self._row_labels = tuple(axis.stored for axis in rows)
        if (axes := axes_of(positions)) and axes[0].is_labelled:
            setattr(self, "_slices" if is_nested else "_labels", axes[0].stored)
        self.positions = tuple(map(_checked, positions)) if is_nested else _checked(positions)

    @property
    def _all_positions(self) -> tuple[np.ndarray, ...]:
        if self.positions is None:
            return ()
        return self.positions if isinstance(self.positions, tuple) else (self.positions,)

    def _positions_in(self, rows: Rows) -> list[np.ndarray]:
        """Those of each matrix in a bucket, or a single array that all of them share."""
        arrays = self._all_positions
        return [arrays[i] for i in rows.members] if len(arrays) > 1 else list(arrays)

    def _check_lengths(self, lengths: list[int]) -> None:
        name, counts = type(self).__name__, list(map(len, self._all_positions))
        if isinstance(self.positions, tuple) and len(counts) != len(lengths):
            raise ValueError(
                f"{name} has positions for {len(counts)} slices, but the factor has {len(lengths)} "
                "matrices. Only mode 1 takes an array for each slice. For new slices, give a dict "
                "that names them too."
            )
        for i, (count, length) in enumerate(zip(counts * len(lengths), lengths, strict=False)):
            if count != length:
                where = f"slice {i}" if len(lengths) > 1 else "the factor"
                raise ValueError(f"{name} has {count} positions, but {where} has {length} rows.")

    def _matched_to(self, data: Labels, mode: int) -> Constraint:
        positions, matcher = self.positions, Matcher(f"{type(self).__name__}'s positions")
        if self._labels is not None:
            order = matcher.order(Axis(*self._labels), data.of_mode(mode)[0], KINDS[mode])
            return self._placed_at(taken(positions, order))
        if mode != 1 or not isinstance(positions, tuple):
            return self
        rows = [Axis(*stored) for stored in self._row_labels or [(range(0),)] * len(positions)]
        if self._slices is not None:
            order = matcher.order(Axis(*self._slices), data.slices, "slice", may_have_more=True)
            if order is not None:
                positions, rows = tuple(positions[k] for k in order), [rows[k] for k in order]
        if list(map(len, positions)) == list(map(len, data.rows)):
            orders = [
                matcher.order(given, wanted, "row")
                if given.is_labelled and wanted.is_labelled
                else data.row_order(i)
                for i, (given, wanted) in enumerate(zip(rows, data.rows, strict=True))
            ]
            positions = tuple(map(taken, positions, orders))
        return self._placed_at(positions)

    def _for_new_slices(
        self, mode: int, members: Sequence[int | None], training: Labels, new: Labels
    ) -> Constraint:
        """Positions that belong to particular slices pass only to those.

        `members` says which training slice each new one is, if any.
        """
        positions, names = self.positions, self._slices if mode == 1 else self._labels
        if positions is None or (mode == 1 and not isinstance(positions, tuple)):
            return self
        if names is not None and Axis(*names).holds(new.slices):
            return self
        if mode == 1 and all(np.array_equal(each, positions[0]) for each in positions):
            return self._placed_at(positions[0])
        if None in members:
            raise ValueError(
                f"{type(self).__name__}'s positions on mode {mode} are those of the training "
                f"slices, and slice {new.slices.values[members.index(None)]!r} is none of them. "
                "For new slices, give a dict that names them too."
            )
        is_named = names is not None and Axis(*names).holds(training.slices)
        order = Axis(*names).positions_of(training.slices) if is_named else None
        chosen = np.array(members) if order is None else order[np.array(members)]
        if mode == 0:
            return self._placed_at(np.array(positions)[chosen])
        rows = self._row_labels and {"_row_labels": tuple(self._row_labels[k] for k in chosen)}
        return self._placed_at(tuple(positions[k] for k in chosen))._with(rows or {})

    def _placed_at(self, positions: Any) -> Constraint:
        """The constraint with these positions, and without labels."""
        labels = "_slices", "_labels", "_row_labels"
        state = {name: value for name, value in vars(self).items() if name not in labels}
        return self._from_state(state | {"positions": positions})

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        positions = self.positions
        if positions is None or members is None:
            return self
        if isinstance(positions, tuple):
            return self._with({"positions": tuple(positions[i] for i in members)})
        return self._with({"positions": positions[list(members)]}) if mode == 0 else self


def _n_axes(value: Any) -> int:
    """Like `np.ndim`, which would try to read a tensor on a device."""
    return len(value.shape) if hasattr(value, "shape") else np.ndim(value)


def _checked(positions: Any) -> np.ndarray:
    if _n_axes(positions) != 1:
        raise ValueError(f"positions must have one axis, got shape {tuple(np.shape(positions))}.")
    return check_matrix("positions", np.reshape(to_host(positions), (1, -1)))[0]
