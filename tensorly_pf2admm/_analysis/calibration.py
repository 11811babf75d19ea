"""From areas to amounts in the standards' units, with their uncertainty."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.optimize

from .._arrays.checks import check_integer, check_level
from .._arrays.findings import Finding, collecting, listed, message_of, warn_of
from .._arrays.labels import Axis, Matcher
from .._arrays.public import PickledByPublicName
from .._fit.comparison import read_labelled
from .._fit.inheritance import time_factor
from .._fit.tables import as_table, text_table
from .._inputs.init import UNSETTLED, HostModel
from .._inputs.standards import read_standards
from .._inspection.components import unit_rows
from .areas import areas_of
from .calibration_line import Line, curvature
from .description import twins_of

_FEWEST_STANDARDS = 3
_LEAST_CORRELATION = 0.9
"""A component whose areas follow the standards less closely is not that analyte."""
_AS_CLOSE = 5
"""Another component suits the standards as well if it leaves at most so many times the variance."""
_ONE_RATIO = 1 - 1e-4
"""From this congruence of their areas, two compounds are diluted together."""
_CURVED = 0.01, 0.01
"""A curve is not straight under this p-value, if it bows by this share of its range."""
_RANGE_MARGINS = 0.02, 0.1
"""An amount beyond the standards by the first share is flagged, and by the second warned of."""

Group = tuple[int, ...]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration(metaclass=PickledByPublicName):
    """The result of `calibrate`.

    Attributes
    ----------
    analytes, names : list
        The labels of the analytes, and of the slices.
    components : list of tuple
        For each analyte, the components whose areas were added up.
    amounts, lower, upper : ndarray of shape (slices, analytes)
        In the standards' units, with the ends of their intervals. Noise can make a blank negative.
    detected : ndarray of bool, of the same shape
        Whether the amount is over the decision limit.
    flags : ndarray of str, of the same shape
        "not detected", "below range", "above range" or "".
    decision_limits, detection_limits : ndarray of shape (analytes,)
        A blank seldom exceeds the first. A sample with the second amount exceeds it
        with the probability `level`. That is ISO 11843-2 with ``α = (1 − level) / 2``.
    level : float
    findings : tuple of Finding

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.01, rank=2, random_state=0)
    >>> calibrate(truth, profile_areas(truth)[:, 1]).components
    [(1,)]
    """

    analytes: list[Any]
    names: list[Any]
    components: list[tuple[int, ...]]
    amounts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    detected: np.ndarray
    flags: np.ndarray
    decision_limits: np.ndarray
    detection_limits: np.ndarray
    level: float
    findings: tuple[Finding, ...]
    _curves: dict[str, Any]
    """What `_evaluated` needs, in plain containers."""
    _slices: tuple[Any, ...]

    @property
    def message(self) -> str:
        """The texts of all findings."""
        return message_of(self.findings)

    def predict(self, decomposition: Any, tensor_slices: Any = None) -> Calibration:
        """Find the amounts in new slices, by the same curves.

        Parameters
        ----------
        decomposition : Parafac2Tensor
            From `Parafac2AOADMM.transform`, by the estimator whose model was calibrated.
        tensor_slices : optional
            The new slices, as in `profile_areas`.

        Returns
        -------
        Calibration
        """
        curves = self._curves
        with collecting() as noted:
            model = read_labelled(decomposition, tensor_slices)
            areas, columns = areas_of(model), Axis(*curves["columns"])
            order = Matcher("decomposition").order(model.labels.columns, columns, "column")
        loadings, wanted = (
            model.factors[2] if order is None else model.factors[2][order],
            curves["loadings"],
        )
        if (
            loadings.shape != wanted.shape
            or np.abs(loadings - wanted).max() > 1e-4 * np.abs(wanted).max()
        ):
            raise ValueError(
                "decomposition has other components than the calibrated model. Get it from the "
                "same estimator's transform."
            )
        # A calibration of an earlier release has not kept its times.
        new, old = _time_base(model), curves.get("times", _time_base(model))
        if (new is None) != (old is None):
            raise ValueError(
                f"The {'calibrated' if old is None else 'new'} slices have no times, but the "
                "others have, so the areas cannot be compared. Index both alike, or pass times."
            )
        areas = areas * (time_factor(new, old) if new and old else 1)
        return _evaluated(curves, model, areas, np.zeros(1, bool), noted)

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each slice, and five columns for each analyte."""
        fields = {
            "amount": self.amounts,
            "lower": self.lower,
            "upper": self.upper,
            "detected": self.detected,
            "flag": self.flags,
        }
        columns = {
            (analyte, name): values[:, k]
            for k, analyte in enumerate(self.analytes)
            for name, values in fields.items()
        }
        return as_table(columns, Axis(*self._slices))

    def __repr__(self) -> str:
        table = {
            "analyte": self.analytes,
            "components": self.components,
            "standards": [len(amounts) for amounts, _ in self._curves["standards"]],
            "detection_limit": self.detection_limits,
            "detected": [f"{count} of {len(self.names)}" for count in self.detected.sum(axis=0)],
        }
        return f"{text_table(table)}\n{self.message}".rstrip()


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
    decomposition : Parafac2Tensor
    standards : array of shape (slices, analytes), Series, DataFrame or dict
        The known amounts, with NaN for unknown and 0 for a blank. With labels, it may list only
        the standards. A dict goes from slice to amounts, or from analyte to its standards. Each
        analyte needs at least three, and six or more give far narrower intervals.
    level : float, default 0.95
        The intervals' coverage, and the confidence of the limits.
    components : sequence or dict, optional
        For each analyte, a component or several, in place of those that would be found.
    internal_standard : int or sequence of int, optional
        The component, or the twins, by whose area all others are divided.
    tensor_slices : optional
        The data, whose labels and order then count, as in `profile_areas`.

    Returns
    -------
    Calibration

    Warns
    -----
    UserWarning
        If a curve is not straight, an amount is far above the standards, or the data does not
        settle an analyte's component.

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
    with collecting() as noted:
        level, model = check_level(level), read_labelled(decomposition, tensor_slices)
        areas, (analytes, known) = areas_of(model), read_standards(standards, model.labels.slices)
    for analyte, amounts in zip(analytes, known.T, strict=True):
        amounts = amounts[~np.isnan(amounts)]
        if len(amounts) < _FEWEST_STANDARDS or not np.ptp(amounts):
            raise ValueError(
                f"standards has {len(amounts)} amounts of analyte {analyte!r}, but a line needs at "
                f"least {_FEWEST_STANDARDS} standards, which are not all alike."
            )
    rank, twins = len(model.weights), twins_of(model)
    groups = twins + [(r,) for r in range(rank) if not any(r in group for group in twins)]
    divisor = (
        () if internal_standard is None else _group("internal_standard", internal_standard, rank)
    )
    divisor = tuple(sorted({r for group in groups if set(group) & set(divisor) for r in group}))
    groups = [group for group in groups if not set(group) & set(divisor)]
    signals = _signals(model, areas, groups, divisor)
    if components is None:
        chosen, doubts = _matched(analytes, known, groups, signals)
    else:
        chosen, doubts = _given(components, analytes, rank), []

    pairs = zip(known.T, _signals(model, areas, chosen, divisor).T, strict=True)
    points = [(x[~np.isnan(x)], y[~np.isnan(x)]) for x, y in pairs]
    lines = [Line.through(*pair) for pair in points]
    unsettled = _unsettled(getattr(decomposition, UNSETTLED, ()), groups, signals)
    for analyte, group, pair, line in zip(analytes, chosen, points, lines, strict=True):
        doubts += _doubts_of_curve(analyte, group, pair, line, level, unsettled)
    curves = {
        "analytes": analytes,
        "components": chosen,
        "internal_standard": divisor,
        "standards": points,
        "lines": list(map(tuple, lines)),
        "level": level,
        "findings": doubts,
        "loadings": model.factors[2],
        "times": _time_base(model),
        "columns": model.labels.columns.stored,
    }
    return _evaluated(curves, model, areas, ~np.isnan(known), noted)


