"""`SideDataFit`: one table's factors, weights and explained shares, as the user gets them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays.checks import check_integer
from ..._arrays.labels import Axis
from ..._arrays.public import PickledByPublicName
from ..tables import as_frame, text_table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SideDataFit(metaclass=PickledByPublicName):
    """How a table of `SideData` was fitted. `Diagnostics.side_data` has one for each.

    A matrix is modelled as ``(factors[0] * scales) @ factors[1].T + offsets``. A three-way array
    has a third factor, as in a CP model. All arrays are NumPy's.

    Attributes
    ----------
    mode : int
        The mode whose factor the table shares.
    components : tuple of int
        The model's components that it shares. They are the first columns of each factor, and
        those of `extra_rank` follow.
    factors : list of ndarray
        One for each axis of the table. The first has a row for each slice or column of the data,
        in the data's order. Its shared columns are the model's, as `to_frames` gives them, and
        under `per_row` divided by the root of each slice's length.
    scales : ndarray
        For each component. They are 1, unless constraints fix the size of all the own factors.
    offsets : ndarray
        For each column of the table. They are 0 unless `offset` was set.
    weight : float
        The weight that was applied, or the geometric mean if the columns have one each.
    column_weights : ndarray
        What multiplies `weight` for each column of the table.
    explained : float
        The share of the table's weighted sum of squares that its model explains. With `offset`,
        that sum is about the columns' means.
    explained_by_shared : float
        The same for what the shared components predict, without those of `extra_rank`.
    explained_by_column : ndarray
        Like `explained`, for each column of the table. It is NaN where there is nothing to
        explain: in a column that is empty or constant, or so short that any factor would fit it.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> table = truth.factors[0] @ tl.tensor([[1.0, 0, 2], [0, 1, 1]])
    >>> constraints = {0: ["non_negative", SideData(table)], 2: "non_negative"}
    >>> _, diagnostics = parafac2_aoadmm(
    ...     slices, 2, constraints, random_state=0, return_diagnostics=True
    ... )
    >>> [factor.shape for factor in diagnostics.side_data[0].factors]
    [(20, 2), (3, 2)]
    """

    mode: int
    components: tuple[int, ...]
    factors: list[np.ndarray]
    scales: np.ndarray
    offsets: np.ndarray
    weight: float
    column_weights: np.ndarray
    explained: float
    explained_by_shared: float
    explained_by_column: np.ndarray
    _labels: tuple[Any, ...]
    """The labels of each factor's rows, in plain containers."""
    _totals: np.ndarray
    """Each column's weighted sum of squares, in the shape of `explained_by_column`."""
    _has_row: np.ndarray
    """``(rows,)``: for each row of the first factor, whether the table had any entry there."""
    _is_per_row: bool
    _ridges: np.ndarray | None = None
    """``(components,)``: the ridge on each column of scores that a penalty on the own factors
    amounts to, relative to `weight`. None if they have no constraints."""
    _is_learnt: np.ndarray | bool = True
    """``(P,)``: False for a column that had too few entries, and so cannot count for new slices."""

    @property
    def fitted(self) -> np.ndarray:
        """The table's model, with a row for each slice or column, even one that had none."""
        return self._table_for(self.factors[0])

    def to_frame(self, axis: int = 1) -> Any:
        """Return one factor as a labelled DataFrame.

        Parameters
        ----------
        axis : int, default 1
            The axis of the table. By default the frame has a row for each of its columns.

        Returns
        -------
        DataFrame
            The shared components have their numbers in the model, and the table's own are named
            "extra 0" and so on. Beyond axis 0, the columns "weight" and "explained" follow, and
            for a matrix with offsets "offset".
        """
        axis = check_integer("axis", axis, 0, len(self.factors) - 1)
        frame = as_frame(self.factors[axis], self._axes[axis])
        frame = frame.set_axis(self._names, axis=1).rename_axis(columns="component")
        if axis == 0:
            return frame
        others = tuple(k for k in range(len(self.factors) - 1) if k != axis - 1)
        frame["weight"] = self.weight * self.column_weights.mean(axis=others)
        frame["explained"] = self._explained_along(axis)
        if self.offsets.any() and not others:
            frame["offset"] = self.offsets
        return frame

    def __repr__(self) -> str:
        columns = {
            "mode": self.mode,
            "shape": " x ".join(str(len(factor)) for factor in self.factors),
            "components": self.components,
            "extra_rank": len(self.scales) - len(self.components),
            "weight": self.weight,
            "explained": f"{self.explained:.1%}",
            "by_shared": f"{self.explained_by_shared:.1%}",
        }
        return text_table({name: [value] for name, value in columns.items()})

    @property
    def _axes(self) -> list[Axis]:
        return [Axis(*axis) for axis in self._labels]

    @property
    def _names(self) -> list[Any]:
        n_extra = len(self.scales) - len(self.components)
        return [*self.components, *(f"extra {k}" for k in range(n_extra))]

    @property
    def _loadings(self) -> np.ndarray:
        """``(P, components)``, for the table with its other axes unfolded into P columns."""
        return unfolded(self.factors[1:]) * self.scales

    def _explained_along(self, axis: int) -> np.ndarray:
        """The explained share for each index of an axis beyond the first."""
        others = tuple(k for k in range(self._totals.ndim) if k != axis - 1)
        if not others:
            return self.explained_by_column
        totals = np.where(np.isnan(self.explained_by_column), 0, self._totals)
        explained = np.nansum(totals * self.explained_by_column, axis=others)
        totals = totals.sum(axis=others)
        return np.divide(explained, totals, out=np.full(len(totals), np.nan), where=totals > 0)

    def _table_for(self, scores: np.ndarray) -> np.ndarray:
        """The table's model, in its own shape, for scores ``(rows, components)``."""
        return np.reshape(scores @ self._loadings.T, (-1, *self.offsets.shape)) + self.offsets


def unfolded(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The Khatri-Rao product ``(P, components)`` of factors that are ``(length, components)``."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)
