"""Which of a mode's constraints share one exact prox, and so one split."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backend import Tensor
from ._base import Constraint, FirstCall, Operator, Site, Traits
from ._bounds import NonNegative
from ._norms import L2Ball
from ._runs import folding


def traits_of(constraint: Constraint) -> Traits:
    traits = constraint._traits
    assert traits is not None, "custom constraints are adapted before they reach the solver"
    return traits


class Fused(NamedTuple):
    """A constraint, perhaps with non-negativity and a ball folded into its prox."""

    core: Constraint
    non_negative: bool = False
    ball: L2Ball | None = None

    @property
    def members(self) -> tuple[Constraint, ...]:
        return (self.core,) if self.ball is None else (self.core, self.ball)

    def taken_apart(self, like: Tensor) -> tuple[Fused, tuple[dict[str, Any], ...]]:
        """The form, and each member's numbers on like's device."""
        forms, numbers = zip(*[member._taken_apart(like) for member in self.members], strict=True)
        return self._of(forms), numbers

    def with_numbers(self, numbers: Sequence[dict[str, Any]]) -> Fused:
        pairs = zip(self.members, numbers, strict=True)
        return self._of([form._with(values) for form, values in pairs])

    def _of(self, members: Sequence[Any]) -> Fused:
        return Fused(members[0], self.non_negative, *members[1:])

    @property
    def is_non_negative(self) -> bool:
        return self.non_negative or traits_of(self.core).non_negative

    def operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        """The prox, on columns with or without an axis of runs. The step has that axis too."""
        build = self.core._non_negative_operator if self.non_negative else self.core._operator
        if self.core._takes_runs and self.ball is None:
            return build(site, step, first)
        site, fold, unfold = folding(self.core, site, step)
        step = fold(step)
        prox, ball = build(site, step, lambda: tuple(map(fold, first()))), self.ball

        def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
            result, hint = prox(fold(columns), fold(hint))
            return unfold(result if ball is None else ball._prox(result, step, site)), unfold(hint)

        return operator

    def penalty(self, columns: Tensor, site: Site) -> Tensor:
        """Each column's share of the penalty, or each matrix's, with the axes kept."""
        site, fold, unfold = folding(self.core, site, columns)
        return unfold(self.core._penalty(fold(columns), site))


def fuse(constraints: Sequence[Constraint]) -> list[Fused]:
    """The fewest splits that we know to be exact, the one to return to the user first."""
    cores = list(dict.fromkeys(c for c in constraints if traits_of(c).hard))
    cores += [c for c in constraints if not traits_of(c).hard]
    non_negative = NonNegative() in cores
    if non_negative and any(traits_of(c).clips for c in cores if c != NonNegative()):
        cores.remove(NonNegative())
    splits = [Fused(core, non_negative and bool(traits_of(core).clips)) for core in cores]
    if NonNegative() in cores:
        splits[cores.index(NonNegative())] = Fused(NonNegative())

    balls = [split for split in splits if type(split.core) is L2Ball]
    hosts = []
    for split in sorted(splits, key=_priority):
        # Shrinking a prox into a ball is exact for cones, and for norms of columns.
        traits = traits_of(split.core)
        is_cone = traits.hard and traits.degree == 0 and not traits.has_gauge
        if traits.columnwise and (is_cone or traits.degree == 1):
            hosts.append(split)
    if balls and hosts and (hosts[0].non_negative or not balls[0].non_negative):
        splits[splits.index(hosts[0])] = hosts[0]._replace(ball=balls[0].core)  # type: ignore[arg-type]
        splits.remove(balls[0])
    return sorted(splits, key=_priority)


def _priority(split: Fused) -> tuple[bool, ...]:
    traits = traits_of(split.core)
    fixes_entries = traits.entrywise and traits.has_places
    return not split.is_non_negative, not fixes_entries, not traits.makes_zeros, not traits.hard
