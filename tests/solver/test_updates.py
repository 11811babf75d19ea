"""Each mode's update, run to its end, against an independent solution of its subproblem."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.layout import Stack
from tensorly_pf2admm._solver.aoadmm.projection import project

from ..constraints.oracles import each_column, total_variation
from ..helpers import fit, host, make_data, parts, squared_error, tensor

EXACT = {"tol": 1e-14, "feasibility_tol": 1e-10}


@pytest.fixture
def noisy():
    slices, (weights, factors, projections) = make_data(noise=0.5)
    factors[0][0, 0] = factors[2][0, 1] = 0
    return [x - 0.05 for x in slices], (weights, factors, projections)


def test_mode_0_is_non_negative_least_squares(noisy):
    slices, start = noisy
    slices[1] = -slices[1]
    model, _ = fit(slices, 2, {0: "non_negative"}, init=start, fixed_modes=[1, 2], **EXACT)
    _, evolving, loadings = parts(start)
    for row, matrix, b in zip(model.factors[0], slices, evolving, strict=True):
        expected = scipy.optimize.nnls(scipy.linalg.khatri_rao(b, loadings), matrix.ravel())[0]
        np.testing.assert_allclose(row, expected, atol=1e-6)


def test_mode_2_is_non_negative_ridge_regression(noisy):
    slices, start = noisy
    constraints = {2: ["non_negative", pf.Ridge(2)]}
    model, _ = fit(slices, 2, constraints, init=start, fixed_modes=["A", "B"], **EXACT)
    first, evolving, _ = parts(start)
    design = np.vstack([*(b * a for a, b in zip(first, evolving, strict=True)), 2**0.5 * np.eye(2)])
    targets = np.vstack([*slices, np.zeros((2, 9))])
    expected = [scipy.optimize.nnls(design, column)[0] for column in targets.T]
    assert np.min(expected) == 0
    np.testing.assert_allclose(model.factors[2], expected, atol=1e-6)


def test_mode_2_under_total_variation_is_a_fixed_point_of_proximal_gradient(noisy):
    slices, start = noisy
    model, _ = fit(slices, 2, {2: pf.TotalVariation(3)}, init=start, fixed_modes=[0, 1], **EXACT)
    first, evolving, loadings = parts(model)
    design = np.vstack([b * a for a, b in zip(first, evolving, strict=True)])
    gradient = 2 * (design @ loadings.T - np.vstack(slices)).T @ design
    expected = each_column(total_variation, loadings - gradient / 10, 3 / 10)
    assert 0 < np.count_nonzero(np.diff(loadings, axis=0)) < 16
    np.testing.assert_allclose(loadings, expected, atol=1e-6)


@pytest.mark.parametrize("penalised", [False, True])
@pytest.mark.parametrize("non_negative", [False, True])
def test_mode_1_matches_a_general_constrained_optimiser(non_negative, penalised):
    constraints = [pf.NonNegative()] * non_negative + [pf.Smooth(0.3), pf.Ridge(0.1)] * penalised
    slices, start = make_data((6, 5, 7), noise=0.3)
    first, evolving, loadings = parts(start)
    upper = np.triu_indices(2)

    def unpack(vector):
        return np.split(vector.reshape(-1, 2), [6, 11])

    def objective(vector):
        triples = zip(slices, first, unpack(vector), strict=True)
        error = sum(np.sum((x - b * a @ loadings.T) ** 2) for x, a, b in triples)
        rough = sum(np.sum(np.diff(b, axis=0) ** 2) for b in unpack(vector))
        return error + penalised * (0.3 * rough + 0.1 * vector @ vector)

    def equal_cross_products(vector):
        return np.diff([(b.T @ b)[upper] for b in unpack(vector)], axis=0).ravel()

    expected = scipy.optimize.minimize(
        objective,
        np.vstack(evolving).ravel(),
        method="SLSQP",
        bounds=[(0 if non_negative else None, None)] * 36,
        constraints={"type": "eq", "fun": equal_cross_products},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    model, diagnostics = fit(slices, 2, {1: constraints}, init=start, fixed_modes=[0, 2], **EXACT)
    assert diagnostics.objective == pytest.approx(expected.fun, rel=1e-7)
    np.testing.assert_allclose(np.vstack(parts(model)[1]).ravel(), expected.x, atol=1e-4)


@pytest.mark.parametrize("ill_conditioned", [0, 1])
def test_projection_is_one_pass_of_procrustes_and_a_mean(backend, ill_conditioned, rng):
    points, blueprint = rng.standard_normal((3, 7, 3)), rng.standard_normal((3, 3))
    rho = rng.uniform(1, 2, (3, 1, 1))
    projections = np.array([scipy.linalg.polar(w @ blueprint.T)[0] for w in points])
    expected = projections @ (np.sum(rho * projections.mT @ points, axis=0) / rho.sum())
    arguments = map(
        tensor, (rho[:, None], blueprint.T[None, None], np.eye(3)[None, None] / rho.sum())
    )
    result, _ = project(Stack((tensor(points.mT[:, None]),)), *arguments, ill_conditioned)
    np.testing.assert_allclose(host(result.blocks[0])[:, 0].mT, expected, atol=1e-9)


def test_slices_shorter_than_the_rank_reach_a_stationary_point():
    slices, _ = make_data(rank=3, noise=0.1)
    slices[2], slices[4] = slices[2][5:7], slices[4][6:7]
    model, diagnostics = fit(slices, 3, {0: "non_negative", 2: "non_negative"}, tol=1e-10)
    weights, (first, blueprint, loadings), projections = model
    assert diagnostics.objective == pytest.approx(squared_error(slices, model))

    def error(vector):
        factors = [first, vector.reshape(3, 3), loadings]
        return squared_error(slices, (weights, factors, projections))

    best = scipy.optimize.minimize(error, blueprint.ravel()).fun
    assert best == pytest.approx(diagnostics.objective, rel=1e-6)
