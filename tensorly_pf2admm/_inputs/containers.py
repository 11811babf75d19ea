"""The many containers that slices come in, opened into plain arrays.

Other libraries' containers are recognised by their attributes, and never imported.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.labels import Axis, Labels, Order, axes_of, names_a_time, places_among, taken
from .._backend import belongs_to_backend, device_of, host_dtype, is_sharded, nested_parts, to_host
from .sparse import sparse_matrices
from .tables import named_parts, names_from_coordinates


class Opened(NamedTuple):
    """A 3-way array or tensor, or a list of matrices. Masked entries have become NaN."""

    slices: Any
    dtype: np.dtype
    """The floating type to work in."""
    origin: Any = None
    """One of the caller's tensors, if they belong to the active backend."""
    names: Axis = Axis.numbered(0)
    """The labels of the slices."""
    axes: Sequence[tuple[Axis, Axis]] = ()
    """The labels of each slice's rows and columns."""
    means: np.ndarray | None = None
    """What is still to be subtracted from each column, which would make sparse slices dense."""
    has_own_means: bool = False
    """Whether those means were taken from these slices, before any mask was known."""
    times: Any = None
    """What the container says of the times, in the form of the argument `times`."""

    @property
    def is_grouped(self) -> bool:
        """Whether it is a list of sharded 3-way tensors, one for each length."""
        return isinstance(self.slices, list) and len(self.slices[0].shape) == 3

    @property
    def parts(self) -> list[Any]:
        return self.slices if isinstance(self.slices, list) else [self.slices]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        shapes = [(1, *part.shape)[-3:] for part in self.parts]
        return [(rows, columns) for count, rows, columns in shapes for _ in range(count)]

    @property
    def matrices(self) -> list[Any]:
        """The slices one by one, on the host."""
        if isinstance(self.slices, list) and not self.is_grouped:
            return self.slices
        return [matrix for part in self.parts for matrix in to_host(part)]

    @property
    def is_on_device(self) -> bool:
        """Whether it is one 3-way tensor, which lies outside the host's memory."""
        is_tensor = not isinstance(self.slices, list | np.ndarray)
        return is_tensor and "cpu" not in str(device_of(self.slices)).lower()

    def matrix(self, i: int) -> Any:
        """One slice on the host."""
        if self.is_on_device:
            return to_host(self.slices[i])
        return self.matrices[i] if isinstance(self.slices, list) else to_host(self.slices)[i]

    def reordered(self, orders: Sequence[Order], axis: int) -> Opened:
        """The slices, each with its rows or columns in the given order."""
        if all(order is None for order in orders):
            return self
        matrices = [m.tocsr() if scipy.sparse.issparse(m) else np.asarray(m) for m in self.matrices]
        pairs = zip(matrices, orders, strict=True)
        # Slices that have means come from one table, and so share one order of columns.
        means = self.means if self.means is None or axis == -2 else taken(self.means, orders[0])
        return self._replace(slices=[taken(m, order, axis) for m, order in pairs], means=means)


def open_slices(container: Any, name: str, dimensions: Sequence[Axis] | None = None) -> Opened:
    """Open `container`, and read its labels. Axes named as in `dimensions` take those places."""
    if hasattr(container, "_opened"):
        return container._opened()
    if (parts := named_parts(container)) is not None:
        return _open_list(parts[1], name, dimensions, parts[0])
    axes = axes_of(container)
    if axes is not None and len(axes) == 3 and dimensions:
        order = np.argsort(places_among(axes, dimensions, by_labels=False))
        container = container.transpose(*[container.dims[k] for k in order])
        axes = [axes[k] for k in order]
    opened = _open_unnamed(container, name, dimensions)
    if not (shapes := opened.shapes):
        raise ValueError(f"{name} holds no slices.")
    if axes is not None and len(axes) == 3:
        return opened._replace(names=axes[0], axes=[(axes[1], axes[2])] * len(shapes))
    if opened.axes:
        return opened
    plain = Labels.numbered([rows for rows, _ in shapes], shapes[0][1])
    return opened._replace(names=plain.slices, axes=[(rows, plain.columns) for rows in plain.rows])


