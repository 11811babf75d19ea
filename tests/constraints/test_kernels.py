"""The operators' tests run on Numba's kernels. Here their batched twins meet the same oracles."""

import numpy as np
import pytest
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._backend import kernel

from . import test_operators as shared

pytest.importorskip("numba")
on_the_cpu = pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)


@on_the_cpu
def test_the_kernels_are_in_use(backend, request):
    assert kernel("isotonic", tl.zeros(1)) is not None
    request.getfixturevalue("without_numba")
    assert kernel("isotonic", tl.zeros(1)) is None


@on_the_cpu
@pytest.mark.usefixtures("without_numba")
@pytest.mark.parametrize("name", ["Monotone", "Monotone-decreasing", "Unimodal", "TotalVariation"])
def test_short_columns_without_numba(backend, name, rng):
    shared.test_prox_and_penalty_match_their_definitions(backend, name, rng)
    shared.test_float32_stays_float32(backend, name, rng)
    shared.test_batched_and_padded_equals_one_at_a_time(backend, name, rng)


@on_the_cpu
@pytest.mark.usefixtures("without_numba")
def test_long_and_tied_columns_without_numba(backend, rng):
    shared.test_long_monotone_and_unimodal(backend, rng)
    shared.test_long_total_variation_meets_its_optimality_conditions(backend, 1, rng)
    tl.set_backend("numpy")
    shared.test_unimodal_on_many_small_columns_with_ties(rng)


@on_the_cpu
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("order", "periodic"), [(1, True), (2, False), (3, True)])
def test_long_smoothing_solves_its_normal_equations(
    backend, compiled, order, periodic, rng, request
):
    if not compiled:
        request.getfixturevalue("without_numba")
    matrix, differences = rng.standard_normal((403, 2)), np.eye(403)
    for _ in range(order):
        differences = np.roll(differences, -1, axis=0) - differences
    differences = differences if periodic else differences[:-order]
    expected = np.linalg.solve(np.eye(403) + 60 * differences.T @ differences, matrix)
    result = pf.Smooth(30, order, periodic).prox(tl.tensor(matrix), 1)
    np.testing.assert_allclose(tl.to_numpy(result), expected, atol=1e-11)


@pytest.mark.parametrize("strength", [0, 1e-30, 1e30])
def test_total_variation_at_extreme_strengths(strength, dtype, rng):
    matrix = (100 + rng.standard_normal((500, 2))).astype(dtype)
    expected = np.broadcast_to(matrix.astype(float).mean(axis=0), matrix.shape)
    result = pf.TotalVariation(strength).prox(matrix)
    np.testing.assert_allclose(
        result, expected if strength > 1 else matrix, 50 * np.finfo(dtype).eps
    )
