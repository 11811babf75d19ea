"""Changing the precision of all the tensors in a nested structure."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._backend import as_working_tensor, host_dtype


def with_dtype(tree: Any, dtype: np.dtype) -> Any:
    """Nested tuples and dataclasses, with every floating tensor in `dtype`."""
    if isinstance(tree, tuple):
        return getattr(tree, "_make", tuple)([with_dtype(part, dtype) for part in tree])
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        names = [field.name for field in dataclasses.fields(tree) if not field.metadata]
        return dataclasses.replace(tree, **{n: with_dtype(getattr(tree, n), dtype) for n in names})
    is_floating = hasattr(tree, "dtype") and host_dtype(tree).kind == "f"
    return as_working_tensor(tree, dtype) if is_floating else tree
