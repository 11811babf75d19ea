"""Slices from one stacked table, whose rows each name their slice."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.findings import Finding, note
from .._arrays.labels import Axis, Labels, Matcher, axes_of, taken
from .._arrays.public import PickledByPublicName
from .containers import Opened, as_numbers, dense, working_dtype
from .init import read_model
from .lazy import LazyTable
from .reading import column_means, read_data
from .sparse import row_range, sparse_matrices
from .tables import as_labels, named_parts, without_columns
from .times import given_rows, read_times


class _Labelled(np.ndarray):
    """Means that know their columns' labels, or a slice that knows its rows' times."""

    axis: Axis | None = None
    _times: Axis | None = None

    def __array_finalize__(self, source: Any) -> None:
        # A copy keeps the times.
        if getattr(source, "shape", None) == self.shape:
            self._times = getattr(source, "_times", None)

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        if self._times is None or part.ndim != 2:
            return part
        rows = np.arange(len(self))[key[:1] if isinstance(key, tuple) else key].ravel()
        return _with_times(part, self._times.taken(rows)) if len(rows) == len(part) else part

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # Arithmetic on each entry keeps the times. Any other result is a plain array.
        is_alike = self._times is not None and array.shape == self.shape
        return _with_times(array, self._times) if is_alike else np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()


def _with_times(matrix: Any, times: Axis | None) -> Any:
    matrix = matrix if scipy.sparse.issparse(matrix) else matrix.view(_Labelled)
    matrix._times = times
    return matrix


class SplitSlices(Mapping[Any, Any], metaclass=PickledByPublicName):
    """The result of `split_slices`: a mapping from each label to its slice.

    Looking up a slice gives a matrix, which is dense if it is centred. A dict or list of such
    matrices still has their times, but neither the rows' and columns' labels nor the means. A dense
    matrix also keeps its times when rows or columns are picked from it.

    Attributes
    ----------
    means : ndarray or None
        What was subtracted from each column. A fit with a mask takes its own means, without the
        hidden entries.
    lengths : ndarray
        Each slice's number of rows.
    rows : list of ndarray
        For each slice, where its rows are in the stacked table.

    Examples
    --------
    >>> slices = split_slices([[1, 2], [3, 4], [5, 9]], ["a", "b", "a"], center=True)
    >>> slices.means, slices["b"]
    (array([3., 5.]), array([[ 0., -1.]]))
    """

    # Earlier releases' pickles lack these.
    _has_own_means = False
    _times: Any = None
    _time_name: Any = None
    _firsts: np.ndarray | None = None
    """Each slice's first row in `_matrix`, if its rows were sorted by slice as they were read."""

    def __init__(self, matrix: Any, labels: Axis, rows: Axis, columns: Axis, means: Any) -> None:
        numbers: dict[Any, int] = {}
        codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels.values])
        self.lengths = np.bincount(codes)
        self.rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(self.lengths)[:-1])
        if isinstance(matrix, LazyTable):
            matrix, self._firsts = matrix.sorted_by_slice(self.rows)
        self._matrix, self._numbers, self.means = matrix, numbers, _means(means, matrix, columns)
        self._axes = labels.name, rows.stored, columns.stored
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_time_labels"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.means is not None and (columns := Axis(*self._axes[2])).is_header:
            self.means = self.means.view(_Labelled)
            self.means.axis = columns

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._numbers)

    def __getitem__(self, label: Any) -> Any:
        matrix = self._raw(i := self._numbers[label])
        if self.means is not None:
            matrix = dense(matrix) - np.asarray(self.means, working_dtype([matrix.dtype]))
        return _with_times(matrix, self._time_labels[i]) if self._time_labels else matrix

    def __repr__(self) -> str:
        kind = "sparse" if scipy.sparse.issparse(self._matrix) else "dense"
        return (
            f"<{len(self)} {'centred ' * (self.means is not None)}{kind} slices of "
            f"{self.lengths.min()} to {self.lengths.max()} rows and "
            f"{self._matrix.shape[1]} columns>"
        )

    def stacked(self, decomposition: Any) -> np.ndarray:
        """Stack a model's ``B_i``, with their rows in the order of the original table.

        Parameters
        ----------
        decomposition : Parafac2Tensor
            A model of these slices.

        Returns
        -------
        ndarray of shape (rows, rank)
            It suits ``AnnData.obsm``.
        """
        labels = read_data(self).labels
        model = read_model(decomposition, "decomposition").matched_to(
            labels, Matcher("decomposition")
        )
        if list(map(len, model.projections)) != self.lengths.tolist():
            raise ValueError("decomposition is no model of these slices: their lengths differ.")
        return np.concatenate(model.evolving)[np.argsort(np.concatenate(self.rows))]

    def _raw(self, i: int) -> Any:
        """Slice i as it is stored, without a copy if its rows are neighbours."""
        rows = self.rows[i]
        if self._firsts is not None:
            return row_range(self._matrix, self._firsts[i], self._firsts[i] + len(rows))
        if rows[-1] - rows[0] >= len(rows):
            return self._matrix[rows]
        return _rows(self._matrix, int(rows[0]), int(rows[-1]) + 1)

    def _labels_and_times(self) -> tuple[Labels, Any]:
        name, table, columns = self._axes[0], Axis(*self._axes[1]), Axis(*self._axes[2])
        numbered = {length: Axis.numbered(length) for length in set(self.lengths.tolist())}
        rows = [table.taken(own) if table.is_labelled else numbered[len(own)] for own in self.rows]
        named = self._time_name and [Axis(at, self._time_name) for at in self._times]
        return Labels(Axis(tuple(self), name), rows, columns), named or self._times

    @cached_property
    def _time_labels(self) -> list[Axis]:
        """For each slice, the labels that tell its times. It is empty if the rows are counted."""
        labels, times = self._labels_and_times()
        if times is None or times is False:
            return labels.rows if times is None and read_times(labels).unit is not None else []
        return [Axis(at.values, f"time {at.name}") for at in given_rows(times, labels)]

    def _opened(self) -> Opened:
        labels, times = self._labels_and_times()
        is_scattered = any(rows[-1] - rows[0] >= len(rows) for rows in self.rows)
        if self._firsts is None and is_scattered and scipy.sparse.issparse(self._matrix):
            # The slices must be copied, and a fit can use this one copy as it is.
            table, firsts = LazyTable.in_memory(self._matrix).sorted_by_slice(self.rows)
            ranges = zip(firsts.tolist(), (firsts + self.lengths).tolist(), strict=True)
            matrices = [row_range(table, first, end) for first, end in ranges]
        else:
            matrices = list(map(self._raw, range(len(self))))
        dtype = working_dtype([self._matrix.dtype])
        axes = [(rows, labels.columns) for rows in labels.rows]
        means = None if self.means is None else np.array(self.means)
        return Opened(matrices, dtype, None, labels.slices, axes, means, self._has_own_means, times)


