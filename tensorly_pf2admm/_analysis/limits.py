"""Control limits for Q and T², which gross outliers among the slices do not widen.

**Q.** A slice's loss over its degrees of freedom ν is its *variance*: an estimate of its noise's.
The logarithms of the slices' variances scatter for two reasons. Slices really differ, whatever
their size. And each estimate has a chance error, which shrinks as 1 / ν. So each logarithm is taken
to be Gaussian about one centre, with the mean square

    s² (1 − w + w ν₀ / ν).

Here ν₀ is the median ν, s is the standard deviation in a slice of that usual size, and w is the
share of s² that is chance. A few slices say little about w. So all values of w that suit the slices
are kept, and each slice is judged by the one that gives it the widest limit.

**T².** The amounts are taken to be jointly Gaussian, and T² is Hotelling's.

Each statistic has two limits. A slice that helped to estimate the centre and the spread has pulled
them towards itself, so its limit, from a beta distribution, is tighter than the limit for a new
slice, from Student's or the F distribution (Tracy, Young and Mason, J. Qual. Technol. 24, 1992).

The estimates use only the *normal* slices, those that are no gross outliers. They are kept in plain
dicts, whose keys must stay since users' pickles hold them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

_CORE = 0.75
"""The search for the normal slices starts from this share of all slices, the most central ones."""
_GROSS = 1 - 1e-4
"""A slice is a gross outlier if it is beyond the limit at this level."""
_FEWEST_IN_CORE = 8
"""The search starts from at least so many slices, and for T² from the rank more. Fewer could not
tell an outlier from their own scatter."""
_CHANCE_SHARES = np.r_[0, scipy.special.expit(np.arange(-6.0, 6.1, 0.5)), 1]
"""The values of w that are tried. They crowd near 0 and 1, since ν₀ / ν may span decades."""
_PLAUSIBLE = 1.0
"""A share w suits the slices if its log-likelihood is this near the best. With less, a handful of
short slices that happen to agree would set too tight a limit. With more, slight faults pass."""
_LEAST_SPREAD = 1e-6
"""The least standard deviation of the logarithms, for slices whose losses are all the same."""
_CONSTANT = 1e-10
"""Amounts do not vary in a direction whose singular value is under this share of their size."""


def normal_losses(variances: np.ndarray, freedoms: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """The distribution of the normal slices' variances, and whether each slice is normal.

    Both arguments are positive and ``(slices,)``. The distribution is a dict of:

    - "centre": the mean of the logarithms, under the likeliest w.
    - "count" and "freedom": the number of normal slices, and ν₀.
    - "shares": the values of w that suit the slices.
    - "squares" and "totals": for each of those, s², and the sum of the slices' weights. A slice of
      the usual size has the weight 1, so the centre's squared error is their quotient.
    """
    logs, usual_freedom = np.log(variances), float(np.median(freedoms))

    def fitted(kept: np.ndarray) -> dict[str, Any]:
        """Restricted maximum likelihood on the kept slices. Each array has a row for each w."""
        shares, count = _CHANCE_SHARES[:, None], int(kept.sum())
        weights = 1 / (1 - shares + shares * usual_freedom / freedoms[kept])
        totals = weights.sum(axis=1)
        means = weights @ logs[kept] / totals
        squares = np.sum(weights * (logs[kept] - means[:, None]) ** 2, axis=1) / (count - 1)
        squares = np.maximum(squares, _LEAST_SPREAD**2)
        log_likelihoods = (
            np.log(weights).sum(axis=1) - np.log(totals) - (count - 1) * np.log(squares)
        ) / 2
        suits = log_likelihoods >= log_likelihoods.max() - _PLAUSIBLE
        return {
            "centre": float(means[np.argmax(log_likelihoods)]),
            "shares": _CHANCE_SHARES[suits],
            "squares": squares[suits],
            "totals": totals[suits],
            "count": count,
            "freedom": usual_freedom,
        }

    def within_limit(kept: np.ndarray) -> np.ndarray:
        distribution = fitted(kept)
        quantile = scipy.special.stdtrit(distribution["count"] - 1, _GROSS)
        # The test has two sides, as a slice with far too little noise would widen the limit too.
        return np.abs(logs - distribution["centre"]) <= quantile * _spreads(distribution, freedoms)

    is_normal = _forward_search(np.abs(logs - np.median(logs)), _FEWEST_IN_CORE, within_limit)
    return fitted(is_normal), is_normal


def _spreads(distribution: dict[str, Any], freedoms: Any) -> np.ndarray:
    """For each ν, the largest standard deviation of a new slice's logarithm about the centre."""
    shares = distribution["shares"]
    of_slice = 1 - shares + shares * distribution["freedom"] / np.reshape(freedoms, (-1, 1))
    of_centre = 1 / distribution["totals"]
    return np.sqrt(np.max(distribution["squares"] * (of_slice + of_centre), axis=1))


