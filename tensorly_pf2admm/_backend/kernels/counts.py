"""What the non-zeros add to the floored Poisson loss and to its normal equations, in one pass.

The formulas are those of `FlooredPoisson`, and the twins are in `_slices/sparse_counts.py`. Both
routines take a group of bundles, as `_slices/non_zeros.py` lays them out:

- `values` and `weights`, ``(bundles, 1, length)``, where None stands for weights of 1;
- `crossing`, ``(bundles * length,)``, each entry's line in `table` and `shares`;
- `own`, ``(bundles, runs, rank)``, and `table`, ``(lines, runs, rank)``, the two factors;
- `floors`, ``(bundles, 1, 1)``, and `shares`, ``(lines, 1, 1)``, whose product is an entry's floor.
"""

from __future__ import annotations

import numpy as np

from .running import helper_sums, jit_sums, run

__all__ = ["count_equations", "count_misfits"]

Array = np.ndarray

_LOGARITHM_WORK = 40
"""The operations that an entry's divisions and logarithm take, about."""


def count_misfits(values: Array, weights: Array | None, *others: Array) -> tuple[Array, Array]:
    """Each bundle's squared error and loss, less those of zeros, ``(bundles, runs, 1)``."""
    given = _prepared(values, weights, *others)
    count, n_runs, rank = given[3].shape
    sums = np.empty((2, count, n_runs, 1), values.dtype)
    run(_misfits, count, values.shape[2] * n_runs * (rank + _LOGARITHM_WORK), sums, *given)
    return sums[0], sums[1]


def count_equations(
    against: Array | None, values: Array, weights: Array | None, *others: Array
) -> tuple[Array, Array]:
    """Each bundle's Gram matrix, and its right side less that of zeros.

    Their left factor is the table `against`, or else the model's own.
    """
    given = _prepared(values, weights, *others)
    (count, n_runs, rank), table = given[3].shape, given[4]
    left = table if against is None else np.ascontiguousarray(against)
    grams = np.empty((count, n_runs, left.shape[2], rank), values.dtype)
    sides = np.empty((count, n_runs, left.shape[2]), values.dtype)
    work = values.shape[2] * n_runs * rank * rank
    run(_equations, count, work, grams, sides, left, against is None, *given)
    return grams, sides


def _prepared(values: Array, weights: Array | None, *others: Array) -> list[Array]:
    # Numba would compile once more for None, so an empty array stands for it.
    weights = values[:0] if weights is None else weights
    return [np.ascontiguousarray(array) for array in (values, weights, *others)]


@helper_sums
def _gather(rows: Array, table: Array, member: int, lines: Array) -> None:
    """One run's table at these lines, as ``(rank, length)``, so that sums run along a row."""
    for k in range(len(lines)):
        for r in range(len(rows)):
            rows[r, k] = table[lines[k], member, r]


@helper_sums
def _model(model: Array, own: Array, rows: Array) -> None:
    for k in range(len(model)):
        model[k] = 0
    for r in range(len(own)):
        for k in range(len(model)):
            model[k] += own[r] * rows[r, k]


@jit_sums
def _misfits(
    first: int,
    end: int,
    sums: Array,
    values: Array,
    weights: Array,
    crossing: Array,
    own: Array,
    table: Array,
    floors: Array,
    shares: Array,
) -> None:
    (_, n_runs, rank), length = own.shape, values.shape[2]
    for bundle in range(first, end):
        for member in range(n_runs):
            squares = loss = 0.0
            for k in range(length):
                x, line = np.float64(values[bundle, 0, k]), crossing[bundle * length + k]
                if x == 0:
                    continue
                m, w = 0.0, weights[bundle, 0, k] if len(weights) else 1.0
                for r in range(rank):
                    m += own[bundle, member, r] * table[line, member, r]
                floor = np.float64(floors[bundle, 0, 0]) * shares[line, 0, 0]
                level, top = max(m, floor), max(x, floor)
                value = 2 * (level - top - x * np.log(level / top) - m)
                if m < floor or x < floor:
                    below = m - level
                    parabola = below * (below * top / floor + 2 * (floor - x))
                    value += (parabola + (top - x) * (top - x)) / floor
                squares += w * x * (x - 2 * m)
                loss += w * value
            sums[0, bundle, member, 0], sums[1, bundle, member, 0] = squares, loss


@jit_sums
def _equations(
    first: int,
    end: int,
    grams: Array,
    sides: Array,
    against: Array,
    is_symmetric: bool,
    values: Array,
    weights: Array,
    crossing: Array,
    own: Array,
    table: Array,
    floors: Array,
    shares: Array,
) -> None:
    (_, n_runs, rank), length = own.shape, values.shape[2]
    right = np.empty((rank, length), values.dtype)
    left = right if is_symmetric else np.empty((against.shape[2], length), values.dtype)
    work = np.empty((5, length), values.dtype)
    w, floor, targets, curvatures, scaled = work[0], work[1], work[2], work[3], work[4]
    for bundle in range(first, end):
        x, lines = values[bundle, 0], crossing[bundle * length : (bundle + 1) * length]
        for k in range(length):
            w[k] = weights[bundle, 0, k] if len(weights) else 1.0 * (x[k] != 0)
            floor[k] = floors[bundle, 0, 0] * shares[lines[k], 0, 0]
        for member in range(n_runs):
            _gather(right, table, member, lines)
            if not is_symmetric:
                _gather(left, against, member, lines)
            _model(targets, own[bundle, member], right)
            for k in range(length):
                level = max(targets[k], floor[k])
                expected = w[k] / level
                curvatures[k] = expected * (max(x[k], level) / level)
                targets[k] = curvatures[k] * level + expected * x[k]
            for r in range(len(left)):
                total = x.dtype.type(0)
                for k in range(length):
                    total += targets[k] * left[r, k]
                    scaled[k] = curvatures[k] * left[r, k]
                sides[bundle, member, r] = total
                for s in range(r + 1 if is_symmetric else rank):
                    total = x.dtype.type(0)
                    for k in range(length):
                        total += scaled[k] * right[s, k]
                    grams[bundle, member, r, s] = total
                    if is_symmetric:
                        grams[bundle, member, s, r] = total
