"""A loss at every entry of dense slices, in one pass that forms the model a row at a time.

The formulas are those of `_slices/losses.py`, whose classes name them by their place in `KINDS`.
The data is ``(slices, rows, columns)``, the weights broadcast against it, and the factors are the
solver's columns. A row that has no weight is skipped.
"""

from __future__ import annotations

import numpy as np

from .running import helper_sums, jit_sums, run

__all__ = ["loss_by_column", "loss_by_row", "loss_sums"]

Array = np.ndarray

KINDS = "squared", "huber", "poisson"
_SQUARED, _HUBER, _POISSON = range(len(KINDS))
_CHUNK = 256
"""The sums of so many columns stay in the fastest cache."""
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
_ATANH = tuple(2 / (2 * n + 1) for n in reversed(range(11)))
"""The series of ``2 atanh(s) / s`` in ``s²``, which is exact to rounding for ``|s| < 0.172``."""


def loss_sums(
    name: str, data: Array, weights: Array | None, scores: Array, loadings: Array, number: Array
) -> tuple[Array, Array]:
    """The weighted squared error and the loss of each slice, ``(slices, runs, 1, 1)``."""
    sums = np.empty((2, *scores.shape[:2], 1, 1))
    weights = np.ones((len(data), 1, 1), data.dtype) if weights is None else weights
    # Numba drops the branch of an argument that is None, and the logarithm is slow to compile.
    floor = float(number) if name == "poisson" else None
    given = *_contiguous(data, weights, scores, loadings), float(number), floor
    run(_sums, len(data), data.shape[1] * loadings.size, sums, KINDS.index(name), *given)
    return sums[0].astype(data.dtype, copy=False), sums[1].astype(data.dtype, copy=False)


def loss_by_row(
    name: str,
    data: Array,
    weights: Array,
    scores: Array,
    loadings: Array,
    number: Array,
    against: Array | None,
) -> tuple[Array, Array]:
    """Each row's Gram matrix and right side, for the squared error that a step takes.

    Their left factor is the loadings `against`, or else the model's own.
    """
    count, n_runs, rank, length = scores.shape
    grams = np.zeros((count, n_runs, rank, rank, length), data.dtype)
    sides, left = np.zeros(scores.shape, data.dtype), loadings if against is None else against
    given = *_contiguous(data, weights, scores, loadings, left), against is None, float(number)
    run(_by_row, count, rank * length * loadings.size, grams, sides, KINDS.index(name), *given)
    return grams, sides


