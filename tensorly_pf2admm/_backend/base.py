"""The interface of a backend, with a general version of each operation in ``tl.*`` calls alone.

A backend without a file of its own, such as TensorFlow, runs on `Backend` as it is. The package's
`__init__` explains the words *host*, *device* and `like`.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import tensorly as tl

from .segments import Segments, SegmentsByDoubling

Tensor = Any
T = TypeVar("T")

STATIC = {"static": True}
"""The metadata of a `tree`'s field that holds no tensor, and whose value is compiled in."""
COUNTS = STATIC | {"counts": True}
"""The metadata of a field with numbers of rows, which are compiled in only if they are read."""

_FEW_COLUMNS = 7
"""With more columns than this, BLAS multiplies the data as fast as the kernels do."""
_MANY_ENTRIES = 2**17
"""Data with fewer entries stays in the processor's cache. The copy that BLAS makes of it then
costs too little to repay compiling a kernel."""

new_trees: list[type] = []
"""The classes that a compiling backend has yet to register."""


def tree(cls: type[T]) -> type[T]:
    """Mark a dataclass of tensors, so that it can pass into and out of compiled functions.

    Each field that holds no tensor needs `STATIC` or `COUNTS` as its metadata.
    """
    new_trees.append(cls)
    return cls


class Entries(NamedTuple):
    """The stored entries of a sparse tensor, on the host. Entries at the same place add up."""

    coordinates: np.ndarray
    """Of shape ``(axes, entries)``."""
    values: np.ndarray

    @classmethod
    def of_blocks(cls, coordinates: np.ndarray, blocks: np.ndarray) -> Entries:
        """The non-zero entries of a format that stores a dense block at each of its places.

        `coordinates` is ``(sparse axes, places)``, and `blocks` is ``(places, *dense axes)``.
        """
        which, *within = np.nonzero(blocks)
        return cls(np.vstack([coordinates[:, which], *within]), blocks[(which, *within)])


def swapped_last_axes(stack: Tensor) -> Tensor:
    """Each matrix of a stack ``(..., rows, columns)``, transposed."""
    if hasattr(stack, "mT"):
        return stack.mT
    *leading, rows, columns = range(len(stack.shape))
    return tl.transpose(stack, (*leading, columns, rows))


