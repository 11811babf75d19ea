"""Compiling a kernel, and sharing its work among threads."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba

Kernel = Callable[..., Any]

_THREAD_WORK = 2_000_000
"""The fewest operations that are worth starting a thread for: about half a millisecond."""


def jit(function: Kernel, **options: Any) -> Kernel:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # There is no folder for the cache that can be written.
        return numba.njit(function, **options)


jit_sums = functools.partial(jit, fastmath={"reassoc", "contract"})
"""Sums may be taken in any order, which lets them use vector instructions."""


def run(kernel: Kernel, count: int, work: int, *arguments: Any) -> None:
    """Call ``kernel(first, end, *arguments)`` on `count` independent items of `work` operations.

    Numba's own pool is not safe in every program that forks, or that fits in several threads.
    """
    wanted = min(count, count * work // _THREAD_WORK)
    if wanted < 2 or (n_threads := min(wanted, _most_threads())) < 2:
        return kernel(0, count, *arguments)
    own, *others = itertools.pairwise(count * k // n_threads for k in range(n_threads + 1))
    with ThreadPoolExecutor(len(others)) as pool:
        jobs = [pool.submit(kernel, *part, *arguments) for part in others]
        kernel(*own, *arguments)
    for job in jobs:
        job.result()


def _most_threads() -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    most = numba.config.NUMBA_NUM_THREADS
    return min(most, int(limit)) if limit.isdigit() else most
