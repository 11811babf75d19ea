"""A straight line through standards whose scatter grows with their amount, and its inversion.

The variance of a signal at amount x is ``s0² + (s1 x)²``. Errors propagated from the residuals
would be far too narrow, as most of the scatter comes from pipetting and the model's own error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.special

_RATIOS = np.r_[0, np.geomspace(0.3, 30, 21)]
"""The candidates for ``s1 / s0``, times the largest standard."""


class Line(NamedTuple):
    intercept: float
    slope: float
    variances: tuple[float, float]
    """``s0²`` and ``s1²``."""
    covariance: np.ndarray
    """That of the intercept and the slope."""
    blank_variance: float
    """A blank's variance about the line: the largest that suits the standards nearly as well."""
    n_free: int

    @classmethod
    def through(cls, amounts: np.ndarray, signals: np.ndarray) -> Line:
        (intercept, slope), variances, covariance, of_blank = _fit(amounts, signals, degree=1)
        return cls(intercept, slope, variances, covariance, of_blank, len(amounts) - 2)

    def amounts(self, signals: np.ndarray) -> np.ndarray:
        return (signals - self.intercept) / self.slope

    def half_widths(self, amounts: np.ndarray, level: float) -> np.ndarray:
        """Half the prediction interval of a new signal at these amounts."""
        return self._quantile((1 + level) / 2) * np.sqrt(np.polyval(self._spread, amounts))

    def intervals(self, signals: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The amounts whose prediction interval holds each signal. They may have no bounds."""
        quadratic, linear, constant = self._quantile((1 + level) / 2) ** 2 * self._spread
        net, leading = signals - self.intercept, self.slope**2 - quadratic
        if leading <= 0:
            return np.full(len(net), -np.inf), np.full(len(net), np.inf)
        middle = (self.slope * net + linear / 2) / leading
        reach = np.sqrt(np.maximum(middle**2 - (net**2 - constant) / leading, 0))
        return middle - reach, middle + reach

    def decision_limit(self, level: float) -> float:
        """ISO 11843-2's critical value, which a blank exceeds by a chance of (1 − level) / 2."""
        return float(
            self._quantile((1 + level) / 2) * np.sqrt(self.blank_variance) / abs(self.slope)
        )

    def detection_limit(self, level: float) -> float:
        """ISO 11843-2's minimum detectable value: the amount that exceeds it, at this level."""
        shift = scipy.special.nctdtrinc(self.n_free, 1 - level, self._quantile((1 + level) / 2))
        leading = (self.slope / shift) ** 2 - self.variances[1]
        return float(np.sqrt(self.blank_variance / leading)) if leading > 0 else np.inf

    @property
    def _spread(self) -> np.ndarray:
        """The variance of a new signal about the line, as a polynomial in the amount."""
        (of_intercept, mixed), (_, of_slope) = self.covariance
        return np.array([self.variances[1] + of_slope, 2 * mixed, self.variances[0] + of_intercept])

    def _quantile(self, share: float) -> float:
        return float(scipy.special.stdtrit(self.n_free, share))


def curvature(amounts: np.ndarray, signals: np.ndarray) -> tuple[float, float]:
    """Mandel's test of a quadratic term: its p-value, and its bow over the signals' range."""
    if len(amounts) < 4 or len(np.unique(amounts)) < 3:
        return 1.0, 0.0
    (*_, term), _, covariance, _ = _fit(amounts, signals, degree=2)
    p_value = 2 * scipy.special.stdtr(len(amounts) - 3, -abs(term) / np.sqrt(covariance[2, 2]))
    return float(p_value), float(abs(term) * np.ptp(amounts) ** 2 / 4 / np.ptp(signals))


def _fit(
    amounts: np.ndarray, signals: np.ndarray, degree: int
) -> tuple[np.ndarray, tuple[float, float], np.ndarray, float]:
    """Weighted least squares, with the ratio of the two variances by restricted likelihood."""
    unit, n_free = np.abs(amounts).max(), len(amounts) - degree - 1
    design, fits = np.vander(amounts / unit, degree + 1, increasing=True), []
    least = (1e-12 * np.abs(signals).max()) ** 2
    for ratio in _RATIOS:
        weights = 1 / (1 + (ratio * amounts / unit) ** 2)
        inverse = np.linalg.inv(design.T * weights @ design)
        terms = inverse @ (design.T * weights @ signals)
        variance = max(weights @ (signals - design @ terms) ** 2 / n_free, least)
        deviance = n_free * np.log(variance) - np.log(weights).sum() - np.linalg.slogdet(inverse)[1]
        fits.append((deviance, ratio, terms, variance, inverse))
    best, ratio, terms, variance, inverse = min(fits, key=lambda fit: fit[0])
    # Few standards say little about the scatter at zero, and too low a one would detect blanks.
    of_blank = max(fit[3] * (1 + fit[4][0, 0]) for fit in fits if fit[0] <= best + 1)
    scales = unit ** -np.arange(degree + 1.0)
    variances = variance, variance * (ratio / unit) ** 2
    return terms * scales, variances, variance * inverse * np.outer(scales, scales), of_blank
