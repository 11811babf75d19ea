"""The eigendecomposition, SVD, QR and polar factor of stacks of small matrices.

On a CPU these come from LAPACK. A GPU's library may take a stack matrix by matrix, or make the host
wait, which would dominate an iteration that factorises a matrix for every slice. So `qr`, `polar`
and `leading_axes` each have a second route, made of batched products alone, which they take unless
the backend `factorises_batches`. `eigh` and `svd` have none, so on such a device use them only for
a few matrices, and not for one in each slice.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import tensorly as tl

from .._backend import (
    Tensor,
    as_float,
    column_dot,
    factorise,
    factorises_batches,
    positions,
    repeat,
)
from .linalg import cross, diagonal, eps, eye, small_kernel, squared_norms, tiny, transposed

_MOST_STRETCH = 1.69
"""The largest factor by which a Newton-Schulz step scales the singular values. A factor of √3
would send a singular value of 1 to zero, and this one keeps it clear of that."""
_BELOW_ROUNDING = 1000
"""The Newton-Schulz steps suffice for singular values this many times smaller than rounding."""


def _on_any_stack(factorisation: Callable[[Tensor], Any]) -> Callable[[Tensor], Any]:
    """Let a factorisation of a stack with one leading axis take any number of them."""

    @functools.wraps(factorisation)
    def flattened(matrices: Tensor) -> Any:
        if len(leading := tuple(matrices.shape[:-2])) == 1:
            return factorisation(matrices)
        parts = factorisation(tl.reshape(matrices, (-1, *matrices.shape[-2:])))
        return tuple(tl.reshape(part, (*leading, *part.shape[1:])) for part in parts)

    return flattened


@_on_any_stack
def eigh(matrices: Tensor) -> tuple[Tensor, ...]:
    """Rising eigenvalues ``(..., n)`` and eigenvectors ``(..., n, n)`` of symmetric matrices."""
    return factorise("eigh", _finite(matrices))


def leading_axes(grams: Tensor) -> Tensor:
    """A unit eigenvector ``(matrices, 1, size)`` for each Gram matrix's largest eigenvalue."""
    if factorises_batches(grams):
        return transposed(eigh(grams)[1][..., -1:])
    return _leading_by_squaring(grams)


def _leading_by_squaring(grams: Tensor) -> Tensor:
    """The leading eigenvectors, from a high power of each matrix.

    Each squaring squares the ratio of any other eigenvalue to the largest. After one squaring for
    each bit of precision, only eigenvalues that tie with the largest up to rounding are left. Every
    row of the power is then a leading eigenvector, and the longest row is the most accurate.
    """

    def squared(powers: Tensor) -> Tensor:
        powers = powers / tl.sum(diagonal(powers), axis=1)[..., None]
        return cross(powers, powers)

    powers = repeat(round(-math.log2(eps(grams))), squared, grams + tiny(grams) * eye(grams))
    longest = tl.argmax(diagonal(powers), axis=1)[..., None]
    axes = tl.matmul(as_float(positions(powers) == longest, powers), powers)
    return axes / tl.sqrt(squared_norms(axes))


@_on_any_stack
def svd(matrices: Tensor) -> tuple[Tensor, ...]:
    """The thin SVD ``U, s, Vᵀ`` of each matrix, with the singular values falling."""
    return factorise("svd", _finite(matrices))


def _finite(matrices: Tensor) -> Tensor:
    """Replace NaN and infinities by 0, as LAPACK would raise. The objective still shows them."""
    return tl.where(tl.abs(matrices) < math.inf, matrices, 0.0)


