"""A stand-in for CuPy that keeps its rules and computes with NumPy.

Its arrays never become NumPy's unasked, never meet NumPy's, and are never NumPy scalars.
"""

import operator
import sys
import types

import numpy as np


class Device:
    """New arrays go to the device that was entered last."""

    entered = []  # noqa: RUF012

    def __init__(self, number):
        self.id = number

    def __str__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        self.entered.append(self)

    def __exit__(self, *error):
        self.entered.pop()


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None
    __hash__ = None
    device = Device(0)

    def __init__(self, values):
        self._values = np.asarray(values)
        if Device.entered:
            self.device = Device.entered[-1]

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size"):
            return getattr(self._values, name)
        if name in ("astype", "copy", "reshape", "sum"):
            return _strict(getattr(self._values, name))
        raise AttributeError(name)

    def __iter__(self):
        return map(ndarray, self._values)


def _unwrapped(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    return value._values if isinstance(value, ndarray) else value


def _wrapped(value):
    if isinstance(value, tuple):
        return tuple(map(_wrapped, value))
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def _strict(function):
    def call(*args, **kwargs):
        kwargs = {name: _unwrapped(value) for name, value in kwargs.items()}
        return _wrapped(function(*_unwrapped(args), **kwargs))

    return call


_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_OTHERS = ("eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "invert", "getitem", "setitem")
for _name in (*_ARITHMETIC, *(f"i{name}" for name in _ARITHMETIC), *_OTHERS):
    setattr(ndarray, f"__{_name}__", _strict(getattr(operator, f"__{_name}__")))
for _name in _ARITHMETIC:
    setattr(ndarray, f"__r{_name}__", _strict(getattr(np.ndarray, f"__r{_name}__")))
for _function in (bool, float, int, len):
    setattr(ndarray, f"__{_function.__name__}__", _strict(_function))


def _mirror(name, source):
    def lookup(attribute):
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        value = getattr(source, attribute)
        return _strict(value) if callable(value) and not isinstance(value, type) else value

    module = types.ModuleType(name)
    module.__getattr__ = lookup
    return module


def _array(data, dtype=None):
    return ndarray(np.array(data._values if isinstance(data, ndarray) else data, dtype))


cupy = _mirror("cupy", np)
cupy.linalg = _mirror("cupy.linalg", np.linalg)
cupy.ndarray, cupy.array = ndarray, _array
cupy.asnumpy = lambda tensor: tensor._values.copy()
MODULES = {"cupy": cupy}
MODULES |= {n: types.ModuleType(n) for n in ("cupyx", "cupyx.scipy", "cupyx.scipy.special")}


def install(monkeypatch):
    for name, module in MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
