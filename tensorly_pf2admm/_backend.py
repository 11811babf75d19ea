"""What TensorLy's backend API lacks. The only file that knows a backend by name.

Every function ends in a path that needs ``tl.*`` alone, so a backend that is not named
here still works.
"""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import tensorly as tl

Tensor = Any
T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

_unregistered: list[type] = []


def _jax() -> Any:
    """The jax module if it is the active backend. TensorLy has then imported it."""
    return sys.modules["jax"] if tl.get_backend() == "jax" else None


def _torch() -> Any:
    return sys.modules["torch"] if tl.get_backend() == "pytorch" else None


def _is_numpy() -> bool:
    return tl.get_backend() == "numpy"


def suits_scipy() -> bool:
    """Whether SciPy can work on the backend's tensors as they are."""
    return _is_numpy()


# Placement


def to_host(tensor: Tensor) -> np.ndarray:
    """Any backend's tensor as a NumPy array, which may share its memory."""
    if isinstance(tensor, np.ndarray):
        return tensor
    if hasattr(tensor, "detach"):
        return detach(tensor).cpu().numpy()
    if hasattr(tensor, "sharding"):
        jax = sys.modules["jax"]
        if not (tensor.is_fully_addressable or tensor.is_fully_replicated):
            tensor = jax.jit(_identity, out_shardings=_sharding(tensor))(tensor)
        return jax.device_get(tensor)
    return np.asarray(tensor)


def _identity(value: T) -> T:
    return value


def detach(tensor: Tensor) -> Tensor:
    """The tensor without its gradient record, in a type that NumPy has."""
    if not hasattr(tensor, "detach"):
        return tensor
    tensor = tensor.detach()
    return tensor.float() if "bfloat" in str(tensor.dtype) else tensor


def host_dtype(tensor: Tensor) -> np.dtype:
    """NumPy's counterpart of the tensor's dtype."""
    name = getattr(tensor.dtype, "name", None) or str(tensor.dtype).split(".")[-1]
    return np.dtype("float16" if name == "bfloat16" else name)


def device_of(tensor: Tensor) -> str:
    """A description of where the tensor lives, equal for tensors that can meet."""
    if hasattr(tensor, "sharding"):
        return ", ".join(sorted(str(device) for device in tensor.sharding.device_set))
    return str(getattr(tensor, "device", "cpu"))


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "sharding") and len(tensor.sharding.device_set) > 1


def _sharding(like: Tensor, slice_axis: int | None = None) -> Any:
    """Like's devices, with `slice_axis` split as its slices are and the rest whole."""
    sharding = sys.modules["jax"].sharding
    if not is_sharded(like):
        return sharding.SingleDeviceSharding(next(iter(like.devices())))
    over_slices = (*like.sharding.spec, None)[0]
    axes = () if slice_axis is None else (None,) * slice_axis + (over_slices,)
    # A mesh of automatic axes: on explicit ones, every sum over slices needs an annotation.
    mesh = sharding.Mesh(like.sharding.mesh.devices, like.sharding.mesh.axis_names)
    return sharding.NamedSharding(mesh, sharding.PartitionSpec(*axes))


def as_working_tensor(tensor: Tensor, dtype: np.dtype) -> Tensor:
    """A tensor of the active backend in `dtype`, copied only if it has another."""
    tensor = detach(tensor)
    if _is_numpy():
        return np.asarray(tensor, dtype, order="C")
    if torch := _torch():
        return tensor.to(getattr(torch, dtype.name)).contiguous()
    if jax := _jax():
        if is_sharded(tensor):
            tensor = jax.device_put(tensor, _sharding(tensor, slice_axis=0))
        return tensor if tensor.dtype == dtype else tensor.astype(dtype)
    return tensor if host_dtype(tensor) == dtype else tl.tensor(tensor, dtype=dtype)