def loss_by_column(
    name: str,
    data: Array,
    weights: Array,
    scores: Array,
    loadings: Array,
    number: Array,
    against: Array | None,
) -> tuple[Array, Array]:
    """Likewise for each column, summed over the slices. Here `against` stands for the scores."""
    _, n_runs, rank, width = loadings.shape
    grams, sides = np.zeros((1, n_runs, rank, rank, width)), np.zeros(loadings.shape)
    left = scores if against is None else against
    given = *_contiguous(data, weights, scores, loadings, left), against is None, float(number)
    work = rank * scores.size * min(width, _CHUNK)
    run(_by_column, -(-width // _CHUNK), work, grams, sides, KINDS.index(name), *given)
    return grams.astype(data.dtype, copy=False), sides.astype(data.dtype, copy=False)


def _contiguous(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(array) for array in arrays]


@helper_sums
def _model_row(row: Array, scores: Array, loadings: Array, j: int, start: int) -> None:
    """From one slice's and run's columns, row j of the model, from the column `start` on."""
    score, column = scores[0, j], loadings[0, start:]
    for k in range(len(row)):
        row[k] = score * column[k]
    for r in range(1, len(scores)):
        score, column = scores[r, j], loadings[r, start:]
        for k in range(len(row)):
            row[k] += score * column[k]


@helper_sums
def _weight_row(row: Array, weights: Array, j: int, start: int) -> bool:
    """Likewise from one slice's weights. Return whether any of them is positive."""
    source = weights[min(j, len(weights) - 1)]
    if len(source) == 1:
        for k in range(len(row)):
            row[k] = source[0]
        return source[0] > 0
    source, total = source[start:], 0.0
    for k in range(len(row)):
        row[k] = source[k]
        total += source[k]
    return total > 0


@helper_sums
def _weighted_logs(values: Array, weights: Array, exponents: Array) -> float:
    """``Σ weights log(values)``. The values, which are positive float64, are overwritten.

    Numba's own logarithm takes no vector instructions, and so was most of a Poisson step. Each
    value is split into a power of two and an m near 1, and ``log m = 2 atanh((m − 1) / (m + 1))``.
    """
    bits, total = values.view(np.int64), 0.0
    for k in range(len(bits)):
        exponent = (bits[k] - _ROOT_HALF) >> 52
        exponents[k] = exponent
        bits[k] -= exponent << 52
    for k in range(len(values)):
        s, series = (values[k] - 1) / (values[k] + 1), 0.0
        for coefficient in _ATANH:
            series = series * (s * s) + coefficient
        total += weights[k] * (s * series + exponents[k] * np.log(2.0))
    return total


@jit_sums
def _sums(
    first: int,
    end: int,
    sums: Array,
    kind: int,
    data: Array,
    weights: Array,
    scores: Array,
    loadings: Array,
    number: float,
    floor: float | None,
) -> None:
    _, length, width = data.shape
    model, w = np.empty(width, data.dtype), np.empty(width, data.dtype)
    if floor is not None:
        ratios, shares, exponents = np.empty(width), np.empty(width), np.empty(width, np.int32)
    for i in range(first, end):
        for member in range(scores.shape[1]):
            squares = loss = 0.0
            for j in range(length):
                if not _weight_row(w, weights[i], j, 0):
                    continue
                _model_row(model, scores[i, member], loadings[0, member], j, 0)
                x = data[i, j]
                for k in range(width):
                    residual = x[k] - model[k]
                    squares += w[k] * residual * residual
                if kind == _HUBER:
                    for k in range(width):
                        size = abs(x[k] - model[k]) * np.sqrt(w[k])
                        inner = min(size, number)
                        loss += inner * (2 * size - inner)
                if floor is not None:
                    rest, steepness = 0.0, 1 / floor
                    for k in range(width):
                        above = max(model[k], 0.0)
                        below, level = model[k] - above, above + floor
                        ratios[k] = ratio = (x[k] + floor) / level
                        shares[k] = 2 * w[k] * level * ratio
                        parabola = below * (below * ratio - 2 * x[k]) * steepness
                        rest += w[k] * (parabola - 2 * level * (ratio - 1))
                    loss += rest + _weighted_logs(ratios, shares, exponents)
            sums[0, i, member, 0, 0] = squares
            sums[1, i, member, 0, 0] = squares if kind == _SQUARED else loss


@helper_sums
def _quadratic(kind: int, x: Array, model: Array, w: Array, number: float) -> None:
    """Turn a row's weights into those that a step takes, and its model into the data times them."""
    if kind == _HUBER:
        for k in range(len(w)):
            w[k] *= number / max(abs(x[k] - model[k]) * np.sqrt(w[k]), number)
            model[k] = w[k] * x[k]
    elif kind == _POISSON:
        for k in range(len(w)):
            above = max(model[k], 0.0)
            inverse = 1 / (above + number)
            expected = w[k] * inverse
            w[k] = curvature = expected * max((x[k] + number) * inverse, 1.0)
            model[k] = curvature * above + expected * (x[k] - above)


@jit_sums
def _by_row(
    first: int,
    end: int,
    grams: Array,
    sides: Array,
    kind: int,
    data: Array,
    weights: Array,
    scores: Array,
    loadings: Array,
    left: Array,
    is_symmetric: bool,
    number: float,
) -> None:
    (_, n_runs, rank, length), width = scores.shape, data.shape[2]
    targets, w = np.empty(width, data.dtype), np.empty(width, data.dtype)
    for i in range(first, end):
        for member in range(n_runs):
            for j in range(length):
                if not _weight_row(w, weights[i], j, 0):
                    continue
                _model_row(targets, scores[i, member], loadings[0, member], j, 0)
                _quadratic(kind, data[i, j], targets, w, number)
                for r in range(rank):
                    total = 0.0
                    for k in range(width):
                        total += targets[k] * left[0, member, r, k]
                    sides[i, member, r, j] = total
                    for s in range(r + 1 if is_symmetric else rank):
                        total = 0.0
                        for k in range(width):
                            total += w[k] * left[0, member, r, k] * loadings[0, member, s, k]
                        grams[i, member, r, s, j] = total
                        if is_symmetric:
                            grams[i, member, s, r, j] = total


@jit_sums
def _by_column(
    first: int,
    end: int,
    grams: Array,
    sides: Array,
    kind: int,
    data: Array,
    weights: Array,
    scores: Array,
    loadings: Array,
    left: Array,
    is_symmetric: bool,
    number: float,
) -> None:
    count, n_runs, rank, length = scores.shape
    for start in range(first * _CHUNK, end * _CHUNK, _CHUNK):
        n = min(_CHUNK, data.shape[2] - start)
        targets, w = np.empty(n, data.dtype), np.empty(n, data.dtype)
        for member in range(n_runs):
            sums = np.zeros((rank, rank + 1, n))
            for row in range(count * length):
                i, j = divmod(row, length)
                if not _weight_row(w, weights[i], j, start):
                    continue
                _model_row(targets, scores[i, member], loadings[0, member], j, start)
                _quadratic(kind, data[i, j, start:], targets, w, number)
                for r in range(rank):
                    score = left[i, member, r, j]
                    for k in range(n):
                        sums[r, rank, k] += score * targets[k]
                    for s in range(r + 1 if is_symmetric else rank):
                        pair = score * scores[i, member, s, j]
                        for k in range(n):
                            sums[r, s, k] += pair * w[k]
            for r in range(rank):
                for k in range(n):
                    sides[0, member, r, start + k] = sums[r, rank, k]
                    for s in range(rank):
                        index = (s, r, k) if is_symmetric and s > r else (r, s, k)
                        grams[0, member, r, s, start + k] = sums[index]
