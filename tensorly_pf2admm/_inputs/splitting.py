"""Slices from one stacked table, whose rows each name their slice."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.labels import Axis, Matcher, axes_of, taken
from .._arrays.public import PickledByPublicName
from .._backend import to_host
from .containers import Opened, as_numbers, working_dtype
from .sparse import row_range, sparse_matrices


class SplitSlices(Mapping[Any, Any], metaclass=PickledByPublicName):
    """The result of `split_slices`: a mapping from each label to its slice.

    Looking up a centred slice makes it dense. A fit does not.

    Attributes
    ----------
    means : ndarray or None
        What was subtracted from each column. Pass it as `center` for new data.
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

    def __init__(
        self, matrix: Any, labels: Axis, rows: Axis, columns: Axis, means: np.ndarray | None
    ) -> None:
        numbers: dict[Any, int] = {}
        codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels.values])
        self.lengths, self.means = np.bincount(codes), means
        self.rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(self.lengths)[:-1])
        self._matrix, self._numbers = matrix, numbers
        self._axes = labels.name, rows.stored, columns.stored

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._numbers)

    def __getitem__(self, label: Any) -> Any:
        matrix = self._raw(self.rows[self._numbers[label]])
        if self.means is None:
            return matrix
        dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        return dense - self.means.astype(working_dtype([dense.dtype]))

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
        from .init import read_model
        from .reading import read_data

        labels = read_data(self).labels
        model = read_model(decomposition, "decomposition").matched_to(
            labels, Matcher("decomposition")
        )
        if list(map(len, model.projections)) != self.lengths.tolist():
            raise ValueError("decomposition is no model of these slices: their lengths differ.")
        return np.concatenate(model.evolving)[np.argsort(np.concatenate(self.rows))]

    def _raw(self, rows: np.ndarray) -> Any:
        """These rows as they are stored, without a copy if they are neighbours."""
        if rows[-1] - rows[0] >= len(rows):
            return self._matrix[rows]
        first, end = int(rows[0]), int(rows[-1]) + 1
        is_sparse = scipy.sparse.issparse(self._matrix)
        return row_range(self._matrix, first, end) if is_sparse else self._matrix[first:end]

    def _opened(self) -> Opened:
        name, all_rows, columns = self._axes[0], Axis(*self._axes[1]), Axis(*self._axes[2])
        numbered = {length: Axis.numbered(length) for length in set(self.lengths.tolist())}
        axes = [
            (all_rows.taken(rows) if all_rows.is_labelled else numbered[len(rows)], columns)
            for rows in self.rows
        ]
        matrices = [self._raw(rows) for rows in self.rows]
        dtype = working_dtype([self._matrix.dtype])
        return Opened(matrices, dtype, None, Axis(tuple(self), name), axes, self.means)


def split_slices(data: Any, by: Any, *, center: Any = False) -> SplitSlices:
    """Split one stacked table into labelled slices, which every function here takes as data.

    Parameters
    ----------
    data : matrix, DataFrame or AnnData
        A matrix may be dense, sparse or mapped from disk. It is not copied here, so do not change
        it while the slices are in use.
    by : sequence or column name
        A label for each row, or the name of a column that holds them: of the DataFrame, where it
        is then no data, or of the AnnData's ``obs``. Slices come in order of first appearance.
    center : bool or array of shape (columns,), default False
        True subtracts each column's mean over all rows, and an array subtracts those means.
        Sparse data stays sparse.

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
    table = data.obs if is_annotated else data
    if isinstance(by, str) or not hasattr(by, "__len__"):
        if by not in list(getattr(table, "columns", ())):
            where = "data.obs" if is_annotated else "data"
            raise ValueError(
                f"by must be a label for each row, or a column of {where}, got {by!r}."
            )
        data, by = data if is_annotated else data[[c for c in data.columns if c != by]], table[by]
    axes: list[Axis] | None
    if is_annotated:
        axes, matrix = [Axis.of(data.obs_names), Axis.of(data.var_names, is_header=True)], data.X
    else:
        axes, matrix = axes_of(data), data
    matrix = _as_matrix(matrix)
    rows, columns = axes or map(Axis.numbered, matrix.shape)
    return SplitSlices(matrix, _labels(by, rows), rows, columns, _means(center, matrix, columns))


def _as_matrix(matrix: Any) -> Any:
    if matrix is None:
        raise ValueError("data has no X.")
    # A sparse matrix in a file, as in a backed AnnData, has to be read.
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    if hasattr(matrix, "iloc") and hasattr(matrix, "sparse"):
        is_zero_filled = all(dtype.fill_value == 0 for dtype in matrix.dtypes)
        matrix = matrix.sparse.to_coo() if is_zero_filled else matrix
    if len(np.shape(matrix)) != 2 or 0 in np.shape(matrix):
        raise ValueError(f"data must be a non-empty matrix, but has shape {np.shape(matrix)}.")
    if (sparse := sparse_matrices(matrix)) is None:
        return as_numbers(matrix, "data")
    as_numbers(sparse[0].tocsr().data[:1], "data")
    return scipy.sparse.csr_array(sparse[0])


def _labels(by: Any, rows: Axis) -> Axis:
    values = by.to_list() if hasattr(by, "to_list") else by
    values = values if isinstance(values, list | tuple) else to_host(values).tolist()
    if len(values) != len(rows) or isinstance(values[0], list):
        raise ValueError(
            f"by must have one label for each of data's {len(rows)} rows, but has shape "
            f"{np.shape(values)}."
        )
    labels = Axis(Axis.of(values).values, getattr(by, "name", None))
    if (axes := axes_of(by)) is not None:
        labels = labels.taken(Matcher("by").order(axes[0], rows, "row"))
    if None in labels.values:
        raise ValueError(f"by has no label for row {labels.values.index(None)}. Drop such rows.")
    return labels


def _means(center: Any, matrix: Any, columns: Axis) -> np.ndarray | None:
    if center is None or isinstance(center, bool | np.bool_):
        return _column_means(matrix) if center else None
    means = np.array(as_numbers(center, "center"), float).squeeze().reshape(-1)
    if len(means) != len(columns) or not np.isfinite(means).all():
        raise ValueError(
            f"center must be True, False, or a finite mean for each of the {len(columns)} columns."
        )
    axes = axes_of(center)
    return taken(means, Matcher("center").order(axes[-1], columns, "column")) if axes else means


def _column_means(matrix: Any) -> np.ndarray:
    """The means of the observed entries, a block at a time so that no temporary is large."""
    n_rows, n_columns = matrix.shape
    sums, counts = np.zeros(n_columns), np.full(n_columns, n_rows)
    step = max(2**20 // n_columns, 1)
    for first in range(0, n_rows, step):
        if scipy.sparse.issparse(matrix):
            block = row_range(matrix, first, min(first + step, n_rows))
            is_missing = np.isnan(block.data)
            sums += np.bincount(block.indices, np.where(is_missing, 0, block.data), n_columns)
            counts -= np.bincount(block.indices[is_missing], minlength=n_columns)
        else:
            block = matrix[first : first + step]
            sums += np.nansum(block, axis=0, dtype=float)
            counts -= np.isnan(block).sum(axis=0)
    if not np.isfinite(sums).all():
        raise ValueError("data holds an infinite value. Use NaN for missing entries.")
    return sums / np.maximum(counts, 1)
