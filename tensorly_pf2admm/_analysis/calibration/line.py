"""A straight line through standards whose scatter grows with their amount, and its inversion.

A *signal* is a peak's area, over that of any internal standard. At the amount x, it is taken to be

    intercept + slope · x + noise,   where the noise has the variance s0² (1 + (ρ x)²).

So s0 is the scatter of a blank, and 1 / ρ is the amount above which the scatter is mostly
proportional. If the *ratio* ρ were known, weighted least squares would give the line, and a new
signal would follow Student's distribution about it. But a few standards say little about ρ, and
taking its likeliest value as known makes intervals far too narrow. `Fits` therefore holds one fit
for each ρ on a grid, and averages their probabilities, weighted by their restricted likelihoods.

`Line` inverts those probabilities by bisection, which gives the intervals and the limits. It uses
nothing but the standards' scatter. Errors propagated from the PARAFAC2 fit's residuals would be too
narrow, since most of the scatter comes from pipetting and from the model's own error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

_EVEN = 0.03
"""The grid of ρ starts where ρ x has this value at the highest standard: all scatter is even."""
_PROPORTIONAL = 10
"""The grid ends where ρ x has this value at the lowest standard that is no blank: all scatter is
then proportional to the amount."""
_RATIOS_PER_DECADE = 5
"""The likelihood changes little over a fifth of a decade, unless the standards are very many."""
_SPENT_ON_RATIO = 1
"""The degrees of freedom that intervals and limits give up for estimating ρ. Without this, 95%
intervals from six standards cover only 90% if the scatter is wholly even or wholly proportional.
Those two cases are common, and with it they get 92% or more."""
_FEWEST_LEFT = 2
"""Nothing is given up for ρ if fewer degrees of freedom than this would be left. With only one,
Student's 95% quantile is 12.7, and hardly any interval would be bounded."""
_ROUNDING = 1e-12
"""The least relative scatter. It keeps the likelihood finite for standards exactly on a line."""
_MARGIN_OVER_NO_PEAK = 1.1
"""If a run without a peak reads as a positive amount, the decision limit rises by this multiple of
that amount. The extra tenth keeps such a run undetected even if the standards hardly scatter."""
_REACH = 40
"""Bisection seeks an amount within sinh(40), or 1e17, lowest standards of its first guess."""
_HALVINGS = 50
"""So many halvings of that range find some thirteen digits."""


