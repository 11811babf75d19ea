"""The interface, with a general path that needs ``tl.*`` alone.

A backend without a file of its own runs on this class as it is.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import tensorly as tl

from .runs import Runs, RunsByDoubling

Tensor = Any
T = TypeVar("T")

STATIC = {"static": True}
"""The metadata of a `tree`'s field that holds no tensor, and whose value is compiled in."""
COUNTS = STATIC | {"counts": True}
"""That of a field with numbers of rows, which are compiled in only if the function reads them."""

_FEW_COLUMNS = 7
"""With more, BLAS multiplies the data as fast as the kernels do."""
_MANY_ENTRIES = 2**17
"""Smaller data stays in the cache, where BLAS's copy costs too little to repay any compiling."""

new_trees: list[type] = []
"""The classes that a compiling backend has yet to register."""


def tree(cls: type[T]) -> type[T]:
    """Let a dataclass of tensors pass into and out of compiled functions."""
    new_trees.append(cls)
    return cls


class Entries(NamedTuple):
    """What a sparse tensor stores, on the host. Entries at the same place add up."""

    coordinates: np.ndarray
    """Of shape ``(axes, entries)``."""
    values: np.ndarray

    @classmethod
    def of_blocks(cls, coordinates: np.ndarray, blocks: np.ndarray) -> Entries:
        """From a format that stores a dense block, over the last axes, at each place."""
        which, *within = np.nonzero(blocks)
        return cls(np.vstack([coordinates[:, which], *within]), blocks[(which, *within)])


def swapped_last_axes(stack: Tensor) -> Tensor:
    if hasattr(stack, "mT"):
        return stack.mT
    *leading, rows, columns = range(len(stack.shape))
    return tl.transpose(stack, (*leading, columns, rows))


