"""The checks of one analyte's standards against its line."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays.findings import Finding
from .line import Fits, Line
from .matching import LEAST_CORRELATION, correlations_with
from .peaks import Group

_FEWEST_STANDARDS = 5
"""With fewer standards than this, 95% intervals may cover well under 90%."""
_ENOUGH_STANDARDS = 6
"""From this many standards on, the benchmarks test the stated probabilities."""
_FEWEST_LEVELS = 4
"""Fewer distinct amounts than this cannot show both a bend and the growth of the scatter."""
_SAME_LEVEL = 0.1
"""Two amounts are one level if they differ by under this share of their size, and of the range."""
_FALSE_ALARM = 0.005
"""The p-value under which a standard is called a stray. The scatter's form is only estimated, so a
p-value may be too low by half, and this keeps false alarms to about 1%."""
_FALSE_TERM = 0.0025
"""The same for a bend and for an intercept, whose p-values may be four times too low."""
_ODDS_OF_SWAP = 200
"""Two standards are called swapped if exchanging them makes the signals so many times likelier.
Right standards reach such odds by a chance of under one in that number."""
_LEAST_BOW = 0.01
"""A curve counts as bent only if it bows by this share of its range."""
_LEAST_MISS = 0.1
"""A standard is named only if it misses the others' line by this share of its amount, and an
intercept only if it is this share of the lowest standard."""


def doubts_of_line(
    analyte: Any, group: Group, names: list[Any], points: Any, line: Line, level: float
) -> Iterator[Finding]:
    """`points` are the amounts and the signals of the standards, which have these `names`."""
    amounts, signals = points
    levels = np.unique(amounts)
    n_levels, last = 1, levels[0]
    for amount in levels[1:]:
        if amount - last > _SAME_LEVEL * min(abs(amount), np.ptp(levels)):
            n_levels, last = n_levels + 1, amount
    if len(amounts) < _FEWEST_STANDARDS or n_levels < _FEWEST_LEVELS:
        text = (
            f"Analyte {analyte!r} has {len(amounts)} standards at {n_levels} distinct levels, too "
            "few to show how the scatter grows or whether the line is straight. Its intervals and "
            "limits may be too narrow, and a wrong standard may well pass. Use six or more "
            "standards, at four or more levels."
        )
        yield Finding("few_levels", text, True, group)
    elif len(amounts) < _ENOUGH_STANDARDS:
        text = (
            f"Analyte {analyte!r} has only {len(amounts)} standards. Its intervals are wider than "
            "with six, and a wrong standard or a bend passes more easily."
        )
        yield Finding("few_levels", text, False, group)

    # After either of these two faults the line means nothing, so its other checks would mislead.
    if swapped := _swapped(amounts, signals):
        i, j = swapped
        text = (
            f"Standards {names[i]!r} and {names[j]!r} of analyte {analyte!r} seem to be swapped: "
            f"they are given as {amounts[i]:.4g} and {amounts[j]:.4g}, but fit the line only the "
            "other way round. They are in the line as given, and so spoil every amount and "
            "interval. Check their labels."
        )
        yield Finding("swapped_standards", text, True, group, (names[i], names[j]))
        return
    # One gross error can tip the line over too, and is then the fault to name.
    stray = _stray(amounts, signals)
    if not stray and correlations_with(amounts, signals[:, None])[0] < 0:
        text = (
            f"The area of analyte {analyte!r} falls as its standards rise, so a run without a peak "
            "reads as a large amount. Check the order of the standards, the peak, and any internal "
            "standard."
        )
        yield Finding("falling_line", text, True, group)
        return

    if stray:
        i, reading = stray
        text = (
            f"Standard {names[i]!r} of analyte {analyte!r} is given as {amounts[i]:.4g}, but the "
            f"other standards read it as {reading:.4g}. It is still in the line, and so biases "
            "every amount. Check it, and leave it out if it is wrong."
        )
        yield Finding("stray_standard", text, True, group, (names[i],))

    if len(amounts) > 3 and len(levels) > 2:
        curve = Fits.of(amounts, signals, degree=2)
        bow = abs(curve.weights @ curve.terms[:, 2]) * np.ptp(amounts) ** 2 / 4 / np.ptp(signals)
        if curve.p_value(2) < _FALSE_TERM and bow > _LEAST_BOW:
            text = (
                f"The curve of analyte {analyte!r} is not straight: it bows by {bow:.0%} of its "
                "range. Leave out the highest standards, or fit a saturated detector with Censored."
            )
            yield Finding("curved", text, True, group)

    offset = line.intercept / line.slope
    if line.fits.p_value(0) < _FALSE_TERM and abs(offset) > _LEAST_MISS * line.lowest:
        cause = (
            "carry-over or an interferent adds" if offset > 0 else "adsorption or a baseline takes"
        )
        text = (
            f"The line of analyte {analyte!r} has an intercept that is clearly not zero, as if "
            f"{cause} {abs(offset):.3g} in every standard. Low amounts are right only if the "
            "samples suffer the same."
        )
        yield Finding("intercept", text, bool(abs(offset) > line.lowest / 2), group)

    if not np.isfinite(line.intervals(signals, level)).all():
        text = (
            f"The standards of analyte {analyte!r} scatter too much to bound its amounts. Add more "
            "of them, over a wider range."
        )
        yield Finding("unbounded", text, True, group)


def _swapped(amounts: np.ndarray, signals: np.ndarray) -> tuple[int, int] | None:
    """Two standards whose exchange mends the line. Each hides the other from `_stray`."""
    sizes, pairs = signals * np.sign(signals.sum()), set()
    # Each standard is tried only with the one against which it is most out of order.
    for i, (amount, size) in enumerate(zip(amounts, sizes, strict=True)):
        agreements = (amounts - amount) * (sizes - size)
        if agreements[j := int(np.argmin(agreements))] < 0:
            pairs.add((min(i, j), max(i, j)))

    def exchanged(pair: tuple[int, int]) -> np.ndarray:
        order = np.arange(len(signals))
        order[list(pair)] = pair[::-1]
        return signals[order]

    if not pairs:
        return None
    evidence, best = max((Fits.of(amounts, exchanged(p), 1).log_evidence, p) for p in pairs)
    if evidence - Fits.of(amounts, signals, 1).log_evidence < np.log(_ODDS_OF_SWAP):
        return None
    # An exchange can also soften another fault, such as one gross error, without mending it.
    follows = correlations_with(amounts, exchanged(best)[:, None])[0] > LEAST_CORRELATION
    return best if follows and not _stray(amounts, exchanged(best)) else None


def _stray(amounts: np.ndarray, signals: np.ndarray) -> tuple[int, float] | None:
    """The standard that the others predict worst, and their reading of it, if beyond chance."""
    found = []
    for i, (amount, signal) in enumerate(zip(amounts[:, None], signals[:, None], strict=True)):
        if len(others := np.delete(amounts, i)) > 2 and np.ptp(others):
            line = Line.through(others, np.delete(signals, i))
            (chance,) = line.fits.chance_below(line.sign * signal, amount)
            (reading,) = line.amounts(signal)
            if abs(reading - amount[0]) > _LEAST_MISS * max(abs(amount[0]), line.lowest):
                found.append((2 * min(chance, 1 - chance), i, reading))
    # Each standard is tested, so by Bonferroni's rule each gets a share of the false alarms.
    return min(found)[1:] if found and min(found)[0] < _FALSE_ALARM / len(amounts) else None
