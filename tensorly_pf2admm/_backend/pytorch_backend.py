"""The backend for PyTorch, on a CPU, on CUDA, and on Apple's GPUs, which PyTorch calls MPS.

`base.Backend` says what each method does, and the comments here say why PyTorch needs its own. On a
CPU, tensors share their memory with NumPy, and so can use the Numba kernels and SciPy's sparse
products. On a GPU, the aim is that an iteration never makes the host wait needlessly.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch

from . import kernels
from .base import Backend, Entries, Tensor
from .segments import Segments, labels_of

_LARGEST_BATCH = 2**14
"""The most matrices for one call of `torch.linalg`. CUDA's batched `eigh` is reported to fail from
about twice as many, and ROCm's `solve` to be wrong from four times as many."""


class _Segments(Segments):
    """Segments by scattering each entry to its segment's figure, and gathering the figures back."""

    def __init__(self, starts: Tensor) -> None:
        self._labels = labels_of(starts)

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, "sum")

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, "amax")

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        figures = values.scatter_reduce(-1, self._labels, values, how, include_self=False)
        return figures.gather(-1, self._labels)


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """Switch off TF32, which rounds the inputs of float32 products to about three digits."""
    # From version 2.9, CUDA and oneDNN each have a switch of their own. PyTorch refuses to read
    # the older, overall switch while they disagree with it, so they are set first.
    libraries = torch.backends.cuda, torch.backends.mkldnn
    has_switches = hasattr(torch.backends, "fp32_precision")
    switches = [library.matmul for library in libraries if has_switches]
    settings = [switch.fp32_precision for switch in switches]
    for switch in switches:
        switch.fp32_precision = "ieee"
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        # A switch that is "none" follows the overall one, and reads as that one's value. It may
        # have been "none" before, so it gets its old value only if following gives another.
        for switch, setting in zip(switches, settings, strict=True):
            switch.fp32_precision = "none"
            if switch.fp32_precision != setting:
                switch.fp32_precision = setting