def reshaped(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``tl.reshape``, whose dispatch takes several times as long as the method that most have."""
    return values.reshape(shape) if hasattr(values, "reshape") else tl.reshape(values, shape)


def _flattened(tensors: list[Tensor]) -> Tensor:
    return tl.concatenate([tl.reshape(tensor, (-1,)) for tensor in tensors], axis=0)


def _operand(bound: Tensor | float) -> Tensor | float:
    # Not every backend mixes integers with floats.
    return float(bound) if isinstance(bound, int) else bound


def _reduced(reduce: Callable[..., Tensor], values: Tensor, axes: tuple[int, ...]) -> Tensor:
    shape = [1 if axis in axes else length for axis, length in enumerate(values.shape)]
    for axis in sorted(axes, reverse=True):
        values = reduce(values, axis=axis)
    return tl.reshape(values, tuple(shape))


class Backend:
    # The caller's arrays

    def to_host(self, tensor: Tensor) -> np.ndarray:
        """The tensor as a NumPy array, which may share its memory."""
        return np.asarray(tensor)

    def host_dtype(self, tensor: Tensor) -> np.dtype:
        """NumPy's counterpart of the tensor's dtype."""
        if isinstance(tensor.dtype, np.dtype) and tensor.dtype.type.__name__ != "bfloat16":
            return tensor.dtype
        name = (getattr(tensor.dtype, "name", None) or str(tensor.dtype).split(".")[-1]).lower()
        return np.dtype("float16" if name == "bfloat16" else name)

    def device_of(self, tensor: Tensor) -> str:
        """A description of where the tensor lives, equal for tensors that can meet."""
        return str(getattr(tensor, "device", "cpu"))

    def is_sharded(self, tensor: Tensor) -> bool:
        return False

    def sparse_entries(self, tensor: Tensor) -> Entries | None:
        """The entries of a tensor in one of the library's sparse formats, or None."""
        return None

    def nested_parts(self, tensor: Tensor) -> list[Tensor] | None:
        """The parts of a tensor in the library's ragged format, or None."""
        return None

    # Placement

    def why_not_float64(self, like: Tensor | None) -> str | None:
        """What keeps float64 from like's device, with the cure, or None if nothing does."""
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
        return tl.tensor(array, dtype=array.dtype.name)

    def unstack(self, block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        """The leading `lengths[i]` rows of each matrix in `block`.

        Each has memory of its own, as a view would be pickled with all of the block.
        """
        return [tl.copy(block[i, :length]) for i, length in enumerate(lengths)]

    def read(self, tensors: Sequence[Tensor]) -> list[float]:
        """Bring the entries of small tensors to the host, in one transfer."""
        return self.to_host(self.call_compiled(_flattened, (list(tensors),))).tolist()

    def all_to_host(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        """Bring small tensors of one dtype to the host, with one wait for the device."""
        shapes = [tuple(tensor.shape) for tensor in tensors]
        ends = np.cumsum(list(map(math.prod, shapes)))
        parts = np.split(self.to_host(_flattened(list(tensors))), ends[:-1])
        return list(map(np.reshape, parts, shapes))

    def padded_length(self, length: int, n_entries: float) -> int:
        """The length to which a bucket is padded, in data of so many entries."""
        return length

    def suits_scipy(self) -> bool:
        """Whether SciPy can work on the backend's tensors as they are."""
        return False

    # Compilation

    def numerical_context(self, like: Tensor) -> contextlib.AbstractContextManager[Any]:
        """Work goes to like's device, products keep all their digits, and no gradient is kept."""
        return contextlib.nullcontext()

    def settings(self) -> Any:
        """The library's switches that decide results, which a worker must copy from its caller."""
        return None

    def with_settings(self, settings: Any) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()

    def compiles(self) -> bool:
        """Whether `compiled` compiles, so that loops can run without the host."""
        return False

    def call_compiled(
        self, function: Callable[..., T], args: tuple[Any, ...], is_hot: bool = False
    ) -> T:
        return function(*args)

    def fingerprint(self, function: Callable[..., Any], *examples: Tensor) -> Hashable:
        """What compiling `function` now would freeze. Raises whatever stops it from compiling."""
        return None

    def kernel(self, name: str, like: Tensor) -> Callable[..., Any] | None:
        """A routine of `kernels` for tensors on like's device, if there is one."""
        return None

    def few_column_kernel(
        self, name: str, columns: Tensor, n_entries: int
    ) -> Callable[..., Any] | None:
        """Likewise, for a product that pays only with few columns and data of many entries."""
        pays = columns.shape[-2] <= _FEW_COLUMNS and n_entries >= _MANY_ENTRIES
        return self.kernel(name, columns) if pays else None

    # Control flow. Outside compiled code, counts and the flags of `branch` are host values.

    def repeat(self, count: Any, body: Callable[[Any], Any], carry: Any) -> Any:
        for _ in range(int(count)):
            carry = body(carry)
        return carry

    def loop(
        self, condition: Callable[[Any], Tensor], body: Callable[[Any], Any], carry: Any
    ) -> Any:
        """A while loop. Outside compiled code, each test is a read by the host."""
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
        """Run one of two functions."""
        return if_true() if flag else if_false()

    def select(self, flag: Tensor, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """Like `branch`, for flags that the host may not read: both functions may run.

        The flags broadcast against every tensor of the results, which are nested tuples.
        """
        chosen: dict[tuple[int, int], Any] = {}

        def choose(first: Any, second: Any) -> Any:
            # Parts that are one object stay so, which spares later work on them.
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
        """The finite `temporary` with zeros where `flags` is false. It may be overwritten."""
        temporary *= flags
        return temporary

    def identity(self, size: int, like: Tensor) -> Tensor:
        """It may be shared, and so must not be overwritten."""
        return tl.eye(size, **tl.context(like))

    def positive_part(self, values: Tensor) -> Tensor:
        # Not every backend takes a scalar here.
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
        """The inner products of all pairs of each matrix's columns."""
        if fast := self.kernel("gram", columns):
            return fast(columns)
        return self._gram(columns)

    def _gram(self, columns: Tensor) -> Tensor:
        return tl.matmul(columns, swapped_last_axes(columns))

    def slice_squares(self, stack: Tensor) -> Tensor:
        """The squared norm of each matrix of a large stack."""
        return tl.sum(self.column_dot(stack, stack), axis=(1, 2))

    def rows_times(self, stack: Tensor, columns: Tensor) -> Tensor:
        """``columns @ matrix.T`` for each matrix of a large stack."""
        count, length, width = stack.shape
        flat = tl.matmul(columns, tl.transpose(tl.reshape(stack, (count * length, width))))
        return tl.transpose(tl.reshape(flat, (-1, count, length)), (1, 0, 2))

    def rows_combined(self, stack: Tensor, scores: Tensor) -> Tensor:
        """``Σ scores_i @ matrix_i`` over a large stack."""
        return tl.sum(tl.matmul(scores, stack), axis=0)

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        """``values[..., index[..., j]]``, for tensors with the same leading axes."""
        offsets = tl.arange(0, math.prod(values.shape), values.shape[-1])
        index = index + tl.reshape(offsets, (*values.shape[:-1], 1))
        return tl.reshape(values, (-1,))[index]

    def take_runs(self, values: Tensor, index: Tensor) -> Tensor:
        """``values[:, index]``, with the axes in their usual order in memory."""
        return values[:, index]

    def runs_from(self, starts: Tensor) -> Runs:
        """The runs that begin wherever `starts` is true, as it must be at each first entry."""
        return RunsByDoubling(starts, self.positions(starts), self.take)

    def place_sparse(self, matrix: scipy.sparse.sparray, like: Tensor) -> Any:
        """A sparse matrix in the form that `sparse_matmul` takes, on like's device."""
        # A stored zero opens each row, so that every row is one run of the entries.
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
        terms = tl.transpose(terms)
        starts = (row_starts[rows] == self.positions(terms)) & (tl.zeros_like(terms) == 0)
        return tl.transpose(self.runs_from(starts).sum(terms))[row_starts]

    # Small matrices

    def factorises_batches(self, like: Tensor) -> bool:
        """Whether `factorise` takes a whole stack at once on like's device, without a wait."""
        return True

    def solves_batches(self, like: Tensor) -> bool:
        """Whether `solve` exists on like's device."""
        return True

    def solve(self, matrices: Tensor, right_sides: Tensor) -> Tensor:
        return tl.solve(matrices, right_sides)

    def factorise(self, method: str, matrices: Tensor) -> tuple[Tensor, ...]:
        """The thin "qr" or "svd", or the "eigh", of a stack of finite matrices."""
        if method != "svd":
            return tuple(getattr(tl, method)(matrices))
        left, values, right = tl.svd(matrices[None], full_matrices=False)
        if tuple(right.shape[:2]) != tuple(left.shape[:2]):
            # A backend that transposes V by reversing every axis, batch axes too.
            right = tl.transpose(right, (3, 2, 0, 1))
        return left[0], values[0], right[0]

    def tall_basis(self, matrices: Tensor) -> tuple[Tensor, Tensor] | None:
        """A thin QR with any signs, if there is a faster way than `factorise` for these."""
        return None
