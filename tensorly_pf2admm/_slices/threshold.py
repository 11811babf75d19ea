"""The noise's robust standard deviation, from which Huber's automatic threshold follows.

It is a quantile of the residuals' sizes, usually their median, over the same quantile for
standard Gaussian noise. Entries whose data is zero are left out, as a model often meets those
exactly.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import scipy.special
import tensorly as tl

from .._arrays.linalg import eps, tiny
from .._backend import Tensor, as_float, compiled, place, read, repeat

_BISECTIONS = 16
"""So many bisections of its logarithm find a quantile to about 0.1%."""
_BEYOND_FITTED = 0.2
"""A robust fit passes through as many entries as it has parameters, and their residuals say nothing
of the noise. The quantile lies beyond their share of the entries by at least this much."""
_HIGHEST_SHARE = 0.95
"""The quantile is never higher than this, where the spikes would begin to count."""


class Gauge(NamedTuple):
    """How the standard deviation is had from the sizes of the residuals."""

    share: Tensor
    """The quantile to take."""
    factor: Tensor
    """The factor that turns this quantile into the standard deviation of Gaussian noise."""
    least: Tensor
    """The least deviation. Data without noise has none, but a threshold must be positive."""

    @classmethod
    def of(
        cls, n_parameters: int, n_observed: int, data_sizes: list[Tensor], like: Tensor
    ) -> Gauge:
        (typical,) = read([_median(data_sizes)])
        numbers = *quantile_rule(n_parameters, n_observed), typical * eps(like) ** 0.5
        return cls(*[place(number, like) for number in numbers])

    def deviation(self, residual_sizes: list[Tensor]) -> Tensor:
        return tl.maximum(self.factor * quantile(residual_sizes, self.share), self.least)


def quantile_rule(n_parameters: int, n_observed: float) -> tuple[float, float]:
    """The quantile to take, and the factor that makes it a standard deviation."""
    share = min(max(0.5, n_parameters / n_observed + _BEYOND_FITTED), _HIGHEST_SHARE)
    return share, 1 / scipy.special.ndtri((1 + share) / 2)


@compiled
def _median(parts: list[Tensor]) -> Tensor:
    return quantile(parts, 0.5)


def quantile(parts: list[Tensor], share: Any) -> Tensor:
    """A quantile of the entries that are not negative. Negative ones mark entries to skip.

    It is found by bisection, since sorting would gather sharded data on one device.
    """
    parts = [part for part in parts if 0 not in tuple(part.shape)]
    largest = tl.max(tl.stack(list(map(tl.max, parts))))

    def count_from(level: Any) -> Tensor:
        return sum(as_float(tl.sum(part >= level), largest) for part in parts)

    def halve(carry: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        middle, reach = carry
        return middle + tl.where(count_from(tl.exp(middle)) > wanted, reach, -reach), reach / 2

    wanted, reach = (1 - share) * count_from(0.0), 0 * largest - math.log(eps(largest))
    start = tl.log(largest + tiny(largest)) - reach, reach / 2
    return tl.exp(repeat(_BISECTIONS, halve, start)[0])
