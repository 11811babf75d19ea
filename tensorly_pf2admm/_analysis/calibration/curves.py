"""`calibrate`: from the user's arguments to a line for each analyte."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays.checks import check_level
from ..._arrays.findings import Finding, collecting, listed, note
from .compounds import doubts_of_components, pattern_of
from .doubts import doubts_of_line
from .line import Line
from .matching import matched, unsettled
from .peaks import Group, Peaks
from .result import Calibration, areas_of_divisor, evaluated, usual_divisor
from .standards import read_standards

_FEWEST_STANDARDS = 3
"""Two standards fix a line, and only a third shows any scatter about it."""


def calibrate(
    decomposition: Any,
    standards: Any,
    *,
    level: float = 0.95,
    components: Any = None,
    internal_standard: Any = None,
    tensor_slices: Any = None,
) -> Calibration:
    """Turn areas into amounts in the standards' units, with intervals and detection limits.

    Each analyte gets the component, or the twins, whose areas follow its standards best. A line
    is fitted with a scatter that may grow with the amount, and its prediction interval is inverted.
    So the intervals hold all that scatters the standards, but not a bias that only samples have.

    Parameters
    ----------
    decomposition : Parafac2Tensor, PeakTable or DataFrame
        A model, or a table of areas with a row for each run and a column for each peak. In a table,
        the column labels take the place of the components, and an analyte gets its namesake.
        A `PeakTable`'s peaks go by their `peak_names` or their numbers.
    standards : array of shape (slices, analytes), Series, DataFrame or dict
        The known amounts, with NaN for unknown and 0 for a blank. With labels, it may list only
        the standards. A dict goes from slice to amounts, or from analyte to its standards. Each
        analyte needs at least three, and the stated coverage needs six or more.
    level : float, default 0.95
        The intervals' coverage, and the confidence of the limits.
    components : sequence or dict, optional
        For each analyte, a component or several, in place of those that would be found.
    internal_standard : component, sequence or dict, optional
        The component by whose area the others are divided, or a dict that gives each analyte its
        own. Several are added up. A slice with none of it, or far less or more, is flagged.
    tensor_slices : optional
        The data, whose labels and order then count, as in `profile_areas`.

    Returns
    -------
    Calibration

    Warns
    -----
    UserWarning
        If the standards are too few, one is far off the line, or two are swapped. If a curve bends
        or falls, or an amount is far above the standards. If the data does not settle an analyte's
        component, or a sample seems to have another compound in it.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.05, rank=2, random_state=0)
    >>> model = parafac2_aoadmm(slices, 2, "non_negative", random_state=0)
    >>> true_amounts = profile_areas(truth)[:, 0]
    >>> standards = {int(i): true_amounts[i] for i in true_amounts.argsort()[[0, 5, 10, 15, 19]]}
    >>> found = calibrate(model, standards).amounts[:, 0]
    >>> bool(abs(found - true_amounts).max() < 0.05 * true_amounts.max())
    True
    """
    level = check_level(level)
    with collecting() as noted:
        peaks = Peaks.read(decomposition, tensor_slices)
        analytes, known = read_standards(standards, peaks.slices)
        _check_counts(analytes, known)
        divisors = [_divisor(peaks, internal_standard, analytes, each) for each in analytes]

    # Each analyte's areas are divided by those of its internal standard, its *divisor*. These are
    # (slices,) for each analyte: ones if it has none, and NaN in a slice where it is absent.
    is_standard = ~np.isnan(known)
    usual = [usual_divisor(peaks, *each) for each in zip(divisors, is_standard.T, strict=True)]
    divisor_areas = [areas_of_divisor(peaks, *each) for each in zip(divisors, usual, strict=True)]
    # A standard that lacks its internal standard gives no point on the line.
    known = np.where(np.isnan(divisor_areas).T, np.nan, known)
    _check_counts(analytes, known)

    if components is None:
        chosen, doubts = _found(peaks, analytes, known, divisors, divisor_areas)
    else:
        chosen, doubts = _given(peaks, components, analytes), []
    for analyte, group, divisor in zip(analytes, chosen, divisors, strict=True):
        if set(group) == set(divisor):
            raise ValueError(
                f"internal_standard is {listed(divisor)}, which is analyte {analyte!r} itself."
            )

    signals = [peaks.signal(group) / divisor_areas[k] for k, group in enumerate(chosen)]
    # Nor does a standard whose area is missing from a table.
    known = np.where(np.isnan(signals).T, np.nan, known)
    _check_counts(analytes, known)
    doubts += [*unsettled(peaks, analytes, chosen), *peaks.doubts([*chosen, *divisors])]
    points, patterns = [], {}
    for k, (analyte, group) in enumerate(zip(analytes, chosen, strict=True)):
        amounts, own = known[:, k], signals[k]
        (rows,) = np.nonzero(~np.isnan(amounts))
        if not np.ptp(own[rows]):
            raise ValueError(f"Component {listed(group)} has the same area in all the standards.")
        points.append((amounts[rows], own[rows]))
        names, line = [peaks.slices.values[i] for i in rows.tolist()], Line.through(*points[-1])
        doubts += doubts_of_line(analyte, group, names, points[-1], line, level)
        doubts += doubts_of_components(peaks, analyte, group, amounts, divisor_areas[k])
        patterns[k] = pattern_of(peaks, group, amounts, divisor_areas[k])
    curves = {
        "analytes": analytes,
        "components": chosen,
        "divisors": list(zip(divisors, usual, strict=True)),
        "standards": points,
        "patterns": patterns,
        "level": level,
        "findings": doubts,
    }
    return evaluated(curves | peaks.identity, peaks, is_standard, noted)


def _check_counts(analytes: list[Any], known: np.ndarray) -> None:
    for analyte, amounts in zip(analytes, known.T, strict=True):
        amounts = amounts[~np.isnan(amounts)]
        if len(amounts) < _FEWEST_STANDARDS or not np.ptp(amounts):
            raise ValueError(
                f"standards has {len(amounts)} usable amounts of analyte {analyte!r}, but a line "
                f"needs at least {_FEWEST_STANDARDS} standards, which are not all alike. Each "
                "needs an area, and any internal standard."
            )


def _divisor(peaks: Peaks, given: Any, analytes: list[Any], analyte: Any) -> Group:
    """An analyte's internal standard, with its twins."""
    if isinstance(given, Mapping) and set(given) != set(analytes):
        raise ValueError(
            f"internal_standard must have just the analytes {listed(analytes)} as its keys. Give "
            "None for one that has no internal standard."
        )
    if (given := given[analyte] if isinstance(given, Mapping) else given) is None:
        return ()
    named = set(peaks.group("internal_standard", given))
    compounds = [group for group in peaks.groups if named & set(group)]
    if len(compounds) > 1:
        text = (
            f"internal_standard adds up {listed(sum(compounds, ()))}, which are not known to be "
            "one compound. To give each analyte its own, pass a dict from analyte to component."
        )
        note(Finding("internal_standards_added", text, True, sum(compounds, ())))
    return sum(compounds, ())


