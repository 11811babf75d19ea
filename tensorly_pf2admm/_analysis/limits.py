"""Control limits for Q and T², which the gross outliers among their own slices do not widen.

**Q.** A slice's loss over its degrees of freedom ν estimates the noise's variance. The logarithm of
that estimate is taken to be normal, with the variance ``s² (1 − w + w ν₀ / ν)``. Here ν₀ belongs to
a slice of the usual size. The share w is chance, which averages out in a larger slice, and the rest
is a real difference between slices, which does not. A few slices say little about w, so each slice
gets the widest limit of all the shares that suit the normal slices.

**T².** The amounts are taken to be jointly normal, and T² is Hotelling's.

Each statistic has two limits. A slice that helped to estimate the mean and the spread has pulled
them towards itself, so its limit, from a beta distribution, is tighter than the limit for a new
slice, from Student's or the F distribution (Tracy, Young and Mason, J. Qual. Technol. 24, 1992).

What is learnt of the normal slices is kept in a plain dict, `normal`, which users' pickles hold.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

_CORE = 0.75
"""The limits grow from this share of the slices, the most central, so the rest may be outliers."""
_GROSS = 1 - 1e-4
"""A slice is left out of the limits only if it is beyond this level."""
_FEWEST_IN_CORE = 8
"""Fewer slices than this, beyond the rank, could not tell an outlier from their own scatter."""
_CHANCE_SHARES = np.r_[0, scipy.special.expit(np.arange(-6.0, 6.1, 0.5)), 1]
"""The values of w that are tried. They crowd near 0 and 1, since ν₀ / ν may span decades."""
_PLAUSIBLE = 1.0
"""A share w suits the slices if its log-likelihood is this near the best. With less, a handful of
short slices that happen to agree would set too tight a limit. With more, slight faults pass."""
_LEAST_SPREAD = 1e-6
"""The least standard deviation of the logarithms, for slices whose losses are all the same."""


def normal_losses(variances: np.ndarray, freedoms: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """What `usual_variances` and `variance_limit` need to know, and which slices told it.

    `variances` are the slices' losses over their degrees of freedom, `freedoms`. They are positive.
    """
    logs, usual_freedom = np.log(variances), float(np.median(freedoms))

    def fitted(kept: np.ndarray) -> dict[str, Any]:
        """Restricted maximum likelihood, for each w along the first axis."""
        shares, count = _CHANCE_SHARES[:, None], int(kept.sum())
        weights = 1 / (1 - shares + shares * usual_freedom / freedoms[kept])
        totals = weights.sum(axis=1)
        means = weights @ logs[kept] / totals
        squares = np.sum(weights * (logs[kept] - means[:, None]) ** 2, axis=1) / (count - 1)
        squares = np.maximum(squares, _LEAST_SPREAD**2)
        likelihoods = np.log(weights).sum(axis=1) - np.log(totals) - (count - 1) * np.log(squares)
        suits = likelihoods / 2 >= likelihoods.max() / 2 - _PLAUSIBLE
        return {
            "centre": float(means[np.argmax(likelihoods)]),
            "shares": _CHANCE_SHARES[suits],
            "squares": squares[suits],
            "totals": totals[suits],
            "count": count,
            "freedom": usual_freedom,
        }

    def within_limit(kept: np.ndarray) -> np.ndarray:
        losses = fitted(kept)
        reach = scipy.special.stdtrit(losses["count"] - 1, _GROSS) * _spreads(losses, freedoms)
        return np.abs(logs - losses["centre"]) <= reach

    # A slice with far too little noise, such as a blank, would widen the limit as well.
    kept = _grown(np.abs(logs - np.median(logs)), _FEWEST_IN_CORE, within_limit)
    return fitted(kept), kept


def _spreads(losses: dict[str, Any], freedoms: Any) -> np.ndarray:
    """The standard deviation of a new slice's logarithm about the estimated centre."""
    shares = losses["shares"]
    relative = 1 - shares + shares * losses["freedom"] / np.reshape(freedoms, (-1, 1))
    return np.sqrt(np.max(losses["squares"] * (relative + 1 / losses["totals"]), axis=1))