def usual_variances(
    distribution: dict[str, Any], variances: np.ndarray, freedoms: np.ndarray
) -> np.ndarray:
    """For each slice, the variance that would be just as unlikely in a slice of the usual size."""
    centre, usual_spread = distribution["centre"], _spreads(distribution, distribution["freedom"])
    scores = (np.log(variances) - centre) / _spreads(distribution, freedoms)
    # The cap keeps the value of a gross outlier from overflowing.
    return np.exp(np.minimum(centre + scores * usual_spread, np.log(np.finfo(float).max) / 2))


def variance_limit(distribution: dict[str, Any], level: float, is_new: bool) -> float:
    """The limit for `usual_variances`, of new slices or of those that gave the distribution."""
    count, (spread,) = distribution["count"], _spreads(distribution, distribution["freedom"])
    if is_new:
        quantile = scipy.special.stdtrit(count - 1, level)
    else:
        # Thompson's τ is the same test with the slice itself in the mean and the spread.
        student = scipy.special.stdtrit(count - 2, level)
        quantile = student * (count - 1) / np.sqrt((count + 1) * (count - 2 + student**2))
    return float(np.exp(distribution["centre"] + quantile * spread))


def normal_amounts(amounts: np.ndarray, lengths: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """The distribution of the normal slices' amounts, and whether each slice is normal.

    `amounts` is ``(slices, rank)``, and `lengths` has their numbers of rows. The dict holds:

    - "power": amounts are first divided by this power of their slice's length.
    - "mean" and "whitening": T² is the squared norm of ``(amounts − mean) @ whitening``.
    - "lengths": the least and the greatest length.
    """
    # The amounts of a process grow with the root of its duration, but those of a peak do not grow
    # with the baseline around it. The power that leaves the amounts more alike is taken.
    power = min((0.5, 0.0), key=lambda p: _relative_spread(amounts / lengths[:, None] ** p))
    scaled = amounts / lengths[:, None] ** power

    def within_limit(kept: np.ndarray) -> np.ndarray:
        whitening = _whitening(scaled[kept])
        squares = np.sum(((scaled - scaled[kept].mean(axis=0)) @ whitening) ** 2, axis=1)
        return squares <= t_squared_limit(int(kept.sum()), whitening.shape[1], _GROSS, True)

    deviations = np.abs(scaled - np.median(scaled, axis=0))
    distances = np.max(deviations / (np.quantile(deviations, _CORE, axis=0) + 1e-300), axis=1)
    is_normal = _forward_search(distances, amounts.shape[1] + _FEWEST_IN_CORE, within_limit)
    distribution = {
        "mean": scaled[is_normal].mean(axis=0),
        "whitening": _whitening(scaled[is_normal]),
        "power": power,
        "lengths": (lengths.min(), lengths.max()),
    }
    return distribution, is_normal


def hotelling(distribution: dict[str, Any], amounts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each slice's T², under the distribution that `normal_amounts` found.

    Nothing tells whether amounts grow with the length outside the range of the normal slices. A
    slice there is judged both as if they did and as if they did not, and gets the lesser value.
    """
    # Earlier releases kept neither key, and always divided by the root of the length.
    clipped = np.clip(lengths, *distribution.get("lengths", (0, np.inf)))[:, None]
    if_constant = amounts / clipped ** distribution.get("power", 0.5)
    if_growing = if_constant * np.sqrt(clipped / lengths[:, None])
    centred = np.array([if_constant, if_growing]) - distribution["mean"]
    return np.sum((centred @ distribution["whitening"]) ** 2, axis=-1).min(axis=0)


def t_squared_limit(count: int, size: int, level: float, is_new: bool) -> float:
    """The limit from `count` normal slices whose amounts vary in `size` directions."""
    if is_new:
        quantile = scipy.special.fdtri(max(size, 1), count - size, level)
        return float(size * (count**2 - 1) / (count * (count - size)) * quantile)
    quantile = scipy.special.betaincinv(max(size, 1) / 2, (count - size - 1) / 2, level)
    return float((count - 1) ** 2 / count * quantile)


def _forward_search(
    distances: np.ndarray, fewest: int, within_limit: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Whether each slice is normal.

    The search starts from the slices with the least `distances` from the median. It adds all that
    are within the limit which the kept slices set, and repeats that until none is added.
    """
    kept = np.argsort(np.argsort(distances)) < max(_CORE * len(distances), fewest)
    while not kept.all() and (added := within_limit(kept) & ~kept).any():
        kept |= added
    return kept


def _relative_spread(amounts: np.ndarray) -> float:
    """The median share by which the size of a slice's amounts differs from the median size."""
    sizes = np.linalg.norm(amounts / (np.abs(amounts).max(axis=0) + 1e-300), axis=1)
    # Rounding makes both powers tie exactly if all slices have one length.
    return round(float(np.median(np.abs(sizes / (np.median(sizes) + 1e-300) - 1))), 9)


def _whitening(amounts: np.ndarray) -> np.ndarray:
    """``(rank, directions)``: it gives the amounts unit covariance, wherever they vary at all."""
    count = len(amounts)
    sizes = np.abs(amounts).max(axis=0) + np.finfo(float).tiny
    _, values, axes = np.linalg.svd((amounts - amounts.mean(axis=0)) / sizes, full_matrices=False)
    varies = values > _CONSTANT
    return (axes[varies] / sizes).T * (np.sqrt(count - 1) / values[varies])