def split_slices(data: Any, by: Any, *, center: Any = False, times: Any = None) -> SplitSlices:
    """Split one stacked table into labelled slices, which every function here takes as data.

    Parameters
    ----------
    data : matrix, DataFrame or AnnData
        A matrix may be dense, sparse or mapped from disk. It is not copied here, so do not change
        it while the slices are in use. A sparse matrix in a file or in dask's chunks, as in a
        backed or lazy AnnData, is read into memory once.
    by : sequence or column name
        A label for each row, or the name of a column or index level that holds them: of the
        DataFrame, where it is then no data, or of the AnnData's ``obs``. Slices come in order of
        first appearance.
    center : bool or array of shape (columns,), default False
        True subtracts each column's mean over all rows, and an array subtracts those means.
        Sparse data stays sparse.
    times : column name, vector or False, optional
        The time of each row of the table. A column that holds them is then no data. It may also
        be as in `parafac2_aoadmm`. By default the row labels are read.

    Returns
    -------
    SplitSlices

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, shape=(6, 30, 20), random_state=0)
    >>> table, sample = slices.reshape(-1, 20), [k // 30 for k in range(180)]
    >>> split = split_slices(table, sample, center=True)
    >>> split.stacked(parafac2_aoadmm(split, 2, random_state=0)).shape
    (180, 2)
    """
    is_annotated = hasattr(data, "obs") and hasattr(data, "var_names")
    table, has_times = data.obs if is_annotated else data, times is not None and times is not False
    by, taken_out = _column(table, by, "by")
    if has_times:
        times, also = _column(table, times, "times")
        taken_out += also
    data = without_columns(data, taken_out) if taken_out and not is_annotated else data
    axes, matrix = axes_of(data), _as_matrix(data.X if is_annotated else data)
    rows, columns = axes or map(Axis.numbered, matrix.shape)
    labels = _for_each_row(by, rows, "by")
    if None in labels.values:
        raise ValueError(f"by has no label for row {labels.values.index(None)}. Drop such rows.")
    is_column = has_times and named_parts(times) is None and len(times) == len(rows)
    at = _for_each_row(times, rows, "times") if is_column else None
    if not is_annotated and labels.name in set(taken_out) & set(_levels(data)):
        index = data.index
        rows = (
            Axis.of(index.droplevel(labels.name)) if index.nlevels > 1 else Axis.numbered(len(rows))
        )

    split = SplitSlices(matrix, labels, rows, columns, center)
    split._has_own_means = isinstance(center, bool | np.bool_)
    split._times = times if at is None else [at.taken(own).values for own in split.rows]
    split._time_name = at and at.name
    return split


