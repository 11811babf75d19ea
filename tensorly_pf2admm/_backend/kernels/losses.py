"""A loss at every entry of dense slices, in one pass that forms the model a row at a time.

The formulas are those of `_slices/losses.py`, whose classes name them by their place in `KINDS`.
The data is ``(slices, rows, columns)``, the weights broadcast against it, and the factors are the
solver's columns.
"""

from __future__ import annotations

import numpy as np

from .running import jit_sums, run

__all__ = ["loss_quadratic", "loss_sums"]

Array = np.ndarray

KINDS = "squared", "huber", "poisson"
_SQUARED, _HUBER, _POISSON = range(len(KINDS))


def loss_sums(
    name: str, data: Array, weights: Array | None, scores: Array, loadings: Array, number: Array
) -> tuple[Array, Array]:
    """The weighted squared error and the loss of each slice, ``(slices, runs, 1, 1)``."""
    sums = np.empty((2, *scores.shape[:2], 1, 1))
    given = _contiguous(data, weights, scores, loadings)
    run(
        _sums,
        len(data),
        data.shape[1] * loadings.size,
        sums,
        KINDS.index(name),
        *given,
        float(number),
    )
    return sums[0].astype(data.dtype, copy=False), sums[1].astype(data.dtype, copy=False)


def loss_quadratic(
    name: str, data: Array, weights: Array, scores: Array, loadings: Array, number: Array
) -> tuple[Array, Array]:
    """The weights of the squared error that a step takes, and its data times them, for each run."""
    results = np.empty((2, *scores.shape[:2], *data.shape[1:]), data.dtype)
    given = _contiguous(data, weights, scores, loadings)
    work = 3 * data.shape[1] * loadings.size
    run(_quadratic, len(data), work, results, KINDS.index(name), *given, float(number))
    return results[0], results[1]


def _contiguous(*arrays: Array | None) -> list[Array | None]:
    return [None if array is None else np.ascontiguousarray(array) for array in arrays]


@jit_sums
def _model_row(row: Array, scores: Array, loadings: Array, i: int, run: int, j: int) -> None:
    score = scores[i, run, 0, j]
    for k in range(len(row)):
        row[k] = score * loadings[0, run, 0, k]
    for r in range(1, scores.shape[2]):
        score = scores[i, run, r, j]
        for k in range(len(row)):
            row[k] += score * loadings[0, run, r, k]


@jit_sums
def _weight_row(row: Array, weights: Array, i: int, j: int) -> None:
    j = min(j, weights.shape[1] - 1)
    if weights.shape[2] == 1:
        row[:] = weights[i, j, 0]
    else:
        for k in range(len(row)):
            row[k] = weights[i, j, k]


@jit_sums
def _sums(
    first: int,
    end: int,
    sums: Array,
    kind: int,
    data: Array,
    weights: Array | None,
    scores: Array,
    loadings: Array,
    number: float,
) -> None:
    _, length, width = data.shape
    model, w = np.empty(width, data.dtype), np.ones(width, data.dtype)
    for i in range(first, end):
        for own in range(scores.shape[1]):
            squares = loss = 0.0
            for j in range(length):
                _model_row(model, scores, loadings, i, own, j)
                if weights is not None:
                    _weight_row(w, weights, i, j)
                for k in range(width):
                    residual = data[i, j, k] - model[k]
                    squares += w[k] * residual * residual
                if kind == _HUBER:
                    for k in range(width):
                        size = abs(data[i, j, k] - model[k]) * np.sqrt(w[k])
                        inner = min(size, number)
                        loss += inner * (2 * size - inner)
                elif kind == _POISSON:
                    for k in range(width):
                        x, above = data[i, j, k], max(model[k], 0.0)
                        below, level = model[k] - above, above + number
                        ratio = (x + number) / level
                        # The logarithm is most of the work, and padding and many zeros need none.
                        logarithm = np.log(ratio) if ratio != 1 else 0.0
                        deviance = 2 * level * (ratio * logarithm - (ratio - 1))
                        loss += w[k] * (deviance + below * (below * ratio - 2 * x) / number)
            sums[0, i, own, 0, 0], sums[1, i, own, 0, 0] = (
                squares,
                squares if kind == _SQUARED else loss,
            )


@jit_sums
def _quadratic(
    first: int,
    end: int,
    results: Array,
    kind: int,
    data: Array,
    weights: Array,
    scores: Array,
    loadings: Array,
    number: float,
) -> None:
    _, length, width = data.shape
    model, w = np.empty(width, data.dtype), np.empty(width, data.dtype)
    for i in range(first, end):
        for own in range(scores.shape[1]):
            for j in range(length):
                _model_row(model, scores, loadings, i, own, j)
                _weight_row(w, weights, i, j)
                curvatures, targets, x = results[0, i, own, j], results[1, i, own, j], data[i, j]
                if kind == _HUBER:
                    for k in range(width):
                        size = abs(x[k] - model[k]) * np.sqrt(w[k])
                        curvature = w[k] * number / max(size, number)
                        curvatures[k], targets[k] = curvature, curvature * x[k]
                elif kind == _POISSON:
                    for k in range(width):
                        above = max(model[k], 0.0)
                        inverse = 1 / (above + number)
                        expected = w[k] * inverse
                        curvature = expected * max((x[k] + number) * inverse, 1.0)
                        curvatures[k] = curvature
                        targets[k] = curvature * above + expected * (x[k] - above)