class Fits(NamedTuple):
    """A polynomial in the amount, fitted by weighted least squares for each ρ on the grid."""

    terms: np.ndarray
    """``(ratios, degree + 1)``: the coefficients, lowest power first."""
    roots: np.ndarray
    """``(ratios, degree + 1, degree + 1)``: R, where ``R Rᵀ`` is the coefficients' covariance."""
    variances: np.ndarray
    """``(ratios,)``: the estimates of ``s0²``."""
    ratios: np.ndarray
    """``(ratios,)``: the grid of ρ."""
    log_likelihoods: np.ndarray
    """``(ratios,)``: the restricted log-likelihoods, up to a constant that only the amounts set."""
    n_free: int
    """The degrees of freedom of Student's distributions."""

    @classmethod
    def of(cls, amounts: np.ndarray, signals: np.ndarray, degree: int) -> Fits:
        """`amounts` and `signals` are ``(standards,)``."""
        sizes, n_free = np.abs(amounts[amounts != 0]), len(amounts) - degree - 1
        ends = np.log10([_EVEN / sizes.max(), _PROPORTIONAL / sizes.min()])
        ratios = np.logspace(ends[0], ends[1], round(_RATIOS_PER_DECADE * np.ptp(ends)) + 1)

        # Each standard's equation is divided by its noise over a blank's, which makes the noise
        # even. The divisors may span six decades, which QR survives and normal equations would not.
        scales = 1 / np.hypot(1, ratios[:, None] * amounts)
        column_scales = sizes.max() ** -np.arange(degree + 1.0)
        design = np.vander(amounts, degree + 1, increasing=True) * column_scales * scales[..., None]
        targets = (signals * scales)[..., None]
        basis, triangles = np.linalg.qr(design)
        coordinates = basis.mT @ targets
        inverses = column_scales[:, None] * np.linalg.inv(triangles)
        terms = (inverses @ coordinates)[..., 0]

        variances = np.sum((targets - basis @ coordinates) ** 2, axis=(1, 2)) / n_free
        least = _ROUNDING**2 * np.sum(targets**2, axis=(1, 2)) + np.finfo(float).tiny
        variances = np.maximum(variances, least)
        roots = inverses * np.sqrt(variances)[:, None, None]
        # With the weights W and the design X, the restricted likelihood is proportional to
        # sqrt(|W| / |Xᵀ W X|) / s0 ** n_free.
        log_determinants = np.log(scales).sum(axis=1) - np.linalg.slogdet(triangles)[1]
        log_likelihoods = log_determinants - n_free / 2 * np.log(variances)
        return cls(terms, roots, variances, ratios, log_likelihoods, n_free)

    @property
    def weights(self) -> np.ndarray:
        """``(ratios,)``: each ratio's share in an average. They sum to 1."""
        likelihoods = np.exp(self.log_likelihoods - self.log_likelihoods.max())
        return likelihoods / likelihoods.sum()

    @property
    def log_evidence(self) -> float:
        """The log-likelihood over all ratios. It compares sets of signals at the same amounts."""
        return float(np.logaddexp.reduce(self.log_likelihoods))

    def chance_below(self, signals: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For each pair, the chance that a new run with that amount gives a lower signal."""
        powers = np.vander(amounts, self.terms.shape[1], increasing=True)
        # A new signal misses the fitted curve by its own noise, and by the curve's error.
        of_noise = self.variances[:, None] * (1 + (self.ratios[:, None] * amounts) ** 2)
        of_curve = np.sum((powers @ self.roots) ** 2, axis=-1)
        scores = (signals - self.terms @ powers.T) / np.sqrt(of_noise + of_curve)
        return self.weights @ scipy.special.stdtr(self.n_free, scores)

    def p_value(self, power: int) -> float:
        """The two-sided p-value of the hypothesis that this power's coefficient is zero."""
        scores = self.terms[:, power] / np.linalg.norm(self.roots[:, power], axis=-1)
        chance = self.weights @ scipy.special.stdtr(self.n_free, scores)
        return float(2 * min(chance, 1 - chance))


class Line(NamedTuple):
    """One analyte's line, ``signal = intercept + slope · amount``, and its uncertainty.

    A signal *reads as* the amount at which the line has that signal.
    """

    fits: Fits
    """The fits to the signals times `sign`, so that a larger amount always has a larger signal."""
    sign: float
    """That of the slope. It is -1 if a profile that is free in sign has come out negative."""
    intercept: float
    slope: float
    lowest: float
    """The amount of the lowest standard that is no blank."""

    @classmethod
    def through(cls, amounts: np.ndarray, signals: np.ndarray) -> Line:
        fits = Fits.of(amounts, signals, degree=1)
        intercept, slope = fits.weights @ fits.terms
        sign, lowest = -1.0 if slope < 0 else 1.0, np.abs(amounts[amounts != 0]).min()
        return cls(fits._replace(terms=sign * fits.terms), sign, intercept, slope, lowest)

    def amounts(self, signals: np.ndarray) -> np.ndarray:
        """What the signals read as."""
        return (signals - self.intercept) / self.slope

    def chance_below(self, signals: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For each pair, the chance that a new run with that amount reads as less than the signal.

        Unlike `Fits.chance_below`, this gives up a degree of freedom for ρ.
        """
        n_free = max(self.fits.n_free - _SPENT_ON_RATIO, min(self.fits.n_free, _FEWEST_LEFT))
        return self.fits._replace(n_free=n_free).chance_below(self.sign * signals, amounts)

    def intervals(self, signals: np.ndarray, level: float) -> np.ndarray:
        """The lower and the upper ends ``(2, signals)`` of the amounts that suit each signal.

        At the lower end the signal is as high as the prediction interval allows, and at the upper
        end it is as low.
        """
        chances = np.repeat([(1 + level) / 2, (1 - level) / 2], len(signals))
        signals = np.tile(signals, 2)
        ends = self._root(lambda x: chances - self.chance_below(signals, x), self.amounts(signals))
        return ends.reshape(2, -1)

    def band(self, amounts: np.ndarray, chance: float) -> np.ndarray:
        """For each true amount, the reading that a new run stays below by this chance."""

        def excess(readings: np.ndarray) -> np.ndarray:
            return self.chance_below(self.intercept + self.slope * readings, amounts) - chance

        return self._root(excess, amounts)

    def limits(self, level: float) -> tuple[float, float]:
        """The decision limit and the detection limit, as amounts.

        A blank reads as more than the first by a chance of (1 − level) / 2. A sample with the
        second amount reads as more than the first by a chance of `level`.
        """
        decision = self.band(np.zeros(1), (1 + level) / 2)
        # Under a negative intercept, a run with no peak at all reads as a positive amount.
        without_peak = self.amounts(np.zeros(1))
        decision += _MARGIN_OVER_NO_PEAK * np.maximum(without_peak, 0)
        signal = self.intercept + self.slope * decision
        detection = self._root(lambda x: 1 - level - self.chance_below(signal, x), decision)
        return float(decision[0]), float(detection[0])

    def _root(self, rising: Callable[[np.ndarray], np.ndarray], guesses: np.ndarray) -> np.ndarray:
        """The amounts at which each entry of a rising function is zero, or ±inf if it never is.

        The bisection is on u in ``amount = guess + lowest · sinh(u)``, which resolves small
        distances from the guess and still reaches huge ones.
        """
        u = np.zeros(len(guesses))
        for k in range(1, _HALVINGS + 1):
            u -= np.sign(rising(guesses + self.lowest * np.sinh(u))) * _REACH / 2**k
        is_unbounded = np.abs(u) > _REACH - 1
        return np.where(is_unbounded, np.copysign(np.inf, u), guesses + self.lowest * np.sinh(u))