def _time_base(model: HostModel) -> tuple[Any, float] | None:
    record = model.labels.record
    return (record.unit, record.step) if record.times else None


def _evaluated(
    curves: dict[str, Any],
    model: HostModel,
    areas: np.ndarray,
    is_standard: np.ndarray,
    noted: list[Finding],
) -> Calibration:
    level, lines = curves["level"], [Line(*line) for line in curves["lines"]]
    signals = _signals(model, areas, curves["components"], curves["internal_standard"]).T
    amounts = np.transpose(list(map(Line.amounts, lines, signals)))
    lower, upper = np.transpose(
        [line.intervals(y, level) for line, y in zip(lines, signals, strict=True)], (1, 2, 0)
    )
    decision_limits = np.array([line.decision_limit(level) for line in lines])
    detected, names = amounts > decision_limits, list(model.labels.slices.values)
    least, most = np.transpose([(x.min(), x.max()) for x, _ in curves["standards"]])
    excess = np.where(is_standard, 0, amounts / np.abs(most) - np.sign(most))
    is_below = ~is_standard & (amounts < least - _RANGE_MARGINS[0] * np.abs(least))
    flags = np.select(
        [~detected, excess > _RANGE_MARGINS[0], is_below],
        ["not detected", "above range", "below range"],
        "",
    )
    outside = []
    for k, analyte in enumerate(curves["analytes"]):
        if slices := tuple(
            names[i] for i in np.flatnonzero(np.char.endswith(flags[:, k], "range"))
        ):
            text = (
                f"The amount of analyte {analyte!r} in slice {listed(slices)} is outside the "
                f"standards' range, {least[k]:.4g} to {most[k]:.4g}, where the line may not hold."
            )
            is_far = bool(excess[:, k].max() > _RANGE_MARGINS[1])
            outside.append(Finding("outside_range", text, is_far, curves["components"][k], slices))
    warn_of(findings := (*curves["findings"], *outside, *noted))
    return Calibration(
        analytes=list(curves["analytes"]),
        names=names,
        components=list(curves["components"]),
        amounts=amounts,
        lower=lower,
        upper=upper,
        detected=detected,
        flags=flags,
        decision_limits=decision_limits,
        detection_limits=np.array([line.detection_limit(level) for line in lines]),
        level=level,
        findings=findings,
        _curves=curves,
        _slices=model.labels.slices.stored,
    )


