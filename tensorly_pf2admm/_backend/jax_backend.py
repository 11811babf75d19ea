"""JAX: compiled functions, loops that stay on the device, and sharding."""

from __future__ import annotations

import collections
import contextlib
import functools
import hashlib
import importlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import jax_counts
from .base import Backend, Entries, T, Tensor, new_trees
from .runs import Runs, labels_of

_MOST_PROGRAMS = 24
"""For each function. A program holds up to some hundred memory mappings, of a process's 65,530."""
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""A step is hundreds of tiny kernels. With these it compiles in a third of the time."""
_UNOPTIMISED = _QUICK | {"xla_backend_optimization_level": 0}
_WORTH_OPTIMISING = 2**18
"""With fewer entries, a function that runs only a few times never earns the optimiser's time."""
_LEAST_SHARED = 2**15
"""A batch of factorisations with fewer entries times columns is taken to run on one thread."""
_MOST_PADDED = 2**20
"""Data with more entries is not copied just to share a program."""

_reading_counts: collections.deque[Any] = collections.deque(maxlen=8 * _MOST_PROGRAMS)
"""The latest functions, with their arguments' structure, that needed to know numbers of rows."""


class _Runs(Runs):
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


@functools.cache
def _programs(
    function: Callable[..., Any], hides_counts: bool
) -> Callable[..., Callable[..., Any]]:
    """The latest programs of a function. One `jax.jit` would keep them all for ever."""

    @functools.lru_cache(_MOST_PROGRAMS)
    def program(structure: Any, signature: Any, is_hot: bool) -> Callable[..., Any]:
        # JAX's own caches hold on to a program while this function object lives.
        def flat(*leaves: Tensor) -> Any:
            return function(*structure.unflatten(leaves))

        flat.__name__ = function.__name__
        if jax.default_backend() != "cpu":
            return jax.jit(flat)
        is_large = sum(math.prod(shape) for shape, _ in signature) >= _WORTH_OPTIMISING
        options = (_QUICK if is_hot or is_large else _UNOPTIMISED).items()
        return jax.jit(flat, compiler_options=dict(filter(_is_known, options)))

    return program


def _run(function: Callable[..., T], args: tuple[Any, ...], is_hot: bool, hides_counts: bool) -> T:
    leaves, structure = jax.tree.flatten(args)
    signature = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return _programs(function, hides_counts)(structure, signature, is_hot)(*leaves)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go with its versions."""
    try:
        jax.jit(_identity).lower(jax.ShapeDtypeStruct((), "float32")).compile(dict([option]))
    except RuntimeError:
        return False
    return True


class JaxBackend(Backend):
    def to_host(self, tensor: Tensor) -> np.ndarray:
        if hasattr(tensor, "todense"):
            tensor = tensor.todense()
        if self.is_sharded(tensor) and not (
            tensor.is_fully_addressable or tensor.is_fully_replicated
        ):
            tensor = jax.jit(_identity, out_shardings=self._sharding(tensor))(tensor)
        array = np.asarray(jax.device_get(tensor))
        return array.astype(np.float32) if array.dtype.name == "bfloat16" else array

    def all_to_host(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        # One program has made them all, and to join them would take another.
        return list(map(self.to_host, tensors))

    def device_of(self, tensor: Tensor) -> str:
        return ", ".join(sorted(str(device) for device in _stored(tensor).sharding.device_set))

    def is_sharded(self, tensor: Tensor) -> bool:
        return hasattr(tensor, "sharding") and len(tensor.sharding.device_set) > 1

    def sparse_entries(self, tensor: Tensor) -> Entries | None:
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
        """Like's devices, with `slice_axis` split as its slices are and the rest whole."""
        if not self.is_sharded(like):
            return next(iter(_stored(like).devices()))
        over_slices = (*like.sharding.spec, None)[0]
        axes = () if slice_axis is None else (None,) * slice_axis + (over_slices,)
        # A mesh of automatic axes: on explicit ones, every sum over slices needs an annotation.
        mesh = Mesh(like.sharding.mesh.devices, like.sharding.mesh.axis_names)
        return NamedSharding(mesh, PartitionSpec(*axes))

    def as_working_tensor(self, tensor: Tensor, dtype: np.dtype) -> Tensor:
        if self.is_sharded(tensor):
            tensor = jax.device_put(tensor, self._sharding(tensor, slice_axis=0))
        return tensor if tensor.dtype == dtype else tensor.astype(dtype)

    def _from_host(self, array: np.ndarray, like: Tensor, slice_axis: int | None) -> Tensor:
        if like is None or isinstance(like, jax.core.Tracer):
            return jax.device_put(array)
        if not self.is_sharded(like):
            return jax.device_put(array, self._sharding(like))
        if slice_axis is not None and array.shape[slice_axis] % len(like.sharding.device_set):
            slice_axis = None
        sharding = self._sharding(like, slice_axis)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def unstack(self, block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        # Slicing on the device would compile once for every length.
        host = self.to_host(block)
        return [self.place(host[i, :length], block) for i, length in enumerate(lengths)]

    def numerical_context(self, like: Tensor) -> contextlib.AbstractContextManager[Any]:
        # GPUs and TPUs would otherwise multiply float32 with far fewer digits.
        return jax.default_matmul_precision("highest")

    def settings(self) -> bool:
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
        while new_trees:
            jax.tree_util.register_dataclass(new_trees.pop())
        with self.numerical_context(None):
            # Only the outermost program may have options.
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
                return function(*args)
            shared, counts = jax_counts.hidden(args)
            key = function, jax.tree.structure(shared)
            if counts and key not in _reading_counts:
                try:
                    return jax_counts.restored(_run(function, shared, is_hot, True), counts)
                except TypeError:
                    _reading_counts.append(key)
            return _run(function, args, is_hot, False)

    def padded_length(self, length: int, n_entries: float) -> int:
        """Small data gets one of two lengths in each octave, as compiling outweighs its steps."""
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

    def factorise(self, method: str, matrices: Tensor) -> tuple[Tensor, ...]:
        # On a CPU, LAPACK shares a large batch among XLA's threads, and waits for them in one of
        # those. With as many buckets as threads, all of them would wait for ever.
        whole = functools.partial(super().factorise, method)
        is_shared = matrices.size * min(matrices.shape[1:]) >= _LEAST_SHARED and len(matrices) > 1
        if is_shared and jax.default_backend() == "cpu" and jax.device_count() == 1:
            return tuple(part[:, 0] for part in jax.lax.map(whole, matrices[:, None]))
        return whole(matrices)

    def runs_from(self, starts: Tensor) -> Runs:
        return _Runs(starts)

    def _sum_by_row(self, terms: Tensor, rows: Tensor, row_starts: Tensor) -> Tensor:
        return jax.ops.segment_sum(terms, rows, len(row_starts), indices_are_sorted=True)


def _identity(value: T) -> T:
    return value


def _stored(tensor: Tensor) -> Tensor:
    """The array that holds a sparse tensor's values, or the dense tensor itself."""
    return tensor.data if hasattr(tensor, "nse") else tensor


BACKEND = JaxBackend()
