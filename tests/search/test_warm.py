"""Fits that start from a given model."""

import pickle

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._search import warm

from ..helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore:PARAFAC2 itself causes")


def skewed_peaks(seed):
    """Narrow peaks that shift apart and nearly vanish between, so that ρ has to rise far."""
    rng, t = np.random.default_rng(seed), np.arange(20)[:, None]
    centres = np.array([6, 9, 13]) + rng.normal(size=(6, 1, 3))
    profiles = np.exp(-((t - centres) ** 2) / 2) * rng.uniform(0.1, 2, (6, 1, 3))
    return profiles @ rng.uniform(size=(3, 12)) ** 4 + 1e-3 * rng.standard_normal((6, 20, 12))


def remembering(model, rho_multipliers):
    shared, of_slices = model._pf2admm_profiles
    model._pf2admm_profiles = shared | {"rho_multipliers": rho_multipliers}, of_slices
    return model


@pytest.mark.parametrize("on_profiles", ["non_negative", ["non_negative", "unimodal"]])
def test_a_converged_model_resumes_in_a_few_steps_after_a_pickle(on_profiles):
    constraints, counts = {0: "non_negative", 1: on_profiles, 2: "non_negative"}, []
    for seed in (2, 3):
        slices = skewed_peaks(seed)
        model, first = fit(slices, 3, constraints)
        second = fit(slices, 3, constraints, init=pickle.loads(pickle.dumps(model)))[1]
        assert second.converged
        assert second.objective == pytest.approx(first.objective, rel=1e-5)
        # A plain tuple has the same factors, but remembers nothing.
        counts.append((second.n_iter, fit(slices, 3, constraints, init=tuple(model))[1].n_iter))
    remembered, forgotten = np.transpose(counts)
    assert remembered.max() <= 12 < forgotten.max()


@pytest.mark.parametrize("change", ["data", "constraints", "fixed_modes", "tol", "signs"])
def test_the_remembered_rho_freezes_no_other_problem(change):
    slices, constraints, options = skewed_peaks(0), "non_negative", {}
    if change == "constraints":
        constraints = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}
    if change == "fixed_modes":
        options = {"fixed_modes": [2], "init": fit(skewed_peaks(1), 3, constraints, tol=1e-4)[0]}
    if change == "tol":
        options = {"tol": 1e-3}
    model = remembering(fit(slices, 3, constraints, **options)[0], [1e9] * 3)
    if change == "signs":
        model.factors[0][:, 0] *= -1
        model.factors[2][:, 0] *= -1
    if change == "data":
        slices = slices * np.linspace(0.9, 1.1, 20)[:, None]
    ends = [fit(slices, 3, "non_negative", init=m, n_iter_max=2000) for m in (model, tuple(model))]
    assert ends[0][1].objectives == ends[1][1].objectives


def test_the_memory_serves_every_backend(backend, monkeypatch):
    slices = pf.simulate(1, 0.1, rank=2, shape=(6, 12, 8), random_state=0)[0]
    model = remembering(fit(slices, 2, "non_negative", init="svd")[0], [1, 3, 1])
    settled, seen = warm._settled, []
    monkeypatch.setattr(warm, "_settled", lambda *given: seen.append(given[2]) or settled(*given))
    assert fit(slices, 2, "non_negative", init=model)[1].converged
    assert seen == [[1, 3, 1]]


@pytest.mark.parametrize("seed", range(3))
def test_the_model_of_similar_data_takes_no_trial_steps(seed, monkeypatch):
    slices = pf.simulate(1, 0.3, random_state=seed)[0]
    weights, (amounts, blueprint, loadings), projections = fit(slices, 3, "non_negative")[0]
    drawn = np.random.default_rng(seed).integers(len(slices), size=len(slices))
    start = weights, (amounts[drawn], blueprint, loadings), [projections[i] for i in drawn]
    advance, counts = warm.advance, []
    monkeypatch.setattr(warm, "advance", lambda runs, n: counts.append(n) or advance(runs, n))
    found = fit(slices[drawn], 3, "non_negative", init=start)[1]
    assert sum(counts) <= 2
    assert found.objective == pytest.approx(fit(slices[drawn], 3, "non_negative")[1].objective)
