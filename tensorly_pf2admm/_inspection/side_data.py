"""The checks of a fit with side data: is each table explained, and does one override the slices?

A table Y is modelled as ``F Vᵀ``, where the *shared* factor F is the slices' A or C. The checks
compare the *fused* fit, which has the tables, with the fit of the slices alone.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize
import scipy.special

from .._arrays.findings import Finding
from ..constraints._side_data.penalty import HostTable
from .components import unit_rows
from .table_noise import Regression, with_level

_HARDLY = 0.1
"""A table is hardly explained if the shared components explain under this share of it."""
_WORTH_AN_OPTION = 0.1
"""An option is advised if it would explain this further share of some column's variation."""
_BY_CHANCE = 0.001
"""The probability that noise alone would gain as much from that option."""
_BEYOND_NOISE = 4
"""A table that is right takes from the slices only the noise that the shared factor had fitted:
one variance for each entry, and some more by way of the other modes. So many are too many."""
_MOVED = 0.98
"""Under this congruence with the slices' own estimate, a column has changed enough to warn of."""
_COSTLY = 0.25
"""Likewise if the slices' loss has risen by this share. Uneven noise can cost a tenth by itself."""


def unexplained(name: str, share: float, is_related: bool, is_ignored: bool) -> Iterator[Finding]:
    """Whether the shared components explain too little of the table that is called `name`.

    `share` is the part of the table that they explain, and `is_related` whether that is more than
    chance. `is_ignored` is whether the table got a weight of 0.
    """
    advice = "Check that its rows have the right labels, and that there are enough of them."
    if not is_related:
        outcome = (
            "So it got a weight of 0, and the model is that of the slices alone."
            if is_ignored
            else "At the given weight it may only bend the model, so try weight='auto'."
        )
        text = f"The slices' components explain no more of {name} than chance would. {outcome}"
        yield Finding("side_data_unexplained", f"{text} {advice}", is_warning=True)
    elif share < _HARDLY:
        text = (
            f"The shared components explain only {max(share, 0):.0%} of {name}, so they predict "
            "little of it. If it has structure of its own, raise extra_rank."
        )
        yield Finding("side_data_unexplained", text)


def better_options(
    name: str,
    table: HostTable,
    factor: np.ndarray,
    slice_lengths: np.ndarray | None,
    is_related: bool,
) -> Iterator[Finding]:
    """Whether `offset` or `per_row` should be set otherwise.

    `factor` is F, ``(rows, rank)``. `slice_lengths` is ``(rows,)`` on mode 0, and None on mode 2.
    """
    values, counts = table.means - table.centres, table.counts
    variation = Regression.of(values, counts, np.ones((len(counts), 1)))
    is_used = (variation.squares > 0) & (variation.freedom > factor.shape[1])
    if not is_used.any():
        return
    is_per_row = bool((table.row_scales != 1).any())
    scalings = {"": table.row_scales}
    if slice_lengths is not None and np.ptp(slice_lengths):
        other = np.ones(len(factor)) if is_per_row else 1 / np.sqrt(slice_lengths)
        scalings[f"per_row={not is_per_row}"] = other
    offsets = {"": table.has_offsets} | ({} if table.has_offsets else {"offset=True": True})

    # Each option is judged by the share of each column's variation that it leaves.
    left = {}
    for offset, scaling in itertools.product(offsets, scalings):
        scores = with_level(factor * scalings[scaling][:, None], offsets[offset])
        squares = Regression.of(values, counts, scores).squares
        left[offset, scaling] = squares[is_used] / variation.squares[is_used]
    n_free = variation.freedom[is_used] - factor.shape[1]
    by_chance = 1 + scipy.special.fdtri(1, n_free, 1 - _BY_CHANCE / len(n_free)) / n_free
    # The fewest changes come first, and a further change must gain clearly in some column.
    best = "", ""
    for option in sorted(left, key=lambda changes: sum(map(bool, changes))):
        before, after = left[best], left[option]
        is_clear = before > np.maximum(after + _WORTH_AN_OPTION, after * by_chance)
        if is_clear.any() and after.sum() < before.sum():
            best = option
    # Whether a table is related was tested with offsets, so those alone would not make it so.
    if any(best) and (is_related or best[1]):
        reasons = (
            "its columns have a level of their own, as when their zero is arbitrary or they were "
            "centred",
            "the slices differ in length, and the amounts grow with the root of a slice's length",
        )
        text = (
            f"The components would explain {name} clearly better with "
            f"{' and '.join(filter(None, best))}, since "
            f"{', and '.join(itertools.compress(reasons, best))}. Pass that to SideData."
        )
        yield Finding("side_data_options", text, is_warning=True)


def overriding(
    rise: float, loss: float, noise: float, pairs: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Iterator[Finding]:
    """Whether the tables cost the slices more than their noise explains.

    `rise` is what the slices' objective has gained over `loss`, that of the fit without the tables.
    `pairs` has each shared factor as those two fits have it.
    """
    if rise <= _BEYOND_NOISE * noise * sum(fused.size for fused, _ in pairs):
        return
    worst, moved = 1.0, set[int]()
    for fused, alone in pairs:
        congruences = np.abs(unit_rows(fused.T) @ unit_rows(alone.T).T)
        matched = congruences[scipy.optimize.linear_sum_assignment(congruences, maximize=True)]
        worst, moved = min(worst, matched.min()), moved | set(np.flatnonzero(matched < _MOVED))
    by_share = f"by {rise / loss:.1%}" if rise < loss else f"{1 + rise / loss:.3g}-fold"
    text = (
        f"The side data overrides the slices: it raises their loss {by_share}, which is more than "
        f"noise explains, and the shared columns have a congruence down to {worst:.2f} with those "
        "of the slices alone. Lower its weight, give it an offset or components of its own by "
        "extra_rank, or share only some components by OnComponents."
    )
    is_grave = bool(moved) or rise > _COSTLY * loss
    yield Finding("side_data_overrides", text, is_grave, components=tuple(sorted(map(int, moved))))
