"""Parts of a small step, each in one call. Their twins take dozens, which are all overhead.

Arrays are the solver's, ``(matrices, runs, rank, length)``.
"""

from __future__ import annotations

import numpy as np

from .running import jit, jit_sums
from .small_matrices import _EPS, _gram, _gram_schmidt, _inverse, _polar, _whitened

__all__ = ["curvatures", "non_negative_admm", "non_negative_projections", "projection_pass"]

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
    points: Array, weights: Array, blueprint: Array, resolvent: Array, orthogonalises: bool
) -> tuple[Array, Array, Array] | None:
    """One pass of the projection onto the PARAFAC2 set: ``P_i B``, B and the conditioning.

    It is None if a slice's Procrustes problem is singular, which only the twin can solve.
    """
    given = map(np.ascontiguousarray, (points, weights, blueprint, resolvent))
    *results, is_regular = _projection_pass(*given, orthogonalises)
    return tuple(results) if is_regular else None


def non_negative_projections(
    offset: Array,
    weights: Array,
    blueprint: Array,
    resolvent: Array,
    orthogonalises: bool,
    copy: Array,
    dual: Array,
    n_iter: float,
) -> tuple[Array, ...] | None:
    """ADMM between that pass and non-negativity: the last pass's results, the copy and the dual."""
    given = map(np.ascontiguousarray, (offset, weights, blueprint, resolvent))
    copy, dual = copy.copy(), dual.copy()
    *results, is_regular = _non_negative_projections(
        *given, orthogonalises, copy, dual, int(n_iter)
    )
    return (*results, copy, dual) if is_regular else None


def curvatures(grams: Array, floors: Array, slack: Array | None, weak_share: Array) -> Array:
    """The curvatures of `RhoRule.curvature`, from its three numbers for each run."""
    result = np.empty((*grams.shape[:-1], 1), grams.dtype)
    shares = floors.ravel(), weak_share.ravel(), (floors if slack is None else slack).ravel()
    precision = float(np.finfo(grams.dtype).eps)
    _curvatures(result, np.ascontiguousarray(grams), *shares, slack is not None, precision)
    return result


@jit_sums
def _mix(result: Array, matrix: Array, columns: Array) -> None:
    """``result += matrix @ columns``."""
    for r in range(len(matrix)):
        for s in range(len(columns)):
            share = matrix[r, s]
            for j in range(columns.shape[1]):
                result[r, j] += share * columns[s, j]


@jit_sums
def _cross(result: Array, left: Array, right: Array) -> None:
    """``result = left @ right.T``."""
    for r in range(len(left)):
        for s in range(len(right)):
            total = 0.0
            for j in range(left.shape[1]):
                total += left[r, j] * right[s, j]
            result[r, s] = total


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
    points: Array, weights: Array, blueprint: Array, resolvent: Array, orthogonalises: bool
) -> tuple[Array, Array, Array, bool]:
    count, n_runs, rank, length = points.shape
    n, is_regular = count * n_runs, True
    basis, work = points.reshape(n, rank, length), np.zeros((6, n, rank, rank), points.dtype)
    inner, targets, mixing, overlap, turned = work[0], work[1], work[2], work[3], work[4]
    own, ratios = weights.reshape(n, rank), np.empty((n, 1), points.dtype)
    for k in range(n):
        for r in range(rank):
            for s in range(rank):
                targets[k, r, s] = blueprint[0, k % n_runs, r, s] * own[k, r]
    if orthogonalises:
        given, basis = basis, np.empty_like(basis)
        _gram_schmidt(0, n, basis, given)
        for k in range(n):
            _cross(inner[k], given[k], basis[k])
            for r in range(rank):
                for s in range(rank):
                    for t in range(rank):
                        work[5, k, r, s] += targets[k, t, r] * inner[k, t, s]
        _polar(0, n, mixing, ratios, work[5])
        for k in range(n):
            _cross(overlap[k], inner[k], mixing[k])
            is_regular &= ratios[k, 0] > _EPS
            ratios[k, 0] *= ratios[k, 0]
    else:
        _gram(0, n, inner, basis)
        _whitened(0, n, mixing, overlap, ratios, inner, targets)

    sums, columns = np.zeros_like(blueprint), np.zeros_like(blueprint)
    for k in range(n):
        for r in range(rank):
            for s in range(rank):
                sums[0, k % n_runs, r, s] += own[k, r] * overlap[k, r, s]
    for run in range(n_runs):
        _mix(columns[0, run], resolvent[0, run], sums[0, run])
    values = np.zeros_like(basis)
    for k in range(n):
        _mix(turned[k], columns[0, k % n_runs], mixing[k])
        _mix(values[k], turned[k], basis[k])
    return values.reshape(points.shape), columns, ratios.reshape(count, n_runs, 1, 1), is_regular


@jit
def _non_negative_projections(
    offset: Array,
    weights: Array,
    blueprint: Array,
    resolvent: Array,
    orthogonalises: bool,
    copy: Array,
    dual: Array,
    n_iter: int,
) -> tuple[Array, Array, Array, bool]:
    target = np.empty_like(offset)
    targets, offsets, copies, duals = target.ravel(), offset.ravel(), copy.ravel(), dual.ravel()
    while True:
        for j in range(len(targets)):
            targets[j] = copies[j] - duals[j] + offsets[j]
        found = _projection_pass(target, weights, blueprint, resolvent, orthogonalises)
        values, blueprint, n_iter = found[0].ravel(), found[1], n_iter - 1
        for j in range(len(targets)):
            point = values[j] + duals[j]
            copies[j] = 0 if point < 0 else point
            duals[j] = point - copies[j]
        if n_iter <= 0 or not found[3]:
            return found


@jit
def _curvatures(
    result: Array,
    grams: Array,
    floors: Array,
    weak_share: Array,
    slack: Array,
    others_follow: bool,
    precision: float,
) -> None:
    count, n_runs, rank, _ = grams.shape
    least, systems = np.zeros(n_runs), grams.copy()
    for run in range(n_runs):
        for i in range(count):
            for r in range(rank):
                least[run] = max(least[run], grams[i, run, r, r])
        least[run] = precision / 100 * least[run] + floors[run]
        for i in range(count):
            for r in range(rank):
                systems[i, run, r, r] += slack[run] * grams[i, run, r, r] + least[run]
    if others_follow:
        flat = systems.reshape(count * n_runs, rank, rank)
        _inverse(0, len(flat), flat, flat)
    for run in range(n_runs):
        for r in range(rank):
            own, total = result[:, run, r, 0], 0.0
            for i in range(count):
                own[i] = 1 / systems[i, run, r, r] if others_follow else grams[i, run, r, r]
                total += own[i]
            floor = least[run] + (total * weak_share[run] / count if count > 1 else 0.0)
            for i in range(count):
                own[i] = floor if own[i] < floor else own[i]
