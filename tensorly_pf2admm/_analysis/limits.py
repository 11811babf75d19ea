"""Control limits for Q and T², which the gross outliers among their own slices do not widen."""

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


def normal_slices(
    q: np.ndarray, amounts: np.ndarray, lengths: np.ndarray, level: float
) -> tuple[dict[str, Any], tuple[float, float]]:
    """What `hotelling` needs to know of the normal slices, and the limits for Q and T²."""
    count, rank = amounts.shape
    if count < rank + 2:
        raise ValueError(
            f"tensor_slices has {count} slices, but limits at rank {rank} need at least "
            f"{rank + 2}. Pass an earlier result as reference."
        )
    fit_well = _grown(q, _FEWEST_IN_CORE, lambda kept: q <= _q_limit(q[kept], _GROSS))

    # A process that runs longer has larger amounts, but a peak with more baseline has not.
    power = min((0.5, 0.0), key=lambda p: _relative_spread(amounts / lengths[:, None] ** p))
    scaled = amounts / lengths[:, None] ** power

    def distances(kept: np.ndarray) -> tuple[np.ndarray, float]:
        whitening = _whitening(scaled[kept])
        squares = np.sum(((scaled - scaled[kept].mean(axis=0)) @ whitening) ** 2, axis=1)
        return squares, _t_squared_limit(int(kept.sum()), whitening.shape[1], _GROSS)

    deviations = np.abs(scaled - np.median(scaled, axis=0))
    oddness = np.max(deviations / (np.quantile(deviations, _CORE, axis=0) + 1e-300), axis=1)
    usual = _grown(oddness, rank + _FEWEST_IN_CORE, lambda kept: np.less_equal(*distances(kept)))
    normal = {
        "mean": scaled[usual].mean(axis=0),
        "whitening": (whitening := _whitening(scaled[usual])),
        "power": power,
        "lengths": (lengths.min(), lengths.max()),
    }
    limit = _t_squared_limit(int(usual.sum()), whitening.shape[1], level)
    return normal, (_q_limit(q[fit_well], level), limit)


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


def _q_limit(q: np.ndarray, level: float) -> float:
    """Box's approximation, ``g χ²(ν)``."""
    if np.ptp(q) == 0:
        return float(q[0])
    scale = q.mean() * np.var(q / q.mean(), ddof=1) / 2
    return float(scale * scipy.special.chdtri(q.mean() / scale, 1 - level))


def _t_squared_limit(count: int, size: int, level: float) -> float:
    quantile = scipy.special.fdtri(max(size, 1), count - size, level)
    return float(size * (count**2 - 1) / (count * (count - size)) * quantile)
