"""A straight line through standards whose scatter grows with their amount, and its inversion.

The variance of a signal at amount x is ``s0² (1 + (ρ x)²)``. For a given ratio ρ, weighted least
squares predicts a new signal by Student's distribution. A few standards say little about ρ, and
taking its likeliest value as known makes intervals far too narrow. So every prediction here is a
mixture over a grid of ratios, each weighted by its restricted likelihood.

Errors propagated from a fit's residuals would be too narrow as well, since most of the scatter
comes from pipetting and from the model's own error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

_EVEN, _PROPORTIONAL = 0.03, 10
"""The grid runs from ρ x = 0.03 at the highest standard to ρ x = 10 at the lowest that is no blank:
from scatter that is even throughout to scatter that is proportional throughout."""
_RATIOS_PER_DECADE = 5
"""The likelihood changes little over a fifth of a decade, unless the standards are very many."""
_SPENT_ON_RATIO = 1
"""The degrees of freedom that intervals and limits give up for ρ. The mixture alone is right on
average over all ratios, but with six standards it covers only 90% if the scatter is wholly even or
wholly proportional. Those two are common, and with this allowance they get 92% or more."""
_FEWEST_LEFT = 2
"""That allowance leaves at least so many degrees of freedom, as one would bound hardly anything."""
_HALVINGS = 50
"""The bisection halves a range of 2 x 40 in asinh(x), and so finds some thirteen digits."""


class Fits(NamedTuple):
    """A weighted polynomial for each ratio, which the first axis of every array counts."""

    terms: np.ndarray
    """The coefficients, lowest power first."""
    roots: np.ndarray
    """Matrices whose squares ``R Rᵀ`` are the coefficients' covariances."""
    variances: np.ndarray
    """``s0²``."""
    ratios: np.ndarray
    weights: np.ndarray
    """The shares of the mixture."""
    n_free: int
    """The degrees of freedom of Student's distributions."""

    @classmethod
    def of(cls, amounts: np.ndarray, signals: np.ndarray, degree: int) -> Fits:
        sizes, n_free = np.abs(amounts[amounts != 0]), len(amounts) - degree - 1
        ends = np.log10([_EVEN / sizes.max(), _PROPORTIONAL / sizes.min()])
        ratios = np.logspace(ends[0], ends[1], round(_RATIOS_PER_DECADE * np.ptp(ends)) + 1)
        # The weights may span twelve decades, which the normal equations would not survive.
        scales = 1 / np.hypot(1, ratios[:, None] * amounts)
        units = sizes.max() ** -np.arange(degree + 1.0)
        design = np.vander(amounts, degree + 1, increasing=True) * units * scales[..., None]
        basis, triangles = np.linalg.qr(design)
        targets = (signals * scales)[..., None]
        along, inverses = basis.mT @ targets, units[:, None] * np.linalg.inv(triangles)
        variances = np.sum((targets - basis @ along) ** 2, axis=(1, 2)) / n_free
        # Standards that lie exactly on a line still scatter by their rounding.
        variances = np.maximum(variances, 1e-24 * np.sum(targets**2, axis=(1, 2)) + 1e-300)
        logs = np.log(scales).sum(axis=1) - np.linalg.slogdet(triangles)[1]
        weights = scipy.special.softmax(logs - n_free / 2 * np.log(variances))
        roots = inverses * np.sqrt(variances)[:, None, None]
        return cls((inverses @ along)[..., 0], roots, variances, ratios, weights, n_free)

    def chance_below(self, signals: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The chance that a new signal at each amount is below the given one."""
        powers = np.vander(amounts, self.terms.shape[1], increasing=True)
        scatter = self.variances[:, None] * (1 + (self.ratios[:, None] * amounts) ** 2)
        deviations = np.sqrt(scatter + np.sum((powers @ self.roots) ** 2, axis=-1))
        scores = (signals - self.terms @ powers.T) / deviations
        return self.weights @ scipy.special.stdtr(self.n_free, scores)

    def p_value(self, power: int) -> float:
        """The two-sided p-value of the hypothesis that this power's coefficient is zero."""
        scores = self.terms[:, power] / np.linalg.norm(self.roots[:, power], axis=-1)
        chance = self.weights @ scipy.special.stdtr(self.n_free, scores)
        return float(2 * min(chance, 1 - chance))


class Line(NamedTuple):
    """One analyte's line, ``signal = intercept + slope · amount``, and its uncertainty."""

    fits: Fits
    """They are of the signals times `sign`, so that they rise."""
    sign: float
    intercept: float
    slope: float
    unit: float
    """The lowest standard that is no blank."""

    @classmethod
    def through(cls, amounts: np.ndarray, signals: np.ndarray) -> Line:
        fits = Fits.of(amounts, signals, degree=1)
        intercept, slope = fits.weights @ fits.terms
        sign, unit = -1.0 if slope < 0 else 1.0, np.abs(amounts[amounts != 0]).min()
        return cls(fits._replace(terms=sign * fits.terms), sign, intercept, slope, unit)

    def chance_below(self, signals: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The chance that a new signal at each amount reads as less than the given one does."""
        n_free = max(self.fits.n_free - _SPENT_ON_RATIO, min(self.fits.n_free, _FEWEST_LEFT))
        return self.fits._replace(n_free=n_free).chance_below(self.sign * signals, amounts)

    def amounts(self, signals: np.ndarray) -> np.ndarray:
        return (signals - self.intercept) / self.slope

    def intervals(self, signals: np.ndarray, level: float) -> np.ndarray:
        """The amounts ``(2, signals)`` between which a signal is within the prediction interval."""
        chances = np.repeat([(1 + level) / 2, (1 - level) / 2], len(signals))
        signals = np.tile(signals, 2)
        ends = self._root(lambda x: chances - self.chance_below(signals, x), signals)
        return ends.reshape(2, -1)

    def band(self, amounts: np.ndarray, chance: float) -> np.ndarray:
        """The signals that a new one at each amount stays below by this chance, in amounts."""

        def excess(x: np.ndarray) -> np.ndarray:
            return self.chance_below(self.intercept + self.slope * x, amounts) - chance

        return self._root(excess, self.intercept + self.slope * amounts)

    def limits(self, level: float) -> tuple[float, float]:
        """The decision limit and the detection limit, as amounts.

        A blank exceeds the first by a chance of (1 − level) / 2. A sample with the second amount
        exceeds the first by a chance of `level`.
        """
        decision = self.band(np.zeros(1), (1 + level) / 2)
        # Under a negative intercept, a run with no peak at all reads as a positive amount. A signal
        # must then clear zero by the blank's scatter, and by a tenth of that loss.
        decision += 1.1 * max(self.amounts(np.zeros(1))[0], 0)
        signal = self.intercept + self.slope * decision
        detection = self._root(lambda x: 1 - level - self.chance_below(signal, x), signal)
        return float(decision[0]), float(detection[0])

    def _root(self, excess: Callable[[np.ndarray], np.ndarray], near: np.ndarray) -> np.ndarray:
        """Where a rising function of the amount is zero, or ±inf, sought from these signals."""
        centres, places = self.amounts(near), np.zeros(len(near))
        for k in range(_HALVINGS):
            places -= np.sign(excess(centres + self.unit * np.sinh(places))) * 20 / 2**k
        return np.where(
            np.abs(places) > 39, np.copysign(np.inf, places), centres + self.unit * np.sinh(places)
        )
