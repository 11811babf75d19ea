"""Telling the progress bars when a kernel is being compiled. This file does not need Numba."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

_watchers: list[Callable[[bool], None]] = []
"""They are shared by all threads, as Numba compiles under one lock, for which any fit may wait."""


@contextlib.contextmanager
def watching_compilation(watcher: Callable[[bool], None]) -> Iterator[None]:
    """Within this block, `watcher` gets True before a kernel is compiled, and False afterwards."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def announce(is_compiling: bool) -> None:
    for watcher in list(_watchers):
        watcher(is_compiling)
