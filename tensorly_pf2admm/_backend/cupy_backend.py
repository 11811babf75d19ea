"""CuPy: always on a GPU, and it never converts to NumPy unasked."""

from __future__ import annotations

import cupy
import numpy as np

from .base import Backend, Tensor


class CupyBackend(Backend):
    def to_host(self, tensor: Tensor) -> np.ndarray:
        return cupy.asnumpy(tensor)

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        return cupy.take_along_axis(values, index, axis=-1)

    def factorises_batches(self, like: Tensor) -> bool:
        return False


BACKEND = CupyBackend()
