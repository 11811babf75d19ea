"""Penalties and constraints on the size of columns."""

from __future__ import annotations

import tensorly as tl

from .._arrays.checks import check_integer, check_positive
from .._arrays.factorisations import polar, qr
from .._arrays.layout import Rows
from .._arrays.linalg import absolute_sums, squared_norms, transposed
from .._backend import Tensor, as_float, at_least, positions, positive_part
from ._base import Constraint, FirstCall, Operator, Penalty, Site, Traits, as_written
from ._sparsity import shrink


class Ridge(Penalty):
    """The ridge penalty, ``strength * Σ x²``.

    Parameters
    ----------
    strength : float
        Non-negative.

    Examples
    --------
    >>> float(Ridge(2).penalty(tl.tensor([[3.0], [4.0]])))
    50.0
    """

    _traits = Traits(hard=False, degree=2, limits_scale=True, clips="before")

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return columns / (1 + 2 * self.strength * step)

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        return self.strength * squared_norms(columns)


class _Ball(Constraint):
    _traits = Traits(limits_scale=True, has_gauge=True, clips="before")

    def __init__(self, radius: float = 1) -> None:
        self.radius = as_written(radius, check_positive("radius", radius))

    def _numbers(self) -> dict[str, float]:
        return {"radius": self.radius}


class L1Ball(_Ball):
    """Each column has ``Σ |x| ≤ radius``.

    Parameters
    ----------
    radius : float, default 1

    Examples
    --------
    >>> L1Ball(1).prox(tl.tensor([[2.0], [1.5], [0.1]])).T.round(3)
    array([[0.75, 0.25, 0.  ]])
    """

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return shrink(columns, positive_part(_water_level(tl.abs(columns), self.radius)))

    def _gauge(self, columns: Tensor) -> Tensor:
        return absolute_sums(columns) / self.radius


class L2Ball(_Ball):
    """Each column has a Euclidean norm of at most `radius`.

    Parameters
    ----------
    radius : float, default 1

    Examples
    --------
    >>> L2Ball(1).prox(tl.tensor([[3.0], [4.0]])).T.round(3)
    array([[0.6, 0.8]])
    """

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return columns / at_least(self._gauge(columns), 1)

    def _gauge(self, columns: Tensor) -> Tensor:
        return tl.sqrt(squared_norms(columns)) / self.radius


class UnitNorm(Constraint):
    """Each column has a Euclidean norm of exactly 1. Not convex.

    Examples
    --------
    >>> UnitNorm().prox(tl.tensor([[0.3], [0.4]])).T.round(3)
    array([[0.6, 0.8]])
    """

    _traits = Traits(convex=False, degree=None, limits_scale=True, clips="before")

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return _normalised(columns, columns, site.rows)

    def _non_negative_operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        return lambda columns, hint: (_normalised(positive_part(columns), columns, site.rows), hint)


def _normalised(columns: Tensor, preference: Tensor, rows: Rows) -> Tensor:
    """Unit columns. A zero column becomes 1 where `preference` is largest."""
    norms = tl.sqrt(squared_norms(columns))
    best = tl.argmax(_padded_below(preference, rows, 1), axis=-1)[..., None]
    spike = as_float(positions(columns) == best, columns)
    return tl.where(norms > 0, columns / tl.where(norms > 0, norms, 1.0), spike)


class Simplex(Constraint):
    """Entries are non-negative, and each column or row has a given sum.

    Parameters
    ----------
    total : float, default 1
    axis : {0, 1}, default 0
        0 sums down each column, 1 along each row.

    Examples
    --------
    >>> Simplex().prox(tl.tensor([[1.0], [0.5], [-1.0]])).T.round(3)
    array([[0.75, 0.25, 0.  ]])
    """

    def __init__(self, total: float = 1, axis: int = 0) -> None:
        self.total = as_written(total, check_positive("total", total))
        self.axis = check_integer("axis", axis, 0)
        if self.axis > 1:
            raise ValueError(f"axis must be 0 (columns) or 1 (rows), got {axis}.")

    def _numbers(self) -> dict[str, float]:
        return {"total": self.total}

    @property
    def _traits(self) -> Traits:
        return Traits(
            columnwise=self.axis == 0,
            degree=None,
            limits_scale=True,
            clips="after",
            non_negative=True,
        )

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        if self.axis == 1:
            return site.rows.masked(transposed(self._project(transposed(columns))))
        return site.rows.masked(self._project(_padded_below(columns, site.rows, self.total)))

    def _project(self, vectors: Tensor) -> Tensor:
        # From the largest entry, so that a large offset costs the sum no digits.
        vectors = vectors - tl.max(vectors, axis=-1)[..., None]
        return positive_part(vectors - _water_level(vectors, self.total))


def _padded_below(columns: Tensor, rows: Rows, margin: float) -> Tensor:
    """Columns whose padding lies more than `margin` below every real entry."""
    if rows.real is None:
        return columns
    lowest = -tl.max(-columns, axis=-1)[..., None]
    return tl.where(rows.real > 0, columns, 2 * (lowest - margin))


def _water_level(vectors: Tensor, total: float) -> Tensor:
    """The level that leaves `total` above it in each vector."""
    sums = tl.cumsum(-tl.sort(-vectors, axis=-1), axis=-1)
    counts = as_float(positions(vectors) + 1, vectors)
    return tl.max((sums - total) / counts, axis=-1)[..., None]


class Orthonormal(Constraint):
    """The columns are orthonormal, ``MᵀM = I``. Not convex.

    Examples
    --------
    >>> Orthonormal().prox(tl.tensor([[2.0, 0.0], [0.0, 3.0]])).round(3)
    array([[1., 0.],
           [0., 1.]])
    """

    _traits = Traits(convex=False, columnwise=False, degree=None, limits_scale=True)

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> None:
        if min(rows.lengths) < rank:
            raise ValueError(
                f"Orthonormal needs at least as many rows as columns, but a factor has "
                f"{min(rows.lengths)} rows at rank {rank}."
            )

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        # Going through QR gives orthonormal columns even for dependent ones.
        basis, coordinates = qr(columns)
        return site.rows.masked(tl.matmul(polar(coordinates)[0], basis))
