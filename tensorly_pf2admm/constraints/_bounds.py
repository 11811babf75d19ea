"""Bounds on every entry."""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from .._arrays.checks import check_number
from .._backend import Tensor, positive_part
from ._base import Constraint, FirstCall, Operator, Site, Traits, as_written


class NonNegative(Constraint):
    """No entry is negative.

    Examples
    --------
    >>> NonNegative().prox(tl.tensor([[-1.0, 2.0]]), 1)
    array([[0., 2.]])
    """

    _traits = Traits(entrywise=True, clips="before", non_negative=True)
    _takes_runs = True

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        return lambda columns, hint: (positive_part(columns), hint)


class Box(Constraint):
    """Every entry lies between two bounds.

    Parameters
    ----------
    lower, upper : float or None
        The bounds. None or an infinity leaves that side open.

    Examples
    --------
    >>> Box(0, 1).prox(tl.tensor([[-1.0], [0.5], [2.0]])).T.round(3)
    array([[0. , 0.5, 1. ]])
    """

    _low: Tensor
    _high: Tensor

    def __init__(self, lower: float | None, upper: float | None) -> None:
        self.lower = None if lower is None else as_written(lower, check_number("lower", lower))
        self.upper = None if upper is None else as_written(upper, check_number("upper", upper))
        low, high = self._bounds
        if low > high:
            raise ValueError(f"lower must not exceed upper, got lower={lower} > upper={upper}.")
        if low == math.inf or high == -math.inf:
            raise ValueError(f"No number lies between lower={lower} and upper={upper}.")

    @property
    def _bounds(self) -> tuple[float, float]:
        low = -math.inf if self.lower is None else float(self.lower)
        high = math.inf if self.upper is None else float(self.upper)
        return low, high

    @property
    def _traits(self) -> Traits:
        low, high = self._bounds
        bounded = math.isfinite(high - low)
        is_cone = all(bound == 0 or math.isinf(bound) for bound in (low, high))
        has_gauge = bounded and low <= 0 <= high and not is_cone
        return Traits(
            entrywise=True,
            degree=0 if is_cone or has_gauge else None,
            limits_scale=bounded,
            has_gauge=has_gauge,
            non_negative=low >= 0,
            signed=True,
            clips="before" if high >= 0 else None,
        )

    def _numbers(self) -> dict[str, float]:
        return dict(zip(("_low", "_high"), self._bounds, strict=True))

    def _form(self) -> Constraint:
        # The traits depend only on which bounds are finite, and on their signs.
        lower, upper = (b if math.isinf(b) else float(np.sign(b)) for b in self._bounds)
        return self._with({"lower": lower, "upper": upper})

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return site.rows.masked(tl.minimum(tl.maximum(columns, self._low), self._high))

    def _gauge(self, columns: Tensor) -> Tensor:
        bounds = [b for b, sign in zip((self._low, self._high), self._bounds, strict=True) if sign]
        shares = [tl.max(columns / bound, axis=-1) for bound in bounds]
        return positive_part(tl.maximum(shares[0], shares[-1]))[..., None]
