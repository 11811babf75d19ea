"""A robust loss's automatic threshold, from the spread of the residuals."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import scipy.special
import tensorly as tl

from .._arrays.linalg import eps, tiny
from .._backend import Tensor, as_float, compiled, place, read, repeat
from .._slices import Product, WeightedSlices
from .._solver.problem import Problem

_BISECTIONS = 16
"""Of the logarithm, over the square of the dtype's range of digits: about 0.1% in all."""
_BEYOND_FITTED = 0.2
_HIGHEST_SHARE = 0.95
"""A robust fit passes through as many entries as it has parameters, so the median may be of
those. The quantile is then taken that far beyond them, but no higher than this."""


class Gauge(NamedTuple):
    """How the standard deviation is had from the residuals."""

    share: Tensor
    """The quantile to take."""
    factor: Tensor
    """What makes it the standard deviation of Gaussian noise."""
    least: Tensor
    """Data without noise has none, but a threshold must be positive."""

    @classmethod
    def of(cls, problem: Problem) -> Gauge:
        data = problem.data
        assert isinstance(data, WeightedSlices)
        n_observed, typical = read(_count_and_median(data))
        rule = quantile_rule(problem.rank * (data.n_rows + data.n_columns), n_observed)
        numbers = *rule, typical * eps(data.number) ** 0.5
        return cls(*[place(number, problem.like) for number in numbers])

    def deviation(self, data: WeightedSlices, model: Product) -> Tensor:
        return tl.maximum(
            self.factor * quantile(data.residual_sizes(model), self.share), self.least
        )


def quantile_rule(n_parameters: int, n_observed: float) -> tuple[float, float]:
    """A gauge's share and factor."""
    share = min(max(0.5, n_parameters / n_observed + _BEYOND_FITTED), _HIGHEST_SHARE)
    return share, 1 / scipy.special.ndtri((1 + share) / 2)


@compiled
def _count_and_median(data: WeightedSlices) -> tuple[Tensor, Tensor]:
    return data.n_observed(), quantile(data.residual_sizes(None), 0.5)


def quantile(parts: list[Tensor], share: Any) -> Tensor:
    """Of the entries that are not negative, by bisection: sorting would gather sharded data."""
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


def with_threshold(problem: Problem, model: Product) -> Problem:
    """The problem with the threshold that this model's residuals call for."""
    threshold = _threshold(problem.data, model, Gauge.of(problem))
    return dataclasses.replace(problem, data=dataclasses.replace(problem.data, number=threshold))  # type: ignore[call-arg]


@compiled
def _threshold(data: Any, model: Product, gauge: Gauge) -> Tensor:
    return data.loss._deviations * gauge.deviation(data, model)