def _open_unnamed(container: Any, name: str, dimensions: Sequence[Axis] | None) -> Opened:
    if isinstance(container, str | bytes):
        raise TypeError(f"{name} must hold numbers, got text.")
    is_iterable = isinstance(container, Iterable)
    if not (is_iterable or hasattr(container, "shape") or hasattr(container, "__array__")):
        raise TypeError(
            f"{name} must be a 3-way tensor or a sequence or dict of matrices, got "
            f"{type(container).__name__}."
        )
    if (parts := nested_parts(container)) is not None:
        return _open_list(parts, name, dimensions)
    if not hasattr(container, "shape") and hasattr(container, "__array__"):
        container = np.asarray(container)
    shape = tuple(getattr(container, "shape", ()))
    holds_objects = str(getattr(container, "dtype", "")) == "object"
    # An array of objects lists the slices if it is a vector, or MATLAB's row or column of cells.
    if holds_objects and (len(shape) == 1 or (len(shape) == 2 and 1 in shape)):
        cells = list(np.asarray(container).flat)
        if len(shape) == 1 or all(hasattr(cell, "__len__") for cell in cells):
            return _open_list(cells, name, dimensions)
    if hasattr(container, "shape") and len(shape) != 3:
        raise ValueError(
            f"{name} must be 3-way (slices, rows, columns), but is {len(shape)}-way with shape "
            f"{shape}.{_advice_for(shape)}"
        )
    if not shape:
        return _open_list(list(container), name, dimensions)
    origin = container if _is_native(container) else None
    if (matrices := sparse_matrices(container)) is not None:
        return _open_list(matrices, name, dimensions)._replace(origin=origin)
    if holds_objects:
        return _open_list(list(container), name, dimensions)
    array = container if origin is not None and tl.is_tensor(origin) else _as_array(container, name)
    return Opened(array, working_dtype([_checked_dtype(array, name)]), origin)


def _advice_for(shape: tuple[Any, ...]) -> str:
    if len(shape) == 2:
        return (
            " For a single slice, pass [matrix]. A table of several needs a MultiIndex that starts "
            "with the slice, a groupby, or split_slices."
        )
    if len(shape) < 4:
        return ""
    return (
        " Put the axis that evolves second, unfold the rest with x.reshape(*x.shape[:2], -1), and "
        f"keep them apart with constraints={{2: RankOne({shape[2:]})}}."
    )


def _is_native(value: Any) -> bool:
    """Whether it is a tensor of the active backend that may live off the host."""
    return belongs_to_backend(value) and not isinstance(value, np.ndarray | np.generic)


def _open_list(
    items: list[Any], name: str, dimensions: Sequence[Axis] | None, names: Axis | None = None
) -> Opened:
    if not items:
        raise ValueError(f"{name} holds no slices.")
    native = [(i, item) for i, item in enumerate(items) if _is_native(item)]
    for i, item in native:
        if device_of(item) != device_of(native[0][1]):
            raise ValueError(
                f"{name}[{i}] is on device {device_of(item)}, but {name}[{native[0][0]}] is on "
                f"{device_of(native[0][1])}. Put all slices on one device."
            )
    origin = native[0][1] if native else None
    if all(is_sharded(item) and len(item.shape) == 3 for item in items):
        return Opened(items, working_dtype([_checked_dtype(item, name) for item in items]), origin)

    names = names or names_from_coordinates(items) or Axis.numbered(len(items))
    matrices, axes, usual = [], [], dimensions and dimensions[1:]
    for key, item in zip(names.values, items, strict=True):
        where, item_axes = f"{name}[{key!r}]", axes_of(item)
        # A matrix that was taken out of a `SplitSlices` has its times, unless it was transposed.
        times = getattr(item, "_times", None)
        times = times if isinstance(times, Axis) and len(times) == item.shape[0] else None
        item = item.X if hasattr(item, "var_names") and item_axes else item
        is_plain_matrix = not axes_of(item) and len(getattr(item, "shape", ())) == 2
        if is_plain_matrix and (sparse := sparse_matrices(item)):
            item = sparse[0]
        matrix = item if scipy.sparse.issparse(item) or is_on_disk(item) else _as_array(item, where)
        _checked_dtype(matrix, where)
        if matrix.ndim != 2:
            cause = "is empty" if 0 in matrix.shape else f"makes {name} {matrix.ndim + 1}-way"
            raise ValueError(
                f"{where} must be a matrix (rows, columns), but has shape {matrix.shape}, which "
                f"{cause}. The input must be 3-way."
                + (_advice_for((1, *matrix.shape)) if matrix.ndim > 2 else "")
            )
        item_axes = item_axes or [
            Axis(range(matrix.shape[0]), times=times),
            Axis.numbered(matrix.shape[1]),
        ]
        if usual and places_among(item_axes, usual, by_labels=False) == [1, 0]:
            matrix, item_axes = matrix.T, item_axes[::-1]
        usual = usual or (item_axes if any(axis.name is not None for axis in item_axes) else None)
        matrices.append(matrix)
        axes.append((item_axes[0], item_axes[1]))
    return Opened(matrices, working_dtype([m.dtype for m in matrices]), origin, names, axes)


