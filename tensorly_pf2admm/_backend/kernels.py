"""The way to the compiled kernels, which exist only with the extra ``fast``."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np


@functools.cache
def _module() -> ModuleType | None:
    try:
        module = importlib.import_module(".numba_kernels", __package__)
    except ImportError:
        return None
    # Uncompiled, they would be far slower than their batched twins.
    return None if module.numba.config.DISABLE_JIT else module


def on_arrays(name: str) -> Callable[..., np.ndarray] | None:
    """The kernel, for arrays whose leading axes broadcast against those of the first."""
    if (module := _module()) is None:
        return None

    def call(*arguments: Any) -> np.ndarray:
        leading = arguments[0].shape[:-1]
        result = getattr(module, name)(*[_as_rows(argument, leading) for argument in arguments])
        return result.reshape(*leading, -1)

    return call


def _as_rows(argument: Any, leading: tuple[int, ...]) -> Any:
    """Always contiguous and writeable, so that each dtype compiles only once."""
    if not isinstance(argument, np.ndarray):
        return argument
    rows = np.empty((*leading, argument.shape[-1]), argument.dtype)
    rows[...] = argument
    return rows.reshape(-1, argument.shape[-1])
