"""Compiling a kernel, and sharing its work among threads."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from .compiling import announce

Kernel = Callable[..., Any]

_THREAD_WORK = 2_000_000
"""The fewest operations that are worth starting a thread for: about half a millisecond."""
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ANY_ORDER = {"reassoc", "contract"}
"""Sums may be taken in any order, which lets them use vector instructions."""


def helper(function: Kernel, **options: Any) -> Kernel:
    """Only kernels call it, so it needs no wrapper for Python, which is slow to compile."""
    return numba.njit(function, no_cpython_wrapper=True, **options, **_OPTIONS)


def jit(function: Kernel, **options: Any) -> Kernel:
    options |= _OPTIONS
    try:
        kernel = numba.njit(function, cache=True, **options)
    except RuntimeError:  # There is no folder for the cache that can be written.
        return numba.njit(function, **options)
    # Numba has no public way to go on when its cache fails.
    if hasattr(kernel, "_cache"):
        kernel._cache = _ForgivingCache(kernel._cache)
    return kernel


class _ForgivingCache:
    """Numba's cache of one kernel, for which a full disk or a damaged file is only a miss."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache
        # Numba itself sees only changes to the kernel's own file.
        with contextlib.suppress(AttributeError, OSError):
            cache._cache_file._source_stamp = cache._cache_file._source_stamp, _sources_digest()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            self._cache.save_overload(*arguments)


@functools.cache
def _sources_digest() -> bytes:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


class _CompilationListener(event.Listener):
    """Announces the compiling of this folder's kernels. Loading one from the cache is no event."""

    def __init__(self) -> None:
        # A kernel compiles its helpers on the way, and only the outermost event is announced.
        self._depth = 0

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            self._depth += 1
            if self._depth == 1:
                announce(True)

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self._depth -= 1
            if self._depth == 0:
                announce(False)


def _is_ours(compilation: Any) -> bool:
    function = getattr(compilation.data["dispatcher"], "py_func", None)
    return str(getattr(function, "__module__", "")).startswith(f"{__package__}.")


event.register("numba:compile", _CompilationListener())

jit_sums = functools.partial(jit, fastmath=_ANY_ORDER)
helper_sums = functools.partial(helper, fastmath=_ANY_ORDER)


def run(kernel: Kernel, count: int, work: int, *arguments: Any) -> None:
    """Call ``kernel(first, end, *arguments)`` on `count` independent items of `work` operations.

    Numba's own pool is not safe in every program that forks, or that fits in several threads.
    """
    wanted = count * work // _THREAD_WORK
    if wanted < 2 or (n_threads := min(count, wanted, _most_threads())) < 2:
        return kernel(0, count, *arguments)
    errors: list[BaseException] = []

    def work_on(first: int, end: int) -> None:
        try:
            kernel(first, end, *arguments)
        except BaseException as error:
            errors.append(error)

    parts = list(itertools.pairwise(count * k // n_threads for k in range(n_threads + 1)))
    threads = []
    # No thread can start while the interpreter shuts down. This one then does the rest.
    with contextlib.suppress(RuntimeError):
        while len(parts) > 1:
            thread = threading.Thread(target=work_on, args=parts[-1])
            thread.start()
            threads.append(thread)
            parts.pop()
    for part in parts:
        work_on(*part)
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]


def _most_threads() -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    most = numba.config.NUMBA_NUM_THREADS
    return min(most, int(limit)) if limit.isdigit() else most
