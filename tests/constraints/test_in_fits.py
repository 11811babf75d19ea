"""Every class in a whole fit, and how constraints are given and combined."""

import functools

import numpy as np
import pytest
import tensorly as tl

import tensorly_pf2admm as pf

from ..helpers import EQUAL, RAGGED, assert_same_model, fit, host, make_data, parts, squared_error
from .catalogue import FIXED_LENGTH, NAMES, cases


@functools.cache
def data_and_free_fit(lengths):
    slices = [10 * x for x in make_data(lengths, noise=0.2)[0]]
    return slices, fit(slices, constraints={0: ["non_negative", pf.L2Ball()], 2: pf.L2Ball()})[0]


def distance(name, matrix):
    return np.linalg.norm(cases(len(matrix))[name].prox(matrix, 1) - matrix) / np.linalg.norm(
        matrix
    )


def total_penalty(name, matrices):
    return sum(cases(len(matrix))[name].penalty(matrix) for matrix in matrices)


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
@pytest.mark.parametrize("name", NAMES)
def test_each_class_on_the_evolving_mode(name):
    # Rows of one sum fix the sum of BᵀB at the number of rows.
    lengths = EQUAL if name in FIXED_LENGTH | {"Simplex-rows"} else RAGGED
    slices, free = data_and_free_fit(lengths)
    case = cases(lengths[0])[name]
    # Falling profiles cannot follow peaks. That fit creeps, for 600 to over 2,000 steps by seed.
    constraints = {0: "non_negative", 1: case.constraint}
    model, diagnostics = fit(slices, constraints=constraints, n_iter_max=6000)
    exact, evolving = diagnostics.evolving_factors, parts(model)[1]
    assert diagnostics.converged
    gap = np.linalg.norm(np.vstack(exact) - np.vstack(evolving)) / np.linalg.norm(np.vstack(exact))
    assert gap <= 1e-5
    if case.penalty is None:
        assert max(distance(name, matrix) for matrix in exact) < 1e-9
        assert max(distance(name, matrix) for matrix in parts(free)[1]) > 1e-3
    else:
        assert total_penalty(name, exact) < 0.99 * total_penalty(name, parts(free)[1])
        penalty = total_penalty(name, exact if name == "L0" else evolving)
        assert diagnostics.objective == pytest.approx(squared_error(slices, model) + penalty)


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
@pytest.mark.filterwarnings("ignore:PARAFAC2 itself causes")
def test_each_class_on_the_shared_modes(name, mode):
    slices, _ = data_and_free_fit(RAGGED)
    case = cases((6, None, 9)[mode])[name]
    model, diagnostics = fit(slices, constraints={mode: case.constraint}, tol=1e-6)
    factor = model.factors[mode]
    assert diagnostics.converged
    if case.penalty is None:
        assert distance(name, factor) < 1e-9
    else:
        expected = squared_error(slices, model) + case.penalty(factor)
        assert diagnostics.objective == pytest.approx(expected)


def test_temporal_smoothness_brings_neighbouring_slices_together():
    slices, free = data_and_free_fit(EQUAL)
    model, diagnostics = fit(slices, constraints={0: "non_negative", 1: pf.TemporalSmoothness(2)})
    change, free_change = (np.sum(np.diff(parts(m)[1], axis=0) ** 2) for m in (model, free))
    assert change < 0.5 * free_change
    assert diagnostics.objective == pytest.approx(squared_error(slices, model) + 2 * change)


def test_support_takes_a_mask_for_each_ragged_slice():
    slices, truth = make_data()
    masks = [b > 0.01 for b in parts(truth)[1]]
    _, diagnostics = fit(slices, constraints={0: "non_negative", 1: pf.Support(masks)})
    assert not any(
        b[~mask].any() for b, mask in zip(diagnostics.evolving_factors, masks, strict=True)
    )


def test_iterative_operators_fit_alike_on_every_backend(backend):
    slices, _ = data_and_free_fit(RAGGED)
    constraints = {
        0: pf.TotalVariation(0.5),
        1: ["non_negative", "unimodal"],
        2: [pf.L1(1), pf.Smooth(1)],
    }
    options = {"constraints": constraints, "init": "random", "tol": 0, "n_iter_max": 12}
    objectives = fit(slices, **options)[1].objectives
    tl.set_backend("numpy")
    np.testing.assert_allclose(objectives, fit(slices, **options)[1].objectives, rtol=1e-6)


def test_named_pairs_hold_exactly_and_others_to_the_tolerance():
    slices, _ = data_and_free_fit(RAGGED)
    constraints = {1: ["non_negative", "unimodal"], 2: [pf.Spline(6), pf.L1(60), "non_negative"]}
    model, diagnostics = fit(slices, constraints=constraints)
    for matrix in diagnostics.evolving_factors:
        assert matrix.min() >= 0
        assert distance("Unimodal", matrix) < 1e-12
    loadings = model.factors[2]
    assert loadings.min() == 0
    assert np.linalg.norm(pf.Spline(6).prox(loadings) - loadings) < 1e-5 * np.linalg.norm(loadings)


