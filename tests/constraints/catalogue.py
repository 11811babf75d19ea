"""An instance of every class for matrices of a given shape, with its oracle and its penalty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import tensorly as tl

import tensorly_pf2admm as pf

from . import oracles
from .oracles import each_column


class Case(NamedTuple):
    constraint: pf.Constraint
    prox: Callable
    penalty: Callable | None = None


def halved(matrix, step):
    return matrix / (1 + step)


def half_square(matrix):
    return tl.sum(matrix * matrix) / 2


def _quadratic(constraint, form):
    return Case(
        constraint,
        lambda m, step: oracles.quadratic(m, form, constraint.strength * step),
        lambda m: constraint.strength * np.trace(m.T @ form @ m),
    )


def _smooth(length, order, periodic):
    operator = oracles.differences(length, order, periodic)
    return _quadratic(pf.Smooth(0.7, order, periodic), operator.T @ operator)


def _group_lasso(matrix, step):
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix * np.maximum(norms - 0.7 * step, 0) / np.where(norms > 0, norms, 1)


def cases(length, rank=2):
    rng = np.random.default_rng(length)
    mask, basis = rng.uniform(size=(length, rank)) < 0.8, rng.standard_normal((length, 4))
    basis[:, 3] = basis[:, 0] + basis[:, 1]
    laplacian, splines = oracles.ring_laplacian(length), oracles.truncated_powers(length, 7, 3)

    known = np.full((length, rank), np.nan)
    known[length // 2, 0], known[0, 1:] = 0.3, 0
    side = max(n for n in range(1, 5) if length % n == 0 and n * n <= length)
    grid = side, length // side

    def columnwise(constraint, function, *args):
        return Case(constraint, lambda m, step: each_column(function, m, *args))

    return {
        "NonNegative": Case(pf.NonNegative(), lambda m, step: np.where(m > 0, m, 0)),
        "Box": Case(pf.Box(0.01, 0.5), lambda m, step: np.clip(m, 0.01, 0.5)),
        "Support": Case(pf.Support(mask), lambda m, step: np.where(mask, m, 0)),
        "L1": Case(
            pf.L1(0.7),
            lambda m, step: np.sign(m) * np.maximum(np.abs(m) - 0.7 * step, 0),
            lambda m: 0.7 * np.abs(m).sum(),
        ),
        "L0": Case(
            pf.L0(0.7),
            lambda m, step: np.where(m**2 / (2 * step) > 0.7, m, 0),
            lambda m: 0.7 * np.count_nonzero(m),
        ),
        "Ridge": _quadratic(pf.Ridge(0.7), np.eye(length)),
        "GroupLasso": Case(
            pf.GroupLasso(0.7), _group_lasso, lambda m: 0.7 * np.linalg.norm(m, axis=1).sum()
        ),
        "MaxNonzeros": columnwise(pf.MaxNonzeros(2), oracles.max_nonzeros, 2),
        "L1Ball": columnwise(pf.L1Ball(2), oracles.l1_ball, 2),
        "L2Ball": columnwise(pf.L2Ball(2), lambda y: y * 2 / max(np.linalg.norm(y), 2)),
        "UnitNorm": columnwise(pf.UnitNorm(), lambda y: y / np.linalg.norm(y)),
        "Simplex": columnwise(pf.Simplex(2), oracles.simplex, 2),
        "Simplex-rows": Case(
            pf.Simplex(axis=1), lambda m, step: each_column(oracles.simplex, m.T, 1).T
        ),
        "Orthonormal": Case(pf.Orthonormal(), lambda m, step: scipy.linalg.polar(m)[0]),
        "Monotone": columnwise(pf.Monotone(), oracles.isotonic),
        "Monotone-decreasing": columnwise(pf.Monotone(True), oracles.isotonic, False),
        "Unimodal": columnwise(pf.Unimodal(), oracles.unimodal),
        "Smooth": _smooth(length, 1, False),
        "Smooth-2": _smooth(length, 2, False),
        "Smooth-3-periodic": _smooth(length, 3, True),
        "GraphLaplacian": _quadratic(pf.GraphLaplacian(0.7, laplacian), laplacian),
        "GraphLaplacian-sparse": _quadratic(
            pf.GraphLaplacian(0.7, scipy.sparse.csr_matrix(laplacian)), laplacian
        ),
        "TotalVariation": Case(
            pf.TotalVariation(0.7),
            lambda m, step: each_column(oracles.total_variation, m, 0.7 * step),
            lambda m: 0.7 * np.abs(np.diff(m, axis=0)).sum(),
        ),
        "Subspace": columnwise(pf.Subspace(basis), oracles.span, basis),
        "Spline": columnwise(pf.Spline(7), oracles.span, splines),
        "Known": Case(pf.Known(known), lambda m, step: np.where(np.isnan(known), m, known)),
        "OnComponents": Case(
            pf.OnComponents(pf.L1(0.7), 0),
            lambda m, step: np.c_[m[:, 0] - m[:, 0].clip(-0.7 * step, 0.7 * step), m[:, 1:]],
            lambda m: 0.7 * np.abs(m[:, 0]).sum(),
        ),
        "RankOne": columnwise(pf.RankOne(grid), oracles.rank_one, grid),
        "Proximal": Case(pf.Proximal(halved, half_square), halved, lambda m: np.sum(m**2) / 2),
    }


NAMES = list(cases(3))
NOT_CONVEX = {"L0", "MaxNonzeros", "UnitNorm", "Orthonormal", "Unimodal", "RankOne"}
FIXED_LENGTH = {
    "Support",
    "GraphLaplacian",
    "GraphLaplacian-sparse",
    "Subspace",
    "Known",
    "RankOne",
}
