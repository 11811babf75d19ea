"""Replicas of the data: the fitted model, with new noise like that of its residuals.

Noise biases a fit as well as scattering it. Above all, a profile that may not be negative takes up
the positive noise where it should be zero, and C tilts to make up for that. Each slice has profiles
of its own, so more slices do not average this out, and resampling them cannot show it. In a
replica the true loadings are known, as they are the model's, so refitting it does show the bias.

Replicas come in pairs with opposite noise. The scatter of a pair's two fits then nearly cancels in
their mean, which leaves the bias, and so a few pairs are enough.
"""

from __future__ import annotations

import numpy as np

from .._fit.comparison import Comparison, dense_rows, observed_by_row
from .._slices.losses import Bernoulli, Poisson
from .freedoms import degrees_of_freedom, spent_share_of


def noise_scale(comparison: Comparison) -> float:
    """The factor that turns residuals into noise.

    Under the Poisson loss it is the variance of an entry of unit weight over its mean. Otherwise it
    is how much larger the noise is than the residuals, as the model has fitted a part of it.
    """
    by_row, rank = observed_by_row(comparison.data), len(comparison.model.weights)
    spent_share = spent_share_of(comparison, by_row, comparison.losses()[0])
    n_free = degrees_of_freedom(by_row, rank, spent_share).sum()
    if not isinstance(comparison.loss, Poisson):
        return float(np.sqrt(sum(map(np.sum, by_row)) / n_free))
    # Intensities that are no raw counts may vary much more or much less than their mean.
    blocks = [block for i in range(len(by_row)) for _, block in comparison.blocks(i)]
    squares = sum(np.sum(block.weights * (block.data - block.model) ** 2) for block in blocks)
    means = sum(np.sum(np.abs(block.model)[block.weights > 0]) for block in blocks)
    return float(squares / (means + np.finfo(float).tiny) * sum(map(np.sum, by_row)) / n_free)


def replica(comparison: Comparison, scale: float, seed: int, is_opposite: bool) -> list[np.ndarray]:
    """Dense slices with the data's gaps. `scale` is from `noise_scale`.

    Each entry is a quantile of its noise's distribution. Both halves of a pair have the same
    `seed`, and so the same uniform chances u, but the opposite half takes 1 − u.
    """
    rng, slices = np.random.RandomState(seed), []
    for i in range(len(comparison.data.slices)):
        entries, (measured, _) = comparison.entries(i), dense_rows(comparison.data, i, slice(None))
        fitted, weights = entries.model, entries.weights
        chances = rng.uniform(1e-9, 1 - 1e-9, measured.shape)
        chances = 1 - chances if is_opposite else chances
        if isinstance(comparison.loss, Bernoulli):
            # The odds of a 1 are the model plus the loss's background, which is its number.
            odds = np.maximum(fitted, 0) + entries.number
            values = 1.0 * (chances < odds / (1 + odds))
        elif isinstance(comparison.loss, Poisson):
            values = _counts(chances, np.maximum(fitted, 0), scale / np.where(weights, weights, 1))
        else:
            # Each residual keeps its size and gets a random sign, so uneven noise stays uneven.
            values = fitted + np.where(chances < 0.5, -scale, scale) * (entries.data - fitted)
            if comparison.limits is not None:
                # `Censored` marks each entry that is at a detector's limit by a number other than
                # 0. Such an entry has no residual to tell of its noise, so it stays as measured.
                is_censored = entries.number != 0
                values = np.where(is_censored, measured, values)
        slices.append(np.where(weights > 0, values, np.nan))
    return slices


def _counts(chances: np.ndarray, means: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Poisson quantiles with these means, counted in `steps` of the data's units."""
    import scipy.stats  # It takes long to import, and nothing else needs it.

    # A model without residuals has no noise to count in.
    steps = np.maximum(steps, 1e-9 * means.max() + np.finfo(float).tiny)
    return steps * scipy.stats.poisson.ppf(chances, means / steps)