@pytest.mark.parametrize(
    ("constraints", "balls"),
    [
        ({0: "non_negative", 1: pf.Smooth(1)}, [0, 2]),
        ({"A": pf.Ridge(1), "C": "unit_norm"}, [1]),
        ({0: pf.L1(0.1), 1: pf.Box(0, None), 2: pf.Box(-1, 1)}, [1]),
        (pf.Ridge(0.1), []),
        ({1: pf.Smooth(0)}, []),
        ({2: pf.L0(0.01)}, []),
        ("non_negative", []),
    ],
)
def test_scale_rule(constraints, balls):
    model, diagnostics = fit(make_data()[0], constraints=constraints, tol=0, n_iter_max=30)
    assert [m for m in range(3) if pf.L2Ball(1) in diagnostics.constraints[m]] == balls
    for mode in balls:
        assert np.linalg.norm(model.factors[mode], axis=0).max() < 1.01


def soft_threshold(matrix, step):
    return tl.sign(matrix) * tl.clip(tl.abs(matrix) - 2 * step, 0, None)


class BatchedL1(pf.Constraint):
    def __init__(self, strength):
        self.strength = strength

    def prox_batch(self, matrices, step, mask):
        return tl.sign(matrices) * tl.clip(tl.abs(matrices) - self.strength * step, 0, None)

    def penalty_batch(self, matrices, mask):
        return self.strength * tl.sum(tl.abs(matrices), axis=(1, 2))


class PlainNonNegative(pf.Constraint):
    def prox(self, matrix, step=1.0):
        return tl.clip(matrix, 0, None)


def test_own_constraints_match_the_built_in_ones(backend):
    slices, _ = data_and_free_fit(RAGGED)
    own = pf.Proximal(soft_threshold, lambda matrix: 2 * tl.sum(tl.abs(matrix)))
    with tl.backend.backend_context("numpy"):
        start, expected = fit(slices, constraints={0: "non_negative", 1: pf.L1(2), 2: pf.L1(3)})
    model, diagnostics = fit(
        slices, constraints={0: PlainNonNegative(), 1: own, 2: BatchedL1(3)}, init=start
    )
    assert diagnostics.objective == pytest.approx(expected.objective, rel=1e-5)
    assert diagnostics.constraints[0] == (PlainNonNegative(), pf.L2Ball(1))
    assert host(model.factors[0]).min() >= 0


def test_own_function_sees_each_slices_own_rows():
    slices, seen = make_data()[0], set()

    def clip(matrix, step):
        seen.add(matrix.shape)
        return np.maximum(matrix, 0)

    model, _ = fit(slices, constraints={0: "non_negative", 1: pf.Proximal(clip)})
    assert seen == {(length, 2) for length in RAGGED}
    assert_same_model(
        model, fit(slices, constraints={0: "non_negative", 1: "non_negative"})[0], 1e-3
    )


def test_function_that_jax_cannot_compile_gets_a_clear_error():
    tl.set_backend("jax")
    with pytest.raises(TypeError, match="cannot be compiled by JAX"):
        fit(make_data()[0], constraints=pf.Proximal(lambda m, step: np.maximum(m, 0)))


def test_prox_that_turns_to_nan_is_an_error_not_a_result():
    def late_nan(matrix, step):
        return matrix if step == 1 else matrix * np.nan

    with pytest.raises(FloatingPointError, match="NaN"):
        fit(make_data()[0], constraints={1: pf.Proximal(late_nan)})


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        ("nonnegative", ValueError, "Did you mean 'non_negative'"),
        ("l1", ValueError, r"needs arguments: write L1\(strength\)"),
        ({3: "non_negative"}, ValueError, "mode 3"),
        ({0: "unimodal", "A": "unimodal"}, ValueError, "mode 0 twice"),
        (pf.NonNegative, TypeError, "the class NonNegative"),
        ([3], TypeError, "constraints must hold"),
        ({1: pf.TemporalSmoothness(1)}, ValueError, "equal length"),
        ({2: pf.TemporalSmoothness(1)}, ValueError, "applies only there"),
        ({2: pf.Support(np.ones((9, 3)))}, ValueError, r"mask has shape \(9, 3\)"),
        ({2: pf.Subspace(np.eye(4))}, ValueError, "basis has 4 rows"),
        ({0: pf.GraphLaplacian(1, np.eye(4))}, ValueError, "laplacian has shape"),
        ({0: pf.Box(1, None), 2: pf.L1(1)}, ValueError, "Give the box both bounds"),
        (pf.Proximal(lambda m, step: m[1:]), ValueError, "must keep the shape"),
        (pf.Constraint(), TypeError, "must override"),
    ],
)
def test_bad_constraints_are_refused(constraints, error, message):
    with pytest.raises(error, match=message):
        fit(make_data()[0], constraints=constraints)
