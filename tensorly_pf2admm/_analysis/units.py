"""What the bootstrap draws: single slices, or groups of slices that belong together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arrays.findings import Finding, listed
from .._arrays.labels import Axis, Matcher, axes_of
from .._fit.comparison import seen_columns
from .._fit.new_slices import all_placed
from .._inputs.arrangement import OnHost
from .._inputs.init import HostModel
from .._inspection.components import unit_rows
from ..constraints._fusion import traits_of
from ..constraints._resolve import PerMode
from ..constraints._side_data.constraint import SideData

_FEWEST_UNITS = 10
"""Under this many slices or groups, the resamples repeat each other too much to be trusted."""
_FEWEST_FOR_COLUMN = 5
"""The same for the units that observe one column."""
_DRAWS = 100
"""The number of attempts to draw a resample that observes every column."""


class Units(NamedTuple):
    members: list[np.ndarray]
    """The numbers of the slices in each unit."""
    is_seen: np.ndarray
    """``(units, columns)``: whether the unit observes the column."""
    has_signal: np.ndarray
    """``(units,)``: whether any of the unit's entries is not zero."""

    @classmethod
    def of(cls, data: OnHost, groups: Any) -> Units:
        members = _members(groups, data.labels.slices)
        by_slice = np.array(list(map(seen_columns, data.slices, data.weights)))
        seen = np.array([by_slice[unit].any(axis=0) for unit in members])
        return cls(members, seen[:, :-1], seen[:, -1])

    def drawn(self, rng: np.random.RandomState) -> np.ndarray:
        """The slices of one resample that can be fitted, in the data's order."""
        count, wanted = len(self.members), self.is_seen.any(axis=0)
        for _ in range(_DRAWS):
            chosen = rng.randint(count, size=count)
            if self.has_signal[chosen].any() and (self.is_seen[chosen].any(axis=0) == wanted).all():
                return np.sort(np.concatenate([self.members[k] for k in chosen]))
        raise ValueError(
            "So many columns of tensor_slices are observed in only a few slices that no resample "
            "observes them all. Drop those columns, and fit again."
        )

    def effective_counts(self, model: HostModel) -> np.ndarray:
        """How many equal units would tell as much about each loading, ``(rank, columns)``.

        A unit counts by the component's energy e in it, which gives Kish's ``(Σ e)² / Σ e²``.
        """
        sizes = model.scores * [np.linalg.norm(profiles, axis=0) for profiles in model.evolving]
        energies = np.array(
            [np.sum(unit_rows(sizes.T)[:, unit] ** 2, 1) for unit in self.members]
        ).T
        return (energies @ self.is_seen) ** 2 / (energies**2 @ self.is_seen + np.finfo(float).tiny)

    def doubts(self, columns: Axis, constraints: PerMode, rank: int) -> Iterator[Finding]:
        """Whether the units are many and independent."""
        is_seen, are_groups = self.is_seen, max(map(len, self.members)) > 1
        kind = "groups" if are_groups else "slices"
        if len(is_seen) < _FEWEST_UNITS:
            text = (
                f"There are only {len(is_seen)} {kind}, too few to show how the loadings vary. "
                f"Take the intervals as a rough guide: their stated coverage needs some 20 {kind}."
            )
            yield Finding("few_slices", text, True)
        elif rare := np.flatnonzero(is_seen.sum(axis=0) < _FEWEST_FOR_COLUMN).tolist():
            names = tuple(columns.values[k] for k in rare)
            text = (
                f"Column {listed(names)} is observed in under {_FEWEST_FOR_COLUMN} {kind}, too few "
                "to show how its loadings vary. Do not rely on its intervals."
            )
            yield Finding("few_slices", text, True, columns=names)
        links = [c for c, _ in all_placed(constraints[0], rank) if traits_of(c).ties_rows]
        # A table's rows are drawn with their slices, so it leaves the slices independent.
        links = [c for c in links if not isinstance(c, SideData)]
        links += [c for c, _ in all_placed(constraints[1], rank) if traits_of(c).couples_slices]
        if links:
            text = (
                f"{type(links[0]).__name__} ties each slice to its neighbours, but resampling "
                "takes the slices to be independent, so the intervals may be too narrow. Pass "
                "groups that hold runs of neighbours, and take the intervals as a rough guide."
            )
            yield Finding("linked_slices", text, not are_groups)


def _members(groups: Any, slices: Axis) -> list[np.ndarray]:
    """The numbers of the slices in each unit that is drawn as a whole."""
    if groups is None:
        labels: Any = range(len(slices))
    elif isinstance(groups, Mapping):
        if lacking := [name for name in slices.values if name not in groups]:
            raise ValueError(f"groups has no label for slice {listed(lacking)}.")
        labels = Axis.of([groups[name] for name in slices.values]).values
    elif isinstance(groups, str) or len(getattr(groups, "shape", [0])) != 1 or np.isscalar(groups):
        raise TypeError("groups must be a sequence, Series or dict with a label for each slice.")
    else:
        given = Axis.of(groups.tolist() if hasattr(groups, "tolist") else list(groups))
        if axes := axes_of(groups):
            given = given.taken(
                Matcher("groups").order(axes[0], slices, "slice", may_have_more=True)
            )
        labels = given.values
    if len(labels) != len(slices):
        raise ValueError(f"groups has {len(labels)} labels, but there are {len(slices)} slices.")
    members: dict[Any, list[int]] = {}
    for i, label in enumerate(labels):
        members.setdefault(label, []).append(i)
    if None in members:
        raise ValueError(f"groups has no label for slice {slices.values[members[None][0]]!r}.")
    if len(members) < 2:
        cause = "tensor_slices has one slice" if groups is None else "groups has one label"
        raise ValueError(f"{cause}, so every resample would be the same.")
    return list(map(np.array, members.values()))
