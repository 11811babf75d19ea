"""The backend for Paddle.

`base.Backend` says what each method does. Paddle needs its own because it never mixes booleans or
integers with floats, and has no arithmetic on 8-bit integers.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np
import paddle

from .base import Backend, Tensor


class PaddleBackend(Backend):
    def to_host(self, tensor: Tensor) -> np.ndarray:
        return (tensor.astype("float32") if tensor.dtype == paddle.bfloat16 else tensor).numpy()

    def device_of(self, tensor: Tensor) -> str:
        return str(tensor.place)

    def as_working_tensor(self, tensor: Tensor, dtype: np.dtype) -> Tensor:
        return super().as_working_tensor(tensor.detach(), dtype)

    def _from_host(self, array: np.ndarray, like: Tensor, slice_axis: int | None) -> Tensor:
        return paddle.to_tensor(array, place=None if like is None else like.place)

    @contextlib.contextmanager
    def numerical_context(self, like: Tensor) -> Iterator[None]:
        with paddle.no_grad(), paddle.amp.auto_cast(enable=False):
            yield

    def as_signs(self, flags: Tensor) -> Tensor:
        return flags.astype("int32")

    def zero_unless(self, flags: Tensor, temporary: Tensor) -> Tensor:
        return temporary * flags.astype(temporary.dtype)

    def take_runs(self, values: Tensor, index: Tensor) -> Tensor:
        # Indexing by a tensor picks the wrong entries of one that is not contiguous.
        return paddle.index_select(values, index, axis=1)

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        return paddle.take_along_axis(values, index, -1, broadcast=False)


BACKEND = PaddleBackend()
