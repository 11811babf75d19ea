"""The result of a calibration, and the reading of any slices off its lines."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..._arrays.findings import Finding, collecting, listed, message_of, warn_of
from ..._arrays.labels import Axis
from ..._arrays.public import PickledByPublicName
from ..._fit.tables import as_table, text_table
from .compounds import unlike_standards
from .line import Line
from .peaks import Group, Peaks

_FLAGGED = 0.02
"""An amount is flagged if it is beyond the standards by this share, which scatter seldom gives."""
_FAR = 0.1
"""An amount gets a warning too if it is above the highest standard by this share."""
_ABSENT = 0.05
"""Under this share of its usual area, an internal standard is absent."""
_ODD = 2
"""An internal standard is odd if it differs from its usual area by this factor."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration(metaclass=PickledByPublicName):
    """The result of `calibrate`.

    Attributes
    ----------
    analytes, names : list
        The labels of the analytes, and of the slices.
    components : list of tuple
        For each analyte, the components, or a table's columns, whose areas were added up.
    amounts, lower, upper : ndarray of shape (slices, analytes)
        In the standards' units, with the ends of their intervals. Noise can make a blank negative.
        They are NaN where the flag says that an area or an internal standard is lacking.
    detected : ndarray of bool, of the same shape
        Whether the amount is over the decision limit.
    flags : ndarray of str, of the same shape
        "", "not detected", "below range", "above range", "no area", "no internal standard" or
        "odd internal standard".
    decision_limits, detection_limits : ndarray of shape (analytes,)
        A blank exceeds the first by a chance of about ``(1 − level) / 2``. A sample with the
        second amount exceeds the first by a chance of `level`.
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
    components: list[tuple[Any, ...]]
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
    """What `evaluated` needs, in plain containers."""
    _slices: tuple[Any, ...]

    @property
    def message(self) -> str:
        """The texts of all findings."""
        return message_of(self.findings)

    def predict(self, decomposition: Any, tensor_slices: Any = None) -> Calibration:
        """Find the amounts in new slices, by the same curves.

        Parameters
        ----------
        decomposition : Parafac2Tensor or DataFrame
            From `Parafac2AOADMM.transform`, by the estimator whose model was calibrated. If a table
            of areas was calibrated, a table with the same columns.
        tensor_slices : optional
            The new slices, as in `profile_areas`.

        Returns
        -------
        Calibration
        """
        curves = self._curves
        needed = [*curves["components"], *(group for group, _ in divisors_of(curves))]
        with collecting() as noted:
            peaks = Peaks.read(decomposition, tensor_slices).like(curves, needed)
        return evaluated(
            curves, peaks, np.zeros((len(peaks.areas), len(self.analytes)), bool), noted
        )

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


def usual_divisor(peaks: Peaks, group: Group, is_standard: np.ndarray) -> float:
    """An internal standard's median area in those standards that have it, or 1 if there is none."""
    if not group:
        return 1.0
    areas = np.nan_to_num(peaks.signal(group)[is_standard])
    # Many standards may be solvent blanks without it, and one may have far too much.
    is_present = np.abs(areas) > _ABSENT * np.sort(np.abs(areas))[-2]
    if not (is_present.any() and (usual := float(np.median(areas[is_present])))):
        raise ValueError(
            f"internal_standard is {listed(group)}, which has no area in the standards."
        )
    return usual


def areas_of_divisor(peaks: Peaks, group: Group, usual: float) -> np.ndarray:
    """An internal standard's area in each slice, with NaN where it is absent. Ones, without one."""
    if not group:
        return np.ones(len(peaks.areas))
    areas = peaks.signal(group)
    return np.where(areas / usual > _ABSENT, areas, np.nan)


def evaluated(
    curves: dict[str, Any], peaks: Peaks, is_standard: np.ndarray, noted: list[Finding]
) -> Calibration:
    """`is_standard` is ``(slices, analytes)``. The result's findings are warned of."""
    names, level, columns = list(peaks.slices.values), curves["level"], []
    findings = [*curves["findings"], *noted]
    for k, (divisor, usual) in enumerate(divisors_of(curves)):
        analyte, group, (known, _) = (
            curves[key][k] for key in ("analytes", "components", "standards")
        )
        # A calibration of an earlier release has not kept the internal standard's usual area.
        usual = usual or (float(np.nanmedian(peaks.signal(divisor))) if divisor else 1.0)
        divisor_areas = areas_of_divisor(peaks, divisor, usual)
        line, signals = Line.through(*curves["standards"][k]), peaks.signal(group) / divisor_areas
        amounts, limits, is_sample = line.amounts(signals), line.limits(level), ~is_standard[:, k]
        excess = is_sample * (amounts - known.max()) / np.abs(known).max()
        is_detected = amounts > limits[0]

        # A slice gets the first of these flags that applies.
        tests = {
            "no internal standard": np.isnan(divisor_areas),
            "no area": np.isnan(signals),
            "odd internal standard": np.abs(np.log(divisor_areas / usual)) > np.log(_ODD),
            "not detected": ~is_detected,
            "above range": excess > _FLAGGED,
            "below range": is_sample & (amounts < known.min() - _FLAGGED * abs(known.min())),
        }
        flags = np.select(list(tests.values()), list(tests), "")
        ends = line.intervals(signals, level)
        columns.append((amounts, *ends, is_detected, flags, *limits))

        outside = f"is outside the standards' range, {known.min():.4g} to {known.max():.4g}"
        problems = {
            "outside_range": (
                tests["above range"] | (flags == "below range"),
                f"{outside}, where the line may not hold",
            ),
            "no_area": (flags == "no area", "is NaN, as the table has no area there"),
            "no_internal_standard": (
                flags == "no internal standard",
                "is NaN, as its internal standard is absent",
            ),
            "odd_internal_standard": (
                flags == "odd internal standard",
                "is in doubt, as its internal standard has under half or over twice its usual "
                "area. Check how it was prepared and injected",
            ),
        }
        for code, concerns, problem in unlike_standards(peaks, curves, k, divisor_areas, ends):
            problems[code] = concerns & is_sample & is_detected, problem
        for code, (concerns, problem) in problems.items():
            if slices := tuple(names[i] for i in np.flatnonzero(concerns).tolist()):
                text = f"The amount of analyte {analyte!r} in slice {listed(slices)} {problem}."
                is_warning = code != "outside_range" or bool((excess > _FAR).any())
                findings.append(Finding(code, text, is_warning, group, slices))
    warn_of(findings)
    arrays: list[Any] = [np.transpose(each) for each in zip(*columns, strict=True)]
    rest: tuple[Any, ...] = *arrays, level, tuple(findings), curves, peaks.slices.stored
    return Calibration(list(curves["analytes"]), names, list(curves["components"]), *rest)


def divisors_of(curves: dict[str, Any]) -> list[tuple[Group, float | None]]:
    """Each analyte's internal standard and its usual area. Earlier releases had one for all."""
    return curves.get("divisors") or [(curves["internal_standard"], None)] * len(curves["analytes"])