def _levels(table: Any) -> list[Any]:
    return [
        name for name in getattr(getattr(table, "index", None), "names", ()) if name is not None
    ]


def _column(table: Any, value: Any, argument: str) -> tuple[Any, list[Any]]:
    """The values that an argument stands for, and the name of the column that is then no data."""
    names, levels = list(getattr(table, "columns", ())), _levels(table)
    if isinstance(value, str) or not hasattr(value, "__len__"):
        if (names.count(value) or levels.count(value)) != 1:
            raise ValueError(
                f"{argument} must have an item for each row, or name one column of data or its "
                f"obs, got {value!r}."
            )
        return table[value] if value in names else table.index.get_level_values(value), [value]
    name, is_moved = getattr(value, "name", None), False
    if hasattr(value, "iloc") and hasattr(table, "iloc") and value.index.is_unique:
        # As in a groupby, a Series is matched to the table by its index, even by a default one.
        is_moved = not table.index.equals(value.index) and table.index.isin(value.index).all()
        is_moved = is_moved and Axis.of(value.index).is_default
        value = value.reindex(table.index) if table.index.isin(value.index).all() else value
    is_own = names.count(name) == 1 and list(value) == list(table[name])
    if is_moved and not is_own:
        text = (
            f"{argument} has pandas' default index, and is matched to data's rows by those "
            "numbers. To match it by position, pass its values."
        )
        note(Finding("matched_by_number", text, is_warning=True))
    return value, [name] * (is_own or name in levels)


def _as_matrix(matrix: Any) -> Any:
    if matrix is None:
        raise ValueError("data has no X.")
    if (lazy := LazyTable.of(matrix)) is not None:
        return lazy
    if hasattr(matrix, "iloc") and hasattr(matrix, "sparse"):
        is_zero_filled = all(dtype.fill_value == 0 for dtype in matrix.dtypes)
        matrix = matrix.sparse.to_coo() if is_zero_filled else matrix
    if len(np.shape(matrix)) != 2 or 0 in np.shape(matrix):
        raise ValueError(f"data must be a non-empty matrix, but has shape {np.shape(matrix)}.")
    if (sparse := sparse_matrices(matrix)) is None:
        return as_numbers(matrix, "data")
    as_numbers(sparse[0].tocsr().data[:1], "data")
    return scipy.sparse.csr_array(sparse[0])


def _for_each_row(vector: Any, rows: Axis, name: str) -> Axis:
    values = as_labels(vector, name)
    if len(values) != len(rows):
        raise ValueError(
            f"{name} must have one label for each of data's {len(rows)} rows, got {len(values)}."
        )
    axes = axes_of(vector)
    return values.taken(Matcher(name).order(axes[0], rows, "row")) if axes else values


def _means(center: Any, matrix: Any, columns: Axis) -> np.ndarray | None:
    if center is None or isinstance(center, bool | np.bool_):
        # The rows are taken a block at a time, so that no temporary is large.
        count, step = matrix.shape[0], max(2**20 // matrix.shape[1], 1)
        blocks = (_rows(matrix, first, min(first + step, count)) for first in range(0, count, step))
        return column_means(blocks) if center else None
    means = np.array(as_numbers(center, "center"), float).reshape(-1)
    if axis := axes[-1] if (axes := axes_of(center)) else getattr(center, "axis", None):
        axis = dataclasses.replace(axis, is_header=True)
        means = taken(means, Matcher("center").order(axis, columns, "column", may_have_more=True))
    if len(means) != len(columns) or not np.isfinite(means).all():
        raise ValueError(
            f"center must be True, False, or a finite mean for each of the {len(columns)} columns."
        )
    return means


def _rows(matrix: Any, first: int, end: int) -> Any:
    return row_range(matrix, first, end) if scipy.sparse.issparse(matrix) else matrix[first:end]
