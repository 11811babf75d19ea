"""Algebra on a stack of matrices of the rank's size, where LAPACK is nearly all overhead.

A few matrices at a time are turned into *lanes*, ``(rank, rank, matrices)``, so that every
innermost loop runs across matrices, by vector instructions. No lane affects another.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from .running import helper, helper_sums, jit, jit_sums, run

__all__ = ["gram", "gram_schmidt", "inverse", "polar", "whitened"]

Array = np.ndarray

_LANES = 64
"""Few enough that the work stays in the fastest cache."""
_EPS = np.finfo(float).eps
_TINY = 1e-200
_MOST_SWEEPS = 30
"""Jacobi's method converges quadratically, in five to ten."""


def _stacked(matrices: Array, dtype: DTypeLike = np.float64) -> Array:
    """All leading axes as one. The work is in float64 anyway, so one compiled version will do."""
    return np.ascontiguousarray(matrices, dtype).reshape(-1, *matrices.shape[-2:])


def _like(result: Array, given: Array, *last: int) -> Array:
    shape = *given.shape[:-2], *(last or given.shape[-2:])
    return result.reshape(shape).astype(given.dtype, copy=False)


def gram(columns: Array) -> Array:
    flat = _stacked(columns, columns.dtype)
    count, rank, length = flat.shape
    result = np.empty((count, rank, rank), columns.dtype)
    run(_gram, count, rank * rank * length // 4, result, flat)
    return result.reshape(*columns.shape[:-1], rank)


def gram_schmidt(columns: Array) -> Array:
    """An orthonormal basis, with zeros for a column that depends on the earlier ones."""
    flat = _stacked(columns)
    count, rank, length = flat.shape
    basis = np.empty(flat.shape)
    run(_gram_schmidt, count, rank * rank * length, basis, flat)
    return _like(basis, columns)


def inverse(matrices: Array) -> Array:
    """The inverses of positive definite matrices, which need no pivoting."""
    flat = _stacked(matrices)
    result = np.empty(flat.shape)
    run(_inverse, len(flat), flat.shape[1] ** 3, result, flat)
    return _like(result, matrices)


def polar(matrices: Array) -> tuple[Array, Array]:
    """The nearest orthogonal matrices, and each one's smallest singular value over its largest."""
    flat = _stacked(matrices)
    count, rank, _ = flat.shape
    result, ratios = np.empty(flat.shape), np.empty((count, 1))
    run(_polar, count, 15 * rank**3, result, ratios, flat)
    # Rotations cannot find the directions that a singular matrix lacks.
    if not ratios.min() > _EPS:
        singular = ~(ratios[:, 0] > _EPS)
        left, _, right = np.linalg.svd(np.nan_to_num(flat[singular], posinf=0, neginf=0))
        result[singular], ratios[singular] = left @ right, 0
    return _like(result, matrices), _like(ratios, matrices, 1)


def whitened(grams: Array, targets: Array) -> tuple[Array, Array, Array]:
    """``S^-½ Tᵀ``, ``G T S^-½`` and S's least eigenvalue over its largest, for ``S = Tᵀ G T``.

    The first axis of the matrices T may broadcast.
    """
    flat = _stacked(grams)
    count, rank, _ = flat.shape
    mixing, overlap = np.empty((2, *flat.shape))
    ratios = np.empty((count, 1))
    run(_whitened, count, 20 * rank**3, mixing, overlap, ratios, flat, _stacked(targets))
    return _like(mixing, grams), _like(overlap, grams), _like(ratios, grams, 1)


@helper_sums
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += np.float64(left[j]) * right[j]
    return total


@jit_sums
def _gram(first: int, end: int, result: Array, columns: Array) -> None:
    _, rank, length = columns.shape
    for i in range(first, end):
        for r in range(rank):
            for s in range(r + 1):
                total = 0.0
                for j in range(length):
                    total += np.float64(columns[i, r, j]) * columns[i, s, j]
                result[i, r, s] = result[i, s, r] = total


@jit
def _gram_schmidt(first: int, end: int, result: Array, columns: Array) -> None:
    _, rank, length = columns.shape
    basis = np.empty((rank, length))
    for i in range(first, end):
        for r in range(rank):
            column = basis[r]
            for j in range(length):
                column[j] = columns[i, r, j]
            # Twice is enough: a column that halves again in the second pass was only rounding.
            for least in (_TINY, 0.25):
                for s in range(r):
                    earlier = basis[s]
                    share = _dot(column, earlier)
                    for j in range(length):
                        column[j] -= share * earlier[j]
                size = _dot(column, column)
                scale = 1 / np.sqrt(size) if size > least else 0.0
                for j in range(length):
                    column[j] *= scale
            for j in range(length):
                result[i, r, j] = column[j]


@helper
def _load(lanes: Array, matrices: Array, start: int, n: int) -> None:
    for lane in range(n):
        source = (start + lane) % len(matrices)
        for r in range(len(lanes)):
            for s in range(len(lanes)):
                lanes[r, s, lane] = matrices[source, r, s]


@helper
def _store(matrices: Array, lanes: Array, start: int, n: int) -> None:
    for lane in range(n):
        for r in range(len(lanes)):
            for s in range(len(lanes)):
                matrices[start + lane, r, s] = lanes[r, s, lane]


@helper
def _multiply(result: Array, left: Array, right: Array, n: int) -> None:
    """``leftᵀ right``."""
    for r in range(len(result)):
        for s in range(len(result)):
            for lane in range(n):
                result[r, s, lane] = 0
            for k in range(len(result)):
                for lane in range(n):
                    result[r, s, lane] += left[k, r, lane] * right[k, s, lane]


@jit
def _inverse(first: int, end: int, result: Array, matrices: Array) -> None:
    """Gauss and Jordan's elimination, in place."""
    rank = matrices.shape[1]
    a, factor = np.empty((rank, rank, _LANES)), np.empty(_LANES)
    for start in range(first, end, _LANES):
        n = min(_LANES, end - start)
        _load(a, matrices, start, n)
        for k in range(rank):
            for lane in range(n):
                factor[lane], a[k, k, lane] = 1 / a[k, k, lane], 1.0
            for s in range(rank):
                for lane in range(n):
                    a[k, s, lane] *= factor[lane]
            for r in range(rank):
                if r == k:
                    continue
                for lane in range(n):
                    factor[lane], a[r, k, lane] = a[r, k, lane], 0.0
                for s in range(rank):
                    for lane in range(n):
                        a[r, s, lane] -= factor[lane] * a[k, s, lane]
        _store(result, a, start, n)


@helper
def _singular_values(a: Array, turns: Array, n: int) -> Array:
    """One-sided Jacobi: rotate pairs of a's rows until all are orthogonal, then normalise them.

    The matrix is then ``turnsᵀ diag(values) a``, with the values in no order.
    """
    rank = len(a)
    values, work = np.zeros((rank, n)), np.zeros((4, n))
    peaks, inner, cosines, sines = work[0], work[1], work[2], work[3]
    for r in range(rank):
        for s in range(rank):
            for lane in range(n):
                peaks[lane], turns[r, s, lane] = max(peaks[lane], abs(a[r, s, lane])), r == s
    for r in range(rank):
        for s in range(rank):
            for lane in range(n):
                a[r, s, lane] /= peaks[lane] + _TINY

    n_turned = 1
    for sweep in range(_MOST_SWEEPS + 1):
        for r in range(rank):
            for lane in range(n):
                values[r, lane] = 0
            for k in range(rank):
                for lane in range(n):
                    values[r, lane] += a[r, k, lane] * a[r, k, lane]
        if not n_turned or sweep == _MOST_SWEEPS:
            break
        n_turned = 0
        for p in range(rank):
            for q in range(p):
                for lane in range(n):
                    inner[lane] = 0
                for k in range(rank):
                    for lane in range(n):
                        inner[lane] += a[p, k, lane] * a[q, k, lane]
                if _angles(values[p], values[q], inner, cosines, sines, rank):
                    n_turned += 1
                    _rotate(a, p, q, cosines, sines)
                    _rotate(turns, p, q, cosines, sines)

    for r in range(rank):
        for lane in range(n):
            norm = np.sqrt(values[r, lane])
            values[r, lane], inner[lane] = norm * peaks[lane], 1 / (norm + _TINY)
        for k in range(rank):
            for lane in range(n):
                a[r, k, lane] *= inner[lane]
    return values


@helper
def _angles(
    first: Array, second: Array, inner: Array, cosines: Array, sines: Array, rank: int
) -> int:
    """Rotations that make two rows orthogonal, from their squared norms, which are updated.

    Returns how many lanes need one.
    """
    count = 0
    for lane in range(len(inner)):
        # Rows that are orthogonal to rounding stay, and so does one that is only rounding.
        product = abs(first[lane] * second[lane])
        turns = (inner[lane] ** 2 > rank * _EPS**2 * product) & (product > _EPS**4)
        inner[lane] = inner[lane] if turns else 0.0
        count += turns
    for lane in range(len(inner) if count else 0):
        half = (second[lane] - first[lane]) / 2
        root = np.sqrt(half * half + inner[lane] ** 2) + _TINY
        tangent = inner[lane] / (half + (root if half >= 0 else -root))
        cosines[lane] = 1 / np.sqrt(1 + tangent * tangent)
        sines[lane] = tangent * cosines[lane]
        first[lane] -= tangent * inner[lane]
        second[lane] += tangent * inner[lane]
    return count


@helper
def _rotate(a: Array, p: int, q: int, cosines: Array, sines: Array) -> None:
    for k in range(len(a)):
        for lane in range(len(sines)):
            x, y = a[p, k, lane], a[q, k, lane]
            a[p, k, lane] = cosines[lane] * x - sines[lane] * y
            a[q, k, lane] = sines[lane] * x + cosines[lane] * y


@helper
def _extremes(values: Array, lane: int) -> tuple[float, float]:
    least = most = values[0, lane]
    for r in range(1, len(values)):
        least, most = min(least, values[r, lane]), max(most, values[r, lane])
    return least, most + _TINY


@jit
def _polar(first: int, end: int, result: Array, ratios: Array, matrices: Array) -> None:
    rank = matrices.shape[1]
    work = np.empty((3, rank, rank, _LANES))
    a, turns, product = work[0], work[1], work[2]
    for start in range(first, end, _LANES):
        n = min(_LANES, end - start)
        _load(a, matrices, start, n)
        values = _singular_values(a, turns, n)
        _multiply(product, turns, a, n)
        _store(result, product, start, n)
        for lane in range(n):
            least, most = _extremes(values, lane)
            ratios[start + lane, 0] = least / most


@jit
def _whitened(
    first: int, end: int, mixing: Array, overlap: Array, ratios: Array, grams: Array, targets: Array
) -> None:
    rank = grams.shape[1]
    work = np.empty((6, rank, rank, _LANES))
    g, t, image, s, axes, whitening = work[0], work[1], work[2], work[3], work[4], work[5]
    for start in range(first, end, _LANES):
        n = min(_LANES, end - start)
        _load(g, grams, start, n)
        _load(t, targets, start, n)
        _multiply(image, g, t, n)
        _multiply(s, t, image, n)
        values = _singular_values(s, axes, n)
        for lane in range(n):
            least, most = _extremes(values, lane)
            ratios[start + lane, 0] = least / most
            for r in range(rank):
                scale = 1 / np.sqrt(max(values[r, lane], _EPS * most))
                for k in range(rank):
                    s[r, k, lane] = scale * axes[r, k, lane]
        _multiply(whitening, axes, s, n)
        _transpose(t, n)
        _multiply(g, whitening, t, n)
        _store(mixing, g, start, n)
        _transpose(image, n)
        _multiply(g, image, whitening, n)
        _store(overlap, g, start, n)


@helper
def _transpose(a: Array, n: int) -> None:
    for r in range(len(a)):
        for s in range(r):
            for lane in range(n):
                a[r, s, lane], a[s, r, lane] = a[s, r, lane], a[r, s, lane]
