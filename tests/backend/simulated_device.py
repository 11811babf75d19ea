"""A PyTorch device that is registered from Python, for machines without a GPU.

Its tensors hold real values. Like a GPU's, they refuse to mix with the CPU's or to become arrays,
and every transfer is counted. To the package it is a GPU other than Apple's, so it takes CUDA's
branches. After `imitate_mps` it takes those of MPS, and refuses what MPS lacks.
"""

import functools
from types import SimpleNamespace

import torch

from tensorly_pf2admm._backend import pytorch_backend

NAME = "simulated"
transfers = SimpleNamespace(downloads=[], uploads=[])
"""The number of entries in each."""

_aten = torch.ops.aten
_COPIES = _aten.copy_.default, _aten._to_copy.default
_WAITS = _aten._local_scalar_dense.default, _aten.nonzero.default, _aten.equal.default
_TAKE_HOST_INDICES = _aten.index.Tensor, _aten.index_put_.default
_LACKING_ON_MPS = "linalg_eigh", "linalg_qr", "linalg_solve", "linalg_svd", "scatter_reduce"
"""Parts of the names of operations that MPS lacks in some version of PyTorch from 2.4 on."""
_is_mps = False


def imitate_mps(monkeypatch):
    """Until the test ends, the device is Apple's."""
    monkeypatch.setattr(f"{__name__}._is_mps", True)
    monkeypatch.setattr(
        pytorch_backend, "_is_mps", lambda like: pytorch_backend._device(like).type == NAME
    )


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if _is_mps and values.dtype == torch.float64:
            raise TypeError("MPS has no float64.")
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, values.stride(), dtype=values.dtype, device=f"{NAME}:0"
        )
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))


def _run(operation, *args, **kwargs):
    if _is_mps and any(name in operation.__name__ for name in _LACKING_ON_MPS):
        raise NotImplementedError(f"MPS lacks {operation}.")
    on_host = []

    def unwrapped(tensor):
        if isinstance(tensor, OnDevice):
            return tensor.held
        if tensor.ndim:
            on_host.append(tensor)
        return tensor

    held, options = _mapped(unwrapped, args), {k: _mapped(unwrapped, v) for k, v in kwargs.items()}
    if on_host and operation not in _COPIES + _TAKE_HOST_INDICES:
        raise RuntimeError(f"{operation} got tensors on two devices.")
    stays = kwargs.get("device") is None or kwargs["device"].type == NAME
    if kwargs.get("device") is not None:
        options["device"] = torch.device("cpu")
    if operation is _aten.copy_.default:
        stays = isinstance(args[0], OnDevice)
    if stays:
        transfers.uploads += [tensor.numel() for tensor in on_host]
    if operation in _WAITS or (operation in _COPIES and not stays):
        transfers.downloads.append(args[0].numel())
    result = operation(*held, **options)
    if operation._schema.is_mutable and result is held[0]:
        return args[0]
    return _mapped(OnDevice, result) if stays else result


def _mapped(function, value):
    """Applies the function to each tensor. PyTorch's `tree_map` would take most of a fit's time."""
    if isinstance(value, list | tuple):
        items = [_mapped(function, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return function(value) if isinstance(value, torch.Tensor) else value


@functools.cache
def _library():
    """Operations that have no tensor of ours to dispatch on. They last while this object does."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    library = torch.library.Library("aten", "IMPL")
    for name in ("empty.memory_format", "empty_strided", "arange", "eye"):
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(_aten, packet), overload or "default")
        library.impl(name, functools.partial(_run, operation), "PrivateUse1")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    return library


def _copy_from(source, target, non_blocking=False):
    return _run(_aten.copy_.default, target, source)


def is_possible():
    return hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")


def device():
    _library()
    return torch.device(NAME, 0)
