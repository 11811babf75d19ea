"""Two parts of a small step, each in one call. Their twins take dozens, which are all overhead.

Arrays are the solver's, ``(matrices, runs, rank, length)``.
"""

from __future__ import annotations

import numpy as np

from .running import jit, jit_sums
from .small_matrices import _gram, _inverse, _whitened

__all__ = ["non_negative_admm", "projection_pass"]

Array = np.ndarray


def non_negative_admm(
    gram: Array, rhs: Array, rho: Array, copy: Array, dual: Array, n_iter: float
) -> tuple[Array, Array, Array]:
    """ADMM on one matrix whose only split is non-negativity: its primal, copy and dual."""
    results = np.empty((3, *rhs.shape), rhs.dtype)
    results[1], results[2] = copy, dual
    _non_negative_admm(results, *map(np.ascontiguousarray, (gram, rhs, rho)), int(n_iter))
    return results[0], results[1], results[2]


def projection_pass(
    points: Array, weights: Array, blueprint: Array, resolvent: Array
) -> tuple[Array, Array, Array]:
    """One pass of the projection onto the PARAFAC2 set: ``P_i B``, B and the conditioning."""
    given = map(np.ascontiguousarray, (points, weights, blueprint, resolvent))
    return _projection_pass(*given)


@jit_sums
def _mix(result: Array, matrix: Array, columns: Array) -> None:
    """``result += matrix @ columns``."""
    for r in range(len(matrix)):
        for s in range(len(columns)):
            share = matrix[r, s]
            for j in range(columns.shape[1]):
                result[r, j] += share * columns[s, j]


@jit
def _non_negative_admm(results: Array, gram: Array, rhs: Array, rho: Array, n_iter: int) -> None:
    _, n_runs, rank, length = rhs.shape
    systems, sides = gram[0].copy(), np.empty((rank, length), rhs.dtype)
    for run in range(n_runs):
        for r in range(rank):
            systems[run, r, r] += rho[0, run, r, 0] / 2
    resolvents = np.empty_like(systems)
    _inverse(0, n_runs, resolvents, systems)
    for run in range(n_runs):
        primal, copy, dual = results[0, 0, run], results[1, 0, run], results[2, 0, run]
        for _ in range(n_iter):
            for r in range(rank):
                pull = rho[0, run, r, 0] / 2
                for j in range(length):
                    sides[r, j] = rhs[0, run, r, j] + pull * (copy[r, j] - dual[r, j])
                    primal[r, j] = 0
            _mix(primal, resolvents[run], sides)
            for r in range(rank):
                for j in range(length):
                    point = primal[r, j] + dual[r, j]
                    # This comparison lets NaN through, so that the objective reports it.
                    copy[r, j] = 0 if point < 0 else point
                    dual[r, j] = point - copy[r, j]


@jit
def _projection_pass(
    points: Array, weights: Array, blueprint: Array, resolvent: Array
) -> tuple[Array, Array, Array]:
    count, n_runs, rank, length = points.shape
    n = count * n_runs
    flat, work = points.reshape(n, rank, length), np.zeros((5, n, rank, rank), points.dtype)
    grams, targets, mixing, overlap, turned = work[0], work[1], work[2], work[3], work[4]
    own, ratios = weights.reshape(n, rank), np.empty((n, 1), points.dtype)
    for k in range(n):
        for r in range(rank):
            for s in range(rank):
                targets[k, r, s] = blueprint[0, k % n_runs, r, s] * own[k, r]
    _gram(0, n, grams, flat)
    _whitened(0, n, mixing, overlap, ratios, grams, targets)

    sums, columns = np.zeros_like(blueprint), np.zeros_like(blueprint)
    for k in range(n):
        for r in range(rank):
            for s in range(rank):
                sums[0, k % n_runs, r, s] += own[k, r] * overlap[k, r, s]
    for run in range(n_runs):
        _mix(columns[0, run], resolvent[0, run], sums[0, run])
    values = np.zeros_like(flat)
    for k in range(n):
        _mix(turned[k], columns[0, k % n_runs], mixing[k])
        _mix(values[k], turned[k], flat[k])
    return values.reshape(points.shape), columns, ratios.reshape(count, n_runs, 1, 1)
