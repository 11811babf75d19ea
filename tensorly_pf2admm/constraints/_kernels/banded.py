"""Many symmetric block tridiagonal systems at once, by cyclic reduction, in linear time.

A tensor of blocks has its two small axes first and the position along the diagonal last, so
that a product of blocks is a few operations on long arrays.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
import tensorly as tl

from ..._arrays.linalg import shifted, zero_padded
from ..._backend import Tensor


def times(left: Tensor, right: Tensor) -> Tensor:
    terms = [left[:, k : k + 1] * right[k : k + 1] for k in range(left.shape[1])]
    return sum(terms[1:], terms[0])


def inverted(blocks: Tensor) -> Tensor:
    """The inverses of positive definite blocks, by Schur complements."""
    pivot = 1 / blocks[:1, :1]
    if blocks.shape[0] == 1:
        return pivot
    row = pivot * blocks[:1, 1:]
    rest = inverted(blocks[1:, 1:] - times(blocks[1:, :1], row))
    edge = -times(row, rest)
    top = tl.concatenate([pivot - times(edge, _flipped(row)), edge], axis=1)
    return tl.concatenate([top, tl.concatenate([_flipped(edge), rest], axis=1)], axis=0)


def factorise(diagonal: Tensor, below: Tensor) -> Callable[[Tensor], Tensor]:
    """A solver for the system whose row j has ``below[j]`` to the left of ``diagonal[j]``."""
    count = diagonal.shape[-1]
    if count == 1:
        inverse = inverted(diagonal)
        return lambda rhs: times(inverse, rhs)
    extra = count % 2

    # Eliminate the odd rows. Each depends on the even rows before and after it.
    inverse = inverted(diagonal[..., 1::2])
    behind, ahead = below[..., 1::2], zero_padded(below, 0, 1 - extra)[..., 2::2]
    back, forth = times(inverse, behind), times(inverse, _flipped(ahead))

    def onto_previous(odd: Tensor) -> Tensor:
        return zero_padded(odd, 0, extra)

    def onto_next(odd: Tensor) -> Tensor:
        return zero_padded(odd, 1, 0) if extra else shifted(odd)

    solve_even = factorise(
        diagonal[..., ::2]
        - onto_previous(times(_flipped(behind), back))
        - onto_next(times(ahead, forth)),
        -onto_next(times(ahead, back)),
    )

    def solve(rhs: Tensor) -> Tensor:
        odd = rhs[..., 1::2]
        even = solve_even(
            rhs[..., ::2]
            - onto_previous(times(_flipped(back), odd))
            - onto_next(times(_flipped(forth), odd))
        )
        following = even[..., 1:] if extra else shifted(even, -1)
        odd = times(inverse, odd) - times(back, even[..., : count // 2]) - times(forth, following)
        both = tl.stack([even, onto_previous(odd)], axis=-1)
        return tl.reshape(both, (*even.shape[:-1], -1))[..., :count]

    return solve


def factorise_on_host(
    diagonal: np.ndarray, beside: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """LAPACK's solver, in float64, for positive definite tridiagonal systems along the last axis.

    `beside` links each entry to the next, and is zero at the end, so all form one system.
    """

    @functools.cache
    def factors(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        bands = np.empty((2, *shape))
        bands[0], bands[1] = diagonal, beside
        return scipy.linalg.lapack.dpttrf(bands[0].ravel(), bands[1].ravel()[:-1], True, True)[:2]

    def solve(rhs: np.ndarray) -> np.ndarray:
        return scipy.linalg.lapack.dpttrs(*factors(rhs.shape), rhs.ravel())[0].reshape(rhs.shape)

    return solve


def _flipped(blocks: Tensor) -> Tensor:
    return tl.transpose(blocks, (1, 0, *range(2, len(blocks.shape))))
