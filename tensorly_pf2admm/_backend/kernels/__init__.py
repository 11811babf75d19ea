"""Routines for NumPy arrays that Numba compiles. They exist only with the extra ``fast``.

Each has a twin in ``tl.*`` beside its caller. They take float32 and float64.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from typing import Any

_FILES = (
    "sequential",
    "banded",
    "small_matrices",
    "row_matrices",
    "products",
    "missing",
    "losses",
    "counts",
)


@functools.cache
def routines() -> dict[str, Callable[..., Any]]:
    """By name. Nothing is compiled until it is called."""
    try:
        numba = importlib.import_module("numba")
    except ImportError:
        return {}
    # Uncompiled, they would be far slower than their twins.
    if numba.config.DISABLE_JIT:
        return {}
    files = [importlib.import_module(f".{name}", __name__) for name in _FILES]
    return {name: getattr(file, name) for file in files for name in file.__all__}