def reshaped(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The same as ``tl.reshape``, by the tensor's own method if it has one, which is faster."""
    return values.reshape(shape) if hasattr(values, "reshape") else tl.reshape(values, shape)


def _flattened(tensors: list[Tensor]) -> Tensor:
    return tl.concatenate([tl.reshape(tensor, (-1,)) for tensor in tensors], axis=0)


def _operand(bound: Tensor | float) -> Tensor | float:
    # Not every backend mixes integers with floats.
    return float(bound) if isinstance(bound, int) else bound


def _reduced(reduce: Callable[..., Tensor], values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Reduce over several axes and keep them with length 1, which ``tl.sum`` cannot do."""
    shape = [1 if axis in axes else length for axis, length in enumerate(values.shape)]
    for axis in sorted(axes, reverse=True):
        values = reduce(values, axis=axis)
    return tl.reshape(values, tuple(shape))


class Backend:
    """What the solver needs of an array library beyond TensorLy's API."""

    # Looking at the user's arrays

    def to_host(self, tensor: Tensor) -> np.ndarray:
        """The tensor as a NumPy array, which may share its memory."""
        return np.asarray(tensor)

    def host_dtype(self, tensor: Tensor) -> np.dtype:
        """NumPy's counterpart of the tensor's dtype. NumPy has no bfloat16, so that is float16."""
        if isinstance(tensor.dtype, np.dtype) and tensor.dtype.type.__name__ != "bfloat16":
            return tensor.dtype
        name = (getattr(tensor.dtype, "name", None) or str(tensor.dtype).split(".")[-1]).lower()
        return np.dtype("float16" if name == "bfloat16" else name)

    def device_of(self, tensor: Tensor) -> str:
        """The name of the tensor's device. Two tensors can be combined if their names are equal."""
        return str(getattr(tensor, "device", "cpu"))

    def is_sharded(self, tensor: Tensor) -> bool:
        """Whether the tensor lies on several devices."""
        return False

    def is_split_within_slices(self, tensor: Tensor) -> bool:
        """Whether the tensor is split among devices along any axis but its first."""
        return False

    def sparse_entries(self, tensor: Tensor) -> Entries | None:
        """The entries of a tensor in one of the library's sparse formats, or None."""
        return None

    def nested_parts(self, tensor: Tensor) -> list[Tensor] | None:
        """The parts of a tensor in the library's ragged format, or None."""
        return None

    # Moving arrays between the host and the device

    def why_not_float64(self, like: Tensor | None) -> str | None:
        """Why like's device has no float64 and what the user can do, or None if it has it."""
        return None

    def as_working_tensor(self, tensor: Tensor, dtype: np.dtype) -> Tensor:
        """A tensor of this backend in `dtype`, copied only if it has another."""
        return tensor if self.host_dtype(tensor) == dtype else tensor.astype(dtype.name)

    def place(
        self, array: Any, like: Tensor, *, slice_axis: int | None = None, dtype: Any = None
    ) -> Tensor:
        """Put a host array on like's device, in like's dtype unless one is given.

        `like` may be None for the default device. If it is sharded, `slice_axis` names the
        axis to shard alike. The result may share memory with `array`.
        """
        array = np.asarray(array, self.host_dtype(like) if dtype is None else dtype, order="C")
        return self._from_host(array, like, slice_axis)

    def _from_host(self, array: np.ndarray, like: Tensor, slice_axis: int | None) -> Tensor:
        """The backend's part of `place`, for a contiguous array that has its final dtype."""
        return tl.tensor(array, dtype=array.dtype.name)

    def unstack(self, block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        """The first ``lengths[i]`` rows of each matrix i of a block ``(matrices, rows, columns)``.

        Each result has memory of its own, because a view would be pickled with the whole block.
        """
        return [tl.copy(block[i, :length]) for i, length in enumerate(lengths)]

    def read(self, tensors: Sequence[Tensor]) -> list[float]:
        """All entries of these small tensors as one flat list, after one wait for the device."""
        return self.to_host(self.call_compiled(_flattened, (list(tensors),))).tolist()

    def all_to_host(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        """Bring small tensors of one dtype to the host, with one wait for the device."""
        shapes = [tuple(tensor.shape) for tensor in tensors]
        ends = np.cumsum(list(map(math.prod, shapes)))
        parts = np.split(self.to_host(_flattened(list(tensors))), ends[:-1])
        return list(map(np.reshape, parts, shapes))

    def padded_length(self, length: int, n_entries: float) -> int:
        """The number of rows for a bucket whose longest slice has `length`, in data this large."""
        return length

    def suits_scipy(self) -> bool:
        """Whether SciPy can work on the backend's tensors as they are."""
        return False

    # Compilation

    def numerical_context(self, like: Tensor) -> contextlib.AbstractContextManager[Any]:
        """The context in which all of our arithmetic runs, whatever the user has switched on.

        Within it, new tensors go to like's device, products keep all their digits, and no gradient
        is recorded.
        """
        return contextlib.nullcontext()

    def settings(self) -> Any:
        """The library's switches that affect results, which a worker must copy from its caller."""
        return None

    def with_settings(self, settings: Any) -> contextlib.AbstractContextManager[Any]:
        """A context in which the switches are as `settings` returned them."""
        return contextlib.nullcontext()

    def compiles(self) -> bool:
        """Whether `compiled` really compiles, so that loops run without returning to Python."""
        return False

    def call_compiled(
        self, function: Callable[..., T], args: tuple[Any, ...], is_hot: bool = False
    ) -> T:
        """``function(*args)``, compiled if the backend compiles. See `compiled`."""
        return function(*args)

    def fingerprint(self, function: Callable[..., Any], *examples: Tensor) -> Hashable:
        """A digest of all that compiling `function` now would freeze, or None if nothing compiles.

        A user's function may read variables that change between fits, and then the digest changes
        too. Any error that stops the function from compiling is raised here.
        """
        return None

    def kernel(self, name: str, like: Tensor) -> Callable[..., Any] | None:
        """The Numba kernel of this name in `kernels`, or None if like's device cannot use it."""
        return None

    def few_column_kernel(
        self, name: str, columns: Tensor, n_entries: int
    ) -> Callable[..., Any] | None:
        """Like `kernel`, for a product that beats BLAS only with few columns and large data."""
        pays = columns.shape[-2] <= _FEW_COLUMNS and n_entries >= _MANY_ENTRIES
        return self.kernel(name, columns) if pays else None

    # Control flow that a compiler can follow. Outside compiled code, the count of `repeat` and
    # the flag of `branch` are Python values. Inside it they may be tensors.

    def repeat(self, count: Any, body: Callable[[Any], Any], carry: Any) -> Any:
        """Replace `carry` by ``body(carry)``, `count` times. Its shapes must stay the same."""
        for _ in range(int(count)):
            carry = body(carry)
        return carry

    def loop(
        self, condition: Callable[[Any], Tensor], body: Callable[[Any], Any], carry: Any
    ) -> Any:
        """Replace `carry` by ``body(carry)`` while ``condition(carry)`` is true.

        Each test of the condition makes the host wait for the device.
        """
        while condition(carry):
            carry = body(carry)
        return carry

    def loop_by_column(
        self, unfinished: Callable[[Any], Tensor], body: Callable[[Any], Any], carry: Any
    ) -> Tensor:
        """Apply `body` while any entry is unfinished, and return the carry's first field.

        The carry is a NamedTuple of independent columns, which `body` must leave alone once
        they are finished.
        """
        return self.loop(lambda carry: tl.any(unfinished(carry)), body, carry)[0]

    def branch(self, flag: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """Run one of two functions, whose results have the same shapes, as one flag says."""
        return if_true() if flag else if_false()

    def select(self, flag: Tensor, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """Choose between the results of two functions entry by entry, without reading the flags.

        Unlike in `branch`, both functions may run. Their results are nested tuples of tensors,
        against each of which the flags broadcast.
        """
        chosen: dict[tuple[int, int], Any] = {}

        def choose(first: Any, second: Any) -> Any:
            # A tensor that appears twice in the results is chosen once and stays one object, so
            # that later code can see this and need not work on it twice.
            key = id(first), id(second)
            if first is not second and key not in chosen:
                if isinstance(first, tuple):
                    chosen[key] = getattr(first, "_make", tuple)(map(choose, first, second))
                else:
                    chosen[key] = tl.where(flag, first, second)
            return chosen.get(key, first)

        return choose(if_true(), if_false())

    def map_matrices(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        """Apply a function written for one matrix along the first axis of `stacks`."""
        return tl.stack([function(*items) for items in zip(*stacks, strict=True)])

    # Array operations

    def as_float(self, flags: Tensor, like: Tensor) -> Tensor:
        """Booleans or integers in like's dtype."""
        return flags.astype(like.dtype)

    def as_signs(self, flags: Tensor) -> Tensor:
        """Booleans as small integers that can be subtracted."""
        return flags.astype("int8")

    def zero_unless(self, flags: Tensor, temporary: Tensor) -> Tensor:
        """A finite tensor with zeros where `flags` is false. `temporary` may be overwritten."""
        temporary *= flags
        return temporary

    def identity(self, size: int, like: Tensor) -> Tensor:
        """The identity matrix on like's device. Callers may share it, so never overwrite it."""
        return tl.eye(size, **tl.context(like))

    def positive_part(self, values: Tensor) -> Tensor:
        """The values, with zeros in place of the negative ones."""
        # Not every backend's `maximum` takes a scalar, so the zeros are a tensor that broadcasts.
        return tl.maximum(values, tl.zeros_like(values[:1] if len(values.shape) > 2 else values))

    def at_least(self, values: Tensor, floor: Tensor | float) -> Tensor:
        """The values, with the floor in place of any that are lower or NaN."""
        return tl.where(values > floor, values, _operand(floor))

    def at_most(self, values: Tensor, ceiling: Tensor | float) -> Tensor:
        """The values, with the ceiling in place of any that are higher or NaN."""
        return tl.where(values < ceiling, values, _operand(ceiling))

    def positions(self, like: Tensor) -> Tensor:
        """The integers 0, 1, ... along like's last axis, on its device."""
        return tl.arange(like.shape[-1])

    def sum_over(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The sum over these axes, which are kept with length 1."""
        return _reduced(tl.sum, values, axes)

    def max_over(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The maximum over these axes, which are kept with length 1."""
        return _reduced(tl.max, values, axes)

    def column_dot(self, left: Tensor, right: Tensor) -> Tensor:
        """Inner products along the last axis, which is kept with length 1."""
        return tl.sum(left * right, axis=-1)[..., None]

    def gram(self, columns: Tensor) -> Tensor:
        """The Gram matrices ``(..., rank, rank)`` of columns ``(..., rank, length)``."""
        if fast := self.kernel("gram", columns):
            return fast(columns)
        return self._gram(columns)

    def _gram(self, columns: Tensor) -> Tensor:
        """The backend's part of `gram`, for when there is no kernel."""
        return tl.matmul(columns, swapped_last_axes(columns))

    def slice_squares(self, stack: Tensor) -> Tensor:
        """The squared norm ``(slices,)`` of each slice of data ``(slices, rows, columns)``."""
        return tl.sum(self.column_dot(stack, stack), axis=(1, 2))

    def rows_times(self, stack: Tensor, columns: Tensor) -> Tensor:
        """``X_i C`` for each slice, which is one of an iteration's two passes over the data.

        `stack` is ``(slices, rows, K)``, `columns` is ``Cᵀ``, ``(rank, K)``, and the result is
        ``(slices, rank, rows)``.
        """
        count, length, width = stack.shape
        flat = tl.matmul(columns, tl.transpose(tl.reshape(stack, (count * length, width))))
        return tl.transpose(tl.reshape(flat, (-1, count, length)), (1, 0, 2))

    def rows_combined(self, stack: Tensor, scores: Tensor) -> Tensor:
        """``Σ_i S_i X_i``, which is an iteration's other pass over the data.

        `stack` is ``(slices, rows, K)``, the scores ``S_i`` are ``(slices, rank, rows)``, and the
        result is ``(rank, K)``.
        """
        return tl.sum(tl.matmul(scores, stack), axis=0)

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        """``values[..., index[..., j]]``, for tensors with the same leading axes."""
        offsets = tl.arange(0, math.prod(values.shape), values.shape[-1])
        index = index + tl.reshape(offsets, (*values.shape[:-1], 1))
        return tl.reshape(values, (-1,))[index]

    def take_runs(self, values: Tensor, index: Tensor) -> Tensor:
        """``values[:, index]``, which picks runs of a batch, with the axes in order in memory."""
        return values[:, index]

    def segments_from(self, starts: Tensor) -> Segments:
        """Cut the last axis into segments, each of which begins where `starts` is true.

        The first entry along that axis must be a start.
        """
        return SegmentsByDoubling(starts, self.positions(starts), self.take)

    def place_sparse(self, matrix: scipy.sparse.sparray, like: Tensor) -> Any:
        """A sparse matrix in the form that `sparse_matmul` takes, on like's device."""
        # A stored zero opens each row, so that every row is one segment of the entries.
        matrix = matrix.tocsr()
        counts = np.diff(matrix.indptr) + 1
        rows = np.repeat(np.arange(matrix.shape[0]), counts)
        columns = np.insert(matrix.indices, matrix.indptr[:-1], 0)
        indices = (rows, columns, np.cumsum(counts) - counts)
        values = self.place(np.insert(matrix.data, matrix.indptr[:-1], 0), like)
        return (values, *(self.place(index, like, dtype=np.int64) for index in indices))

    def sparse_matmul(self, matrix: Any, dense: Tensor) -> Tensor:
        """The product of a matrix from `place_sparse` and a dense one."""
        values, rows, columns, row_starts = matrix
        return self._sum_by_row(values[:, None] * dense[columns], rows, row_starts)

    def _sum_by_row(self, terms: Tensor, rows: Tensor, row_starts: Tensor) -> Tensor:
        """Add up `terms`, ``(entries, columns)``, within each row of the sparse matrix."""
        terms = tl.transpose(terms)
        starts = (row_starts[rows] == self.positions(terms)) & (tl.zeros_like(terms) == 0)
        return tl.transpose(self.segments_from(starts).sum(terms))[row_starts]

    # Small matrices

    def factorises_batches(self, like: Tensor) -> bool:
        """Whether `factorise` suits a stack with a matrix for each slice, on like's device.

        It does not if it goes matrix by matrix or makes the host wait. `_arrays/factorisations.py`
        then builds the factorisations from batched products.
        """
        return True

    def solves_batches(self, like: Tensor) -> bool:
        """Whether `solve` suits such a stack. If not, `linalg.inverse` eliminates by products."""
        return True

    def solve(self, matrices: Tensor, right_sides: Tensor) -> Tensor:
        """Solve systems ``(..., n, n)`` for sides ``(..., n, k)`` with the same leading axes."""
        return tl.solve(matrices, right_sides)

    def factorise(self, method: str, matrices: Tensor) -> tuple[Tensor, ...]:
        """The thin "qr" or "svd", or the "eigh", of finite ``(matrices, rows, columns)``."""
        if method != "svd":
            return tuple(getattr(tl, method)(matrices))
        left, values, right = tl.svd(matrices[None], full_matrices=False)
        if tuple(right.shape[:2]) != tuple(left.shape[:2]):
            # Some of TensorLy's backends transpose V by reversing all axes, the batch's too. The
            # extra leading axis shows when that has happened.
            right = tl.transpose(right, (3, 2, 0, 1))
        return left[0], values[0], right[0]

    def tall_basis(self, matrices: Tensor) -> tuple[Tensor, Tensor] | None:
        """Q and R of tall matrices, with any signs, or None if `factorise` is just as fast."""
        return None
