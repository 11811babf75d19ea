"""Whether the components that a model gives an analyte are that compound, and nothing else.

Twins are added up, but two compounds that elute together with alike spectra look like twins too.
And one component can hold two isomers, since its profile is free to have two peaks. The standards
show what the analyte alone looks like, so a sample that departs from them is in doubt.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays.findings import Finding, listed
from ..twins import isomers_of
from .line import Line
from .matching import AS_CLOSE, correlations_with
from .peaks import Group, Peaks

_LEAST_DIFFERENCE = 0.1
"""An amount is in doubt only if the other reading of its slice is lower or higher by this share."""
_BEYOND_PEAK = 1.5
"""A peak ends so many widths at half height from its apex. A Gaussian one has 0.2% left there."""
_SECOND_PEAK = 0.1
"""Beyond its peak, a profile has a second one if it reaches this share of its height."""
_ROUGH = 0.5
"""If the differences between neighbouring rows hold this share of a profile's sum of squares, it
has no peaks to speak of, as when the rows are in no order."""
_OVER_STANDARDS = 3
"""A second peak must be this many times higher than the noise and the tails of the standards."""


def doubts_of_components(
    peaks: Peaks, analyte: Any, group: Group, known: np.ndarray, divisor_areas: np.ndarray
) -> Iterator[Finding]:
    """Name the twins and the isomers of an analyte's components.

    `known` and `divisor_areas` are ``(slices,)``. The first is NaN where a slice is no standard.
    """
    if peaks.model is None or peaks.outlines is None:
        return
    rows = ~np.isnan(known)
    for twins in (each for each in peaks.twins if set(each) & set(group)):
        if not (left_out := tuple(r for r in twins if r not in group)):
            text = (
                f"Analyte {analyte!r} is the sum of components {listed(twins)}, which look like "
                "parts of one compound. If they are two compounds, name one in components."
            )
            yield Finding("twins", text, False, twins)
            continue
        signals = np.array([peaks.signal(group), peaks.signal(group + left_out)]) / divisor_areas
        by_part, by_sum = 1 - correlations_with(known[rows], signals.T[rows]) ** 2
        is_worse = bool(by_part > AS_CLOSE * max(by_sum, np.finfo(float).eps))
        text = (
            f"Analyte {analyte!r} leaves out component {listed(left_out)}, which looks like a part "
            f"of the same compound{', and with which it follows its standards better' * is_worse}. "
            "If it is such a part, add it to components."
        )
        yield Finding("twins", text, is_worse, twins)

    are_isomers = isomers_of(peaks.model, peaks.outlines, peaks.twins)
    if isomers := np.flatnonzero(are_isomers[list(group)].any(axis=0)).tolist():
        others = [r for r in isomers if r not in group]
        text = (
            f"Analyte {analyte!r} has the spectrum of component {listed(others)}, which elutes at "
            "another time and is not added. Only their profiles tell the two apart, so check those."
            if others
            else f"Analyte {analyte!r} is the sum of components {listed(isomers)}, which elute at "
            "different times, and so are different compounds."
        )
        yield Finding("isomers", text, False, (*group, *others))
        return
    profiles, kinds = np.vstack(peaks.model.evolving), peaks.outlines.kinds
    is_smooth = np.sum(np.diff(profiles, axis=0) ** 2, axis=0) < _ROUGH * np.sum(
        profiles**2, axis=0
    )
    if several := tuple(r for r in group if kinds[r] == "several peaks" and is_smooth[r]):
        text = (
            f"Component {listed(several)} has several peaks, and analyte {analyte!r} gets them "
            "all. If they are isomers, its amounts are those of their sum."
        )
        yield Finding("isomers", text, False, several)


def pattern_of(
    peaks: Peaks, group: Group, known: np.ndarray, divisor_areas: np.ndarray
) -> dict[str, Any]:
    """What `unlike_standards` needs to know of an analyte's standards. Users' pickles hold it.

    - "main": the component of `group` that is largest in the standards.
    - "main_signals": its signals in the standards, if `group` holds twins.
    - "noise" and "tail": what its profile reaches beyond the peak, as a height in the median
      standard, and as a share of the peak's height in the highest standard.
    """
    if peaks.model is None:
        return {}
    rows = ~np.isnan(known)
    main = max(group, key=lambda r: np.linalg.norm(peaks.signal((r,))[rows]))
    heights, beyond = _heights(peaks, main)[:, rows]
    top, signals = np.argmax(heights), (peaks.signal((main,)) / divisor_areas)[rows]
    pattern = {
        "main": main,
        "noise": float(np.median(beyond)),
        "tail": float(beyond[top] / (heights[top] + np.finfo(float).tiny)),
    }
    if any(main in twins and set(twins) <= set(group) for twins in peaks.twins) and np.ptp(signals):
        pattern["main_signals"] = signals
    return pattern


def unlike_standards(
    peaks: Peaks, curves: dict[str, Any], k: int, divisor_areas: np.ndarray, ends: np.ndarray
) -> Iterator[tuple[str, np.ndarray, str]]:
    """For analyte `k`: a finding's code, whether it concerns each slice, and the end of its text.

    `ends` are those of the amounts' intervals, ``(2, slices)``.
    """
    # A table of areas has no pattern, and nor has a calibration of an earlier release.
    if not (pattern := curves.get("patterns", {}).get(k)):
        return
    main, group, (known, _) = pattern["main"], curves["components"][k], curves["standards"][k]
    if "main_signals" in pattern:
        # True twins give one amount, whether their sum is calibrated or only their main part. If
        # their shares vary, they do so in the standards too, and that part's interval is wide.
        line, signals = Line.through(known, pattern["main_signals"]), peaks.signal((main,))
        lower, upper = line.intervals(signals / divisor_areas, curves["level"])
        readings = line.amounts(signals / divisor_areas)
        margins = _LEAST_DIFFERENCE * np.maximum(np.abs(readings), line.lowest)
        is_apart = (ends[0] > upper) | (ends[1] < lower)
        is_far = (ends[0] > readings + margins) | (ends[1] < readings - margins)
        problem = (
            f"is in doubt, as components {listed(group)} are added as twins, but are in another "
            "ratio there than in the standards. If they are two compounds, name one in components, "
            f"such as {main}"
        )
        yield "twins", is_apart & is_far, problem

    heights, beyond = _heights(peaks, main)
    share = max(_SECOND_PEAK, _OVER_STANDARDS * pattern["tail"])
    problem = (
        f"may be too high, as component {main} has a second peak there, larger than any in the "
        "standards, such as an isomer's. Fit a narrower window, or part the peaks with a higher "
        "rank and Unimodal on mode 1"
    )
    yield (
        "isomers",
        beyond > np.maximum(share * heights, _OVER_STANDARDS * pattern["noise"]),
        problem,
    )


def _heights(peaks: Peaks, r: int) -> np.ndarray:
    """``(2, slices)``: the height of component r's peak, and the most that it reaches beyond it."""
    model, outlines = peaks.model, peaks.outlines
    assert model is not None
    assert outlines is not None
    record, found = model.labels.record, []
    reaches = _BEYOND_PEAK * np.maximum(outlines.widths, outlines.usual(outlines.widths))[:, r]
    for i, (projection, amount) in enumerate(
        zip(model.projections, model.scores[:, r], strict=True)
    ):
        profile = np.abs(projection @ model.factors[1][:, r] * amount)
        # Nothing was measured in an empty row, so the profile means nothing there.
        profile = np.where(record.empty_rows[i], 0, profile) if record.empty_rows else profile
        times = record.times[i] if record.times else np.arange(len(profile))
        is_beyond = np.abs(times - outlines.apexes[i, r]) > reaches[i]
        found.append((profile.max(), profile[is_beyond].max(initial=0)))
    return np.transpose(found)
