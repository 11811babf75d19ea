"""How noisy a table is, and whether it is related to a factor that was fitted without it.

The table Y is regressed on the slices' own estimate F₀ of the shared factor. The residual holds the
table's noise, but also the error of F₀ times the loadings V, and any components of the table's own.
A factor analysis with V given tells those apart. All of it is on the host, in float64.

The regression is on all the components, with no constraint, so that neither their order nor a
mixing that the slices leave open can pass for noise.

The table has P columns. `values` and `counts` are both ``(rows, P)``, and a count of 0 marks a gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.special

from ..constraints._side_data.penalty import HostTable
from .components import unit_rows

_ROUNDS = 12
"""The variances settle to about a percent within so many rounds, which is ample for a weight."""
_MOST_PRECISION = 100
"""A column counts as at most this many times more precise, in variance, than the slices' estimate
of it. A greater weight would move the factor no further, and only make the fit stiff."""
_UNDERSTATED = 2
"""The factor's true error variance may be this many times what the curvature of its own mode says,
as the other modes' errors add to it."""
_UNLUCKY = 0.05
"""The probability that the factor's error, as one sample, is larger still than is allowed for."""
_CHANCE = 0.01
"""The level of the test by which an unrelated table might pass for a related one. It passes up to
a few times as often if its columns are correlated, but its weight is then tiny."""
_UNEVEN = 0.001
"""The probability that columns with equal noise get a weight each."""
_RESOLVED = 1e-14
"""Under this share of a column's mean square, a variance may be the rounding of float32 data."""
_COLLINEAR_SCORES = 1e-12
"""Under this share of the largest, an eigenvalue of the scores' Gram matrix is only rounding."""
_UNINFORMED = 1e-9
"""Under this share of the largest, the table's information on a direction of F counts as none."""


class Regression(NamedTuple):
    """Each of a table's P columns regressed on T scores, over the rows in which it is observed."""

    coefficients: np.ndarray
    """``(P, T)``."""
    residuals: np.ndarray
    """``(rows, P)``, with 0 in the gaps."""
    squares: np.ndarray
    """Each column's residual sum of squares."""
    freedom: np.ndarray
    """Each column's residual degrees of freedom."""

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray, scores: np.ndarray) -> Regression:
        norms = np.linalg.norm(scores[counts.any(axis=1)], axis=0)
        units = scores / np.where(norms > 0, norms, 1)
        inverses = np.linalg.pinv(_grams(counts.T, units), _COLLINEAR_SCORES, hermitian=True)
        coefficients = (inverses @ ((counts * values).T @ units)[..., None])[..., 0]
        residuals = (values - units @ coefficients.T) * (counts > 0)
        freedom = np.maximum(np.count_nonzero(counts, axis=0) - np.count_nonzero(norms), 0)
        squares = np.sum(counts * residuals**2, axis=0)
        return cls(coefficients / np.where(norms > 0, norms, 1), residuals, squares, freedom)


def with_level(scores: np.ndarray, is_wanted: bool = True) -> np.ndarray:
    """The scores, and a column of ones for the offsets."""
    return np.column_stack([scores, np.ones(len(scores))]) if is_wanted else scores