def is_on_disk(value: Any) -> bool:
    """Whether it is an HDF5 or zarr array, which is best read straight into its bucket."""
    return type(value).__module__.partition(".")[0] in ("h5py", "zarr") and hasattr(value, "ndim")


def dense(matrix: Any) -> Any:
    """A sparse matrix, or one on disk, as an array. Any other is returned as it is."""
    if scipy.sparse.issparse(matrix):
        return matrix.toarray()
    return np.asarray(matrix) if is_on_disk(matrix) else matrix


def _as_array(value: Any, where: str) -> np.ndarray:
    if hasattr(value, "iloc"):
        given = value.dtypes if value.ndim == 2 else [value.dtype]
        types = [getattr(dtype, "numpy_dtype", dtype) for dtype in given]
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types):
            return value.to_numpy(dtype=working_dtype(types), na_value=np.nan)
    # A table's columns are checked one by one, so that the error can name a column of text.
    for k, name in enumerate(getattr(value, "columns", ())):
        column = np.asarray(value.iloc[:, k] if hasattr(value, "iloc") else value[name])
        try:
            numbers = _from_objects(column, where) if column.dtype == object else column
            _checked_dtype(numbers, where)
        except TypeError as error:
            cure = "Drop it, make it the index, or group by it."
            if column.dtype.kind in "Mm" or names_a_time(name):
                cure = f"{cure} If it holds the rows' times, pass times={name!r} to split_slices."
            raise TypeError(f"{error} That is in column {name!r}. {cure}") from None
    # A lazy array, as of dask or netCDF4, would lose its mask in `np.asarray`.
    if hasattr(value, "_meta") or hasattr(value, "set_auto_mask"):
        value = value.compute() if hasattr(value, "compute") else value[...]
    if isinstance(value, np.ma.MaskedArray):
        data = _as_array(value.data, where)
        filled = data.astype(working_dtype([_checked_dtype(data, where)]))
        filled[np.ma.getmaskarray(value)] = np.nan
        return filled
    if hasattr(value, "fill_value") and hasattr(value, "todense"):
        value = value.todense()
    try:
        array = np.asarray(to_host(value))
    except ValueError as error:
        raise ValueError(f"{where} must be a matrix, but its rows differ in length.") from error
    return _from_objects(array, where) if array.dtype.kind == "O" else array


def as_numbers(value: Any, name: str) -> np.ndarray:
    """Any array-like of real numbers, on the host."""
    array = value.toarray() if scipy.sparse.issparse(value) else _as_array(value, name)
    _checked_dtype(array, name)
    return array


def _from_objects(array: np.ndarray, where: str) -> np.ndarray:
    def number(entry: Any) -> float:
        if entry is None or type(entry).__name__ == "NAType":
            return np.nan
        if isinstance(entry, str | bytes):
            raise TypeError(f"{where} must hold numbers, but holds the text {entry!r}.")
        if isinstance(entry, complex) or not hasattr(entry, "__float__"):
            raise TypeError(f"{where} must hold real numbers, but holds a {type(entry).__name__}.")
        return float(entry)

    return np.array([number(entry) for entry in array.flat]).reshape(array.shape)


def _checked_dtype(array: Any, where: str) -> np.dtype:
    dtype = host_dtype(array)
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}
        found = kinds.get(dtype.kind, "other values")
        raise TypeError(f"{where} must hold real numbers, but holds {found} (dtype {dtype}).")
    return dtype


def working_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
    return np.dtype(np.float32 if single else np.float64)
