"""Penalties and constraints that make zeros."""

from __future__ import annotations

import sys

import tensorly as tl

from .._arrays.checks import check_integer
from .._arrays.linalg import absolute_sums, tiny
from .._backend import Tensor, as_float, column_dot, positions, positive_part
from ._base import Constraint, Penalty, Site, Traits


def shrink(columns: Tensor, threshold: Tensor) -> Tensor:
    """Soft thresholding."""
    return columns - tl.maximum(tl.minimum(columns, threshold), -threshold)


class L1(Penalty):
    """The lasso penalty, ``strength * Σ |x|``.

    Parameters
    ----------
    strength : float
        Non-negative.

    Examples
    --------
    >>> L1(1).prox(tl.tensor([[0.5, -3.0]]), 1)
    array([[ 0., -2.]])
    """

    _traits = Traits(
        hard=False, entrywise=True, degree=1, limits_scale=True, clips="before", makes_zeros=True
    )

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return shrink(columns, self.strength * step)

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        return self.strength * absolute_sums(columns)


class L0(Penalty):
    """``strength`` times the number of non-zero entries. Not convex.

    Parameters
    ----------
    strength : float
        Non-negative.

    Examples
    --------
    >>> L0(1).prox(tl.tensor([[1.0], [-3.0]])).T.round(3)
    array([[ 0., -3.]])
    """

    _traits = Traits(hard=False, convex=False, entrywise=True, clips="before", makes_zeros=True)

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return tl.where(columns * columns > 2 * self.strength * step, columns, 0.0)

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        return self.strength * absolute_sums(tl.sign(columns))


class GroupLasso(Penalty):
    """``strength * Σ ‖row‖₂``, which zeroes whole rows.

    Parameters
    ----------
    strength : float
        Non-negative.

    Examples
    --------
    >>> GroupLasso(1).prox(tl.tensor([[3.0, 4.0], [0.3, 0.4]]))
    array([[2.4, 3.2],
           [0. , 0. ]])
    """

    _traits = Traits(
        hard=False, columnwise=False, degree=1, limits_scale=True, clips="before", makes_zeros=True
    )

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return columns * positive_part(1 - self.strength * step / _row_norms(columns))

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        return self.strength * column_dot(columns, columns / _row_norms(columns))


def _row_norms(columns: Tensor) -> Tensor:
    return tl.sqrt(tl.sum(columns * columns, axis=1)[:, None] + tiny(columns))


class MaxNonzeros(Constraint):
    """Each column has at most `count` non-zero entries. Not convex.

    Parameters
    ----------
    count : int
        At least 1. Among entries of equal size, the first are kept.

    Examples
    --------
    >>> MaxNonzeros(1).prox(tl.tensor([[1.0], [-3.0], [2.0]])).T.round(3)
    array([[ 0., -3.,  0.]])
    """

    _traits = Traits(convex=False, clips="before", makes_zeros=True)

    def __init__(self, count: int) -> None:
        self.count = check_integer("count", count, 1)

    def _numbers(self) -> dict[str, float]:
        return {"count": min(self.count, sys.maxsize)}

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        sizes = tl.abs(columns)
        places = columns.shape[-1] - as_float(positions(columns), columns)
        from_last_kept = tl.where(places >= self.count, tl.sort(sizes, axis=-1), 0.0)
        smallest_kept = tl.max(from_last_kept, axis=-1)[..., None]
        larger, tied = sizes > smallest_kept, sizes == smallest_kept
        places_left = self.count - absolute_sums(as_float(larger, columns))
        kept = larger | (tied & (tl.cumsum(as_float(tied, columns), axis=-1) <= places_left))
        return tl.where(kept, columns, 0.0)
