"""Hiding the slices' numbers of rows from JAX, so that data of other lengths can share a program.

JAX compiles a function anew whenever a static field of its arguments changes, and the slices'
lengths are such a field. Most functions never read them, because masks say which rows are real. So
each length is replaced by a marker that is the same for all data. A function that does use a marker
as a number gets a `TypeError`, and `jax_programs.call` then compiles it with the true lengths.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax

from .base import COUNTS, STATIC, T


class _Hidden:
    """A marker for the count at this position of a list. It refuses every use as a number."""

    def __init__(self, position: int) -> None:
        self.position = position

    def __eq__(self, other: object) -> bool:
        # JAX compares the structures of trees, which hold these.
        return self is other if isinstance(other, _Hidden) else self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("This count is hidden.")

    __hash__ = __bool__ = __array__ = __repr__ = _refuse


def hidden(tree: T) -> tuple[T, list[int]]:
    """The tree with markers in place of its counts, and the list of those counts."""
    counts: list[int] = []

    def hide(count: int) -> _Hidden:
        counts.append(count)
        return _marker(len(counts) - 1)

    return _map_counts(hide, tree), counts


def restored(tree: T, counts: list[int]) -> T:
    """The tree with the counts back in place of their markers."""
    return _map_counts(lambda n: counts[n.position] if isinstance(n, _Hidden) else n, tree)


def _map_counts(function: Callable[[Any], Any], tree: T) -> T:
    """Apply the function to each number in the fields that are marked as `COUNTS`."""

    def changed(value: Any, metadata: Any) -> Any:
        if metadata != COUNTS:
            return value if metadata == STATIC else _map_counts(function, value)
        return tuple(map(function, value)) if isinstance(value, tuple) else function(value)

    def visit(node: Any) -> Any:
        kind: Any = type(node)
        fields = _fields(kind)
        values = {f.name: changed(getattr(node, f.name), f.metadata) for f in fields}
        return kind(**values) if fields else node

    return jax.tree.map(visit, tree, is_leaf=lambda node: bool(_fields(node.__class__)))


@functools.cache
def _fields(kind: Any) -> tuple[dataclasses.Field[Any], ...]:
    """All fields of a dataclass that has counts, and otherwise none."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return fields if any(field.metadata == COUNTS for field in fields) else ()


_marker = functools.cache(_Hidden)
"""The one marker for each position, so that the structures of two calls compare as equal."""
