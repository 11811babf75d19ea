"""Value semantics: immutable, compared by value, and printed as written."""

from __future__ import annotations

import inspect
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from .._backend import to_host
from .public import PickledByPublicName

V = TypeVar("V", bound="Value")


class _FrozenAfterInit(PickledByPublicName):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = super().__call__(*args, **kwargs)
        _lock_arrays(vars(instance))
        vars(instance)["_written"] = (len(args), tuple(kwargs))
        return instance

    @property
    def __signature__(cls) -> inspect.Signature:
        if cls.__init__ is object.__init__:  # type: ignore[misc]
            return inspect.Signature()
        _, *parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
        return inspect.Signature(parameters)


class Value(metaclass=_FrozenAfterInit):
    """An object that is what its ``__init__`` stored, and never changes afterwards.

    Pickles hold that state by attribute name, so attributes must not be renamed.
    """

    _written: tuple[int, tuple[str, ...]]

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_change()
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_change()
        super().__delattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _lock_arrays(state)
        vars(self).update(state)

    def __eq__(self, other: Any) -> bool:
        return self is other or (type(self) is type(other) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        n_positional, keywords = self._written
        positional = list(inspect.signature(type(self)).parameters)[:n_positional]
        parts = [_show(self._argument(name)) for name in positional]
        parts += [f"{name}={_show(self._argument(name))}" for name in keywords]
        return f"{type(self).__name__}({', '.join(parts)})"

    @classmethod
    def _from_state(cls: type[V], state: dict[str, Any]) -> V:
        instance = object.__new__(cls)
        vars(instance).update(state)
        return instance

    def _with(self: V, changes: dict[str, Any]) -> V:
        """A copy with other attributes, which are not checked."""
        return self._from_state({**vars(self), **changes}) if changes else self

    def _argument(self, name: str) -> Any:
        return getattr(self, name, ...)

    def _key(self) -> Hashable:
        state = {name: value for name, value in vars(self).items() if name != "_written"}
        return type(self), _hashable(state)

    def _refuse_change(self) -> None:
        if "_written" in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: make a new one instead.")


def _lock_arrays(state: dict[str, Any]) -> None:
    for name, value in state.items():
        state[name] = _locked(value)


def _locked(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_locked, value))
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value


def _hashable(value: Any) -> Hashable:
    if scipy.sparse.issparse(value):
        matrix = value.tocsr()
        return matrix.shape, _hashable((matrix.data, matrix.indices, matrix.indptr))
    if getattr(value, "shape", ()) != ():
        array = to_host(value)
        return array.shape, (array.astype(float) + 0.0).tobytes()
    if isinstance(value, dict):
        return frozenset((key, _hashable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _show(value: Any) -> str:
    if getattr(value, "shape", ()) != ():
        kind = "array" if len(value.shape) > 2 else "matrix"
        return f"<{' x '.join(map(str, value.shape))} {kind}>"
    if type(value) is tuple and value and isinstance(value[0], np.ndarray):
        return f"<{len(value)} matrices>"
    if inspect.isroutine(value):
        return value.__name__
    return "..." if value is ... else repr(value)
