"""Constraints that keep columns within a span."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.interpolate
import scipy.linalg

from .._arrays.checks import check_integer, check_matrix
from .._arrays.labels import Axis, Labels, axes_of, places_among, taken
from .._arrays.layout import Rows
from .._arrays.linalg import flat_matmul, transposed
from .._backend import Tensor, place
from ._base import Constraint, RowBound, Site, Traits
from ._positions import Positioned

_MOST_SPLINES = 10_000
_HIGHEST_DEGREE = 50


class _Span(Constraint):
    _traits = Traits(ties_rows=True)

    def _orthonormal_basis(self, length: int) -> np.ndarray:
        raise NotImplementedError

    def _bases(self, rows: Rows) -> list[np.ndarray]:
        """An orthonormal basis for each matrix of a bucket, or one for all of them."""
        bases = {length: self._orthonormal_basis(length) for length in set(rows.lengths)}
        return [bases[length] for length in rows.broadcast_lengths]

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Tensor:
        bases = self._bases(rows)
        block = np.zeros((len(bases), rows.padded_length, max(basis.shape[1] for basis in bases)))
        for padded, basis in zip(block, bases, strict=True):
            padded[: len(basis), : basis.shape[1]] = basis
        return place(block, like, slice_axis=0)

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        return flat_matmul(flat_matmul(columns, site.tensors), transposed(site.tensors))


class Subspace(RowBound, _Span):
    """Each column is a combination of the columns of `basis`.

    Parameters
    ----------
    basis : array of shape (rows, size)
        Its columns need be neither orthogonal nor independent. Labelled rows are matched to
        the data's.

    Examples
    --------
    >>> Subspace([[1.0], [1.0]]).prox(tl.tensor([[1.0], [3.0]])).T.round(3)
    array([[2., 2.]])
    """

    def __init__(self, basis: Any) -> None:
        self.basis = check_matrix("basis", basis)
        if not self.basis.any():
            raise ValueError("basis is all zero, so it spans nothing.")
        if (axes := axes_of(basis)) and not all(axis.is_plain for axis in axes):
            self._labels = tuple(axis.stored for axis in axes)

    def _matched_to(self, data: Labels, mode: int) -> Constraint:
        if self._labels is None:
            return self
        basis, axes = self.basis, [Axis(*axis) for axis in self._labels]
        if places_among(axes, [data.axes[mode], Axis.numbered(1)]) == [1, 0]:
            basis, axes = basis.T, axes[::-1]
        order = self._common_order(axes[0], data, mode)
        return self._without_labels({"basis": taken(basis, order)})

    def _orthonormal_basis(self, length: int) -> np.ndarray:
        if length != len(self.basis):
            raise ValueError(
                f"Subspace's basis has {len(self.basis)} rows, but the factor has {length}. "
                "Spline adapts to slices of different lengths."
            )
        norms = np.linalg.norm(self.basis, axis=0)
        return scipy.linalg.orth(self.basis[:, norms > 0] / norms[norms > 0])


class Spline(Positioned, _Span):
    """Each column is a spline, with evenly spaced knots from its first row to its last.

    Parameters
    ----------
    n_basis : int
        The number of B-splines, more than `degree` and at most 10,000. Fewer give smoother columns.
    degree : int, default 3
        At most 50.
    positions : array, or on mode 1 a list or dict of one for each slice, optional
        Where the rows lie, such as the times of visits. The knots then run evenly from a
        column's least position to its greatest.

    Examples
    --------
    >>> Spline(2, degree=1).prox(tl.tensor([[1.0], [5.0], [3.0]])).T.round(3)
    array([[2., 3., 4.]])
    """

    def __init__(self, n_basis: int, degree: int = 3, positions: Any = None) -> None:
        self.degree = check_integer("degree", degree, 0, _HIGHEST_DEGREE)
        self.n_basis = check_integer("n_basis", n_basis, 1, _MOST_SPLINES)
        if n_basis <= degree:
            raise ValueError(f"n_basis must exceed degree, got {n_basis} with degree {degree}.")
        self._store_positions(positions)

    def _orthonormal_basis(self, length: int) -> np.ndarray:
        return _even_basis(length, self.n_basis, self.degree)

    def _bases(self, rows: Rows) -> list[np.ndarray]:
        bases = [_spline_basis(at, self.n_basis, self.degree) for at in self._positions_in(rows)]
        return bases or super()._bases(rows)


@functools.lru_cache(maxsize=4)
def _even_basis(length: int, n_basis: int, degree: int) -> np.ndarray:
    return _spline_basis(np.linspace(0, 1, length), n_basis, degree)


def _spline_basis(positions: np.ndarray, n_basis: int, degree: int) -> np.ndarray:
    knots = np.pad(np.linspace(0, 1, n_basis - degree + 1), degree, mode="edge")
    places = (positions - positions.min()) / (np.ptp(positions) or 1)
    splines = scipy.interpolate.BSpline.design_matrix(places, knots, degree)
    return scipy.linalg.orth(splines.toarray())
