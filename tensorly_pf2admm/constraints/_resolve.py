"""From the `constraints` argument to a list for each mode."""

from __future__ import annotations

import difflib
import inspect
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

from .._arrays.labels import Labels
from ._base import Constraint

PerMode = tuple[tuple[Constraint, ...], ...]

_LETTERS = ("A", "B", "C")
CATALOGUE: dict[str, type[Constraint]] = {}
"""The public classes by name. The package fills it, since one of them needs this file itself."""


def parse_mode(mode: Any, argument: str) -> int:
    if isinstance(mode, str) and mode in _LETTERS:
        return _LETTERS.index(mode)
    if isinstance(mode, numbers.Integral) and not isinstance(mode, bool) and mode in range(3):
        return int(mode)
    raise ValueError(f"{argument} names mode {mode!r}, but modes are 0, 1, 2 or 'A', 'B', 'C'.")


def parse_constraints(constraints: Any) -> PerMode:
    if not isinstance(constraints, Mapping):
        constraints = dict.fromkeys(range(3), constraints)
    by_mode: dict[int, tuple[Constraint, ...]] = {}
    for key, items in constraints.items():
        mode = parse_mode(key, "constraints")
        if mode in by_mode:
            raise ValueError(f"constraints names mode {mode} twice. Give it one list instead.")
        by_mode[mode] = parse_list(items)
    for mode in (0, 2):
        for constraint in by_mode.get(mode, ()):
            if constraint._couples_slices:
                raise ValueError(
                    f"constraints puts {constraint!r} on mode {mode}, but it couples the slices "
                    "of mode 1 and applies only there. Smooth couples the rows of other modes."
                )
    return tuple(by_mode.get(mode, ()) for mode in range(3))


def parse_list(items: Any) -> tuple[Constraint, ...]:
    if not isinstance(items, list | tuple):
        items = [] if items is None else [items]
    return tuple(map(_parse_one, items))


def _parse_one(item: Any) -> Constraint:
    if isinstance(item, Constraint):
        return item
    if isinstance(item, type) and issubclass(item, Constraint):
        raise TypeError(f"constraints holds the class {item.__name__}: write {item.__name__}(...).")
    if not isinstance(item, str):
        raise TypeError(
            f"constraints must hold constraints or their names, got {item!r}. Use a dict to "
            "give each mode its own, and Proximal for a function."
        )
    classes = {re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower(): c for name, c in CATALOGUE.items()}
    if item not in classes:
        near = difflib.get_close_matches(item.lower(), classes)
        advice = f"Did you mean {' or '.join(map(repr, near))}?" if near else ""
        known = f"The names are {', '.join(sorted(classes))}."
        raise ValueError(f"constraints names an unknown constraint {item!r}. {advice or known}")
    parameters = inspect.signature(classes[item]).parameters.values()
    if required := [p.name for p in parameters if p.default is p.empty]:
        raise ValueError(
            f"constraints names {item!r}, which needs arguments: write "
            f"{classes[item].__name__}({', '.join(required)})."
        )
    return classes[item]()


def matched_to(constraints: PerMode, data: Labels) -> PerMode:
    """Each mode's constraints in the data's order, and without labels of their own."""
    return tuple(
        tuple(c._matched_to(data, mode) for c in on_mode)
        for mode, on_mode in enumerate(constraints)
    )


def for_new_slices(constraints: PerMode) -> PerMode:
    """Without what is known of the fitted slices in particular."""
    kept = [tuple(c._for_slices(mode, None) or c for c in constraints[mode]) for mode in (0, 1)]
    return *kept, constraints[2]


def for_some_slices(constraints: PerMode, members: Sequence[int]) -> dict[int, Any] | None:
    """None if a constraint needs all the slices."""
    kept = {mode: [c._for_slices(mode, members) for c in constraints[mode]] for mode in (0, 1)}
    return None if None in kept[0] + kept[1] else {**kept, 2: constraints[2]}
