"""The default fit on data with large and small parts. The optimum is under the truth's error."""

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._solver.acceleration import corrector
from tensorly_pf2admm._solver.method import Method

from ..helpers import fit, fit_by, make_data, rebuild, squared_error

NN = "non_negative"


def uneven(mode, index, factor, seed=0):
    """Slices, the true model and its squared error, with part of one factor made large."""
    weights, factors, projections = make_data((20, 25, 22, 30, 18, 24), 3, columns=15, seed=seed)[1]
    factors[mode][index] *= factor
    truth, rng = (weights, factors, projections), np.random.default_rng(seed)
    slices = [x + 0.005 * rng.standard_normal(x.shape) for x in rebuild(truth)]
    return slices, truth, squared_error(slices, truth)


def congruence(truth, model):
    first, second = (m[1][2] / np.linalg.norm(m[1][2], axis=0) for m in (truth, model))
    return np.abs(first.T @ second).max(axis=1).min()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("mode", "index", "factor", "constraints"),
    [
        (0, 0, 100, {0: NN}),
        (0, 0, 1e4, None),
        (0, 0, 1000, NN),
        (2, 0, 1e4, NN),
        (0, 0, 100, {0: NN, 1: [NN, "unimodal"], 2: NN}),
        (0, np.s_[:, 0], 300, NN),
    ],
)
def test_a_strong_sample_column_or_compound(mode, index, factor, constraints, seed):
    slices, truth, limit = uneven(mode, index, factor, seed)
    model, diagnostics = fit(slices, 3, constraints, random_state=seed)
    assert diagnostics.converged
    assert squared_error(slices, model) < limit
    assert congruence(truth, model) > 0.97


@pytest.mark.parametrize("seed", range(3))
def test_corrections_end_the_crawl_beside_a_strong_sample(seed):
    slices = uneven(0, 0, 100, seed)[0]
    corrected, plain = (
        fit_by(slices, 3, {0: NN}, Method(corrections=flag), n_iter_max=200, random_state=seed)
        for flag in (True, False)
    )
    assert corrected.converged
    assert not plain.converged
    assert corrected.objective < plain.objective


@pytest.mark.parametrize("seed", range(3))
def test_a_converged_fit_has_nothing_left_to_gain(seed):
    slices = uneven(0, 0, 1000)[0]
    model, diagnostics = fit(slices, 3, NN, random_state=seed)
    assert diagnostics.converged
    assert fit_by(slices, 3, NN, init=model).objective > (1 - 5e-4) * diagnostics.objective


def test_the_last_correction_is_not_skipped_after_one_that_failed(monkeypatch):
    """Every correction before convergence promises far more than it gains."""
    tried, correct = [], corrector.correct

    def overpromising(problem, model, stakes):
        tried.append(stakes.prices.max() == 0)
        return (model, stakes.objectives, 1) if not tried[-1] else correct(problem, model, stakes)

    monkeypatch.setattr(corrector, "correct", overpromising)
    monkeypatch.setattr(corrector, "_is_converging_fast", lambda run: False)
    assert fit(make_data(noise=0.2)[0], 2, NN, init="svd", tol=1e-10)[1].converged
    assert not tried[0]
    assert tried[-1]


def test_a_strong_column_with_gaps(rng):
    slices, truth, _ = uneven(2, 0, 1e3)
    slices = [np.where(rng.uniform(size=x.shape) < 0.05, np.nan, x) for x in slices]
    assert fit(slices, 3, {0: NN})[1].objective < squared_error(slices, truth)


def test_alike_spectra(rng):
    weights, factors, projections = uneven(0, 0, 1)[1]
    factors[2] = np.cumsum(factors[2] ** 2, axis=0)
    truth = weights, factors, projections
    slices = [x + 0.005 * rng.standard_normal(x.shape) for x in rebuild(truth)]
    assert fit(slices, 3, {0: NN, 2: "monotone"})[1].objective < squared_error(slices, truth)


def test_a_compound_that_swamps_the_others_is_not_passed_in_silence():
    slices, _, limit = uneven(0, np.s_[:, 0], 1e4)
    with pytest.warns(UserWarning, match="very weak beside another"):
        assert fit(slices, 3, {0: NN})[1].objective < limit


def test_weights_of_both_signs():
    slices, _, limit = uneven(0, np.s_[::2, 1], -1)
    assert fit(slices, 3)[1].objective < limit


@pytest.mark.parametrize("constraints", [{0: NN}, {0: NN, 2: NN}])
def test_a_stall_is_not_convergence(constraints):
    # Alternating updates alone pass the stopping test at once, far up this narrow valley.
    slices, (weights, factors, projections), limit = uneven(0, 0, 1e5)
    mixing = np.eye(3) + 0.1 * np.roll(np.eye(3), 1, axis=0)
    factors[1] = factors[1] * factors[0][0] @ np.linalg.inv(mixing).T / factors[0][0]
    factors[2] = factors[2] @ mixing
    start = weights, factors, projections
    plain = fit(slices, 3, constraints, init=start, tol=0, n_iter_max=60)[1]
    assert plain.objective > 2 * limit
    assert abs(plain.objectives[-2] / plain.objectives[-3] - 1) < 1e-6
    assert fit(slices, 3, constraints, init=start, tol=1e-6)[1].objective < limit


def test_broad_smooth_curves_converge(rng):
    t, loadings = np.linspace(0, 1, 30)[:, None], rng.uniform(size=(6, 3))
    slices = [
        (2 + np.sin(3 * t + rng.normal([0, 1, 2], 0.3))) * rng.uniform(0.5, 1.5, 3) @ loadings.T
        + 0.02 * rng.standard_normal((30, 6))
        for _ in range(12)
    ]
    assert fit(slices, 3, {0: NN, 1: [NN, pf.Smooth(1)], 2: NN}, init="svd")[1].n_iter < 600


@pytest.mark.parametrize("seed", [1, 2])
def test_strong_total_variation_does_not_cycle(seed):
    slices = pf.simulate(3, 0.4, shape=(8, 40, 10), random_state=seed)[0]
    assert fit(slices, 3, {0: NN, 1: pf.TotalVariation(10 * seed)}, init="svd")[1].n_iter < 600


def test_single_precision_does_not_pass_a_stall_for_convergence():
    slices, _, limit = uneven(2, 0, 3e4)
    with pytest.warns(pf.ConvergenceWarning, match="Pass float64"):
        diagnostics = fit([x.astype("float32") for x in slices], 3, NN, init="svd")[1]
    assert diagnostics.objective > limit
    assert not diagnostics.converged
