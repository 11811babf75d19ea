"""The approximate projection onto the PARAFAC2 set: the paper's Algorithm 1."""

from __future__ import annotations

from typing import Any, NamedTuple

import tensorly as tl

from ..._arrays.factorisations import eigh, polar, qr, svd
from ..._arrays.layout import Stack
from ..._arrays.linalg import (
    cross,
    diagonal,
    eps,
    is_single,
    run_max,
    small_kernel,
    squared_norms,
    tiny,
    total,
    transposed,
)
from ..._backend import Tensor, at_most, branch, factorises_batches, gram, kernel
from ..measures import column_norms
from ..state import Model

_GAPS_TO_RESOLVE = 1e-5, 1e-2
"""A projection resolves the present gap, but within this range, and the tolerance if smaller."""
_LARGEST_WHITENED = 12
"""Beyond this rank, LAPACK's eigendecomposition is faster than the kernel's."""
_MARGIN = 100
"""A projection must be this many times more accurate than the gap that it is closing."""


class Procrustes(NamedTuple):
    """Projections ``P_i``, which are ``basis`` mixed by ``mixing`` but never formed."""

    basis: Stack
    mixing: Tensor
    overlap: Tensor
    """``P_iᵀ W_i`` for the points ``W_i`` that they were fitted to."""
    conditioning: Tensor
    """Each slice's smallest squared singular value over its largest."""

    def applied_to(self, blueprint: Tensor) -> Stack:
        """``P_i B``."""
        return self.basis.mixed(blueprint @ self.mixing)


class Blueprint(NamedTuple):
    columns: Tensor
    conditioning: Tensor
    distances: Tensor | None = None
    """Under a finite coupling, each column's squared distance from that of ``P_i B``."""


def project(
    points: Stack,
    weights: Any,
    blueprint: Tensor,
    resolvent: Tensor | None,
    is_ill_conditioned: Any,
) -> tuple[Stack, Blueprint]:
    """One pass over ``Σ <B_i, G_i B_i> − 2 <B_i, weights_i points_i>``: every ``P_i``, then B.

    `resolvent` is the inverse of ``Σ G_i``, or None to keep B. With ``G_i = weights_i = rho_i``
    this is the paper's projection, and with the data term it is ALS (Kiers et al., 1999).
    """
    projections = procrustes(points, blueprint * weights, is_ill_conditioned)
    if resolvent is not None:
        blueprint = resolvent @ total(weights * projections.overlap)
    conditioning = projections.conditioning[..., None]
    return projections.applied_to(blueprint), Blueprint(blueprint, conditioning)


def is_ill_conditioned(conditioning: Tensor, gap: Tensor, feasibility_tol: Tensor) -> Tensor:
    """Whether a projection from a Gram matrix would be too rough to close the gap."""
    smallest, largest = _GAPS_TO_RESOLVE
    accuracy = tl.maximum(at_most(feasibility_tol, smallest), at_most(gap, largest)) / _MARGIN
    return ~(-run_max(-conditioning) * accuracy > eps(gap))


def procrustes(points: Stack, targets: Tensor, is_ill_conditioned: Any) -> Procrustes:
    """The orthonormal ``P_i`` that maximise ``<P_i targets_i, points_i>``.

    They are the polar factors ``U Vᵀ`` of ``points_i targets_iᵀ``.
    """

    def by_orthogonalising() -> Procrustes:
        basis = points.map(_gram_schmidt)
        coordinates = points.per_matrix(cross, basis)
        mixing, ratios = polar(tl.matmul(transposed(targets), coordinates))
        return Procrustes(basis, mixing, cross(coordinates, mixing), ratios * ratios)

    def by_gram_matrix() -> Procrustes:
        grams = points.per_matrix(gram)
        if grams.shape[-1] <= _LARGEST_WHITENED and (fast := small_kernel("whitened", grams)):
            return Procrustes(points, *fast(grams, targets))
        # Products of small matrices are much faster when neither is a transposed view.
        turned = tl.reshape(tl.reshape(transposed(targets), (-1,)), targets.shape)
        image = grams @ targets
        values, vectors = eigh(turned @ image)
        largest = tl.abs(values[..., -1:]) + tiny(values)
        roots = tl.sqrt(tl.maximum(values, eps(values) * largest))
        whitening = cross(vectors / roots[..., None, :], vectors)
        return Procrustes(points, whitening @ turned, image @ whitening, values[..., :1] / largest)

    # A Gram matrix is fast, but it squares the condition number. Single precision seldom has the
    # digits for that.
    is_delicate = is_single(targets) or not factorises_batches(targets) or is_ill_conditioned > 0
    return branch(is_delicate, by_orthogonalising, by_gram_matrix)


def _gram_schmidt(columns: Tensor) -> Tensor:
    """An orthonormal basis by batched products, where a GPU's QR would go slice by slice.

    A column that depends on the earlier ones becomes zero.
    """
    if fast := kernel("gram_schmidt", columns):
        return fast(columns)
    basis = _unit(columns[..., :1, :], 0)
    for r in range(1, columns.shape[-2]):
        column = columns[..., r : r + 1, :]
        # Twice is enough: a column that halves again in the second pass was only rounding.
        for least in (0, 0.25):
            column = _unit(column - tl.matmul(cross(column, basis), basis), least)
        basis = tl.concatenate([basis, column], axis=-2)
    return basis


def _unit(column: Tensor, least: float) -> Tensor:
    size = squared_norms(column)
    return column * tl.where(size > least, 1 / tl.sqrt(size + tiny(size) * eps(size)), 0.0)


def explicit_projections(model: Model) -> Stack:
    return completed_projections(model.modes[1].value, model.blueprint)


def completed_projections(evolving: Stack, blueprint: Tensor) -> Stack:
    """Orthonormal ``P_i`` with ``P_i B`` equal to the evolving factors, even if B is singular.

    Along B's right singular vectors their columns are orthogonal, so QR normalises
    them, and completes those that are zero.
    """
    norms = column_norms(blueprint)
    left, _, right = svd(blueprint / norms)

    def orthonormal(columns: Tensor) -> Tensor:
        basis, triangle = qr(tl.matmul(transposed(left), columns / norms))
        return tl.matmul(transposed(right), tl.where(diagonal(triangle) < 0, -basis, basis))

    return evolving.map(orthonormal)
