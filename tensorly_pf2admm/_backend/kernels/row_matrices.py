"""Algebra with a small matrix for each row, which is laid out as in `_arrays/rowwise.py`.

The twins there pass over all the matrices once or twice for each component, with temporaries. These
routines read them once.
"""

from __future__ import annotations

import numpy as np

from .running import jit, run

__all__ = ["row_inverses", "row_products"]

Array = np.ndarray

_LANES = 32
"""So many rows are swept at once, by vector instructions."""


def row_inverses(matrices: Array, least: float, tiny: float) -> Array:
    """Of ``(..., rank, rank, length)``, with the ridge `least` on a diagonal scaled to 1.

    `tiny` is added to the diagonal before it is divided by.
    """
    flat = np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-3:])
    result, (count, rank, _, length) = np.empty_like(flat), flat.shape
    run(_inverses, count * -(-length // _LANES), _LANES * rank**3, result, flat, least, tiny)
    return result.reshape(matrices.shape)


def row_products(matrices: Array, columns: Array) -> Array:
    """Each row's matrix times that row. The two have the same leading axes and length."""
    flat = np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-3:])
    result = np.zeros((len(flat), flat.shape[1], flat.shape[3]), matrices.dtype)
    rows = np.ascontiguousarray(columns).reshape(-1, *columns.shape[-2:])
    run(_products, len(flat), flat[0].size, result, flat, rows)
    return result.reshape(*matrices.shape[:-2], -1)


@jit
def _products(first: int, end: int, result: Array, matrices: Array, columns: Array) -> None:
    _, height, rank, length = matrices.shape
    for i in range(first, end):
        for r in range(height):
            for s in range(rank):
                for j in range(length):
                    result[i, r, j] += matrices[i, r, s, j] * columns[i, s, j]


@jit
def _inverses(
    first: int, end: int, result: Array, matrices: Array, least: float, tiny: float
) -> None:
    _, rank, _, length = matrices.shape
    swept, scales = np.zeros((rank, rank, _LANES)), np.empty((rank, _LANES))
    column, quotients = np.empty((rank, _LANES)), np.empty((rank, _LANES))
    for item in range(first, end):
        i, block = divmod(item, -(-length // _LANES))
        start = block * _LANES
        n = min(_LANES, length - start)
        for r in range(rank):
            source = matrices[i, r, r, start:]
            for j in range(n):
                scales[r, j] = 1 / np.sqrt(source[j] + tiny)
        # The matrices are symmetric, so only their lower triangles are swept.
        for r in range(rank):
            for s in range(r + 1):
                source, ridge = matrices[i, r, s, start:], least * (r == s)
                for j in range(n):
                    swept[r, s, j] = source[j] * (scales[r, j] * scales[s, j]) + ridge
        for pivot in range(rank):
            for r in range(rank):
                entries, unit = swept[max(r, pivot), min(r, pivot)], 1.0 * (r == pivot)
                for j in range(n):
                    column[r, j] = entries[j] - unit
                    quotients[r, j] = column[r, j] / max(swept[pivot, pivot, j], least)
            for r in range(rank):
                for s in range(r + 1):
                    for j in range(n):
                        swept[r, s, j] -= quotients[r, j] * column[s, j]
        for r in range(rank):
            for s in range(rank):
                entries, twice = swept[max(r, s), min(r, s)], 2.0 * (r == s)
                target = result[i, r, s, start:]
                for j in range(n):
                    target[j] = (twice - entries[j]) * (scales[r, j] * scales[s, j])
