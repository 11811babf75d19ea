"""Which peak belongs to which analyte, as far as the standards tell."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize

from ..._arrays.findings import Finding, listed
from ..._inspection.components import unit_rows
from .peaks import Group, Peaks

LEAST_CORRELATION = 0.9
"""A peak whose areas follow the standards less closely is not that analyte."""
_LEAST_WITHOUT_ONE = 0.98
"""The same once the worst standard is left out. It is stricter, as any one may be chosen."""
_FEWEST_TO_SPARE_ONE = 5
"""With fewer standards, any peak would follow all but one of them too often by chance."""
AS_CLOSE = 5
"""Another peak suits the standards as well if it leaves at most so many times the variance."""
_NEGLIGIBLE = 0.05
"""A component under this share of another that follows the same standards is only its trace."""
_ONE_RATIO = 1 - 1e-4
"""From this congruence of their areas, two compounds are diluted together."""


def matched(
    analytes: list[Any],
    known: np.ndarray,
    groups: list[Group],
    signals: list[np.ndarray],
    ignores_traces: bool,
) -> tuple[list[Group], list[Finding]]:
    """For each analyte a group of its own, and the doubts about that choice.

    `known` is ``(slices, analytes)``, and each analyte has `signals` of ``(slices, groups)``.
    """
    if len(groups) < len(analytes):
        raise ValueError(
            f"standards has {len(analytes)} analytes, but there are only {len(groups)} components "
            "for them, counting twins as one. Raise the rank, or pass components."
        )
    correlations = np.empty((len(analytes), len(groups)))
    is_trace = np.zeros(correlations.shape, bool)
    for row, traces, amounts, areas in zip(correlations, is_trace, known.T, signals, strict=True):
        x, y = amounts[~np.isnan(amounts)], np.nan_to_num(areas[~np.isnan(amounts)])
        row[:] = correlations_with(x, y)
        # One standard that was made wrongly may hide the match. It is named later.
        if row.max() < LEAST_CORRELATION and len(x) >= _FEWEST_TO_SPARE_ONE:
            without = [
                correlations_with(np.delete(x, i), np.delete(y, i, 0)) for i in range(len(x))
            ]
            if np.max(without) > _LEAST_WITHOUT_ONE:
                row[:] = max(without, key=np.max)
        # In a table, peaks of any size are compounds, so a small one may be the analyte.
        sizes = np.linalg.norm(y, axis=0) * ignores_traces
        traces[:] = sizes < _NEGLIGIBLE * sizes[_are_close(row, row.max())].max(initial=0)
    # Each pair costs the variance that its line leaves. A trace counts as the poorest match that is
    # accepted, so an analyte gets one only if other analytes have taken the larger components.
    credited = np.where(is_trace, np.minimum(correlations, LEAST_CORRELATION), correlations)
    left = np.maximum(1 - np.maximum(credited, 0) ** 2, 1e-12)
    chosen, doubts = scipy.optimize.linear_sum_assignment(np.log(left))[1], []
    for k, (analyte, best) in enumerate(zip(analytes, chosen, strict=True)):
        if correlations[k, best] < LEAST_CORRELATION:
            raise ValueError(
                f"No component matches the standards of analyte {analyte!r}: the best that is free "
                f"has a correlation of {correlations[k, best]:.2f} with them. Check the amounts "
                "and their labels, or raise the rank. If you know the component, pass components: "
                "a standard that was made wrongly, or two that were swapped, are then named."
            )
        is_close = _are_close(correlations[k], correlations[k, best])
        is_close &= ~is_trace[k] | is_trace[k, best]
        if others := [r for g in np.flatnonzero(is_close) if g != best for r in groups[g]]:
            text = (
                f"The standards of analyte {analyte!r} suit component {listed(others)} about as "
                f"well as {listed(groups[best])}, so they do not settle which it is. Check the "
                "spectra and pass components, or add a standard with other ratios."
            )
            doubts.append(Finding("ambiguous_analyte", text, True, (*groups[best], *others)))
    return [groups[g] for g in chosen], doubts


def correlations_with(amounts: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """How well each column of `areas` ``(standards, peaks)`` grows with the amounts, up to 1."""
    found = unit_rows((areas - areas.mean(axis=0)).T) @ unit_rows(amounts - amounts.mean())
    # A profile that is free in sign may come out negative throughout.
    return found * np.where(areas.sum(axis=0) < 0, -1, 1)


def _are_close(correlations: np.ndarray, best: float) -> np.ndarray:
    is_near = 1 - correlations**2 < AS_CLOSE * max(1 - best**2, 1e-4)
    return is_near & (correlations > LEAST_CORRELATION)


def unsettled(peaks: Peaks, analytes: list[Any], chosen: list[Group]) -> Iterator[Finding]:
    """The analytes that the fit did not settle, or that keep one ratio with another component."""
    for analyte, group in zip(analytes, chosen, strict=True) if peaks.identity else ():
        own, others = peaks.signal(group), [g for g in peaks.groups if not set(g) & set(group)]
        is_tied = any(
            abs(unit_rows(own) @ unit_rows(other)) > _ONE_RATIO
            and np.linalg.norm(other) > _NEGLIGIBLE * np.linalg.norm(own)
            for other in map(peaks.signal, others)
        )
        # Twins keep one ratio, so no fit settles them, but it does settle their sum.
        if is_tied or (group[0] in peaks.unsettled and len(group) == 1):
            text = (
                f"The data does not settle component {listed(group)}, so analyte {analyte!r} may "
                "be mixed with another compound. Add slices in which they are in other ratios."
            )
            yield Finding("unsettled", text, True, group)
