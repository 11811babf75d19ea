"""The models of mode 1, of which the argument `coupling` chooses one. See `base.Coupling`."""

from __future__ import annotations

from typing import Any

from ..._arrays.checks import check_positive
from .base import Coupling
from .exact import Exact
from .relaxed import Automatic, Relaxed
from .shape import Shape

__all__ = ["Coupling", "Exact", "coupling_for"]

_BY_NAME: dict[str, type[Coupling]] = {"auto": Automatic, "shape": Shape}
_RIGID = 1e12
"""A stronger coupling changes no digit of a fit, and its penalty would only magnify rounding."""


def coupling_for(value: Any) -> Coupling:
    if value is None:
        return Exact()
    if not isinstance(value, str):
        return Relaxed(min(check_positive("coupling", value), _RIGID))
    if value not in _BY_NAME:
        names = ", ".join(map(repr, _BY_NAME))
        raise ValueError(f"coupling must be None, {names} or a positive number, got {value!r}.")
    return _BY_NAME[value]()
