"""Stopping, rebalancing, starts and revival."""

import numpy as np
import pytest
from tensorly.decomposition import parafac2

import tensorly_pf2admm as pf

from ..helpers import EQUAL, fit, make_data, parts, relative_error, squared_error


def test_converged_means_both_tests_pass():
    slices = make_data()[0]
    for options in ({"tol": 1e-2}, {"feasibility_tol": 1.0}):
        diagnostics = fit(slices, 2, "non_negative", init="random", **options)[1]
        *_, before, last = diagnostics.objectives
        assert diagnostics.converged
        assert abs(before - last) <= options.get("tol", 1e-8) * last
        assert diagnostics.feasibility_gaps[-1] <= options.get("feasibility_tol", 1e-5)


def test_running_out_warns_at_the_callers_line_and_says_why():
    with pytest.warns(
        pf.ConvergenceWarning, match="not settled.*not met.*Raise n_iter_max"
    ) as seen:
        _, diagnostics = fit(make_data()[0], 2, "non_negative", init="random", n_iter_max=3)
    assert not diagnostics.converged
    assert seen[0].filename.endswith("helpers.py")


def test_constraints_that_cannot_hold_together_are_not_passed_in_silence():
    constraints = {2: [pf.Box(1, 2), pf.L1Ball(1)]}
    with pytest.warns(pf.ConvergenceWarning, match="can all hold together"):
        fit(make_data()[0], 2, constraints, n_iter_max=60)


def test_zero_tolerance_runs_every_iteration():
    diagnostics = fit(make_data(noise=0)[0], 1, tol=0, n_iter_max=140)[1]
    assert diagnostics.n_iter == len(diagnostics.errors) == len(diagnostics.objectives) == 140


def test_scale_is_shared_as_the_optimality_conditions_demand():
    slices = [10 * x for x in make_data()[0]]
    constraints = {
        0: [pf.Ridge(1), "non_negative"],
        1: pf.TotalVariation(0.5),
        2: [pf.Ridge(2), pf.L1(1)],
    }
    model, diagnostics = fit(slices, 2, constraints)
    first, evolving, loadings = parts(model)
    forces = [
        2 * np.sum(first**2, axis=0),
        0.5 * sum(np.abs(np.diff(b, axis=0)).sum(axis=0) for b in evolving),
        4 * np.sum(loadings**2, axis=0) + np.abs(loadings).sum(axis=0),
    ]
    np.testing.assert_allclose(forces[1:], [forces[0]] * 2, rtol=1e-3)
    assert diagnostics.n_iter < 200