@_on_any_stack
def qr(columns: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis for columns ``(..., count, length)``, and their coordinates in it.

    With ``size = min(count, length)``, the basis is ``(..., size, length)``, and is orthonormal
    even if the columns are dependent. The coordinates are ``(..., count, size)`` and lower
    triangular, and ``columns == coordinates @ basis``.
    """
    if not factorises_batches(columns):
        return _qr_by_reflections(columns)
    basis, triangle = factorise("qr", transposed(columns))
    return transposed(basis), transposed(triangle)


def _qr_by_reflections(columns: Tensor) -> tuple[Tensor, Tensor]:
    """`qr` by Householder's reflections, with LAPACK's signs, for all matrices at once."""
    size, index = min(columns.shape[1:]), positions(columns)
    units = as_float(index[:size, None] == index, columns) + tl.zeros_like(columns[:, :1])

    def eliminate(carry: tuple[Any, Tensor, Tensor]) -> tuple[Any, Tensor, Tensor]:
        """Reflect all columns, so that column k has only zeros after its entry k."""
        k, columns, normals = carry
        tail = tl.where(index >= k, columns[:, k][:, None], 0.0)
        # The tail is scaled first, as a column that depends on others may be too small to square.
        peak = tl.max(tl.abs(tail), axis=-1)[..., None]
        tail = tail / tl.where(peak > 0, peak, 1.0)
        norm = tl.sqrt(squared_norms(tail))
        normal = tail + tl.where(tail[..., k][..., None] < 0, -norm, norm) * units[:, k][:, None]
        # With a squared norm of 2, the reflection of x is x - <x, normal> normal.
        normal = normal / tl.sqrt(squared_norms(normal) / 2 + tiny(normal))
        normals = tl.index_update(normals, (slice(None), k), normal[:, 0])
        return k + 1, columns - column_dot(columns, normal) * normal, normals

    def reflect_back(carry: tuple[Any, Tensor]) -> tuple[Any, Tensor]:
        k, basis = carry
        normal = normals[:, k][:, None]
        return k - 1, basis - column_dot(basis, normal) * normal

    # There may be hundreds of columns, and JAX would compile each pass of a Python loop anew.
    _, reflected, normals = repeat(size, eliminate, (0, columns, tl.zeros_like(units)))
    return repeat(size, reflect_back, (size - 1, units))[1], reflected[..., :size]


@_on_any_stack
def polar(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The orthogonal matrix ``U Vᵀ`` nearest to each of the matrices ``(..., n, n)``.

    The second result, ``(..., 1)``, is each matrix's smallest singular value over its largest. It
    is 0 on the route by products, which does not find the singular values.
    """
    if fast := small_kernel("polar", matrices):
        return fast(matrices)
    if not factorises_batches(matrices):
        return _polar_by_products(matrices), tl.zeros_like(matrices[:, 0, :1])
    left, values, right = svd(matrices)
    return tl.matmul(left, right), values[:, -1:] / (values[:, :1] + tiny(values))


def _polar_by_products(matrices: Tensor) -> Tensor:
    """The polar factors by the scaled Newton-Schulz iteration (Chen and Chow, 2014).

    A step with stretch a keeps the singular vectors, and takes each singular value s to
    ``a s (3 − (a s)²) / 2``, which drives all of (0, 1] to 1. The number of steps is fixed in
    advance, as a test of convergence would make the host wait.
    """
    peaks = tl.max(tl.max(tl.abs(matrices), axis=-1), axis=-1)[:, None, None]
    # The shift is no more than rounding, but gives a singular matrix a full polar factor.
    matrices = matrices / tl.where(peaks > 0, peaks, 1.0) + eps(matrices) * eye(matrices)
    matrices = matrices / tl.sqrt(tl.sum(squared_norms(matrices), axis=1))[..., None]

    def improved(stretch: float, matrices: Tensor) -> Tensor:
        cubed = tl.matmul(cross(matrices, matrices), matrices)
        return (1.5 * stretch) * matrices - (0.5 * stretch**3) * cubed

    # All but the last few steps have the largest stretch, so JAX compiles them as one loop.
    for stretch, steps in itertools.groupby(_stretches(eps(matrices), matrices.shape[-1])):
        matrices = repeat(len(list(steps)), functools.partial(improved, stretch), matrices)
    return matrices


@functools.cache
def _stretches(precision: float, size: int) -> list[float]:
    """The stretch of each Newton-Schulz step, for matrices of this size with unit norm.

    The steps follow a lower bound on the singular values, from far below rounding until it is 1.
    """
    smallest, stretches = precision / (_BELOW_ROUNDING * size), []
    while smallest < 1 - 2 * precision:
        stretch = min(math.sqrt(3 / (1 + smallest + smallest**2)), _MOST_STRETCH)
        smallest = min(x * (3 - x * x) / 2 for x in (stretch * smallest, stretch))
        stretches.append(stretch)
    return stretches
