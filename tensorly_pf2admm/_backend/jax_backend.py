"""The backend for JAX: compiled loops, sharded arrays, and sparse products.

`base.Backend` says what each method does, and the comments here say why JAX needs its own.
Compiling is in `jax_programs`.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCSR
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import jax_programs
from .base import Backend, Entries, T, Tensor
from .jax_programs import is_traced, target_of
from .segments import Segments, labels_of

_MOST_LAPACK_WORK = 2**14
"""The most work for one call of LAPACK, as the batch's entries times a matrix's shorter side.
jaxlib shares a batch among threads from 200,000 estimated operations. Its estimate is highest for
the SVD, which it shares from between this much work and twice as much."""
_MOST_PADDED = 2**20
"""Data with more entries than this is not copied into longer buckets just to share a program."""


class _CompressedRows(NamedTuple):
    """The three arrays of a CSR matrix, as SciPy's ``data``, ``indices`` and ``indptr``."""

    values: Tensor
    columns: Tensor
    row_starts: Tensor


class _Segments(Segments):
    """Segments by JAX's `segment_sum` and `segment_max`."""

    def __init__(self, starts: Tensor) -> None:
        self._labels = labels_of(starts)

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, jax.ops.segment_sum)

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, jax.ops.segment_max)

    def _reduce(self, values: Tensor, reduce: Callable[..., Tensor]) -> Tensor:
        reduce = functools.partial(reduce, num_segments=values.shape[-1], indices_are_sorted=True)
        figures = jnp.vectorize(reduce, signature="(n),(n)->(n)")(values, self._labels)
        return BACKEND.take(figures, self._labels)


@contextlib.contextmanager
def _outside_mesh(tensors: Any = None) -> Iterator[None]:
    """Suspend the mesh that the user has set with `jax.set_mesh`, unless `tensors` are traced.

    Under such a mesh JAX refuses arrays that lie on any other, and ours lie on a single device or
    on the mesh of `JaxBackend._sharding`. JAX lets no traced function change the mesh, and its
    older versions have no such setting.
    """
    is_set = hasattr(jax, "set_mesh") and not jax.sharding.get_abstract_mesh().empty
    with contextlib.ExitStack() as stack:
        if is_set and not is_traced(tensors):
            # A mesh without axes stands for no mesh. JAX 0.9.0 and older would refuse None here.
            stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        yield


def _in_small_batches(routine: Callable[..., T], *stacks: Tensor) -> T:
    """Apply a LAPACK routine to stacks ``(matrices, rows, columns)``, on one thread for each call.

    On a CPU, jaxlib shares a large batch among XLA's threads, and waits for them in one of those
    same threads. If as many batches start at once as there are threads, as the buckets of ragged
    data do, all threads wait for ever. A small batch is never shared, and so cannot hang.
    """
    count, rows, columns = stacks[0].shape
    size = max(_MOST_LAPACK_WORK // max(rows * columns * min(rows, columns), 1), 1)
    if count <= size or not target_of(*stacks).is_cpu:
        return routine(*stacks)
    # The first matrices fill up the last batch, so that only one size of batch is compiled.
    n_batches = math.ceil(count / size)
    filled = [jnp.concatenate([stack, stack[: n_batches * size - count]]) for stack in stacks]
    batches = [stack.reshape(n_batches, size, *stack.shape[1:]) for stack in filled]
    results = jax.lax.map(lambda batch: routine(*batch), batches)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)