def usual_variances(
    losses: dict[str, Any], variances: np.ndarray, freedoms: np.ndarray
) -> np.ndarray:
    """The variances that would be just as unlikely in slices of the usual size."""
    ratios = _spreads(losses, losses["freedom"]) / _spreads(losses, freedoms)
    logs = losses["centre"] + ratios * (np.log(variances) - losses["centre"])
    return np.exp(np.minimum(logs, np.log(np.finfo(float).max) / 2))


def variance_limit(losses: dict[str, Any], level: float, is_new: bool) -> float:
    """The limit for `usual_variances`, of new slices or of those that set it."""
    count = losses["count"]
    if is_new:
        reach = scipy.special.stdtrit(count - 1, level)
    else:
        # Thompson's τ is the same test with the slice itself in the mean and the spread.
        student = scipy.special.stdtrit(count - 2, level)
        reach = student * (count - 1) / np.sqrt((count + 1) * (count - 2 + student**2))
    return float(np.exp(losses["centre"] + reach * _spreads(losses, losses["freedom"])[0]))


def normal_amounts(amounts: np.ndarray, lengths: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """What `hotelling` needs of the amounts ``(slices, rank)``, and which slices told it."""
    # A process that runs longer has larger amounts, but a peak with more baseline has not.
    power = min((0.5, 0.0), key=lambda p: _relative_spread(amounts / lengths[:, None] ** p))
    scaled = amounts / lengths[:, None] ** power

    def within_limit(kept: np.ndarray) -> np.ndarray:
        whitening = _whitening(scaled[kept])
        squares = np.sum(((scaled - scaled[kept].mean(axis=0)) @ whitening) ** 2, axis=1)
        return squares <= t_squared_limit(int(kept.sum()), whitening.shape[1], _GROSS, True)

    deviations = np.abs(scaled - np.median(scaled, axis=0))
    oddness = np.max(deviations / (np.quantile(deviations, _CORE, axis=0) + 1e-300), axis=1)
    kept = _grown(oddness, amounts.shape[1] + _FEWEST_IN_CORE, within_limit)
    normal = {
        "mean": scaled[kept].mean(axis=0),
        "whitening": _whitening(scaled[kept]),
        "power": power,
        "lengths": (lengths.min(), lengths.max()),
    }
    return normal, kept


def hotelling(normal: dict[str, Any], amounts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """T². Beyond the normal lengths, amounts may or may not grow, so the lesser value counts."""
    # Earlier releases always divided by the root of the length.
    within = np.clip(lengths, *normal.get("lengths", (0, np.inf)))[:, None]
    scaled = amounts / within ** normal.get("power", 0.5)
    either = scaled, scaled * np.sqrt(within / lengths[:, None])
    return np.min([np.sum(((x - normal["mean"]) @ normal["whitening"]) ** 2, 1) for x in either], 0)


def _grown(
    oddness: np.ndarray, fewest: int, within_limit: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A forward search: the least odd slices, and then all that their own limit takes in."""
    kept = np.argsort(np.argsort(oddness)) < max(_CORE * len(oddness), fewest)
    while not kept.all() and (added := within_limit(kept) & ~kept).any():
        kept |= added
    return kept


def _relative_spread(amounts: np.ndarray) -> float:
    """It is rounded, so that slices of one length leave a tie."""
    sizes = np.linalg.norm(amounts / (np.abs(amounts).max(axis=0) + 1e-300), axis=1)
    return round(float(np.median(np.abs(sizes / (np.median(sizes) + 1e-300) - 1))), 9)


def _whitening(amounts: np.ndarray) -> np.ndarray:
    """The matrix that gives the amounts unit covariance, in the directions in which they vary."""
    count = len(amounts)
    sizes = np.abs(amounts).max(axis=0) + np.finfo(float).tiny
    _, values, axes = np.linalg.svd((amounts - amounts.mean(axis=0)) / sizes, full_matrices=False)
    varies = values > 1e-10
    return (axes[varies] / sizes).T * (np.sqrt(count - 1) / values[varies])


def t_squared_limit(count: int, size: int, level: float, is_new: bool) -> float:
    """The limit from `count` slices whose amounts vary in `size` directions."""
    if is_new:
        quantile = scipy.special.fdtri(max(size, 1), count - size, level)
        return float(size * (count**2 - 1) / (count * (count - size)) * quantile)
    quantile = scipy.special.betaincinv(max(size, 1) / 2, (count - size - 1) / 2, level)
    return float((count - 1) ** 2 / count * quantile)
