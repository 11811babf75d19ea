"""The backend for CuPy, whose arrays are always on a GPU and never become NumPy's unasked.

`base.Backend` says what each method does. The overrides here keep new arrays on the data's GPU.
"""

from __future__ import annotations

import contextlib
from typing import Any

import cupy
import numpy as np

from .base import Backend, Tensor


class CupyBackend(Backend):
    def to_host(self, tensor: Tensor) -> np.ndarray:
        return cupy.asnumpy(tensor)

    def _from_host(self, array: np.ndarray, like: Tensor, slice_axis: int | None) -> Tensor:
        with self.numerical_context(like):
            return super()._from_host(array, like, slice_axis)

    def as_working_tensor(self, tensor: Tensor, dtype: np.dtype) -> Tensor:
        with self.numerical_context(tensor):
            return super().as_working_tensor(tensor, dtype)

    def numerical_context(self, like: Tensor) -> contextlib.AbstractContextManager[Any]:
        # CuPy makes every new array on the current GPU, whichever its operands are on.
        return contextlib.nullcontext() if like is None else like.device

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        return cupy.take_along_axis(values, index, axis=-1)

    def factorises_batches(self, like: Tensor) -> bool:
        # CuPy is treated as PyTorch is on a GPU, where factorising makes the host wait.
        return False


BACKEND = CupyBackend()