def _found(
    peaks: Peaks,
    analytes: list[Any],
    known: np.ndarray,
    divisors: list[Group],
    divisor_areas: list[np.ndarray],
) -> tuple[list[Group], list[Finding]]:
    """Each analyte's namesake in a table, or else the free peak that follows its standards best."""
    chosen: dict[int, Group] = {
        k: (name,)
        for k, name in enumerate(analytes)
        if isinstance(name, str) and name in peaks.labels
    }
    doubts: list[Finding] = []
    if rest := [k for k in range(len(analytes)) if k not in chosen]:
        used = set().union(*divisors, *chosen.values())
        free = [group for group in peaks.groups if not used & set(group)]
        areas = np.reshape(list(map(peaks.signal, free)), (len(free), len(known))).T
        signals = [areas / divisor_areas[k][:, None] for k in rest]
        names = [analytes[k] for k in rest]
        groups, doubts = matched(names, known[:, rest], free, signals, bool(peaks.identity))
        chosen.update(zip(rest, groups, strict=True))
    return [chosen[k] for k in range(len(analytes))], doubts


def _given(peaks: Peaks, components: Any, analytes: list[Any]) -> list[Group]:
    if isinstance(components, Mapping):
        components = [components[analyte] for analyte in analytes if analyte in components]
    elif np.isscalar(components) or len(analytes) == 1 < len(components):
        components = [components]
    if len(components) != len(analytes):
        raise ValueError(
            f"components must have an item for each of the analytes {listed(analytes)}."
        )
    return [peaks.group("components", group) for group in components]
