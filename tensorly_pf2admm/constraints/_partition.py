"""One split whose components have different constraints."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorly as tl

from .._arrays.layout import Rows
from .._backend import Tensor
from ._base import Constraint, FirstCall, Operator, Placed, Site, Traits
from ._fusion import Fused, fuse, traits_of


class Part(NamedTuple):
    fused: Fused
    components: tuple[int, ...]

    def of(self, columns: Tensor) -> Tensor:
        """Its columns, unless they all share one, as a step may."""
        if columns.shape[-2] == 1:
            return columns
        return tl.concatenate([columns[..., r : r + 1, :] for r in self.components], axis=-2)


class Partition(Constraint):
    """Operators on disjoint components, which together are one exact prox. Others stay free."""

    _takes_runs = True

    def __init__(self, parts: Sequence[Part], rank: int) -> None:
        self.parts, self.rank = tuple(parts), rank
        cores = [traits_of(part.fused.core) for part in self.parts]
        members = [traits_of(member) for part in self.parts for member in part.fused.members]
        of_all = {
            name: all(getattr(traits, name) for traits in cores)
            for name in ("hard", "convex", "columnwise")
        }
        of_any = {
            name: any(getattr(traits, name) for traits in members)
            for name in (
                "couples_slices",
                "limits_scale",
                "has_gauge",
                "makes_zeros",
                "signed",
                "has_places",
                "ties_rows",
                "ties_components",
            )
        }
        penalties = [traits for traits in cores if not traits.hard]
        degrees = {traits.degree for traits in penalties or cores}
        non_negative = sum(len(p.components) for p in self.parts if p.fused.is_non_negative)
        self.traits = Traits()._replace(
            **of_all | of_any,  # type: ignore[arg-type]
            entrywise=all(traits.entrywise for traits in members),
            degree=None if None in degrees else degrees.pop(),
            non_negative=non_negative == self.rank,
        )

    @property
    def _traits(self) -> Traits:
        return self.traits

    def _taken_apart(self, like: Tensor) -> tuple[Constraint, dict[str, Any]]:
        forms, numbers = zip(*[part.fused.taken_apart(like) for part in self.parts], strict=True)
        return self._of(forms), {"parts": numbers}

    def _with(self, changes: dict[str, Any]) -> Partition:
        pairs = zip(self.parts, changes["parts"], strict=True)
        return self._of([part.fused.with_numbers(numbers) for part, numbers in pairs])

    def _of(self, operators: Sequence[Fused]) -> Partition:
        return Partition(list(map(Part, operators, [p.components for p in self.parts])), self.rank)

    def _check_lengths(self, lengths: list[int]) -> None:
        for part in self.parts:
            part.fused.core._check_lengths(lengths)

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> tuple[Any, ...]:
        return tuple(p.fused.core._prepare(rows, len(p.components), like) for p in self.parts)

    def _sites(self, site: Site) -> list[tuple[Part, Site]]:
        sites = [Site(site.rows, tensors) for tensors in site.tensors]
        return list(zip(self.parts, sites, strict=True))

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        def for_part(part: Part, part_site: Site) -> Operator:
            own_step = part.of(step)
            return part.fused.operator(part_site, own_step, lambda: tuple(map(part.of, first())))

        operators = list(itertools.starmap(for_part, self._sites(site)))

        def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
            pairs = zip(self.parts, operators, strict=True)
            outcomes = [prox(p.of(columns), p.of(hint)) for p, prox in pairs]
            results, hints = zip(*outcomes, strict=True)
            return self._joined(results, columns), self._joined(hints, hint)

        return operator

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        zeros = tl.zeros_like(columns[..., :1])
        shares = [
            part.of(zeros)
            if traits_of(part.fused.core).hard
            else part.fused.penalty(part.of(columns), part_site)
            for part, part_site in self._sites(site)
        ]
        if self._traits.degree:
            return self._joined(shares, zeros)
        return sum(tl.sum(share, axis=-2)[..., None] for share in shares)

    def _gauge(self, columns: Tensor) -> Tensor:
        zeros, gauges = tl.zeros_like(columns[..., :1]), []
        for part in self.parts:
            gauges.append(part.of(zeros))
            for member in part.fused.members:
                if traits_of(member).has_gauge:
                    gauges[-1] = tl.maximum(gauges[-1], member._gauge(part.of(columns)))
        return self._joined(gauges, zeros)

    def _joined(self, results: Sequence[Tensor], others: Tensor) -> Tensor:
        columns = [others[..., r : r + 1, :] for r in range(self.rank)]
        for part, result in zip(self.parts, results, strict=True):
            for k, r in enumerate(part.components):
                columns[r] = result[..., k : k + 1, :]
        return tl.concatenate(columns, axis=-2)


def splits_for(placed: Sequence[Placed], rank: int) -> list[Fused]:
    """Like `fuse`, which serves each group of components that have the same constraints."""
    everything = tuple(range(rank))
    if all(components == everything for _, components in placed):
        return fuse([constraint for constraint, _ in placed])
    groups: dict[tuple[int, ...], tuple[int, ...]] = {}
    for r in everything:
        acting = tuple(k for k, part in enumerate(placed) if r in part.components)
        groups[acting] = (*groups.get(acting, ()), r)
    # One that ties its columns together cannot be dealt out.
    whole = [
        part
        for part in placed
        if not traits_of(part.constraint).columnwise and part.components not in groups.values()
    ]
    parts = []
    for acting, components in groups.items():
        constraints = []
        for one in (placed[k] for k in acting if placed[k] not in whole):
            chosen = [one.components.index(r) for r in components]
            constraints.append(one.constraint._for_columns(chosen, len(one.components)))
        parts += [Part(fused, components) for fused in fuse(constraints)]
    layers: list[list[Part]] = []
    for part in [*parts, *(Part(Fused(part.constraint), part.components) for part in whole)]:
        layer = next((layer for layer in layers if all(_may_share(part, p) for p in layer)), [])
        layers += [layer] * (not layer)
        layer.append(part)
    return [
        layer[0].fused if layer[0].components == everything else Fused(Partition(layer, rank))
        for layer in layers
    ]


def _may_share(first: Part, second: Part) -> bool:
    """A split's penalties must be of one degree."""
    ours, theirs = traits_of(first.fused.core), traits_of(second.fused.core)
    is_alike = ours.hard or theirs.hard or ours.degree == theirs.degree
    return is_alike and set(first.components).isdisjoint(second.components)