class PyTorchBackend(Backend):
    def __init__(self) -> None:
        self._lock, self._n_users, self._restore = threading.Lock(), 0, contextlib.ExitStack()

    def to_host(self, tensor: Tensor) -> np.ndarray:
        tensor = tensor.detach().cpu()
        if tensor.layout != torch.strided:
            tensor = tensor.to_dense()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)

    def sparse_entries(self, tensor: Tensor) -> Entries | None:
        if "sparse" not in str(tensor.layout):
            return None
        tensor = tensor.detach().cpu().to_sparse_coo().coalesce()
        return Entries.of_blocks(self.to_host(tensor.indices()), self.to_host(tensor.values()))

    def nested_parts(self, tensor: Tensor) -> list[Tensor] | None:
        return list(tensor.unbind()) if tensor.is_nested else None

    def why_not_float64(self, like: Tensor | None) -> str | None:
        if _is_mps(like):
            return "Apple's MPS has no float64. Fit on the CPU to keep it."
        return None

    def as_working_tensor(self, tensor: Tensor, dtype: np.dtype) -> Tensor:
        return tensor.detach().to(getattr(torch, dtype.name)).contiguous()

    def _from_host(self, array: np.ndarray, like: Tensor, slice_axis: int | None) -> Tensor:
        # PyTorch cannot share read-only memory or negative strides. Even an array that NumPy calls
        # contiguous may have a negative stride, on an axis of length 1.
        is_shareable = array.flags.writeable and min(array.strides, default=0) >= 0
        return torch.from_numpy(array if is_shareable else array.copy()).to(_device(like))

    def unstack(self, block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        return [matrix[:length].clone() for matrix, length in zip(block, lengths, strict=True)]

    @contextlib.contextmanager
    def numerical_context(self, like: Tensor) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            stack.enter_context(self._shared_precision())
            devices = filter(torch.amp.is_autocast_available, ("cpu", "cuda", "xpu", "mps"))
            for device in filter(torch.is_autocast_enabled, devices):
                stack.enter_context(torch.autocast(device, enabled=False))
            yield

    @contextlib.contextmanager
    def _shared_precision(self) -> Iterator[None]:
        """Keep TF32 off while any thread is fitting.

        The switch belongs to the whole process, so the first thread to enter sets it, and the last
        to leave restores it.
        """
        with self._lock:
            if not self._n_users:
                self._restore.enter_context(_without_tf32())
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._restore.close()

    def kernel(self, name: str, like: Tensor) -> Callable[..., Any] | None:
        routine = kernels.routines().get(name) if like.device.type == "cpu" else None
        return routine and _from_numpy(routine)

    def as_float(self, flags: Tensor, like: Tensor) -> Tensor:
        return flags.to(like.dtype)

    def as_signs(self, flags: Tensor) -> Tensor:
        return flags.to(torch.int8)

    def positions(self, like: Tensor) -> Tensor:
        return torch.arange(like.shape[-1], device=like.device)

    def sum_over(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        return values.sum(axes, keepdim=True)

    def max_over(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        return values.amax(axes, keepdim=True)

    def positive_part(self, values: Tensor) -> Tensor:
        return values.clamp_min(0)

    def column_dot(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-1, keepdim=True)

    def slice_squares(self, stack: Tensor) -> Tensor:
        """The norms of the rows need no temporary of the data's size, as its squares would."""
        return torch.linalg.vector_norm(stack, dim=-1).square().sum(1)

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        return values.gather(-1, index)

    def segments_from(self, starts: Tensor) -> Segments:
        # MPS has no `scatter_reduce` before PyTorch 2.6.
        return super().segments_from(starts) if _is_mps(starts) else _Segments(starts)

    def place_sparse(self, matrix: scipy.sparse.sparray, like: Tensor) -> Any:
        # On the CPU, SciPy needs no transposed copy, and no temporary for each stored entry.
        if like.device.type == "cpu":
            return matrix.astype(self.host_dtype(like), copy=False)
        return super().place_sparse(matrix, like)

    def sparse_matmul(self, matrix: Any, dense: Tensor) -> Tensor:
        if scipy.sparse.issparse(matrix):
            return torch.from_numpy(matrix @ dense.numpy())
        return super().sparse_matmul(matrix, dense)

    def _sum_by_row(self, terms: Tensor, rows: Tensor, row_starts: Tensor) -> Tensor:
        return terms.new_zeros(len(row_starts), terms.shape[1]).index_add_(0, rows, terms)

    def factorises_batches(self, like: Tensor) -> bool:
        # On a GPU, `eigh`, `svd` and `qr` make the host wait, or go matrix by matrix.
        return like.device.type == "cpu"

    def solves_batches(self, like: Tensor) -> bool:
        # MPS lacks `solve_ex` up to PyTorch 2.6.
        return not _is_mps(like)

    def solve(self, matrices: Tensor, right_sides: Tensor) -> Tensor:
        # We call `solve_ex`, as `solve` would wait for the device to check for a singular matrix.
        stacks = (stack.reshape(-1, *stack.shape[-2:]) for stack in (matrices, right_sides))
        batches = zip(*[stack.split(_LARGEST_BATCH) for stack in stacks], strict=True)
        results = [torch.linalg.solve_ex(*batch).result for batch in batches]
        return (results[0] if len(results) == 1 else torch.cat(results)).reshape(right_sides.shape)

    def factorise(self, method: str, matrices: Tensor) -> tuple[Tensor, ...]:
        device, general = matrices.device, super().factorise
        # MPS lacks `eigh`, and has `svd` and `qr` only in some versions, so the CPU does them.
        matrices = matrices.cpu() if _is_mps(matrices) else matrices
        results = [general(method, batch) for batch in matrices.split(_LARGEST_BATCH)]
        joined = results[0] if len(results) == 1 else map(torch.cat, zip(*results, strict=True))
        return tuple(part.to(device) for part in joined)


def _from_numpy(result: Any) -> Any:
    """Turn an array, a tuple of them or a function of arrays into PyTorch's, without a copy."""
    if result is None or isinstance(result, np.ndarray):
        return result if result is None else torch.from_numpy(result)
    if isinstance(result, tuple):
        return tuple(map(_from_numpy, result))
    return lambda *args: _from_numpy(
        result(*[a.numpy() if torch.is_tensor(a) else a for a in args])
    )


def _device(like: Tensor | None) -> torch.device:
    """The tensor's device, or PyTorch's default device for None."""
    return torch.get_default_device() if like is None else like.device


def _is_mps(like: Tensor | None) -> bool:
    """The only test for Apple's GPU, so that a simulated device can take all of its branches."""
    return _device(like).type == "mps"


BACKEND = PyTorchBackend()