def _grams(weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The Gram matrix of the columns ``(n, T)`` under each row of the weights ``(k, n)``."""
    size = columns.shape[1]
    pairs = (columns[:, :, None] * columns[:, None]).reshape(len(columns), size * size)
    return (weights @ pairs).reshape(len(weights), size, size)


class TableNoise(NamedTuple):
    """What sets a table's automatic weight."""

    variances: np.ndarray
    """The variance of the noise in each column, ``(P,)``."""
    reliability: float
    """The share of what the factor explains that is beyond chance. 0 for an unrelated table."""


def table_noise(
    table: HostTable, factor: np.ndarray, covariance: np.ndarray, spreads: np.ndarray
) -> TableNoise:
    """The table's noise, given the slices' own estimate F₀ of the shared factor.

    `factor` is F₀, ``(rows, rank)``. The error of its row i has the covariance
    ``spreads[i] * covariance``, which is ``(rank, rank)``.
    """
    factor, spreads = factor * table.row_scales[:, None], spreads * table.row_scales**2
    values, counts = table.means - table.centres, table.counts
    n_seen = np.maximum(np.count_nonzero(counts, axis=0), 1)
    plain = Regression.of(values, counts, with_level(factor, table.has_offsets))
    mean_squares = np.sum(counts * values**2, axis=0) / n_seen
    freedom = plain.freedom - table.extra_rank
    is_used = (freedom > 0) & (mean_squares > _RESOLVED * table.centres**2)
    # A column that is too short to tell its noise is taken to be all noise.
    variances = np.where(mean_squares > _RESOLVED * table.centres**2, mean_squares, np.nan)
    if not is_used.any():
        return TableNoise(np.ones(len(variances)), 0.0)

    # In these coordinates, a row's error has the covariance of its spread times the identity.
    scales, vectors = np.linalg.eigh(covariance)
    loadings = plain.coefficients[is_used, : len(scales)] @ vectors * np.sqrt(scales.clip(0))
    residuals, counts = plain.residuals[:, is_used], counts[:, is_used]
    # This is the variance that the error of F₀ carries into each column's residuals.
    carried = np.sum(loadings**2, axis=1) * (spreads @ counts) / n_seen[is_used]
    least = np.maximum(carried / _MOST_PRECISION, _RESOLVED * mean_squares[is_used])
    noise = np.maximum(plain.squares[is_used] / plain.freedom[is_used], least)
    noise, shares, own = _factor_analysis(
        residuals, counts, loadings, spreads, noise, least, table.extra_rank
    )
    noise *= n_seen[is_used] / freedom[is_used]
    left = np.maximum(shares * freedom[is_used], 1)
    if _are_alike(noise, left):
        noise = np.full(len(noise), left @ noise / left.sum())
    else:
        # One column's variance may come out near 0 by chance, and that column would then rule the
        # fit. So each gets one more degree of freedom, at the usual ratio to the factor's error.
        usual = np.median(noise / np.maximum(carried, noise))
        noise = noise + usual * carried / (left + 1)

    noise = noise * _inflation(residuals, counts / noise, loadings, own, spreads, freedom[is_used])

    variances[is_used] = noise
    variances = np.nan_to_num(variances, nan=np.median(noise))
    centred = Regression.of(values[:, is_used], counts, np.ones((len(counts), 1))).residuals
    own_parts_gone = _without(own, centred, counts / noise)
    return TableNoise(
        variances, _reliability(own_parts_gone, counts, noise, factor, table.extra_rank)
    )


def _factor_analysis(
    residuals: np.ndarray,
    counts: np.ndarray,
    loadings: np.ndarray,
    spreads: np.ndarray,
    noise: np.ndarray,
    least: np.ndarray,
    extra_rank: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's variance beside the factor's error and the own components.

    Also the share of its degrees of freedom that those leave, and the own components' loadings.
    Each round finds the rows' likeliest scores, and divides what they leave by that share.
    """
    rank, is_seen = loadings.shape[1], counts > 0
    own = np.zeros((len(noise), 0))
    if extra_rank:
        _, sizes, directions = np.linalg.svd(residuals / np.sqrt(noise), full_matrices=False)
        own = (directions.T * sizes)[:, :extra_rank] * np.sqrt(noise / len(counts))[:, None]
    # The own scores have about unit variance, by the scale of their loadings.
    priors = np.column_stack([1 / spreads] * rank + [np.ones(len(counts))] * own.shape[1])
    for _ in range(_ROUNDS):
        both, weights = np.hstack([loadings, own]), counts / noise
        covariances = np.linalg.inv(_grams(weights, both) + priors[:, None] * np.eye(len(both.T)))
        scores = (covariances @ (weights * residuals @ both)[..., None])[..., 0]
        pairs = (both[:, :, None] * both[:, None]).reshape(len(both), -1)
        leverages = weights * (covariances.reshape(len(counts), -1) @ pairs.T)
        left = np.sum(is_seen - leverages, axis=0).clip(np.finfo(float).eps)
        noise = np.maximum(
            np.sum(counts * (residuals - scores @ both.T) ** 2, axis=0) / left, least
        )
        if extra_rank:
            beside = residuals - scores[:, :rank] @ loadings.T
            own = Regression.of(beside, counts, scores[:, rank:]).coefficients
    return noise, left / is_seen.sum(axis=0), own


def _inflation(
    residuals: np.ndarray,
    weights: np.ndarray,
    loadings: np.ndarray,
    own: np.ndarray,
    spreads: np.ndarray,
    freedom: np.ndarray,
) -> float:
    """How many times larger the noise is along V than `weights`, its inverse variances, say.

    Noise that is common to many columns does not average out over them, as independent noise would.
    So it is measured again along V, which is where it would move the factor.
    """
    if own.size:
        typical = np.broadcast_to(weights.mean(axis=0), loadings.T.shape)
        loadings = _without(own, loadings.T, typical).T
    information = _grams(weights, loadings)
    pulls = (weights * _without(own, residuals, weights)) @ loadings
    metric = np.linalg.pinv(information.mean(axis=0), _UNINFORMED, hermitian=True)
    found = np.sum(pulls @ metric * pulls) * np.count_nonzero(weights) / freedom.sum()
    by_noise = np.sum(metric * information.sum(axis=0))
    by_factor = spreads @ np.sum(metric * (information @ information), axis=(1, 2))
    by_factor *= _UNDERSTATED * scipy.special.chdtri(freedom.mean(), _UNLUCKY) / freedom.mean()
    return (found - by_factor) / by_noise if found > by_noise + by_factor else 1.0


def _without(loadings: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What each row's regression on the loadings leaves."""
    return Regression.of(values.T, weights.T, loadings).residuals.T if loadings.size else values


def _are_alike(variances: np.ndarray, freedom: np.ndarray) -> bool:
    """Whether Bartlett's test finds that chance explains how the variances differ."""
    if (count := len(variances)) == 1:
        return True
    pooled = freedom @ variances / freedom.sum()
    correction = 1 + (np.sum(1 / freedom) - 1 / freedom.sum()) / (3 * (count - 1))
    statistic = freedom @ np.log(pooled / variances) / correction
    return bool(statistic <= scipy.special.chdtri(count - 1, _UNEVEN))


def _reliability(
    values: np.ndarray, counts: np.ndarray, noise: np.ndarray, factor: np.ndarray, extra_rank: int
) -> float:
    """The share of what the factor explains that is beyond chance, or 0 if all of it may be chance.

    Each column has an F test of the factor against the column's mean, as any positive factor
    explains much of a positive table. Fisher's method combines the tests, so that a few related
    columns show among many others.
    """
    level = Regression.of(values, counts, np.ones((len(counts), 1)))
    full = Regression.of(values, counts, with_level(factor))
    is_used = (extra_rank < full.freedom) & (full.freedom < level.freedom) & (level.squares > 0)
    if not is_used.any():
        return 0.0
    totals, freedom = level.squares[is_used], full.freedom[is_used] - extra_rank
    left = np.clip(full.squares[is_used], _RESOLVED * totals, totals)
    n_fitted = (level.freedom - full.freedom)[is_used]
    chances = scipy.special.fdtrc(n_fitted, freedom, (totals - left) / n_fitted / (left / freedom))
    statistic = -2 * np.sum(np.log(chances.clip(np.finfo(float).tiny)))

    # Correlated columns count as fewer, as in Brown's method. Chance alone correlates the columns
    # of a short table, and that part of the squared correlations is taken out.
    units = unit_rows((full.residuals * np.sqrt(counts)).T[is_used])
    count, n_rows = len(units), freedom.mean()
    gram = units @ units.T if count < len(counts) else units.T @ units
    excess = (np.sum(gram**2) - count) - count * (count - 1) / n_rows
    inflation = np.clip(1 + excess * n_rows / max(n_rows - 1, 1) / count, 1, count)
    chance = scipy.special.chdtrc(2 * count / inflation, statistic / inflation)
    if not chance < _CHANCE:
        return 0.0
    precisions = 1 / noise[is_used]
    by_chance = precisions @ (left / freedom * n_fitted) / (precisions @ (totals - left))
    return float((1 - chance / _CHANCE) * max(1 - by_chance, 0))