def test_penalty_that_flattens_a_component_still_converges():
    # Its scale is then free, so the objective has an infimum but no minimum.
    slices = [x + 1 for x in make_data(EQUAL, rank=1, noise=0.3)[0]]
    model, diagnostics = fit(slices, 1, {0: pf.Ridge(1), 1: pf.TotalVariation(50), 2: pf.Ridge(1)})
    assert diagnostics.converged
    assert diagnostics.n_iter < 100
    assert np.ptp(diagnostics.evolving_factors[0]) == 0
    assert diagnostics.objective == pytest.approx(squared_error(slices, model), rel=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_components_do_not_depend_on_units(scale, dtype):
    slices = [x.astype(dtype) for x in make_data()[0]]
    reference, expected = fit(slices, 2, "non_negative")
    model, diagnostics = fit([x * scale for x in slices], 2, "non_negative")
    assert pf.factor_match_score(model, reference) > 0.9999
    assert diagnostics.objective == pytest.approx(expected.objective * scale**2, rel=1e-4, abs=0)
    assert relative_error([x * scale for x in slices], model) == pytest.approx(
        expected.errors[-1], rel=1e-4
    )


@pytest.mark.parametrize("init", ["auto", "random", "svd"])
def test_the_lowest_of_several_starts_wins(init):
    slices = make_data(noise=0.2)[0]
    model, diagnostics = fit(slices, 2, "non_negative", init=init, n_init=3)
    assert len(diagnostics.start_objectives) == 3
    assert diagnostics.objective == min(diagnostics.start_objectives)
    assert diagnostics.objective == pytest.approx(squared_error(slices, model))
    assert diagnostics.start_objectives[0] == fit(slices, 2, "non_negative", init=init)[1].objective


def test_unconstrained_fit_is_at_least_as_good_as_tensorlys():
    slices = list(pf.simulate(1, random_state=1)[0])
    peer = parafac2(slices, 3, random_state=0)
    assert fit(slices, 3)[1].objective <= squared_error(slices, peer) * (1 + 1e-6)


def test_wide_data_reaches_the_fit_that_starts_from_the_truth():
    slices, truth = make_data(columns=250)
    model, diagnostics = fit(slices, 2, "non_negative")
    assert pf.factor_match_score(model, truth) > 0.99
    assert diagnostics.objective == pytest.approx(
        fit(slices, 2, "non_negative", init=truth)[1].objective, rel=1e-4
    )


def test_a_dead_component_is_revived():
    slices, (weights, factors, projections) = make_data()
    for factor in factors:
        factor[:, 1] = 0
    model, diagnostics = fit(slices, 2, "non_negative", init=(weights, factors, projections))
    assert pf.factor_match_score(model, make_data()[1]) > 0.99
    assert "dead" not in diagnostics.message


def test_a_column_that_points_the_wrong_way_behind_a_zero_weight_is_turned_round():
    slices, truth = make_data()
    constraints = {0: "non_negative", 1: pf.Smooth(0.01)}
    (weights, factors, projections), best = fit(slices, 2, constraints, init=truth)
    factors[0][2, 1] = 0
    kept = projections[2] @ factors[1][:, 0]
    projections[2] = 2 * np.outer(kept, kept) @ projections[2] / (kept @ kept) - projections[2]
    model, diagnostics = fit(slices, 2, constraints, init=(weights, factors, projections))
    assert max(diagnostics.objectives) > 2 * best.objective
    assert diagnostics.objective == pytest.approx(best.objective, rel=1e-5)
    assert model.factors[0].all()


def test_a_component_that_the_penalties_prefer_dead_is_reported():
    model, diagnostics = fit(make_data(rank=1, noise=0.01)[0], 2, [pf.L1(0.1), "non_negative"])
    assert "dead" in diagnostics.message
    assert np.count_nonzero(model.factors[0].any(axis=0) & model.factors[2].any(axis=0)) == 1


@pytest.mark.filterwarnings("ignore:Not converged")
@pytest.mark.parametrize("seed", range(6))
def test_components_that_cancel_are_reported(seed):
    # Two large terms of opposite sign, which differ little in every mode, are an exact model.
    rng = np.random.default_rng(seed)
    pairs = [np.linalg.qr(rng.standard_normal((length, 2)))[0] for length in (6, 10, 8)]
    factors = [pair @ [[1, 1], [0.05, -0.05]] for pair in pairs]
    factors[0][:, 1] *= -1
    slices = np.einsum("ir,jr,kr->ijk", *factors)
    assert "cancel" in fit(slices, 2, init=(None, factors))[1].message
    assert "cancel" not in fit(make_data(seed=seed)[0], 2, "non_negative")[1].message


@pytest.mark.parametrize(
    ("setup", "constraints"),
    [
        (1, "non_negative"),
        (2, {0: ["non_negative", pf.Ridge(0.01)], 1: pf.Smooth(1000), 2: pf.Ridge(0.01)}),
        (3, {0: ["non_negative", pf.Ridge(10)], 1: pf.TotalVariation(10), 2: pf.Ridge(10)}),
    ],
)
def test_the_papers_setups_beat_the_unconstrained_fit_in_both_precisions(setup, constraints):
    slices, truth = pf.simulate(setup, 0.5, random_state=1)
    model = fit(slices, 3, constraints)[0]
    free = fit(slices, 3, {0: "non_negative"})[0]
    assert pf.factor_match_score(truth, model) > pf.factor_match_score(truth, free) + 0.01
    assert pf.factor_match_score(model, fit(slices.astype("float32"), 3, constraints)[0]) > 0.999
