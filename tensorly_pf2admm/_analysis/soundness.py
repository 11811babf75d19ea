"""Which components of one rank's model can be believed, and why the others cannot.

A component is *sound* if its column of C comes back in fits of disjoint halves of the slices, and
if it is not dead, a copy of another, or noise. A *rare* component is in too few slices to come back
in both halves, and is believed if it stands far above the noise there. `unmodelled` looks for what
is rarer still: something in one slice's residuals that the model has no component for.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from .._arrays.findings import Finding, listed
from .._fit.comparison import Comparison, explained_shares
from .._inputs.init import HostModel
from .._inspection.components import unit_rows
from .description import ComponentDescription

REPLICATES = 0.9
"""The congruence from which two fits have found the same component."""
NEAR_MISS = 0.8
"""A congruence from here up to `REPLICATES` is a near miss, and one below is a clear failure."""
_INDISTINCT = 0.99
"""The congruence from which two columns of C in one model are one component split in two."""
_LIKE_NOISE = 1.15
"""A direction with less than this many times the energy of pure noise cannot replicate."""
_FAR_ABOVE_NOISE = 5
"""From this ratio of signal to noise in some slice, a component cannot have come from noise."""
_RARE_SHARE = 0.25
"""A component that is in no larger share of the slices is often missing from one half."""
_CONTRAST = 5
"""A slice has next to nothing of a component if its signal is so many times under the best."""
_FEWEST_ROWS = 2.5
"""A profile whose energy is spread over fewer rows than this fits a gross error, not a signal."""
_TOLERATED = 10
"""A rank is still sound with one weak component among so many."""
_MOST_RESIDUALS = 32
"""The residuals of so many slices, the worst, are searched for something of their own."""
_FEWEST_RESIDUALS = 4
"""With fewer slices than this, the others cannot show what a usual residual is."""
_MOST_COLUMNS = 2000
"""Slices with more columns or rows than this are not searched, as the cost is cubic in both."""
_NOTABLE_IN_SLICE = 0.07
"""Something in a slice's residuals is worth naming from this share of the slice's norm."""
_NOTABLE_IN_RESIDUAL = 0.5
"""It is also worth naming from this share of the residuals' norm, however close the fit is."""
_BEYOND_NOISE = 2
"""A direction is clearly more than noise from this many times the energy of noise's strongest."""


class Judged(NamedTuple):
    """The verdict on one rank's model."""

    replicability: np.ndarray
    """For each component, the median congruence of its columns of C in two halves, ``(rank,)``."""
    faults: list[str]
    """For each component, why it cannot be believed, or ""."""
    rare: dict[int, tuple[Any, ...]]
    """The components that are real but in too few slices to replicate, with those slices."""
    span_replicability: float = 0
    """The median `_span_congruence` of two halves, which no mixing of the components lowers."""

    @property
    def weak(self) -> list[int]:
        """The components that are not sound."""
        return [r for r, fault in enumerate(self.faults) if fault]

    @property
    def n_sound(self) -> int:
        return len(self.faults) - len(self.weak)

    @property
    def fault(self) -> str:
        """Why the rank cannot be recommended, or ""."""
        is_tolerated = len(self.weak) <= len(self.faults) // _TOLERATED
        return "" if is_tolerated else min(filter(None, self.faults), key=_FAULTS.index)


_NOT_REPLICATED = "does not replicate"
_FAULTS = (
    "a component is dead",
    _NOT_REPLICATED,
    "two components are alike",
    "a component only makes up for the misfit of the others' profiles: try a coupling",
    "a component is no more than noise",
)
"""Why a component is not sound, gravest first. `judged` has a test for each, in this order."""


def judged(
    columns: np.ndarray,
    dead: list[int],
    weakest: float,
    description: ComponentDescription,
    rare: dict[int, tuple[Any, ...]],
    halves: Sequence[np.ndarray],
    by_starts: bool,
) -> Judged:
    """Judge each component of one rank's model.

    `columns` are the model's unit loadings, ``(rank, columns)``. `halves` has the same for the two
    halves of each split in turn, or with `by_starts` for pairs of random starts on all the slices.
    `weakest` is the data's energy along the last direction of this rank, over that of pure noise.
    """
    pairs = list(zip(halves[::2], halves[1::2], strict=True))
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
        # If the data's last direction is noise, the least unique column of C is a mixture of the
        # others. If it comes back in both halves all the same, it makes up for the misfit of their
        # profiles. If it only comes back in other starts, they have fitted the same noise.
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
    # Starts on the same slices share their span even if it is noise, and so do any two models with
    # a component for each column.
    is_telling = not by_starts and len(columns) < columns.shape[1]
    span = float(np.median([_span_congruence(*pair) for pair in pairs])) if is_telling else 0
    rare = {r: names for r, names in rare.items() if not faults[r]}
    return Judged(replicability, faults, rare, span)


