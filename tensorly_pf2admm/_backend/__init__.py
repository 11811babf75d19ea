"""The operations that TensorLy's backend API lacks. Only this layer knows a backend by name.

The solver is written once, in ``tl.*`` calls and the functions exported here. Each of these
functions is a method of `base.Backend`, which documents it and has a general version. A file for
each backend overrides the methods that its library does better, or cannot do in the general way.

Most functions go to the backend that TensorLy has active. Those that look at a user's array, such
as `to_host`, go to the library that made the array, which need not be the active one.

Throughout, the *host* is the CPU and its memory, where Python and NumPy work, and the *device* is
wherever the tensors live. An argument named `like` is a tensor that is passed only for its dtype,
its device and its sharding.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import tensorly as tl

from .base import COUNTS, STATIC, Backend, Entries, Tensor, reshaped, swapped_last_axes, tree
from .segments import Segments

__all__ = [
    "COUNTS",
    "STATIC",
    "Entries",
    "Segments",
    "Tensor",
    "reshaped",
    "swapped_last_axes",
    "tree",
]

P = ParamSpec("P")
T = TypeVar("T")

_BY_LIBRARY = {
    "numpy": "numpy",
    "torch": "pytorch",
    "jax": "jax",
    "jaxlib": "jax",
    "cupy": "cupy",
    "paddle": "paddle",
}
"""TensorLy's name for the backend of each library that has a file here."""


@functools.cache
def _named(name: str | None) -> Backend:
    """The backend of this name, imported on first use. Any other name gets the general one."""
    if name not in _BY_LIBRARY.values():
        return Backend()
    return importlib.import_module(f".{name}_backend", __name__).BACKEND


@functools.cache
def _backend_name(kind: type) -> str | None:
    """TensorLy's name for the library that defines this class or one of its bases, or None."""
    libraries = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next(filter(None, map(_BY_LIBRARY.get, libraries)), None)


def _of_active(method: Callable[Concatenate[Backend, P], T]) -> Callable[P, T]:
    """A function that calls this method on the backend that is active at the time."""
    # A step makes hundreds of these calls, so each backend's method is looked up only once.
    bound = functools.cache(lambda backend: getattr(_named(backend), method.__name__))
    active = tl.get_backend
    return lambda *args, **kwargs: bound(active())(*args, **kwargs)


def _of_owner(method: Callable[[Backend, Any], T]) -> Callable[[Any], T]:
    """A function that calls this method on the backend of the library that made its argument."""
    name = method.__name__
    return lambda tensor: getattr(_named(_backend_name(tensor.__class__)), name)(tensor)


def compiled(function: Callable[P, T], is_hot: bool = False) -> Callable[P, T]:
    """Compile a pure function of tensors, once for each shape, if the active backend compiles.

    The arguments must be positional. They are tensors, or tuples and `tree` dataclasses of them. On
    a backend that does not compile, the function is simply called.
    """

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        return _named(tl.get_backend()).call_compiled(function, args, is_hot)

    return wrapper  # type: ignore[return-value]


def compiled_hot(function: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled`, for a function that a fit calls often enough to optimise at any size."""
    return compiled(function, is_hot=True)


def with_active_backend(job: Callable[[], T]) -> Callable[[], T]:
    """Bind a job to the active backend and its settings, so that a worker computes as we would.

    The result can be pickled if the job can.
    """
    name = tl.get_backend()
    return functools.partial(_on_backend, name, _named(name).settings(), job)


def _on_backend(name: str, settings: Any, job: Callable[[], T]) -> T:
    with contextlib.ExitStack() as stack:
        if tl.get_backend() != name:
            stack.enter_context(tl.backend_context(name, local_threadsafe=True))
        stack.enter_context(_named(name).with_settings(settings))
        return job()


def host_kernel(name: str) -> Callable[..., Any] | None:
    """The Numba kernel of this name for NumPy arrays, or None unless the backend is NumPy."""
    return _named("numpy").kernel(name, None) if suits_scipy() else None


def belongs_to_backend(value: Any) -> bool:
    """Whether the value is a tensor of the active backend's library, dense or sparse."""
    return tl.is_tensor(value) or _backend_name(value.__class__) == tl.get_backend()


to_host = _of_owner(Backend.to_host)
host_dtype = _of_owner(Backend.host_dtype)
device_of = _of_owner(Backend.device_of)
is_sharded = _of_owner(Backend.is_sharded)
is_split_within_slices = _of_owner(Backend.is_split_within_slices)
sparse_entries = _of_owner(Backend.sparse_entries)
nested_parts = _of_owner(Backend.nested_parts)

why_not_float64 = _of_active(Backend.why_not_float64)
as_working_tensor = _of_active(Backend.as_working_tensor)
place = _of_active(Backend.place)
unstack = _of_active(Backend.unstack)
all_to_host = _of_active(Backend.all_to_host)
padded_length = _of_active(Backend.padded_length)
read = _of_active(Backend.read)
suits_scipy = _of_active(Backend.suits_scipy)

numerical_context = _of_active(Backend.numerical_context)
compiles = _of_active(Backend.compiles)
fingerprint = _of_active(Backend.fingerprint)
kernel = _of_active(Backend.kernel)
few_column_kernel = _of_active(Backend.few_column_kernel)

repeat = _of_active(Backend.repeat)
loop = _of_active(Backend.loop)
loop_by_column = _of_active(Backend.loop_by_column)
branch = _of_active(Backend.branch)
select = _of_active(Backend.select)
map_matrices = _of_active(Backend.map_matrices)

as_float = _of_active(Backend.as_float)
as_signs = _of_active(Backend.as_signs)
zero_unless = _of_active(Backend.zero_unless)
identity = _of_active(Backend.identity)
positive_part = _of_active(Backend.positive_part)
at_least = _of_active(Backend.at_least)
at_most = _of_active(Backend.at_most)
positions = _of_active(Backend.positions)
sum_over = _of_active(Backend.sum_over)
max_over = _of_active(Backend.max_over)
column_dot = _of_active(Backend.column_dot)
gram = _of_active(Backend.gram)
slice_squares = _of_active(Backend.slice_squares)
rows_times = _of_active(Backend.rows_times)
rows_combined = _of_active(Backend.rows_combined)
take = _of_active(Backend.take)
take_runs = _of_active(Backend.take_runs)
segments_from = _of_active(Backend.segments_from)
place_sparse = _of_active(Backend.place_sparse)
sparse_matmul = _of_active(Backend.sparse_matmul)

factorises_batches = _of_active(Backend.factorises_batches)
solves_batches = _of_active(Backend.solves_batches)
solve = _of_active(Backend.solve)
factorise = _of_active(Backend.factorise)
tall_basis = _of_active(Backend.tall_basis)