def _signals(
    model: HostModel, areas: np.ndarray, groups: list[Group], divisor: Group
) -> np.ndarray:
    """Each group's area along its mean spectrum, which adds twins up whatever their scale."""

    def of_group(group: Group) -> np.ndarray:
        loadings = model.factors[2][:, group]
        directions = unit_rows(loadings.T)
        mean = np.where(directions @ directions[0] < 0, -1, 1) @ directions
        return areas[:, group] @ (unit_rows(mean) @ loadings) * (-1 if mean.sum() < 0 else 1)

    signals = np.transpose(list(map(of_group, groups))).reshape(len(areas), -1)
    if not divisor:
        return signals
    reference = of_group(divisor)
    if (is_absent := reference / np.median(reference) < 1e-2).any() or not reference.all():
        names = [model.labels.slices.values[i] for i in np.flatnonzero(is_absent).tolist()]
        raise ValueError(f"internal_standard is all but absent from slice {listed(names)}.")
    return signals / reference[:, None]


def _group(name: str, components: Any, rank: int) -> Group:
    if not (
        group := tuple(check_integer(name, r, 0, rank - 1) for r in np.ravel(components).tolist())
    ):
        raise ValueError(f"{name} must name a component.")
    return group


def _given(components: Any, analytes: list[Any], rank: int) -> list[Group]:
    if isinstance(components, Mapping):
        components = [components[analyte] for analyte in analytes if analyte in components]
    elif not hasattr(components, "__len__") or len(analytes) == 1 < len(components):
        components = [components]
    if len(components) != len(analytes):
        raise ValueError(
            f"components must have an item for each of the analytes {listed(analytes)}."
        )
    return [_group("components", group, rank) for group in components]