def place(array: Any, like: Tensor, *, slice_axis: int | None = None, dtype: Any = None) -> Tensor:
    """Put a host array on like's device, in like's dtype unless one is given.

    `like` may be None for the default device. If it is sharded, `slice_axis` names the
    axis to shard alike. The result may share memory with `array`.
    """
    array = np.asarray(array, dtype=host_dtype(like) if dtype is None else dtype, order="C")
    if _is_numpy():
        return array[()]  # A scalar computes ten times faster than an array without axes.
    if torch := _torch():
        tensor = torch.from_numpy(array if array.flags.writeable else array.copy())
        return tensor.to(torch.get_default_device() if like is None else like.device)
    if jax := _jax():
        if like is None or isinstance(like, jax.core.Tracer):
            return jax.device_put(array)
        if not is_sharded(like):
            return jax.device_put(array, _sharding(like))
        if slice_axis is not None and array.shape[slice_axis] % like.sharding.num_devices:
            slice_axis = None
        sharding = _sharding(like, slice_axis)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
    return tl.tensor(array, dtype=array.dtype)


def unstack(block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
    """The leading `lengths[i]` rows of each matrix in `block`."""
    if _jax():
        # Slicing on the device would compile once for every length.
        host = to_host(block)
        return [place(host[i, :length], block) for i, length in enumerate(lengths)]
    return [block[i, :length] for i, length in enumerate(lengths)]


# Compilation and control flow


STATIC = {"static": True}
"""The metadata of a `tree`'s field that holds no tensor, and whose value is compiled in."""


def tree(cls: type[T]) -> type[T]:
    """Let a dataclass of tensors pass into and out of compiled functions."""
    _unregistered.append(cls)
    return cls


def compiled(function: Function) -> Function:
    """Compile a pure function of tensors where the backend can, once for each shape."""
    jitted = functools.cache(lambda jax: jax.jit(function))

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        if not (jax := _jax()):
            return function(*args)
        while _unregistered:
            jax.tree_util.register_dataclass(_unregistered.pop())
        # GPUs and TPUs would otherwise multiply float32 with far fewer digits.
        with jax.default_matmul_precision("highest"):
            return jitted(jax)(*args)

    return wrapper  # type: ignore[return-value]


def compiles() -> bool:
    """Whether `compiled` compiles, so that loops can run without the host."""
    return _jax() is not None


def check_compiles(function: Callable[[Tensor], Any], example: Tensor) -> None:
    """Raise whatever stops `function` from being compiled."""
    if jax := _jax():
        jax.eval_shape(function, example)


def without_gradients() -> contextlib.AbstractContextManager[Any]:
    torch = _torch()
    return torch.no_grad() if torch else contextlib.nullcontext()


def read(scalars: Sequence[Tensor]) -> list[float]:
    """Bring scalars to the host, in one transfer."""
    if _is_numpy():
        return [float(scalar) for scalar in scalars]
    return to_host(_stack(tuple(scalars))).tolist()


@compiled
def _stack(scalars: tuple[Tensor, ...]) -> Tensor:
    return tl.stack(list(scalars))


def repeat(count: Any, body: Callable[[T], T], carry: T) -> T:
    """Apply `body` `count` times. Outside compiled code, `count` is a host number."""
    if jax := _jax():
        count = jax.numpy.asarray(count, "int32")
        return jax.lax.fori_loop(0, count, lambda _, carry: body(carry), carry)
    for _ in range(int(count)):
        carry = body(carry)
    return carry


def loop(condition: Callable[[T], Tensor], body: Callable[[T], T], carry: T) -> T:
    """A while loop. Outside compiled code, each test is a read by the host."""
    if jax := _jax():
        return jax.lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def loop_by_column(
    unfinished: Callable[[Any], Tensor], body: Callable[[Any], Any], carry: Any
) -> Tensor:
    """Apply `body` while any entry is unfinished, and return the carry's first field.

    The carry is a NamedTuple of independent columns, which `body` must leave alone once they
    are finished. NumPy drops those from the work.
    """
    if not _is_numpy():
        return loop(lambda carry: tl.any(unfinished(carry)), body, carry)[0]
    shape = carry[0].shape

    def as_rows(part: np.ndarray) -> np.ndarray:
        length = part.shape[-1]
        return np.broadcast_to(part, (*shape[:-1], length)).reshape(-1, length)

    left = np.flatnonzero(unfinished(carry).any(axis=-1))
    if not left.size:
        return carry[0]
    carry = carry._make(as_rows(part) if np.ndim(part) else part for part in carry)
    result, index = carry[0].copy(), left
    while left.size:
        carry = body(carry._make([part[left] if np.ndim(part) else part for part in carry]))
        result[index] = carry[0]
        left = np.flatnonzero(unfinished(carry).any(axis=-1))
        index = index[left]
    return result.reshape(shape)


def branch(flag: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Run one of two functions. Outside compiled code, `flag` is a host value."""
    if (jax := _jax()) and not isinstance(flag, bool):
        return jax.lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def select(flag: Tensor, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Like `branch`, for a flag that the host may not read: off NumPy, both functions run."""
    if _is_numpy():
        return if_true() if flag else if_false()
    return _where(flag, if_true(), if_false())


def _where(flag: Tensor, if_true: Any, if_false: Any) -> Any:
    if if_true is if_false:
        return if_true
    if not isinstance(if_true, tuple):
        return tl.where(flag, if_true, if_false)
    chosen = [_where(flag, *pair) for pair in zip(if_true, if_false, strict=True)]
    return getattr(if_true, "_make", tuple)(chosen)


def map_matrices(function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
    """Apply a function written for one matrix along the first axis of `stacks`."""
    if jax := _jax():
        return jax.vmap(function)(*stacks)
    return tl.stack([function(*items) for items in zip(*stacks, strict=True)])


# Array operations


def as_float(flags: Tensor, like: Tensor) -> Tensor:
    """Booleans or integers in like's dtype."""
    return flags.to(like.dtype) if _torch() else flags.astype(like.dtype)


def as_signs(flags: Tensor) -> Tensor:
    """Booleans as single bytes that can be subtracted."""
    return flags.to(torch.int8) if (torch := _torch()) else flags.astype("int8")


def positions(like: Tensor) -> Tensor:
    """The integers 0, 1, ... along like's last axis, on its device."""
    if torch := _torch():
        return torch.arange(like.shape[-1], device=like.device)
    return tl.arange(like.shape[-1])


def column_dot(left: Tensor, right: Tensor) -> Tensor:
    """Inner products along the last axis, which is kept with length 1."""
    if _is_numpy():
        return np.vecdot(left, right)[..., None]
    return tl.sum(left * right, axis=-1)[..., None]


def gram(columns: Tensor) -> Tensor:
    """The inner products of all pairs of each matrix's columns."""
    if not _is_numpy() or len(columns) == 1:
        return tl.matmul(columns, tl.transpose(columns, (0, 2, 1)))
    # Given one array twice, NumPy picks a routine that is several times slower at these shapes.
    count, rank, _ = columns.shape
    result = np.empty((count, rank, rank), columns.dtype)
    result[:, 1:] = columns[:, 1:] @ columns.mT
    result[:, 0, 1:] = result[:, 1:, 0]
    result[:, 0, 0] = np.vecdot(columns[:, 0], columns[:, 0])
    return result


def slice_squares(stack: Tensor) -> Tensor:
    """The squared norm of each matrix of a large stack, without a temporary of its size."""
    if _torch():
        return tl.sum(tl.norm(stack, 2, axis=-1) ** 2, axis=1)
    return tl.sum(column_dot(stack, stack), axis=(1, 2))


def rows_times(stack: Tensor, columns: Tensor) -> Tensor:
    """``columns @ matrix.T`` for each matrix of a large stack, in the backend's fastest form."""
    if _is_numpy():
        return np.asfortranarray(columns) @ stack.mT
    if _jax():
        return tl.einsum("rk,ijk->irj", columns, stack)
    count, length, width = stack.shape
    flat = tl.matmul(columns, tl.transpose(tl.reshape(stack, (count * length, width))))
    return tl.transpose(tl.reshape(flat, (-1, count, length)), (1, 0, 2))


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[..., index[..., j]]``, for tensors with the same leading axes."""
    if _torch():
        return values.gather(-1, index)
    if jax := _jax():
        return jax.numpy.take_along_axis(values, index, axis=-1, mode="clip")
    length = values.shape[-1]
    offsets = tl.arange(0, int(np.prod(values.shape)), length)
    index = index + tl.reshape(offsets, (*values.shape[:-1], 1))
    return tl.reshape(values, (-1,))[index]


class Runs:
    """Sums and maxima over runs of entries along the last axis.

    A run begins wherever `starts` is true, as it must be at each first entry. Every entry
    of a result holds the figure of its run.
    """

    def __init__(self, starts: Tensor) -> None:
        self._starts = starts
        if not _is_numpy():
            self._labels = tl.cumsum(tl.where(starts, 1, 0), axis=-1) - 1

    @functools.cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray]:
        """On NumPy, each entry's run, counted through the whole tensor, and each run's size."""
        labels = np.cumsum(self._starts, dtype=np.intp)
        return labels, np.maximum(np.bincount(labels), 1)

    def mean(self, values: Tensor) -> Tensor:
        if _is_numpy():
            labels, sizes = self._bins
            means = np.bincount(labels, values.ravel()) / sizes
            return means.astype(values.dtype).take(labels, mode="clip").reshape(values.shape)
        ones = tl.zeros_like(values) + 1
        return self._reduce(values, "sum") / self._reduce(ones, "sum")

    def max(self, values: Tensor) -> Tensor:
        if _is_numpy():
            first = np.flatnonzero(self._starts)
            sizes = np.concatenate([first[1:], [values.size]]) - first
            return np.maximum.reduceat(values.ravel(), first).repeat(sizes).reshape(values.shape)
        return self._reduce(values, "amax")

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        if _torch():
            figures = values.scatter_reduce(-1, self._labels, values, how, include_self=False)
        elif jax := _jax():
            reduce = jax.ops.segment_sum if how == "sum" else jax.ops.segment_max
            reduce = functools.partial(
                reduce, num_segments=values.shape[-1], indices_are_sorted=True
            )
            figures = jax.numpy.vectorize(reduce, signature="(n),(n)->(n)")(values, self._labels)
        else:
            return self._reduce_by_doubling(values, how)
        return take(figures, self._labels)

    def _reduce_by_doubling(self, values: Tensor, how: str) -> Tensor:
        length = values.shape[-1]
        index = tl.zeros_like(self._labels) + positions(values)
        distances = [2**power for power in range((length - 1).bit_length())]
        for distance in distances:
            source = tl.clip(index + distance, 0, length - 1)
            inside = (index + distance < length) & (take(self._labels, source) == self._labels)
            other = take(values, source)
            merged = values + other if how == "sum" else tl.maximum(values, other)
            values = tl.where(inside, merged, values)
        first = tl.where(self._starts, index, index - 1)
        for _ in distances:
            first = take(first, first)
        return take(values, first)


def place_sparse(matrix: scipy.sparse.csr_array, like: Tensor) -> Any:
    """A CSR matrix in the form that `sparse_matmul` takes, on like's device."""
    if _is_numpy():
        return matrix.astype(host_dtype(like), copy=False)
    # A stored zero opens each row, so that every row is one run of the entries.
    counts = np.diff(matrix.indptr) + 1
    rows = np.repeat(np.arange(matrix.shape[0]), counts)
    columns = np.insert(matrix.indices, matrix.indptr[:-1], 0)
    indices = (rows, columns, np.cumsum(counts) - counts)
    values = place(np.insert(matrix.data, matrix.indptr[:-1], 0), like)
    return (values, *(place(index, like, dtype=np.int64) for index in indices))


def sparse_matmul(matrix: Any, dense: Tensor) -> Tensor:
    """The product of a matrix from `place_sparse` and a dense one."""
    if _is_numpy():
        return matrix @ dense
    values, rows, columns, row_starts = matrix
    terms = values[:, None] * dense[columns]
    if _torch():
        return terms.new_zeros(len(row_starts), dense.shape[1]).index_add_(0, rows, terms)
    if jax := _jax():
        return jax.ops.segment_sum(terms, rows, len(row_starts), indices_are_sorted=True)
    terms = tl.transpose(terms)
    starts = (row_starts[rows] == positions(terms)) & (tl.zeros_like(terms) == 0)
    return tl.transpose(Runs(starts)._reduce(terms, "sum"))[row_starts]
