"""A constraint on some of the components only."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import tensorly as tl

from .._arrays.checks import MOST_COMPONENTS, check_integer
from .._arrays.labels import Labels
from .._backend import Tensor, to_host
from ._base import Constraint, Placed, Site
from ._custom import is_custom
from ._partition import Part, Partition, splits_for
from ._resolve import parse_list


class OnComponents(Constraint):
    """A constraint on some of the components, which leaves the others free.

    The fit finds which component belongs in which place.

    Parameters
    ----------
    constraint : constraint, name or list
        It sees the chosen columns as its matrix, in the order given.
    components : int or sequence of int
        Counted from 0.

    Examples
    --------
    >>> OnComponents("non_negative", [1]).prox(tl.tensor([[-1.0, -2.0]]))
    array([[-1.,  0.]])
    """

    def __init__(self, constraint: Any, components: int | Iterable[int]) -> None:
        if not (members := parse_list(constraint)):
            raise ValueError(f"constraint must hold at least one constraint, got {constraint!r}.")
        self.constraint = members[0] if len(members) == 1 else members
        listed = components if isinstance(components, Iterable) else [components]
        self.components = tuple(check_integer("components", r, 0, MOST_COMPONENTS) for r in listed)
        if not self.components or len(set(self.components)) < len(self.components):
            raise ValueError(
                f"components must name one or more, each once, got {list(self.components)}."
            )

    def prox(self, matrix: Tensor, step: float = 1.0) -> Tensor:
        """Apply the proximal operator to the chosen columns. A list must fuse into one."""
        if (matched := self._matched_to_matrix(matrix)) is not self:
            return matched.prox(to_host(matrix), step)
        matrix, _ = self._accept(matrix)
        rank = matrix.shape[-1]
        if len(self._members) == 1:
            result = self._members[0].prox(self._chosen(matrix), step)
            columns = [
                result[..., self.components.index(r)] if r in self.components else matrix[..., r]
                for r in range(rank)
            ]
            return tl.stack(columns, axis=len(matrix.shape) - 1)
        placed = self._placed_on(tuple(range(rank)))
        splits = [] if any(is_custom(c) for c, _ in placed) else splits_for(placed, rank)
        if len(splits) != 1:
            raise ValueError(
                f"{self!r} has no exact prox, as its constraints do not fuse into one. A fit can "
                "use it all the same."
            )
        return Partition([Part(splits[0], tuple(range(rank)))], rank).prox(matrix, step)

    def penalty(self, matrix: Tensor) -> Tensor:
        """Evaluate the penalty on the chosen columns."""
        if (matched := self._matched_to_matrix(matrix)) is not self:
            return matched.penalty(to_host(matrix))
        chosen = self._chosen(self._accept(matrix)[0])
        return sum(member.penalty(chosen) for member in self._members)

    @property
    def _members(self) -> tuple[Constraint, ...]:
        return self.constraint if isinstance(self.constraint, tuple) else (self.constraint,)

    @property
    def _couples_slices(self) -> bool:
        return any(member._couples_slices for member in self._members)

    def _chosen(self, matrix: Tensor) -> Tensor:
        return tl.stack([matrix[..., r] for r in self.components], axis=len(matrix.shape) - 1)

    def _accept(self, matrix: Any) -> tuple[Tensor, Site]:
        matrix, site = super()._accept(matrix)
        self._check_rank(matrix.shape[-1])
        return matrix, site

    def _check_rank(self, rank: int) -> None:
        if max(self.components) >= rank:
            raise ValueError(
                f"{self!r} names component {max(self.components)}, but the rank is {rank}, and "
                "components count from 0."
            )

    def _matched_to(self, data: Labels, mode: int) -> Constraint:
        members = tuple(member._matched_to(data, mode) for member in self._members)
        return self._with({"constraint": members if len(members) > 1 else members[0]})

    def _placed_on(self, components: tuple[int, ...]) -> list[Placed]:
        self._check_rank(len(components))
        chosen = tuple(components[r] for r in self.components)
        return [placed for member in self._members for placed in member._placed_on(chosen)]

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        parts = [constraint._for_slices(mode, members) for constraint in self._members]
        return None if None in parts else OnComponents(parts, self.components)