def _matched(
    analytes: list[Any], known: np.ndarray, groups: list[Group], signals: np.ndarray
) -> tuple[list[Group], list[Finding]]:
    """For each analyte a group of its own, and the doubts about that choice."""
    if len(groups) < len(analytes):
        raise ValueError(
            f"standards has {len(analytes)} analytes, but the model has only {len(groups)} "
            "components for them, counting twins as one. Raise the rank, or pass components."
        )
    correlations = np.empty((len(analytes), len(groups)))
    for row, amounts in zip(correlations, known.T, strict=True):
        x, y = amounts[~np.isnan(amounts)], signals[~np.isnan(amounts)]
        row[:] = unit_rows((y - y.mean(axis=0)).T) @ unit_rows(x - x.mean())
    # A profile that is free in sign may come out negative throughout.
    correlations *= np.where(signals.sum(axis=0) < 0, -1, 1)
    left = np.maximum(1 - np.maximum(correlations, 0) ** 2, 1e-12)
    chosen, doubts = scipy.optimize.linear_sum_assignment(np.log(left))[1], []
    for k, (analyte, best) in enumerate(zip(analytes, chosen, strict=True)):
        if correlations[k, best] < _LEAST_CORRELATION:
            raise ValueError(
                f"No component matches the standards of analyte {analyte!r}: the best that is free "
                f"has a correlation of {correlations[k, best]:.2f} with them. Check the amounts "
                "and their labels, or raise the rank."
            )
        is_close = (left[k] < _AS_CLOSE * max(left[k, best], 1e-4)) & (
            correlations[k] > _LEAST_CORRELATION
        )
        if others := [r for g in np.flatnonzero(is_close) if g != best for r in groups[g]]:
            text = (
                f"The standards of analyte {analyte!r} suit component {listed(others)} about as "
                f"well as {listed(groups[best])}, so they do not settle which it is. Check the "
                "spectra and pass components, or add a standard with other ratios."
            )
            doubts.append(Finding("ambiguous_analyte", text, True, (*groups[best], *others)))
    return [groups[g] for g in chosen], doubts


def _unsettled(by_fit: Group, groups: list[Group], signals: np.ndarray) -> set[int]:
    """The components that the fit did not settle, and those that keep one ratio with another."""
    directions = unit_rows(signals.T)
    is_tied = (np.abs(directions @ directions.T) > _ONE_RATIO).sum(axis=0) > 1
    tied = {r for group, flag in zip(groups, is_tied, strict=True) if flag for r in group}
    # Twins keep one ratio, so no fit settles them, but it does settle their sum.
    twins = {r for group in groups if len(group) > 1 for r in group}
    return tied | (set(by_fit) - twins)


def _doubts_of_curve(
    analyte: Any,
    group: Group,
    points: tuple[np.ndarray, np.ndarray],
    line: Line,
    level: float,
    unsettled: set[int],
) -> Iterator[Finding]:
    if unsettled & set(group):
        text = (
            f"The data does not settle component {listed(group)}, so analyte {analyte!r} may be "
            "mixed with another compound. Add slices in which they are in other ratios."
        )
        yield Finding("unsettled", text, True, group)
    p_value, bow = curvature(*points)
    if p_value < _CURVED[0] and bow > _CURVED[1]:
        text = (
            f"The curve of analyte {analyte!r} is not straight: it bows by {bow:.0%} of its range. "
            "Leave out the highest standards, or fit a saturated detector with Censored."
        )
        yield Finding("curved", text, True, group)
    if not np.isfinite(line.intervals(points[1], level)).all():
        text = (
            f"The standards of analyte {analyte!r} scatter too much to bound its amounts. Add more "
            "of them, over a wider range."
        )
        yield Finding("unbounded", text, True, group)
