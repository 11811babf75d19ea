"""Which components of one rank's model can be believed, and why the others cannot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from .._arrays.findings import Finding, listed
from .._fit.comparison import Comparison
from .._inputs.init import HostModel
from .._inspection.components import unit_rows
from .description import ComponentDescription

REPLICATES = 0.9
"""The congruence from which two fits have found the same component."""
_INDISTINCT = 0.99
"""The congruence from which two columns of C in one model are one component split in two."""
_LIKE_NOISE = 1.15
"""A direction with less than this many times the energy of pure noise cannot replicate."""
_FAR_ABOVE_NOISE = 5
_RARE_SHARE = 0.25
"""A component that is in no larger share of the slices is often missing from one half."""
_CONTRAST = 5
"""A slice has next to nothing of a component if its signal is so many times under the best."""
_FEWEST_ROWS = 2.5
_TOLERATED = 10
"""A rank is still sound with one weak component among so many."""
_MOST_RESIDUALS = 32
"""The residuals of so many slices, the worst, are searched for a compound."""
_MOST_COLUMNS = 2000
"""Slices with more columns or rows than this are not searched."""
_MEDIAN_SQUARE = 0.455
"""The median square of a standard normal variable."""
_NOTABLE = 0.07, 0.5
"""A compound is worth naming from this share of its slice's norm, or this of its residual's."""


class Judged(NamedTuple):
    replicability: np.ndarray
    faults: list[str]
    """For each component, why it cannot be believed, or ""."""
    rare: dict[int, tuple[Any, ...]]
    """The components that are real but in too few slices to replicate, with those slices."""

    @property
    def weak(self) -> list[int]:
        return [r for r, fault in enumerate(self.faults) if fault]

    @property
    def n_sound(self) -> int:
        return len(self.faults) - len(self.weak)

    @property
    def fault(self) -> str:
        """Why the rank cannot be recommended, or ""."""
        is_tolerated = len(self.weak) <= len(self.faults) // _TOLERATED
        return "" if is_tolerated else min(filter(None, self.faults), key=_FAULTS.index)


_FAULTS = (
    "a component is dead",
    "does not replicate",
    "two components are alike",
    "a component only mends the others' shapes: try a coupling",
    "a component is no more than noise",
)


def judged(
    columns: np.ndarray,
    dead: list[int],
    weakest: float,
    description: ComponentDescription,
    rare: dict[int, tuple[Any, ...]],
    halves: Sequence[np.ndarray],
    by_starts: bool,
) -> Judged:
    """`columns` are the model's unit loadings, and `halves` those of each split's two in turn.

    `weakest` is the data's energy along the last direction of this rank, over that of pure noise.
    """
    pairs = zip(halves[::2], halves[1::2], strict=True)
    replicability = np.median([_congruences(columns, *pair) for pair in pairs], axis=0)
    cosines, faults = np.abs(columns @ columns.T - np.eye(len(columns))), []
    # Isomers that both stand far above the noise share one direction of the data by right. So they
    # are not alike, and the data's last direction at this rank may well be noise.
    is_clear = description.signal_to_noise.max(axis=0) > _FAR_ABOVE_NOISE
    for r, s in description.isomers:
        if is_clear[r] and is_clear[s]:
            cosines[r, s] = cosines[s, r] = 0
            weakest = np.inf if is_clear.all() else weakest
    likeness = cosines.max(axis=0)
    for r, congruence in enumerate(replicability):
        # A column must be more like its match in the other half than like another component's.
        is_alike = likeness[r] > (REPLICATES if r in rare else min(congruence, _INDISTINCT))
        # Such a column of C mixes the others, and comes back if their shapes need mending.
        # Starts on the same slices agree about their noise too.
        is_noise = (
            weakest < _LIKE_NOISE and r == description.unique_share.argmin() and r not in rare
        )
        flags = (
            r in dead,
            congruence < REPLICATES and r not in rare,
            is_alike,
            is_noise and not by_starts,
            is_noise,
        )
        faults.append(next((fault for fault, flag in zip(_FAULTS, flags, strict=True) if flag), ""))
    return Judged(replicability, faults, {r: names for r, names in rare.items() if not faults[r]})


def worst_match(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(np.vecdot(first, _in_order_of(first, second))).min())


def _in_order_of(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    return others[
        scipy.optimize.linear_sum_assignment(np.abs(columns @ others.T), maximize=True)[1]
    ]


def _congruences(columns: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each of the model's columns, how alike its counterparts in the two halves are."""
    return np.abs(np.vecdot(_in_order_of(columns, first), _in_order_of(columns, second)))


def rare_components(
    model: HostModel, description: ComponentDescription
) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The components that stand far above the noise in a few slices, with those slices."""
    for r, ratios in enumerate(description.signal_to_noise.T):
        holders = np.flatnonzero(ratios > ratios.max() / _CONTRAST)
        profile = model.projections[ratios.argmax()] @ model.factors[1][:, r]
        is_rare = ratios.max() > _FAR_ABOVE_NOISE and len(holders) <= _RARE_SHARE * len(ratios)
        if is_rare and not _is_spike(profile):
            yield r, tuple(description.names[i] for i in holders)


def _is_spike(profile: np.ndarray) -> bool:
    """Whether the profile lies in only a row or two, as one that fits gross errors does."""
    squares = unit_rows(profile) ** 2
    return bool(squares @ squares > 1 / _FEWEST_ROWS)


def unmodelled(comparison: Comparison) -> Iterator[Finding]:
    """Name the slices whose residuals hold a strong spectrum that the others' lack."""
    data, (losses, totals) = comparison.data, comparison.losses()
    n_columns, residuals = len(data.labels.columns), {}
    for i in np.argsort(-losses)[:_MOST_RESIDUALS].tolist() if n_columns <= _MOST_COLUMNS else ():
        if min(data.slices[i].shape) > 1 and data.slices[i].shape[0] <= _MOST_COLUMNS:
            at = comparison.entries(i)
            sizes = np.sqrt(np.abs(comparison.loss._values(np, at)))
            residuals[i] = np.sign(at.data - at.model) * sizes
    pooled, found = sum(residual.T @ residual for residual in residuals.values()), []
    for i, residual in residuals.items() if len(residuals) * _RARE_SHARE >= 1 else ():
        least = min(_NOTABLE[0] ** 2 * totals[i], _NOTABLE[1] ** 2 * losses[i])
        # Directions in which the other slices' residuals are large too are the model's own error.
        usual = (pooled - residual.T @ residual) / (len(residuals) - 1)
        floor = (least / _CONTRAST**2 + 1e-300) * np.eye(n_columns)
        unusual = np.linalg.solve(usual + floor, residual.T)
        contrasts, profiles = np.linalg.eigh(residual @ unusual)
        energy = np.sum((residual @ unit_rows(unusual @ profiles[:, -1])) ** 2)
        by_noise = np.median(residual**2) / _MEDIAN_SQUARE * np.sum(np.sqrt(residual.shape)) ** 2
        if (
            contrasts[-1] > _CONTRAST**2
            and energy > 2 * by_noise
            and not _is_spike(profiles[:, -1])
        ):
            found.append(i)
    if slices := tuple(data.labels.slices.values[i] for i in sorted(found)):
        text = (
            f"The residuals of slice {listed(slices)} hold something far above the noise that the "
            "other slices lack, such as a compound of their own. Look at them with plot_fit."
        )
        yield Finding("unmodelled", text, slices=slices)
