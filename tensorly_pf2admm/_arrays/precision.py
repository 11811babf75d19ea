"""Changing the precision of all the tensors in a nested structure.

The search uses it to work on a small, compressed copy of float32 data in float64, and to bring the
result back.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._backend import as_working_tensor, host_dtype


def with_dtype(tree: Any, dtype: np.dtype) -> Any:
    """A copy of nested tuples and dataclasses, with every floating tensor in `dtype`.

    Fields with metadata are static, hold no tensors, and are kept as they are.
    """
    if isinstance(tree, tuple):
        return getattr(tree, "_make", tuple)([with_dtype(part, dtype) for part in tree])
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        names = [field.name for field in dataclasses.fields(tree) if not field.metadata]
        return dataclasses.replace(tree, **{n: with_dtype(getattr(tree, n), dtype) for n in names})
    is_floating = hasattr(tree, "dtype") and host_dtype(tree).kind == "f"
    return as_working_tensor(tree, dtype) if is_floating else tree