def better_ranks(
    ranks: list[int], best: int, verdicts: list[Judged], sums: np.ndarray, shape: tuple[int, int]
) -> Iterator[Finding]:
    """Name the highest rank above the chosen one that fits clearly better and partly replicates.

    On real data a higher rank nearly always fits better, so that alone is not worth a remark.
    `best` is the chosen rank's position. `sums` is ``(ranks, 2)``, with each model's loss and that
    of no model. `shape` is that of the stacked slices.
    """
    losses, explained = sums[:, 0], explained_shares(*sums.T)
    for k, below in itertools.pairwise(np.argsort(ranks)[::-1]):
        if ranks[k] <= ranks[best] or verdicts[k].fault != _NOT_REPLICATED:
            continue
        by_noise = (ranks[k] - ranks[below]) * _fitted_noise(losses[k], shape)
        if losses[below] - losses[k] <= _BEYOND_NOISE * by_noise:
            continue
        if (least := verdicts[k].replicability.min()) >= NEAR_MISS:
            failure = (
                f"a component narrowly fails to replicate ({least:.3f}, where {REPLICATES} is "
                "needed). Look at that model too"
            )
        elif verdicts[k].span_replicability >= REPLICATES:
            failure = (
                "the halves of the slices find different mixtures of the same loadings. Use that "
                "model if you need only the fitted slices"
            )
        else:
            continue
        text = (
            f"Rank {ranks[k]} fits clearly better than rank {ranks[best]} (it leaves "
            f"{100 - 100 * explained[k]:.3g}% unexplained, against "
            f"{100 - 100 * explained[best]:.3g}%), but {failure}. More slices or more "
            "constraints may make its components sound."
        )
        yield Finding("maybe_too_low", text)
        return


def _span_congruence(first: np.ndarray, second: np.ndarray) -> float:
    """The cosine of the widest angle between the spans of two loadings, ``(rank, columns)``.

    It is 1 if each model's loadings are mixtures of the other's.
    """
    one, other = (np.linalg.qr(columns.T)[0] for columns in (first, second))
    return float(np.linalg.svd(one.T @ other, compute_uv=False).min())


def worst_match(first: np.ndarray, second: np.ndarray) -> float:
    """The least congruence of two models' matched unit loadings, each ``(rank, columns)``."""
    return float(np.abs(np.vecdot(first, _in_order_of(first, second))).min())


def _in_order_of(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The unit loadings `others`, reordered so that each is at the place of its match."""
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


def unmodelled(comparison: Comparison, has_peaks: bool) -> Iterator[Finding]:
    """Name the slices whose residuals hold strong loadings that the others' residuals lack."""
    data, (losses, totals) = comparison.data, comparison.losses()
    if len(data.labels.columns) > _MOST_COLUMNS:
        return
    # Each residual is ``(rows, columns)``, and scaled so that its squares are the entries' losses.
    residuals = {}
    for i in np.argsort(-losses)[:_MOST_RESIDUALS].tolist():
        if min(data.slices[i].shape) > 1 and data.slices[i].shape[0] <= _MOST_COLUMNS:
            at = comparison.entries(i)
            sizes = np.sqrt(np.abs(comparison.loss._values(np, at)))
            residuals[i] = np.sign(at.data - at.model) * sizes
    if len(residuals) < _FEWEST_RESIDUALS:
        return
    pooled, found = sum(residual.T @ residual for residual in residuals.values()), []
    for i, residual in residuals.items():
        of_others = (pooled - residual.T @ residual) / (len(residuals) - 1)
        notable = min(_NOTABLE_IN_SLICE**2 * totals[i], _NOTABLE_IN_RESIDUAL**2 * losses[i])
        if _holds_something_of_its_own(residual, of_others, notable):
            found.append(i)
    # If most slices have something of their own, as people do, then none of them stands out.
    if 0 < len(found) <= len(residuals) / 2:
        slices = tuple(data.labels.slices.values[i] for i in sorted(found))
        example = ", such as a compound of their own" if has_peaks else ""
        text = (
            f"The residuals of slice {listed(slices)} hold something far above the noise that the "
            f"other slices lack{example}. Look at them with plot_fit."
        )
        yield Finding("unmodelled", text, slices=slices)


def _holds_something_of_its_own(
    residual: np.ndarray, of_others: np.ndarray, notable: float
) -> bool:
    """Whether a slice's residual has a direction that neither other slices nor its noise explain.

    `of_others` is the mean Gram matrix of the other slices' residuals, ``(columns, columns)``.
    `notable` is the least energy that is worth naming.
    """
    # Directions in which the other slices' residuals are large too are the model's own error. So
    # the direction is sought that has the largest ratio of this slice's energy to theirs. The floor
    # keeps that ratio under the limit for anything less than notable.
    floor = (notable / _CONTRAST**2 + 1e-300) * np.eye(len(of_others))
    unusual = np.linalg.solve(of_others + floor, residual.T)
    contrasts, profiles = np.linalg.eigh(residual @ unusual)
    if contrasts[-1] <= _CONTRAST**2 or _is_spike(profiles[:, -1]):
        return False
    # Among many columns, a slice's noise has directions that the others lack too. Its variance is
    # the mean square of the rest of the residual. A median would be near zero if most entries are
    # missing, or are zeros as in mass spectra, and all of the noise would then seem to stand out.
    energy = np.sum((residual @ unit_rows(unusual @ profiles[:, -1])) ** 2)
    return bool(
        energy > _BEYOND_NOISE * _fitted_noise(np.sum(residual**2) - energy, residual.shape)
    )


def _fitted_noise(loss: float, shape: tuple[int, ...]) -> float:
    """What one component gains on a matrix of pure noise, which has this loss and shape.

    It is the largest squared singular value, ``σ² (√rows + √columns)²``.
    """
    return float(loss / np.prod(shape) * np.sum(np.sqrt(shape)) ** 2)
