"""Pairs with a closed form share one prox, which must be the prox of their sum."""

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.layout import Rows
from tensorly_pf2admm.constraints._base import Site
from tensorly_pf2admm.constraints._fusion import Fused, fuse

from . import oracles
from .catalogue import cases


def fused_prox(constraints, matrix):
    (fused,) = fuse(constraints)
    columns, rows = matrix.T[None], Rows.build([0], [len(matrix)], matrix)
    site = Site(rows, fused.core._prepare(rows, matrix.shape[1], matrix))
    call = columns, 0 * columns
    form, numbers = fused.taken_apart(matrix)
    fused = form.with_numbers(numbers)
    return fused.operator(site, np.ones((1, 1, 1)), lambda: call)(*call)[0][0].T


def dykstra(proxes, matrix):
    """Converges to the prox of a sum of convex functions, given only each one's own."""
    corrections = [np.zeros_like(matrix) for _ in proxes]
    for _ in range(150):
        for i, prox in enumerate(proxes):
            point = matrix + corrections[i]
            matrix = prox(point, 1)
            corrections[i] = point - matrix
    return matrix


@pytest.mark.parametrize(
    "names",
    [
        *[["NonNegative", n] for n in ("L1", "Ridge", "GroupLasso", "TotalVariation", "Support")],
        *[["NonNegative", n] for n in ("L1Ball", "L2Ball", "Box", "Monotone", "Simplex")],
        ["L2Ball", "Monotone", "NonNegative"],
        ["TotalVariation", "L2Ball", "NonNegative"],
        ["L1", "L2Ball"],
        ["Subspace", "L2Ball"],
    ],
    ids="+".join,
)
def test_convex_combinations_are_exact(names, rng):
    chosen = [cases(6)[name] for name in names]
    matrix = 2 * rng.standard_normal((6, 2)) + 0.5
    expected = dykstra([case.prox for case in chosen], matrix)
    np.testing.assert_allclose(
        fused_prox([c.constraint for c in chosen], matrix), expected, atol=1e-7
    )


def test_non_negative_unimodal_chooses_its_peak_after_clipping(rng):
    matrix = 2 * rng.standard_normal((9, 200)) - 1
    expected = oracles.each_column(oracles.unimodal, matrix, 0)
    assert not np.allclose(np.maximum(oracles.each_column(oracles.unimodal, matrix), 0), expected)
    np.testing.assert_allclose(
        fused_prox([pf.Unimodal(), pf.NonNegative()], matrix), expected, atol=1e-12
    )


def test_non_negative_unit_norm_of_a_negative_column():
    result = fused_prox([pf.NonNegative(), pf.UnitNorm()], np.array([[-3.0], [-1], [-2]]))
    np.testing.assert_array_equal(result[:, 0], [0, 1, 0])


def test_other_pairs_get_a_split_each_and_non_negativity_is_returned():
    assert fuse([pf.Smooth(1), pf.NonNegative()]) == [Fused(pf.NonNegative()), Fused(pf.Smooth(1))]