class JaxBackend(Backend):
    def to_host(self, tensor: Tensor) -> np.ndarray:
        if hasattr(tensor, "todense"):
            tensor = tensor.todense()
        if self.is_sharded(tensor) and not (
            tensor.is_fully_addressable or tensor.is_fully_replicated
        ):
            # Parts of the array lie in other processes, so every device first gets all of it.
            with _outside_mesh():
                tensor = jax.jit(_identity, out_shardings=self._sharding(tensor))(tensor)
        array = np.asarray(jax.device_get(tensor))
        return array.astype(np.float32) if array.dtype.name == "bfloat16" else array

    def all_to_host(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        # One program has made all the tensors, so only the first needs a wait. Joining them would
        # take another program.
        return list(map(self.to_host, tensors))

    def device_of(self, tensor: Tensor) -> str:
        return ", ".join(sorted(str(device) for device in _stored(tensor).sharding.device_set))

    def is_sharded(self, tensor: Tensor) -> bool:
        return hasattr(tensor, "sharding") and len(tensor.sharding.device_set) > 1

    def is_split_within_slices(self, tensor: Tensor) -> bool:
        shape = tensor.shape
        return self.is_sharded(tensor) and tensor.sharding.shard_shape(shape)[1:] != shape[1:]

    def sparse_entries(self, tensor: Tensor) -> Entries | None:
        # JAX's sparse arrays are known by `nse`, their number of stored entries.
        if not hasattr(tensor, "nse"):
            return None
        tensor = tensor.to_bcoo() if hasattr(tensor, "to_bcoo") else tensor
        if not hasattr(tensor, "n_batch"):
            return None
        blocks, indices = self.to_host(tensor.data), self.to_host(tensor.indices)
        # Batch axes are stored densely, and may be broadcast.
        leading = (*tensor.shape[: tensor.n_batch], tensor.nse)
        blocks = np.broadcast_to(blocks, leading + blocks.shape[len(leading) :])
        indices = np.broadcast_to(indices, (*leading, tensor.n_sparse))
        coordinates = np.concatenate([np.indices(leading)[:-1], np.moveaxis(indices, -1, 0)])
        # An index out of bounds marks unused room.
        is_used = (np.moveaxis(coordinates, 0, -1) < tensor.shape[: len(coordinates)]).all(-1)
        return Entries.of_blocks(coordinates[:, is_used], blocks[is_used])

    def why_not_float64(self, like: Tensor | None) -> str | None:
        if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
            return None
        return (
            'JAX has x64 switched off. Call jax.config.update("jax_enable_x64", True) to keep it.'
        )

    def _sharding(self, like: Tensor, slice_axis: int | None = None) -> Any:
        """Where to put an array that goes with `like`: on its device, or on its mesh of devices.

        On a mesh, `slice_axis` is split as like's slices are, and all other axes stay whole.
        """
        if not self.is_sharded(like):
            return next(iter(_stored(like).devices()))
        over_slices = (*like.sharding.spec, None)[0]
        axes = () if slice_axis is None else (None,) * slice_axis + (over_slices,)
        # The mesh is rebuilt with automatic axes. On the explicit axes that `jax.make_mesh` gives,
        # every sum over the slices would need an annotation.
        mesh = Mesh(like.sharding.mesh.devices, like.sharding.mesh.axis_names)
        return NamedSharding(mesh, PartitionSpec(*axes))

    def as_working_tensor(self, tensor: Tensor, dtype: np.dtype) -> Tensor:
        with _outside_mesh(tensor):
            if self.is_sharded(tensor):
                tensor = jax.device_put(tensor, self._sharding(tensor, slice_axis=0))
            return tensor if tensor.dtype == dtype else tensor.astype(dtype)

    def _from_host(self, array: np.ndarray, like: Tensor, slice_axis: int | None) -> Tensor:
        if like is None or is_traced(like):
            with _outside_mesh(like):
                return jax.device_put(array)
        if not self.is_sharded(like):
            return jax.device_put(array, self._sharding(like))
        if slice_axis is not None and array.shape[slice_axis] % len(like.sharding.device_set):
            slice_axis = None  # JAX splits an axis only into equal parts.
        sharding = self._sharding(like, slice_axis)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def unstack(self, block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        # Slicing on the device would compile once for every length.
        host = self.to_host(block)
        return [self.place(host[i, :length], block) for i, length in enumerate(lengths)]

    @contextlib.contextmanager
    def numerical_context(self, like: Tensor) -> Iterator[None]:
        # GPUs and TPUs would otherwise multiply float32 with far fewer digits.
        with jax.default_matmul_precision("highest"), _outside_mesh(like):
            yield

    def settings(self) -> bool:
        """Whether float64 is switched on."""
        return self.why_not_float64(None) is None

    def with_settings(self, settings: bool) -> contextlib.AbstractContextManager[Any]:
        # The switch left `jax.experimental` in version 0.8.
        home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
        return home.enable_x64(settings)

    def compiles(self) -> bool:
        return True

    def call_compiled(
        self, function: Callable[..., T], args: tuple[Any, ...], is_hot: bool = False
    ) -> T:
        jax_programs.register_trees()
        with self.numerical_context(args):
            # Inside another program the function is just traced, as only the outermost program
            # may have options for the compiler.
            return function(*args) if is_traced(args) else jax_programs.call(function, args, is_hot)

    def padded_length(self, length: int, n_entries: float) -> int:
        """Round the length of small data up to 2ⁿ or 1.5 x 2ⁿ, so that programs are shared."""
        if n_entries > _MOST_PADDED:
            return length
        step = max(2 ** (length - 1).bit_length() // 4, 1)
        return -(-length // step) * step

    def fingerprint(self, function: Callable[..., Any], *examples: Tensor) -> Hashable:
        traced = jax.jit(lambda *args: function(*args)).trace(*examples)
        digest = hashlib.sha256(traced.lower().as_text().encode())
        for constant in traced.jaxpr.consts:
            digest.update(self.to_host(constant).tobytes())
        return digest.digest()

    def repeat(self, count: Any, body: Callable[[Any], Any], carry: Any) -> Any:
        count = jnp.asarray(count, "int32")
        return jax.lax.fori_loop(0, count, lambda _, carry: body(carry), carry)

    def loop(
        self, condition: Callable[[Any], Tensor], body: Callable[[Any], Any], carry: Any
    ) -> Any:
        return jax.lax.while_loop(condition, body, carry)

    def branch(self, flag: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        if isinstance(flag, bool):
            return super().branch(flag, if_true, if_false)
        return jax.lax.cond(flag, if_true, if_false)

    def map_matrices(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        return jax.vmap(function)(*stacks)

    def rows_times(self, stack: Tensor, columns: Tensor) -> Tensor:
        return jnp.einsum("rk,ijk->irj", columns, stack)

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        return jnp.take_along_axis(values, index, axis=-1, mode="clip")

    def segments_from(self, starts: Tensor) -> Segments:
        return _Segments(starts)

    def place_sparse(self, matrix: scipy.sparse.sparray, like: Tensor) -> Any:
        # On a CPU, JAX has a compiled CSR product, which needs no temporary for each stored entry.
        # XLA cannot split that product among devices, and would gather its operand first.
        target = target_of(like)
        if not target.is_cpu or target.is_sharded:
            return super().place_sparse(matrix, like)
        matrix = matrix.tocsr()
        index_dtype = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        indices = (self.place(i, like, dtype=index_dtype) for i in (matrix.indices, matrix.indptr))
        return _CompressedRows(self.place(matrix.data, like), *indices)

    def sparse_matmul(self, matrix: Any, dense: Tensor) -> Tensor:
        if isinstance(matrix, _CompressedRows):
            return BCSR(matrix, shape=(len(matrix.row_starts) - 1, len(dense))) @ dense
        return super().sparse_matmul(matrix, dense)

    def _sum_by_row(self, terms: Tensor, rows: Tensor, row_starts: Tensor) -> Tensor:
        return jax.ops.segment_sum(terms, rows, len(row_starts), indices_are_sorted=True)

    def factorises_batches(self, like: Tensor) -> bool:
        # On a GPU, jaxlib forms QR's factor, and SVDs above size 32, one matrix at a time.
        # Sharded slices cannot go through `_in_small_batches`, whose loop would gather them.
        target = target_of(like)
        return target.is_cpu and not target.is_sharded

    def solves_batches(self, like: Tensor) -> bool:
        # A GPU solves a whole batch at once. Only CPUs need the loop that sharding rules out.
        target = target_of(like)
        return not (target.is_cpu and target.is_sharded)

    def solve(self, matrices: Tensor, right_sides: Tensor) -> Tensor:
        stacks = (stack.reshape(-1, *stack.shape[-2:]) for stack in (matrices, right_sides))
        return _in_small_batches(super().solve, *stacks).reshape(right_sides.shape)

    def factorise(self, method: str, matrices: Tensor) -> tuple[Tensor, ...]:
        return _in_small_batches(functools.partial(super().factorise, method), matrices)


def _identity(value: T) -> T:
    return value


def _stored(tensor: Tensor) -> Tensor:
    """The array that holds a sparse tensor's values, or the dense tensor itself."""
    return tensor.data if hasattr(tensor, "nse") else tensor


BACKEND = JaxBackend()
