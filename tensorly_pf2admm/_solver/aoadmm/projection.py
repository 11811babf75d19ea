"""The approximate projection onto the PARAFAC2 set: the paper's Algorithm 1."""

from __future__ import annotations

from typing import Any, NamedTuple

import tensorly as tl

from ..._arrays.layout import Stack
from ..._arrays.linalg import cross, eps, finite, squared_norms, svd, tiny, total, transposed
from ..._backend import Tensor, branch, gram


class Procrustes(NamedTuple):
    """Projections ``P_i``, which are ``basis`` mixed by ``mixing`` but never formed."""

    basis: Stack
    mixing: Tensor
    overlap: Tensor
    """``P_iᵀ W_i`` for the points ``W_i`` that they were fitted to."""
    conditioning: Tensor
    """Each slice's ratio of its smallest to its largest squared singular value."""

    def applied_to(self, blueprint: Tensor) -> Stack:
        """``P_i B``."""
        return self.basis.mixed(tl.matmul(blueprint, self.mixing))


class Blueprint(NamedTuple):
    columns: Tensor
    conditioning: Tensor


def project(
    points: Stack, blueprint: Tensor, rho: Tensor, ill_conditioned: Any, keep_blueprint: bool
) -> tuple[Stack, Blueprint]:
    """One pass over ``Σ rho ‖W_i − P_i B‖²``: first every ``P_i``, then ``B``."""
    projections = procrustes(points, blueprint * rho, ill_conditioned)
    if not keep_blueprint:
        blueprint = (total(rho * projections.overlap) / total(rho))[None]
    return projections.applied_to(blueprint), Blueprint(blueprint, projections.conditioning)


def procrustes(points: Stack, targets: Tensor, ill_conditioned: Any) -> Procrustes:
    """The orthonormal ``P_i`` that maximise ``<P_i targets_i, points_i>``.

    They are the polar factors ``U Vᵀ`` of ``points_i targets_iᵀ``.
    """
    # Single precision seldom has the digits for a Gram matrix.
    return branch(
        eps(targets) > 1e-10 or ill_conditioned > 0,
        lambda: _by_orthogonalising(points, targets),
        lambda: _by_gram_matrix(points, targets),
    )


def _by_gram_matrix(points: Stack, targets: Tensor) -> Procrustes:
    """Fast, but it squares the condition number."""
    # Products of small matrices are much faster when neither is a transposed view.
    turned = tl.reshape(tl.reshape(transposed(targets), (-1,)), targets.shape)
    image = points.per_matrix(gram) @ targets
    values, vectors = tl.eigh(finite(turned @ image))
    largest = tl.abs(values[:, -1:]) + tiny(values)
    roots = tl.sqrt(tl.maximum(values, eps(values) * largest))
    whitening = cross(vectors / roots[:, None], vectors)
    return Procrustes(points, whitening @ turned, image @ whitening, values[:, :1] / largest)


def _by_orthogonalising(points: Stack, targets: Tensor) -> Procrustes:
    basis = points.map(_gram_schmidt)
    coordinates = points.per_matrix(cross, basis)
    left, values, right = svd(tl.matmul(transposed(targets), coordinates))
    mixing = tl.matmul(left, right)
    conditioning = (values[:, -1:] / (values[:, :1] + tiny(values))) ** 2
    return Procrustes(basis, mixing, cross(coordinates, mixing), conditioning)


def _gram_schmidt(columns: Tensor) -> Tensor:
    """An orthonormal basis by batched products, where a GPU's QR would go slice by slice.

    A column that depends on the earlier ones becomes zero.
    """
    basis = _unit(columns[:, :1], 0)
    for r in range(1, columns.shape[1]):
        column = columns[:, r : r + 1]
        # Twice is enough: a column that halves again in the second pass was only rounding.
        for least in (0, 0.25):
            column = _unit(column - tl.matmul(cross(column, basis), basis), least)
        basis = tl.concatenate([basis, column], axis=1)
    return basis


def _unit(column: Tensor, least: float) -> Tensor:
    size = squared_norms(column)
    return column * tl.where(size > least, 1 / tl.sqrt(size + tiny(size) * 1e-7), 0)
