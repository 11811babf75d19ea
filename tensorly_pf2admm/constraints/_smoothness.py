"""Quadratic penalties on the differences between neighbours."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.checks import check_flag, check_integer, check_matrix
from .._arrays.labels import Axis, Labels, Matcher, axes_of, taken
from .._arrays.layout import Rows
from .._arrays.linalg import flat_matmul, transposed
from .._backend import Tensor, column_dot, place, place_sparse, sparse_matmul, suits_scipy
from ._base import Constraint, FirstCall, Operator, Penalty, RowBound, Site, Traits
from ._kernels.conjugate_gradient import improve
from ._kernels.differences import Differences
from ._positions import Positioned

# Up to this length, two products with a dense eigenbasis beat the methods for long columns.
_SHORT = 400
# Up to this length, they beat a compiled tridiagonal solver too.
_TINY = 80
# Ragged matrices need a basis each, which pays only while all of them fit in a cache.
_MOST_BASIS_ENTRIES = 2_000_000
# The penalty's eigenvalues span a factor of 4 to the order, and here that leaves float32's range.
_HIGHEST_ORDER = 50
# In a resample, a slice's copies lie within this share of the least step between two positions.
_COPIES_SPREAD = 0.1

_QUADRATIC = Traits(hard=False, degree=2, limits_scale=True, ties_rows=True)


class _Spectrum(NamedTuple):
    """A quadratic form in its eigenbasis, where a new step needs no new factorisation.

    `values` is ``(count, 1, length)`` and `vectors` ``(count, length, length)``, with a count
    of 1 if all matrices share them.
    """

    values: Tensor
    vectors: Tensor

    def placed(self, like: Tensor) -> _Spectrum:
        return _Spectrum(*[place(part, like, slice_axis=0) for part in self])

    def operator(self, weight: Tensor) -> Operator:
        gains = 1 / (1 + weight * self.values)

        def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
            coefficients = flat_matmul(columns, self.vectors)
            coefficients *= gains
            return flat_matmul(coefficients, transposed(self.vectors)), hint

        return operator

    def form(self, columns: Tensor) -> Tensor:
        coefficients = flat_matmul(columns, self.vectors)
        return column_dot(coefficients * self.values, coefficients)


@functools.lru_cache(maxsize=32)
def _difference_spectrum(length: int, order: int, periodic: bool) -> _Spectrum:
    operator = np.eye(length)
    for _ in range(order):
        operator = np.roll(operator, -1, axis=0) - operator
    if not periodic:
        operator[max(length - order, 0) :] = 0
    _, values, vectors = np.linalg.svd(operator)
    values[length - (1 if periodic else min(order, length)) :] = 0
    return _Spectrum(values[None, None] ** 2, vectors.T[None])


class Smooth(Positioned, Penalty):
    """``strength`` times the sum of squared differences down each column.

    Parameters
    ----------
    strength : float
        Non-negative.
    order : int, default 1
        1 penalises slope, 2 curvature, and so on, up to 50.
    periodic : bool, default False
        Whether the last row is a neighbour of the first.
    positions : array, or on mode 1 a list or dict of one for each slice, optional
        Where the rows lie, such as the times of visits. They must rise or fall. The sum then
        stands for the integral of the squared derivative: for order 1, each squared difference
        is divided by its distance. The default is a step of 1.

    Examples
    --------
    >>> float(Smooth(10).penalty(tl.tensor([[0.0], [1.0], [3.0]])))
    50.0
    """

    _traits = _QUADRATIC
    _refinements = 3

    def __init__(
        self, strength: float, order: int = 1, periodic: bool = False, positions: Any = None
    ) -> None:
        super().__init__(strength)
        self.order = check_integer("order", order, 1, _HIGHEST_ORDER)
        self.periodic = check_flag("periodic", periodic)
        self._store_positions(positions)
        if self.periodic and positions is not None:
            raise ValueError(
                "positions do not say how long a period is, so periodic must be False."
            )

    def _check_lengths(self, lengths: list[int]) -> None:
        super()._check_lengths(lengths)
        for steps in map(np.diff, self._all_positions):
            if not ((steps > 0).all() or (steps < 0).all()):
                raise ValueError(
                    "Smooth's positions must rise or fall from row to row, without ties."
                )

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        if mode != 0 or members is None or not isinstance(self.positions, np.ndarray):
            return super()._for_slices(mode, members)
        chosen = np.asarray(members)
        if (np.diff(chosen) < 0).any():
            return None
        # The copies of a slice that is drawn again may not tie, so each lies a little further on.
        ranks = np.arange(len(chosen)) - np.searchsorted(chosen, chosen)
        step = min(np.diff(self.positions), key=abs, default=1.0)
        shifts = _COPIES_SPREAD * step * ranks / max(ranks.max(), 1)
        return self._with({"positions": self.positions[chosen] + shifts})

    def _solves_for_slopes(self, differences: Differences, length: int) -> bool:
        is_tridiagonal = self.order == 1 and not (self.periodic or differences.stencils)
        return is_tridiagonal and length > _TINY and suits_scipy()

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> tuple[Differences, Any]:
        places = self._positions_in(rows)
        differences = Differences.build(rows, self.order, self.periodic, places, like)
        lengths, padded = rows.broadcast_lengths, rows.padded_length
        is_long = padded > _SHORT or len(lengths) * padded**2 > _MOST_BASIS_ENTRIES
        if is_long or differences.stencils or self._solves_for_slopes(differences, padded):
            return differences, None
        spectra = {n: _difference_spectrum(n, self.order, self.periodic) for n in set(lengths)}
        values = np.zeros((len(lengths), 1, padded))
        vectors = np.zeros((len(lengths), padded, padded))
        for i, n in enumerate(lengths):
            values[i, :, :n], vectors[i, :n, :n] = spectra[n]
        return differences, _Spectrum(values, vectors).placed(like)

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        differences, spectrum = site.tensors
        weight = 2 * self.strength * step
        if spectrum is not None:
            return spectrum.operator(weight)
        if self._solves_for_slopes(differences, site.rows.padded_length):
            solve = differences.solver_by_slopes(weight)
            return lambda columns, hint: (solve(columns), hint)
        solve = differences.solver(weight)

        def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
            # Solving for the correction keeps a stiff system's rounding out of the result.
            hint = site.rows.masked(hint)
            result = hint + solve(columns - hint - weight * differences.normal(hint))
            return result, result

        return operator

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        return self.strength * site.tensors[0].squared_norms(columns)


class TemporalSmoothness(Penalty):
    """``strength * Σ_i ‖B_i − B_{i−1}‖²``: the evolving factor changes slowly over slices.

    It applies to mode 1 of slices of equal length. Its methods take the stack of all
    matrices, of shape (slices, rows, components).

    Parameters
    ----------
    strength : float
        Non-negative.

    Examples
    --------
    >>> float(TemporalSmoothness(10).penalty(tl.tensor([[[1.0]], [[3.0]]])))
    40.0
    """

    _traits = _QUADRATIC._replace(couples_slices=True)
    _refinements = Smooth._refinements

    def _check_lengths(self, lengths: list[int]) -> None:
        if len(set(lengths)) > 1:
            raise ValueError(
                "TemporalSmoothness needs slices of equal length, but they have from "
                f"{min(lengths)} to {max(lengths)} rows."
            )

    @property
    def _smooth(self) -> Smooth:
        return Smooth(1)._with({"strength": self.strength})

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Site:
        over_slices = Rows.build([0], [len(rows.lengths)], like)
        return Site(over_slices, self._smooth._prepare(over_slices, rank, like))

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        smooth = self._smooth._operator(site.tensors, step, first)

        def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
            result, hint = smooth(_across(columns), _across(hint))
            return _across(result), _across(hint)

        return operator

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        return self._smooth._penalty(_across(columns), site.tensors)


def _across(columns: Tensor) -> Tensor:
    return tl.transpose(columns, (2, 1, 0))


class GraphLaplacian(RowBound, Penalty):
    """``strength * Tr(Mᵀ L M)``: rows that are neighbours in a graph are alike.

    Parameters
    ----------
    strength : float
        Non-negative.
    laplacian : array or scipy.sparse matrix of shape (rows, rows)
        Symmetric and positive semidefinite. A large sparse one is never made dense. Labelled
        rows are matched to the data's.

    Examples
    --------
    >>> float(GraphLaplacian(10, [[1, -1], [-1, 1]]).penalty(tl.tensor([[1.0], [3.0]])).round(9))
    40.0
    """

    _traits = _QUADRATIC
    _refinements = 4

    def __init__(self, strength: float, laplacian: Any) -> None:
        super().__init__(strength)
        axes = axes_of(laplacian)
        if scipy.sparse.issparse(laplacian):
            laplacian = scipy.sparse.csr_array(laplacian, copy=True)
            check_matrix("laplacian", np.append(laplacian.data, 0)[None])
            laplacian = laplacian.astype(float)
            laplacian.sum_duplicates()
        else:
            laplacian = check_matrix("laplacian", laplacian)
        if laplacian.shape != laplacian.shape[::-1]:
            raise ValueError(f"laplacian must be square, got shape {laplacian.shape}.")
        if axes and (nodes := next((axis for axis in axes if axis.is_labelled), None)):
            # The two dimensions of a DataArray cannot share a name, so only their labels count.
            nodes = Axis(nodes.values)
            order = Matcher("laplacian", "its own rows").order(axes[1], nodes, "column")
            laplacian, self._labels = taken(laplacian, order, axis=1), nodes.stored
        if abs(laplacian - laplacian.T).max() > 1e-6 * abs(laplacian).max():
            raise ValueError("laplacian must be symmetric, but differs from its transpose.")
        # A necessary condition that is cheap, and catches an adjacency matrix or a wrong sign.
        row, column, value = scipy.sparse.find(laplacian)
        diagonal = laplacian.diagonal()
        if (diagonal < 0).any() or (value**2 > 1.001 * diagonal[row] * diagonal[column]).any():
            raise ValueError(_INDEFINITE)
        self.laplacian = laplacian

    def _matched_to(self, data: Labels, mode: int) -> Constraint:
        if self._labels is None:
            return self
        order = self._common_order(Axis(*self._labels), data, mode)
        return self._without_labels({"laplacian": taken(taken(self.laplacian, order), order, 1)})

    def _check_lengths(self, lengths: list[int]) -> None:
        if wrong := set(lengths) - {self.laplacian.shape[0]}:
            raise ValueError(
                f"GraphLaplacian's laplacian has shape {self.laplacian.shape}, but the factor "
                f"has {min(wrong)} rows."
            )

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Any:
        laplacian = scipy.sparse.csr_array((self.laplacian + self.laplacian.T) / 2)
        laplacian.resize((rows.padded_length,) * 2)
        if rows.padded_length > _SHORT and scipy.sparse.issparse(self.laplacian):
            return place_sparse(laplacian, like)
        values, vectors = np.linalg.eigh(laplacian.toarray())
        if values[0] < -1e-6 * values[-1]:
            raise ValueError(_INDEFINITE)
        values = np.where(values > 1e-14 * values[-1], values, 0)
        return _Spectrum(values[None, None], vectors[None]).placed(like)

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        weight = 2 * self.strength * step
        if isinstance(site.tensors, _Spectrum):
            return site.tensors.operator(weight)

        def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
            result = improve(lambda x: x + weight * _sparse_times(site.tensors, x), columns, hint)
            return result, result

        return operator

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        if isinstance(site.tensors, _Spectrum):
            return self.strength * site.tensors.form(columns)
        return self.strength * tl.abs(column_dot(columns, _sparse_times(site.tensors, columns)))


_INDEFINITE = (
    "laplacian must be positive semidefinite: the degrees on the diagonal, minus the adjacency "
    "matrix."
)


def _sparse_times(matrix: Any, columns: Tensor) -> Tensor:
    flat = tl.transpose(tl.reshape(columns, (-1, columns.shape[-1])))
    return tl.reshape(tl.transpose(sparse_matmul(matrix, flat)), tuple(columns.shape))
