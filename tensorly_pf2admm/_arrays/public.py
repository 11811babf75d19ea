"""Classes that pickle by their public name, so that the private files that define them can move."""

from __future__ import annotations

import abc
import copyreg
import pkgutil
import sys
from typing import Any

_PACKAGE = __name__.rsplit(".", 2)[0]


class PickledByPublicName(abc.ABCMeta):
    """The metaclass of every public class.

    Rewriting ``__module__`` would do the same for pickles, but it hides a class's source and
    annotations from `inspect` and `typing`.
    """

    def __init_subclass__(cls) -> None:
        copyreg.pickle(cls, _reduce_class)


def _reduce_class(cls: Any) -> Any:
    name = cls.__name__
    if getattr(sys.modules[_PACKAGE], name, None) is cls:
        return pkgutil.resolve_name, (f"{_PACKAGE}:{name}",)
    return cls.__qualname__


copyreg.pickle(PickledByPublicName, _reduce_class)
