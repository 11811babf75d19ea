"""The constraint `SideData`: a table as the user gives it, and once it is matched to the data.

Matching gives a copy in which each row knows its owner: the slice or column that it belongs to.
That copy takes no part in the solver, since its weight may depend on the data. A fit turns it into
numbers with `_on_host`, finds the weight, and adds a `TablePenalty` beside it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._arrays.checks import (
    MOST_COMPONENTS,
    check_flag,
    check_integer,
    check_non_negative,
)
from ..._arrays.findings import note
from ..._arrays.labels import KINDS, Axis, Labels, Matcher, axes_of, taken
from ..._arrays.layout import Rows
from ..._arrays.linalg import eps, run_sum, tiny, transposed
from ..._backend import Tensor, compiled, numerical_context, place, read, to_host
from .._base import Constraint, Traits, _penalty_of, as_written
from .._components import OnComponents
from .._resolve import PerMode, parse_list
from .model import Fitted, Table, converged, unconverged
from .penalty import HostTable, newton_step
from .reading import merged_rows, open_table, owners_of_rows, shared_axis, with_axes_like

_MOST_SWEEPS = 1000
"""The limit on the sweeps over the own factors in a call of `penalty`. Tens usually suffice."""
_MOST_NEWTON_STEPS = 500
"""The limit on the steps in a call of `prox`. They converge linearly, usually within a hundred."""


class SideData(Constraint):
    """A table that shares the factor ``F`` of mode 0 or 2: ``weight * ‖values − F Vᵀ‖²``.

    The table's own factor ``V`` is fitted along with the slices, and comes back in
    `Diagnostics.side_data`. On mode 0 the table has rows for the slices, such as clinical values of
    the same people. On mode 2 it has rows for the data's columns. The model is that of [1]_.

    Parameters
    ----------
    values : vector, matrix, three-way array, or dict of rows
        The first axis belongs to the mode, unless another dimension of a DataArray has the mode's
        name or labels. Its labels are matched to the data's, and a slice or column may have no
        row, or several. Without labels, there must be one row for each, in order. NaN is missing.
        Three-way values get a CP model, with a factor for each other axis.
    weight : "auto", float or array, default "auto"
        "auto" is the slices' noise variance over the table's, so the table's units do not matter.
        Columns whose noise clearly differs get a weight each, and a table that is unrelated to the
        slices gets 0. An array has a weight for each column.
    constraints : constraint, name, list or dict, optional
        For ``V``, or for both own factors of a three-way array. A dict gives axes 1 and 2 their
        own. Strengths weigh against the table's squared error, with unit columns in ``F``.
    extra_rank : int, default 0
        The number of components that the table has and the slices lack.
    offset : bool, default False
        Whether each column also gets a constant. Use it for values whose zero does not mean that
        the components are absent, such as age, and for a table that was centred.
    per_row : bool, default False
        On mode 0, whether the table sees each slice's amounts divided by the root of its number of
        rows. Use it if slices differ in length, and the table follows the level of their signal.
    labels : sequence, optional
        The slice or column that each row belongs to, in place of the labels of `values`. If the
        data has no labels, give their numbers, counted from 0.

    References
    ----------
    .. [1] C. Schenker, X. Wang and E. Acar, "PARAFAC2-based coupled matrix and tensor
       factorizations", ICASSP 2023.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.5, random_state=0)
    >>> table = truth.factors[2] @ tl.tensor([[1.0, 0, 2, 1], [0, 1, 1, 3], [2, 1, 0, 1]])
    >>> constraints = {0: "non_negative", 2: SideData(table)}
    >>> _, diagnostics = parafac2_aoadmm(
    ...     slices, 3, constraints, random_state=0, return_diagnostics=True
    ... )
    >>> diagnostics.side_data[0].explained > 0.99
    True
    """

    _owners: np.ndarray | None = None
    """Once the table is matched to the data: for each of its rows, the factor's row."""
    _length: int = 0
    """Likewise, the number of the factor's rows."""
    _are_labels_explicit: bool = False
    """Whether the rows' labels came from the argument `labels`."""

    def __init__(
        self,
        values: Any,
        *,
        weight: Any = "auto",
        constraints: Any = None,
        extra_rank: int = 0,
        offset: bool = False,
        per_row: bool = False,
        labels: Any = None,
    ) -> None:
        self.values, axes = open_table(values, labels)
        if not np.nan_to_num(self.values).any():
            raise ValueError("values has nothing but zeros and NaN, so there is nothing to fit.")
        self._labels = tuple(axis.stored for axis in axes)
        if labels is not None:
            self._are_labels_explicit = True
        self.weight = _checked_weight(weight, axes[1:])
        self.constraints = _checked_constraints(constraints, self.values.ndim)
        self.extra_rank = check_integer("extra_rank", extra_rank, 0, MOST_COMPONENTS)
        if self.values.ndim == 2 and self.extra_rank >= min(self.values.shape):
            raise ValueError(
                f"extra_rank must be below the numbers of rows and columns, {self.values.shape}, "
                f"got {extra_rank}. The table's own components would leave nothing to share."
            )
        self.offset, self.per_row = check_flag("offset", offset), check_flag("per_row", per_row)

    @property
    def _axes(self) -> list[Axis]:
        return [Axis(*axis) for axis in self._labels]

    @property
    def _is_automatic(self) -> bool:
        return isinstance(self.weight, str)

    @property
    def _own_constraints(self) -> tuple[tuple[Constraint, ...], ...]:
        """The constraints of each own axis, with any labels of theirs matched to that axis's."""
        found = []
        for k, axis in enumerate(self._axes[1:], 1):
            given = self.constraints
            listed = parse_list(given.get(k) if isinstance(given, dict) else given)
            labels = Labels(Axis.numbered(1), [axis], axis)
            found.append(tuple(constraint._matched_to(labels, 2) for constraint in listed))
        return tuple(found)

    @property
    def _traits(self) -> Traits:
        own = [[_traits_within(c) for c in on_axis] for on_axis in self._own_constraints]
        return Traits(
            hard=False,
            convex=False,
            columnwise=False,
            # An own factor whose sign is free can undo a change of F's sign. So F's sign matters
            # only if every own axis has a constraint that minds signs.
            signed=all(any(t.signed or t.non_negative for t in group) for group in own),
            ties_rows=True,
            has_places=any(t.has_places for group in own for t in group),
            ties_components=True,
        )

    def _argument(self, name: str) -> Any:
        return ... if name == "labels" else super()._argument(name)

    def _matched_to(self, data: Labels, mode: int) -> Constraint:
        if mode == 1:
            raise ValueError(
                "constraints puts SideData on mode 1, but each slice has a factor of its own "
                "there, so there is none for a table to share. Use a dict to put it on mode 0, if "
                "its rows are the slices, or on mode 2, if they are the columns."
            )
        if mode == 2 and self.per_row:
            raise ValueError("SideData's per_row concerns slices, so it applies only to mode 0.")
        wanted = data.axes[mode]
        if self._owners is not None and self._length == len(wanted):
            return self
        argument = f"SideData on mode {mode}"
        if not self._are_labels_explicit and (axis := shared_axis(self._axes, wanted)):
            return self._with_axis_first(axis, argument)._matched_to(data, mode)
        is_blank = np.isnan(self.values).reshape(len(self.values), -1).all(axis=1)
        owners = owners_of_rows(
            self._axes, is_blank, wanted, KINDS[mode], argument, self._are_labels_explicit
        )
        return self._with_rows(np.flatnonzero(owners >= 0), owners[owners >= 0], len(wanted))

    def _with_axis_first(self, axis: int, argument: str) -> SideData:
        """The table with this axis moved to the front, and the others in their order."""
        if np.ndim(self.weight) or isinstance(self.constraints, dict):
            raise ValueError(
                f"{argument} shares axis {axis} of its values, but an array of weights or a dict "
                "of constraints needs the shared axis to be the first. Transpose the values."
            )
        labels = self._labels[axis], *self._labels[:axis], *self._labels[axis + 1 :]
        return self._with({"values": np.moveaxis(self.values, axis, 0), "_labels": labels})

    def _with_rows(self, rows: np.ndarray, owners: np.ndarray, length: int) -> SideData:
        """A matched copy with these rows, whose owners are rows of a factor of this `length`."""
        labels = Axis(tuple(owners.tolist())).stored, *self._labels[1:]
        changes = {"values": self.values[rows], "_owners": owners, "_length": length}
        return self._with(changes | {"_labels": labels})

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        """The table for a half or a resample of the slices. It may be left with no row."""
        if members is None or self._owners is None:
            return None
        # A slice that is drawn twice brings its rows twice.
        owners, rows = np.nonzero(np.asarray(members)[:, None] == self._owners)
        return self._with_rows(rows, owners, len(members))

    def _on_host(self, slice_lengths: np.ndarray | None = None) -> HostTable:
        """The matched table as numbers. An automatic weight is 0 until a fit has found it."""
        assert self._owners is not None
        shape = self.values.shape[1:]
        weight = np.broadcast_to(0.0 if self._is_automatic else self.weight, shape)
        typical, relative = split_weights(weight.ravel())
        row_scales = np.ones(self._length)
        if self.per_row and slice_lengths is not None:
            row_scales = 1 / np.sqrt(slice_lengths)
        return HostTable(
            *merged_rows(self.values, self._owners, self._length),
            own_lengths=shape,
            constraints=self._own_constraints,
            extra_rank=self.extra_rank,
            has_offsets=self.offset,
            weight=typical,
            column_weights=relative,
            row_scales=row_scales,
        )

    @property
    def _is_idle(self) -> bool:
        """The solver skips this constraint, and gets a `TablePenalty` once the weight is known."""
        return True

    # What follows serves the public `prox` and `penalty`, which run to convergence.

    def _matched_to_matrix(self, matrix: Any) -> Constraint:
        if self._is_automatic or self.per_row:
            raise ValueError(
                "Only a fit can tell SideData's weight='auto' or the lengths for per_row. To call "
                "prox or penalty, give a number as the weight, and leave per_row off."
            )
        rows = (axes_of(matrix) or [Axis.numbered(len(matrix))])[0]
        return self._matched_to(Labels(Axis.numbered(1), [rows], rows), 2)

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Table:
        return self._on_host().placed(rank, like)

    def _call(self, function: Any, site: Any, matrix: Tensor, *args: Tensor) -> Tensor:
        """The penalty or the prox, as `function` says. The prox has its step in `args`."""
        table, target = site.tensors, transposed(matrix)[None, None]
        with numerical_context(matrix):
            if function is _penalty_of:
                end = converged(table, target, _MOST_SWEEPS)
                if not end.has_settled:
                    note(unconverged("The penalty of SideData"))
                return place(end.loss, matrix)
            columns = target
            for _ in range(_MOST_NEWTON_STEPS):
                # Each step spends one batch of sweeps on the own factors, and the next goes on.
                model = converged(table, columns, 0).model
                table = dataclasses.replace(table, anchor=model.own)
                columns, change = _towards_prox(table, model, columns, target, *args)
                # The change is squared, so this asks for three quarters of the dtype's digits.
                if (last_change := read([change])[0]) <= eps(matrix) ** 1.5:
                    break
            # Rounding may keep the last of those digits from settling, but not half of all.
            if not last_change <= eps(matrix):
                note(unconverged("The prox of SideData"))
            return transposed(columns[0, 0])


