"""The approximate projection onto the PARAFAC2 set: the paper's Algorithm 1.

For points ``W_i``, the nearest ``B_i = P_i B`` is found by alternating two closed forms:

    P_i  ←  U Vᵀ, from the SVD U S Vᵀ of W_i Bᵀ     (an orthogonal Procrustes problem)
    B    ←  Σ ρ_i P_iᵀ W_i / Σ ρ_i

One pass is made for each ADMM iteration, from the last B. The tall SVD is never computed: ``P_i``
is a mixture of the columns of ``W_i``, and the mixing comes from a ``rank x rank`` problem. Points
are ``(slices, runs, rank, rows)``, and the small matrices ``(slices, runs, rank, rank)``.
"""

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
from ..._backend import Tensor, at_most, branch, factorises_batches, gram, kernel, repeat
from ..measures import column_norms
from ..state import Model

_NARROWEST_GAP = 1e-5
"""A projection need not resolve a smaller relative gap, unless `feasibility_tol` is smaller."""
_WIDEST_GAP = 1e-2
"""A projection must resolve this relative gap, even while the present one is wider."""
_LARGEST_WHITENED = 12
"""The highest rank at which the kernel's eigendecomposition is faster than LAPACK's."""
_MARGIN = 100
"""How many times more accurate a projection must be than the gap that it is closing."""


class Procrustes(NamedTuple):
    """Projections ``P_i``, which are ``basis`` mixed by ``mixing`` but never formed."""

    basis: Stack
    mixing: Tensor
    overlap: Tensor
    """``P_iᵀ W_i`` for the points ``W_i`` that they were fitted to."""
    conditioning: Tensor
    """Each slice's smallest squared singular value over its largest, ``(slices, runs, 1)``."""

    def applied_to(self, blueprint: Tensor) -> Stack:
        """``P_i B``."""
        return self.basis.mixed(blueprint @ self.mixing)


class Blueprint(NamedTuple):
    """What one pass of the projection hands to the next."""

    columns: Tensor
    """B, ``(1, runs, rank, rank)``."""
    conditioning: Tensor
    """That of `Procrustes`, as ``(slices, runs, 1, 1)``."""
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
    to_resolve = tl.maximum(at_most(feasibility_tol, _NARROWEST_GAP), at_most(gap, _WIDEST_GAP))
    accuracy = to_resolve / _MARGIN
    # The projection's error is about eps over the worst slice's conditioning.
    return ~(-run_max(-conditioning) * accuracy > eps(gap))


def procrustes(points: Stack, targets: Tensor, is_ill_conditioned: Any) -> Procrustes:
    """The orthonormal ``P_i`` that maximise ``<P_i targets_i, points_i>``.

    They are the polar factors ``U Vᵀ`` of ``points_i targets_iᵀ``.
    """

    def by_orthogonalising() -> Procrustes:
        """With ``W = Q R``, the polar factor of ``W Bᵀ`` is Q times that of ``R Bᵀ``."""
        basis = points.map(_gram_schmidt)
        coordinates = points.per_matrix(cross, basis)
        mixing, ratios = polar(tl.matmul(transposed(targets), coordinates))
        return Procrustes(basis, mixing, cross(coordinates, mixing), ratios * ratios)

    def by_gram_matrix() -> Procrustes:
        """The polar factor of ``M = W Bᵀ`` is ``M (Mᵀ M)^-½``, which needs only ``Wᵀ W``."""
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

    def add_column(carry: tuple[Any, Tensor]) -> tuple[Any, Tensor]:
        r, basis = carry  # From column r on, the basis is still zero.
        column = columns[..., r, :][..., None, :]
        # Twice is enough: a column that halves again in the second pass was only rounding.
        for least in (0, 0.25):
            column = _unit(column - tl.matmul(cross(column, basis), basis), least)
        return r + 1, tl.index_update(basis, (..., r, slice(None)), column[..., 0, :])

    # As a Python loop, this would be half of all that JAX compiles for a step at rank 10.
    return repeat(columns.shape[-2], add_column, (0, tl.zeros_like(columns)))[1]


def _unit(column: Tensor, least: float) -> Tensor:
    size = squared_norms(column)
    return column * tl.where(size > least, 1 / tl.sqrt(size + tiny(size) * eps(size)), 0.0)


def explicit_projections(model: Model) -> Stack:
    """The model's ``P_i``, as columns in the shape of its ``B_i``."""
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
