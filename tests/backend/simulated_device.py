"""A PyTorch device that is registered from Python, for machines without a GPU.

Its tensors hold real values. Like a GPU's, they refuse to mix with the CPU's or to become arrays,
and every transfer is counted.
"""

import functools
from types import SimpleNamespace

import torch
from torch.utils._pytree import tree_leaves, tree_map

NAME = "simulated"
transfers = SimpleNamespace(downloads=[], uploads=[])
"""The number of entries in each."""

_aten = torch.ops.aten
_COPIES = _aten.copy_.default, _aten._to_copy.default
_WAITS = _aten._local_scalar_dense.default, _aten.nonzero.default, _aten.equal.default
_TAKE_HOST_INDICES = _aten.index.Tensor, _aten.index_put_.default


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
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
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    on_host = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.ndim]
    if on_host and operation not in _COPIES + _TAKE_HOST_INDICES:
        raise RuntimeError(f"{operation} got tensors on two devices.")
    stays = kwargs.get("device") is None or kwargs["device"].type == NAME
    if kwargs.get("device") is not None:
        kwargs["device"] = torch.device("cpu")
    if operation is _aten.copy_.default:
        stays = isinstance(args[0], OnDevice)
    if stays:
        transfers.uploads += [tensor.numel() for tensor in on_host]
    if operation in _WAITS or (operation in _COPIES and not stays):
        transfers.downloads.append(args[0].numel())
    held, options = tree_map(lambda x: x.held if isinstance(x, OnDevice) else x, (args, kwargs))
    result = operation(*held, **options)
    if operation._schema.is_mutable and result is held[0]:
        return args[0]
    wrap = OnDevice if stays else lambda tensor: tensor
    return tree_map(lambda x: wrap(x) if isinstance(x, torch.Tensor) else x, result)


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