@compiled
def _towards_prox(
    table: Table, model: Fitted, columns: Tensor, target: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """The next estimate of the prox at `target`, and its squared relative change."""
    result = newton_step(table, model, columns, step)(target)
    return result, run_sum((result - columns) ** 2) / (run_sum(target**2) + tiny(target))


def split_weights(weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The geometric mean of the positive weights, and each weight over that."""
    if not weights.any() or (weights == weights[0]).all():
        return float(weights[0]), np.ones(len(weights))
    typical = float(np.exp(np.mean(np.log(weights[weights > 0]))))
    return typical, weights / typical


def _checked_weight(weight: Any, axes: list[Axis]) -> Any:
    """The word "auto", a number, or an array in the shape and the order of the own `axes`."""
    if isinstance(weight, str):
        if weight != "auto":
            raise ValueError(f"weight must be 'auto', a number or an array, got {weight!r}.")
        return weight
    if not isinstance(weight, list | tuple) and len(getattr(weight, "shape", ())) == 0:
        return as_written(weight, check_non_negative("weight", weight))
    array, shape = to_host(weight), tuple(map(len, axes))
    array, own_axes = with_axes_like(array, axes_of(weight) or [], axes)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise ValueError(
            f"weight must have a number for each column of values, in shape {shape}, got shape "
            f"{array.shape} and dtype {array.dtype}."
        )
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError("weight must be finite and non-negative.")
    matcher = Matcher("SideData's weight", "its values")
    for k, (given, wanted) in enumerate(zip(own_axes, axes, strict=False)):
        array = taken(array, matcher.order(given, wanted, "column"), k)
    return array.astype(float)


def _checked_constraints(constraints: Any, n_axes: int) -> Any:
    """The argument with its names turned into constraints."""
    if isinstance(constraints, Mapping):
        if strays := [axis for axis in constraints if axis not in range(1, n_axes)]:
            raise ValueError(
                f"SideData's constraints names axis {strays[0]!r}, but the table's own factors are "
                f"on axis {' and '.join(map(str, range(1, n_axes)))}. Constraints on the shared "
                "factor go beside the SideData."
            )
        return {axis: _checked_constraints(items, n_axes) for axis, items in constraints.items()}
    members = parse_list(constraints)
    for member in members:
        if member._couples_slices or any(tables_in([member])):
            raise ValueError(f"SideData's constraints cannot hold {member!r}.")
    return (members[0] if len(members) == 1 else members) or None


def _traits_within(constraint: Constraint) -> Traits:
    """The traits of a constraint on an own factor, or the most cautious if they are not known."""
    return constraint._traits or Traits(signed=True, has_places=True)


def tables_in(
    constraints: Sequence[Constraint], components: Sequence[int] | None = None
) -> Iterator[tuple[SideData, Sequence[int] | None]]:
    """Each table among one mode's constraints, with those of `components` that it shares.

    A table within `OnComponents` shares only some. If `components` is None, so is each answer.
    """
    for constraint in constraints:
        if isinstance(constraint, SideData):
            yield constraint, components
        elif isinstance(constraint, OnComponents):
            if components is not None:
                constraint._check_rank(len(components))
            chosen = components and tuple(components[r] for r in constraint.components)
            yield from tables_in(constraint._members, chosen)


def without_tables(constraints: PerMode) -> PerMode:
    """The constraints without any `SideData`, even within `OnComponents`."""

    def stripped(constraint: Constraint) -> Constraint | None:
        if isinstance(constraint, OnComponents) and any(tables_in([constraint])):
            members = list(filter(None, map(stripped, constraint._members)))
            return OnComponents(members, constraint.components) if members else None
        return None if isinstance(constraint, SideData) else constraint

    return tuple(tuple(filter(None, map(stripped, on_mode))) for on_mode in constraints)
