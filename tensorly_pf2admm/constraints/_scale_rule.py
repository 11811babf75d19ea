"""The scale rule: no mode may grow for free, and so make another mode's penalty vanish."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from ._base import Constraint, Placed
from ._bounds import Box
from ._components import OnComponents
from ._fusion import traits_of
from ._norms import L2Ball


def needing_a_ball(
    placed: Sequence[Sequence[Placed]], fixed_modes: Collection[int], rank: int
) -> dict[int, tuple[int, ...]]:
    """For each mode that needs one, the components."""
    needed: dict[int, tuple[int, ...]] = {}
    for r in range(rank):
        traits = {
            mode: [traits_of(constraint) for constraint, components in on_mode if r in components]
            for mode, on_mode in enumerate(placed)
            if mode not in fixed_modes
        }
        if any(t.limits_scale and not t.hard for group in traits.values() for t in group):
            for mode, group in traits.items():
                if not any(t.limits_scale for t in group):
                    needed[mode] = (*needed.get(mode, ()), r)
    return needed


def ball_on(components: tuple[int, ...], rank: int) -> Constraint:
    return L2Ball(1) if len(components) == rank else OnComponents(L2Ball(1), components)


def check_ball_fits(
    placed: Sequence[Placed], components: tuple[int, ...], mode: int, length: int
) -> None:
    for box, covered in placed:
        if isinstance(box, Box) and set(covered) & set(components):
            low, high = box._bounds
            if max(low, -high) * math.sqrt(length) > 1:
                raise ValueError(
                    f"constraints: a penalty needs the scale of mode {mode} limited, but "
                    f"{box!r} leaves no room for {L2Ball(1)!r}. Give the box both bounds."
                )
