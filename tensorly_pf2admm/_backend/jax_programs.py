"""Compiling pure functions with JAX, and keeping a bounded number of the programs.

A *program* is one function, compiled for one structure, shape and dtype of its arguments and for
one kind of device. `call` finds or compiles the program, and runs it.

While JAX traces a function, the function's tensors are tracers, which have no device. Code that
must choose an algorithm by device therefore asks `target_of`, which knows where the program that
is being traced will run.
"""

from __future__ import annotations

import collections
import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from . import jax_counts
from .base import T, Tensor, new_trees

_MOST_PROGRAMS = 24
"""The number of programs kept for each function. A program holds up to a few hundred memory
mappings, and Linux allows a process only 65,530, so a long session must let old programs go."""
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""XLA's options on a CPU. A step of the solver is hundreds of tiny kernels, and with these options
it compiles in a third of the default time."""
_UNOPTIMISED = _QUICK | {"xla_backend_optimization_level": 0}
"""The options for a function that does too little work to earn back the optimiser's time."""
_WORTH_OPTIMISING = 2**18
"""A function that runs only a few times is optimised if its arguments have this many entries."""

_reading_counts: collections.deque[Any] = collections.deque(maxlen=8 * _MOST_PROGRAMS)
"""The latest functions that turned out to read a number of rows, each with the structure of its
arguments. Remembering them spares every later call a trace that would fail: see `jax_counts`."""


class Target(NamedTuple):
    """Where a program runs."""

    is_cpu: bool
    is_sharded: bool = False
    """Whether the arguments lie on several devices, so that the slices may be split among them."""


_traced_target: contextvars.ContextVar[Target | None] = contextvars.ContextVar(
    "traced_target", default=None
)
"""The target of the program that this thread is tracing, or None."""


def target_of(*tensors: Tensor) -> Target:
    """Where work on these tensors runs. JAX moves it to the data, whatever the default device."""
    if target := _traced_target.get():
        return target
    arrays = [t for t in tensors if isinstance(t, jax.Array) and not is_traced(t)]
    if not arrays:
        # There is no data, or it is inside a `jax.jit` of the user's own.
        return Target(jax.default_backend() == "cpu")
    # An array that was never put on a device follows those that were.
    leading = next((array for array in arrays if array.committed), arrays[0])
    devices = leading.sharding.device_set
    return Target(_is_cpu(next(iter(devices))), len(devices) > 1)


def _is_cpu(device: Any) -> bool:
    """The only test of a device's kind, so that a test can make a CPU stand in for a GPU."""
    return device.platform == "cpu"


def is_traced(tree: Any) -> bool:
    """Whether any tensor in these nested containers belongs to a function that is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def register_trees() -> None:
    """Tell JAX of the dataclasses that were marked by `tree` since the last call."""
    while new_trees:
        jax.tree_util.register_dataclass(new_trees.pop())


def call(function: Callable[..., T], args: tuple[Any, ...], is_hot: bool) -> T:
    """``function(*args)`` as a compiled program. A function that `is_hot` is always optimised."""
    # The first attempt hides the slices' numbers of rows, so that other data can share the program.
    shared, counts = jax_counts.hidden(args)
    key = function, jax.tree.structure(shared)
    if counts and key not in _reading_counts:
        try:
            return jax_counts.restored(_run(function, shared, is_hot, True), counts)
        except TypeError:
            _reading_counts.append(key)
    return _run(function, args, is_hot, False)


def _run(function: Callable[..., T], args: tuple[Any, ...], is_hot: bool, hides_counts: bool) -> T:
    leaves, structure = jax.tree.flatten(args)
    signature = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    program = _programs(function, hides_counts)(structure, signature, target_of(*leaves), is_hot)
    return program(*leaves)


@functools.cache
def _programs(
    function: Callable[..., Any], hides_counts: bool
) -> Callable[..., Callable[..., Any]]:
    """A cache of a function's latest programs. A single `jax.jit` would keep them all for ever.

    Programs with hidden counts have a cache of their own, because a hidden count refuses to be
    compared with a number, as a look-up in a common cache would do.
    """

    @functools.lru_cache(_MOST_PROGRAMS)
    def program(structure: Any, signature: Any, target: Target, is_hot: bool) -> Callable[..., Any]:
        # JAX's own caches hold on to a program only while this function object lives.
        def flat(*leaves: Tensor) -> Any:
            token = _traced_target.set(target)
            try:
                return function(*structure.unflatten(leaves))
            finally:
                _traced_target.reset(token)

        flat.__name__ = function.__name__
        if not target.is_cpu:
            return jax.jit(flat)
        is_large = sum(math.prod(shape) for shape, _ in signature) >= _WORTH_OPTIMISING
        options = (_QUICK if is_hot or is_large else _UNOPTIMISED).items()
        return jax.jit(flat, compiler_options=dict(filter(_is_known, options)))

    return program


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this version of XLA has the option. It refuses to compile with an unknown one."""
    try:
        jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), "float32")).compile(dict([option]))
    except RuntimeError:
        return False
    return True
