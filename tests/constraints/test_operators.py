"""Every prox against its oracle, and the properties that any prox has."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.layout import Layout, Stack, pad
from tensorly_pf2admm._backend import compiled
from tensorly_pf2admm._solver.problem import Mode
from tensorly_pf2admm.constraints import _smoothness
from tensorly_pf2admm.constraints._custom import Adapted

from ..helpers import host, tensor
from . import oracles
from .catalogue import FIXED_LENGTH, NAMES, NOT_CONVEX, cases

each_class = pytest.mark.parametrize("name", NAMES)


def assert_close(actual, expected, scale, tolerance=1e-7):
    scale = max(np.linalg.norm(scale), np.linalg.norm(expected))
    assert np.linalg.norm(host(actual) - expected) <= tolerance * scale


def objective(case, z, matrix, step):
    return (case.penalty(z) if case.penalty else 0) + np.sum((z - matrix) ** 2) / (2 * step)


@each_class
def test_prox_and_penalty_match_their_definitions(backend, name, rng):
    case = cases(13)[name]
    for scale in (1e-3, 1, 1e4):
        matrix = scale * rng.standard_normal((13, 2))
        given = tensor(matrix)
        assert_close(case.constraint.prox(given, 0.4), case.prox(matrix, 0.4), matrix)
        expected = case.penalty(matrix) if case.penalty else 0
        assert float(case.constraint.penalty(given)) == pytest.approx(expected, rel=1e-9)
        np.testing.assert_array_equal(host(given), matrix)


@each_class
def test_float32_stays_float32(backend, name, rng):
    case, matrix = cases(5)[name], rng.standard_normal((5, 2))
    given = tensor(matrix, "float32")
    result = case.constraint.prox(given, 0.4)
    assert result.dtype == given.dtype
    assert_close(result, case.prox(matrix, 0.4), matrix, 1e-5)


@each_class
@pytest.mark.parametrize("length", [1, 2, 3, 8])
def test_short_tied_and_constant_columns(name, length, rng):
    rank = min(length, 2)
    case = cases(length, rank)[name]
    ties = [rng.choice([-1.0, 1, 2], (length, rank)) for _ in range(10)]
    for matrix in [rng.standard_normal((length, rank)), np.full((length, rank), 3.0), *ties]:
        result, expected = case.constraint.prox(matrix, 0.4), case.prox(matrix, 0.4)
        if name not in NOT_CONVEX:
            assert_close(result, expected, matrix)
            continue
        # With ties, a non-convex prox has several right answers.
        best = objective(case, expected, matrix, 0.4)
        assert objective(case, result, matrix, 0.4) == pytest.approx(best, abs=1e-9)
        assert_close(result, case.prox(result, 1e-9), matrix)


@each_class
def test_properties_of_a_prox(name, rng):
    case = cases(11)[name]
    for _ in range(8):
        first, second = rng.standard_normal((2, 11, 2)) * 10 ** rng.uniform(-1, 1)
        result = case.constraint.prox(first, 0.6)
        if case.penalty is None:
            assert_close(case.constraint.prox(result, 0.6), result, first, 1e-12)
        if name not in NOT_CONVEX:
            moved = np.linalg.norm(result - case.constraint.prox(second, 0.6))
            assert moved <= np.linalg.norm(first - second) * (1 + 1e-12)
        for size in (1e-3, 1e-1):
            nearby = result + size * rng.standard_normal(result.shape)
            nearby = nearby if case.penalty else case.prox(nearby, 1)
            assert (
                objective(case, result, first, 0.6) <= objective(case, nearby, first, 0.6) + 1e-10
            )


@compiled
def _batched(term, points, steps):
    zero = points.map(tl.zeros_like)
    operator = term.operator(steps, lambda: points, zero)
    result = operator(points, zero)[0]
    penalties = 0 * steps[:1] if term.traits.hard else term.penalties(points)
    return result.blocks[0], penalties


@pytest.mark.parametrize("name", [n for n in NAMES if n not in FIXED_LENGTH | {"Ridge"}])
def test_batched_and_padded_equals_one_at_a_time(backend, name, rng):
    lengths, steps = [9, 2, 3, 7], np.array([0.3, 1, 2, 0.1])
    like, constraint = tensor([0.0]), cases(9)[name].constraint
    constraint = Adapted(constraint, lengths, 2, like) if name == "Proximal" else constraint
    layout = Layout.build(lengths, like, [range(4)])
    runs = [[rng.standard_normal((length, 2)) - 0.3 for length in lengths] for _ in range(2)]
    (term,) = Mode.build(
        layout, constraint._placed_on((0, 1)), 2, like, fixed=False, evolves=True
    ).terms
    points = np.stack([pad(matrices, 9, float).mT for matrices in runs], axis=1)
    steps = steps[:, None] * [1, 0.5]
    given = Stack((tensor(points),)), tensor(steps[..., None, None] * np.ones((2, 1)))
    results, penalties = map(host, _batched(term, *given))

    for run, matrices in enumerate(runs):
        expected_penalty = 0
        for i, length in enumerate(lengths):
            case, result = cases(length)[name], results[i, run].T
            assert_close(result[:length], case.prox(matrices[i], steps[i, run]), matrices[i])
            assert not result[length:].any()
            expected_penalty += case.penalty(matrices[i]) if case.penalty else 0
        assert penalties[0, run].sum() == pytest.approx(expected_penalty)


@pytest.mark.parametrize("name", ["Smooth-2", "Smooth-3-periodic"])
def test_the_banded_solver_on_padded_columns(backend, name, rng, monkeypatch):
    monkeypatch.setattr(_smoothness, "_SHORT", 0)
    test_batched_and_padded_equals_one_at_a_time(backend, name, rng)


@pytest.mark.parametrize("shortcut", ["_TINY", "_SHORT"])
def test_first_differences_on_padded_columns(backend, shortcut, rng, monkeypatch):
    monkeypatch.setattr(_smoothness, shortcut, 1)
    test_batched_and_padded_equals_one_at_a_time(backend, "Smooth", rng)


def long_columns(length, rng):
    """Noise, and the smooth shapes on which simple active-set methods take O(length) rounds."""
    t = np.linspace(0, 1, length)
    peaks = np.exp(-(((t - 0.3) / 0.1) ** 2)) + 0.9 * np.exp(-(((t - 0.7) / 0.1) ** 2))
    cliff = np.r_[t[:-1], -length / 10]
    noise = rng.standard_normal(length)
    return np.column_stack([noise, peaks, peaks + 0.05 * noise, cliff, t * np.sin(300 * t)])


@pytest.mark.parametrize("weight", [1e-3, 1, 300])
def test_long_total_variation_meets_its_optimality_conditions(backend, weight, rng):
    matrix = long_columns(3000, rng)
    result = host(pf.TotalVariation(1).prox(tensor(matrix), weight))
    dual, jumps = np.cumsum(result - matrix, axis=0), np.diff(result, axis=0)
    assert np.abs(dual[-1]).max() < 1e-8
    assert np.abs(dual).max() < weight + 1e-8
    jumped = np.abs(jumps) > 1e-10
    np.testing.assert_allclose(dual[:-1][jumped], weight * np.sign(jumps[jumped]), atol=1e-8)


@pytest.mark.usefixtures("without_numba")
def test_total_variation_falls_back_to_rounds_that_must_end(monkeypatch, rng):
    from tensorly_pf2admm.constraints._kernels import taut_string

    matrix = rng.standard_normal((40, 3))
    monkeypatch.setattr(taut_string, "_exchange", lambda trial: trial.signs)
    expected = oracles.each_column(oracles.total_variation, matrix, 0.5)
    assert_close(pf.TotalVariation(0.5).prox(matrix, 1), expected, matrix)


def test_long_monotone_and_unimodal(backend, rng):
    matrix = long_columns(700, rng)
    for constraint, oracle in (pf.Monotone(), oracles.isotonic), (pf.Unimodal(), oracles.unimodal):
        assert_close(constraint.prox(tensor(matrix), 1), oracles.each_column(oracle, matrix), 0)


def test_unimodal_on_many_small_columns_with_ties(rng):
    for length in (4, 5, 7, 16, 17, 33):
        matrix = rng.integers(0, 4, (length, 150)) / 3
        best = np.sum((oracles.each_column(oracles.unimodal, matrix) - matrix) ** 2, axis=0)
        found = np.sum((pf.Unimodal().prox(matrix, 1) - matrix) ** 2, axis=0)
        np.testing.assert_allclose(found, best, atol=1e-12)


@pytest.mark.parametrize(("order", "periodic"), [(1, True), (2, False), (3, False)])
def test_long_smooth(order, periodic, rng):
    matrix, operator = long_columns(501, rng), oracles.differences(501, order, periodic)
    expected = oracles.quadratic(matrix, operator.T @ operator, 1e4)
    assert_close(pf.Smooth(1e4, order, periodic).prox(matrix, 1), expected, matrix)


@pytest.mark.parametrize("strength", [0, 1, 1e6, 1e30])
def test_long_first_differences_at_any_strength(strength, dtype, rng):
    matrix = long_columns(501, rng).astype(dtype)
    eigenvalues = 4 * np.sin(np.pi * np.arange(501) / 1002)[:, None] ** 2
    spectrum = scipy.fft.dct(matrix.astype(float), axis=0) / (1 + 2 * strength * eigenvalues)
    result = pf.Smooth(strength).prox(matrix, 1)
    assert result.dtype == dtype
    assert_close(result, scipy.fft.idct(spectrum, axis=0), matrix, 1e-6)


def test_large_sparse_laplacian_stays_sparse(backend, rng, monkeypatch):
    path = scipy.sparse.csgraph.laplacian(scipy.sparse.diags([1.0, 1.0], [-1, 1], (100, 100)))
    laplacian, matrix = scipy.sparse.kronsum(path, path), rng.standard_normal((10_000, 2))
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)
    constraint = pf.GraphLaplacian(0.5, laplacian)
    result = host(constraint.prox(tensor(matrix), 1))
    assert_close(tensor(result + laplacian @ result), matrix, matrix, 1e-10)
    expected = 0.5 * np.sum(matrix * (laplacian @ matrix))
    assert float(constraint.penalty(tensor(matrix))) == pytest.approx(expected)


def test_temporal_smoothness_takes_the_stack(backend, rng):
    stack, operator = rng.standard_normal((5, 4, 2)), oracles.differences(5, 1, False)
    expected = oracles.quadratic(stack.reshape(5, -1), operator.T @ operator, 3 * 0.5)
    constraint = pf.TemporalSmoothness(3)
    assert_close(constraint.prox(tensor(stack), 0.5), expected.reshape(stack.shape), stack)
    expected_penalty = 3 * np.sum(np.diff(stack, axis=0) ** 2)
    assert float(constraint.penalty(tensor(stack))) == pytest.approx(expected_penalty)


def test_unit_norm_of_a_zero_column_is_a_unit_vector():
    assert np.linalg.norm(pf.UnitNorm().prox(np.zeros((3, 1)), 1)) == 1
