"""coupling="shape", against chromatograms whose areas, spectra, times and widths are known."""

import pickle
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._fit.couplings import relaxed
from tensorly_pf2admm._shapes import fitting

from ..helpers import fit, parts, tensor
from ..peaks import NN, SPECTRA, amounts_for, bells, order_of


class Runs(NamedTuple):
    slices: list
    areas: np.ndarray
    centres: np.ndarray
    deviations: np.ndarray


def drifting(seed=0, count=8, areas=None, times=None, first=18, apart=1.5, noise=1e-3):
    """Three peaks that shift apart and broaden, in slices of different lengths."""
    rng = np.random.default_rng(seed)
    areas = amounts_for(count, seed) if areas is None else areas
    times = times or [np.arange(50 + i % 3) for i in range(count)]
    centres = (
        first
        + np.array([0, 7, 14])
        + rng.uniform(-3, 3, (count, 1))
        + rng.uniform(-apart, apart, (count, 3))
    )
    deviations = rng.uniform(2.3, 3.6, (count, 1)) * np.ones(3)
    slices = [
        rng.normal(bells(t, c, d) * a / (d * np.sqrt(2 * np.pi)) @ SPECTRA.T, noise)
        for t, c, d, a in zip(times, centres, deviations, areas, strict=True)
    ]
    return Runs(slices, areas, centres, deviations)


def shaped(slices, constraints=NN, rank=3, **options):
    return fit(slices, rank, constraints, coupling="shape", **options)


def area_error(model, truth, found=None):
    """The worst compound's error, after a calibration through zero."""
    amounts, profiles, _ = parts(model)
    found = amounts * [b.sum(axis=0) for b in profiles] if found is None else np.asarray(found)
    found = found[:, order_of(model)]
    scaled = found * np.sum(found * truth, axis=0) / np.sum(found**2, axis=0)
    return np.max(np.linalg.norm(scaled - truth, axis=0) / np.linalg.norm(truth, axis=0))


def codes(diagnostics):
    return [finding.code for finding in diagnostics.findings]


@pytest.mark.parametrize("seed", range(3))
def test_shapes_mend_what_exact_parafac2_warns_of(seed):
    runs = drifting(seed)
    with pytest.warns(UserWarning, match="coupling='shape'"):
        exact = fit(runs.slices, 3, NN)[0]
    model, found = shaped(runs.slices)
    assert (found.converged, found.coupling, codes(found)) == (True, "shape", [])
    assert area_error(model, runs.areas) < 0.005 < 0.02 < area_error(exact, runs.areas)
    loadings = parts(model)[2][:, order_of(model)]
    np.testing.assert_allclose(loadings / loadings.max(axis=0), SPECTRA, atol=0.01)


def test_times_and_widths_are_in_the_units_of_uneven_rows():
    rng = np.random.default_rng(1)
    times = [np.sort(np.arange(50) + rng.uniform(-0.4, 0.4, 50)) for _ in range(8)]
    runs = drifting(times=times)
    tables = [pd.DataFrame(x, 3 + t / 60) for x, t in zip(runs.slices, times, strict=True)]
    model, found = shaped(tables)
    order = order_of(model)
    np.testing.assert_allclose(found.shifts[:, order], 3 + runs.centres / 60, atol=0.15 / 60)
    np.testing.assert_allclose(found.stretches[:, order], 2.355 * runs.deviations / 60, rtol=0.02)
    assert area_error(model, runs.areas, pf.profile_areas(model, tables)) < 0.005


def test_every_backend_and_dtype_finds_the_areas(backend, dtype):
    runs = drifting(count=5, times=[np.arange(50)] * 5)
    model, found = shaped([tensor(x, dtype) for x in runs.slices])
    assert found.converged
    assert area_error(model, runs.areas) < 0.005


@pytest.mark.parametrize("kind", ["gaps", "weights", "spikes", "unimodal", "free"])
def test_other_kinds_of_problem(kind, rng):
    runs, options = drifting(), {}
    slices = runs.slices
    if kind == "gaps":
        slices = [np.where(rng.random(x.shape) < 0.2, np.nan, x) for x in slices]
    elif kind == "weights":
        deviations = [np.where(rng.random(x.shape) < 0.2, 0.1, 1e-3) for x in slices]
        slices = [rng.normal(x, d) for x, d in zip(slices, deviations, strict=True)]
        options = {"entry_weights": [d**-2 for d in deviations]}
    elif kind == "spikes":
        slices = [x + (rng.random(x.shape) < 0.01) for x in slices]
        options = {"loss": "huber"}
    else:
        options = {"constraints": {0: NN, 1: "unimodal", 2: NN} if kind == "unimodal" else None}
    assert area_error(shaped(slices, **options)[0], runs.areas) < 0.01


def test_an_absent_compound_takes_nothing_from_its_neighbours():
    areas = amounts_for(9)
    areas[[0, 1, 4, 5, 8], [0, 1, 1, 2, 1]] = 0
    assert area_error(shaped(drifting(count=9, areas=areas).slices)[0], areas) < 0.01


def test_a_peak_that_the_window_cuts_has_the_area_that_is_inside():
    runs = drifting(first=6)
    inside = runs.areas * [
        bells(range(50), c, d).sum(axis=0) / d
        for c, d in zip(runs.centres, runs.deviations, strict=True)
    ]
    assert area_error(shaped(runs.slices)[0], inside) < 0.01


def test_a_flat_baseline_does_no_harm(rng):
    runs = drifting()
    slices = [x + rng.uniform(0.005, 0.02) for x in runs.slices]
    assert area_error(shaped(slices, rank=4)[0], runs.areas) < 0.02


def test_new_slices_are_placed_and_judged_by_a_stored_estimator():
    runs = drifting(count=14)
    estimator = pf.Parafac2AOADMM(3, NN, coupling="shape", random_state=0).fit(runs.slices[:8])
    new = pickle.loads(pickle.dumps(estimator)).transform(runs.slices[8:])
    old = estimator.decomposition_
    areas = np.concatenate([pf.profile_areas(old), pf.profile_areas(new)])
    assert area_error(old, runs.areas, areas) < 0.005
    reference = pf.find_outliers(runs.slices[:8], old)
    spoilt = [x + 0.05 * (i == 2) for i, x in enumerate(runs.slices[8:])]
    with pytest.warns(UserWarning, match="One shape"):
        new = estimator.transform(spoilt)
    assert pf.find_outliers(spoilt, new, reference=reference).flagged[2]


def test_the_rank_is_found():
    slices = drifting(count=12).slices
    assert (
        pf.select_rank(
            slices, [2, 3, 4], NN, coupling="shape", n_splits=1, random_state=0
        ).best_rank
        == 3
    )


def test_profiles_that_are_no_peaks_are_warned_of_and_get_other_advice():
    slices = pf.simulate(1, 0.05, shape=(8, 30, 12), random_state=0)[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shaped(slices)
    assert "shapes_do_not_hold" in [warning.message.finding.code for warning in caught]
    rng = np.random.default_rng(0)
    slices = [rng.exponential(size=(30, 3)) ** 2 @ SPECTRA.T for _ in range(8)]
    with pytest.warns(UserWarning, match="Try coupling='auto'"):
        fit([rng.normal(x, 1e-2) for x in slices], 3, NN)


def test_auto_allows_for_the_freedom_that_it_adds(monkeypatch):
    slices = drifting(count=4, apart=0.3, noise=4e-3).slices
    assert fit(slices, 3, NN, coupling="auto")[1].coupling is None
    monkeypatch.setattr(relaxed, "allowance", lambda problem: relaxed.NEAR)
    assert fit(slices, 3, NN, coupling="auto")[1].coupling is not None


@pytest.mark.parametrize(
    ("constraints", "rows", "message"),
    [({1: pf.Smooth(1)}, 50, "only NonNegative and Unimodal"), (NN, 3, "at least")],
)
def test_what_has_no_meaning_is_refused(constraints, rows, message):
    with pytest.raises(ValueError, match=message):
        shaped([x[:rows] for x in drifting().slices], constraints)


def tailing(seed):
    rng, t = np.random.default_rng(seed), np.arange(50.0)[:, None]
    z = (t - [20, 28] - rng.normal(0, 2, (8, 1, 2))) / rng.uniform(2.4, 3.9, (8, 1, 2))
    shapes = np.exp(-0.5 * (z / np.where(z < 0, 1, 2)) ** 2)
    return rng.normal(shapes * rng.uniform(1, 2, (8, 1, 2)) @ SPECTRA[:, :2].T, 0.01)


@pytest.mark.parametrize("kind", ["plain", "fixed", "normalised", "reordered", "padded"])
def test_a_fit_resumes_where_it_ended(kind):
    slices = tailing(len(kind))
    if kind == "padded":
        slices[2, :4] = slices[5, -3:] = np.nan
    runs = {f"run {i}": x for i, x in enumerate(slices)}
    model, first = shaped(runs, rank=2, normalize_factors=kind == "normalised")
    runs = dict(reversed(runs.items())) if kind == "reordered" else runs
    options = {"init": pickle.loads(pickle.dumps(model)), "fixed_modes": [0, 2] * (kind == "fixed")}
    again = shaped(runs, rank=2, **options)[1]
    assert again.n_iter <= 7
    assert max(again.objectives) < 1.001 * first.objective


def test_an_unfinished_fit_goes_on_as_its_warning_says():
    slices = tailing(0)
    with pytest.warns(pf.ConvergenceWarning, match="as init, with coupling='shape'"):
        model, first = shaped(slices, rank=2, n_iter_max=6)
    again = shaped(slices, rank=2, init=model)[1]
    assert again.objectives[0] < 1.001 * first.objective
    assert again.objective == pytest.approx(shaped(slices, rank=2)[1].objective, rel=0.01)


def test_profiles_that_their_owner_has_changed_are_not_resumed_from_memory():
    slices = tailing(0)
    model, first = shaped(slices, rank=2)
    model.factors = [factor[:, ::-1].copy() for factor in model.factors]
    assert shaped(slices, rank=2, init=model)[1].objective < 1.01 * first.objective


def test_steps_that_cannot_be_solved_are_no_convergence(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(fitting, "solved", fail)
    with pytest.warns(pf.ConvergenceWarning, match="could not be solved"):
        assert shaped(tailing(0), rank=2)[1].status == "stalled"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(2))
def test_times_and_widths_describe_the_returned_profiles_whatever_their_form(seed):
    slices = pf.simulate(1, 0.05, shape=(8, 30, 12), random_state=seed)[0]
    model, found = shaped(slices, n_iter_max=60)
    profiles = np.array(parts(model)[1])
    is_near = np.abs(found.shifts[:, None] - np.arange(30)[:, None]) <= 1
    np.testing.assert_allclose((profiles * is_near).max(axis=1), profiles.max(axis=1))
    n_high = np.sum(profiles > profiles.max(axis=1, keepdims=True) / 2, axis=1)
    assert (found.stretches <= n_high + 1).all()


@pytest.mark.parametrize("loss", ["huber", "poisson", "censored"])
def test_true_shapes_hold_under_every_loss(loss):
    slices = drifting(noise=0 if loss == "poisson" else 1e-3).slices
    if loss == "poisson":
        slices = [np.random.default_rng(0).poisson(3000 * x + 0.0) for x in slices]
    if loss == "censored":
        loss = pf.Censored(upper=max(map(np.max, slices)) / 2)
        slices = [np.minimum(x, loss.upper) for x in slices]
    assert "shapes_do_not_hold" not in codes(shaped(slices, loss=loss)[1])


@pytest.mark.parametrize("coupling", ["shape", "auto", 0.1])
def test_starts_and_iterations_are_counted_under_one_model(coupling):
    seen = []
    options = {"n_init": 3, "callback": lambda at: seen.append((at.start, at.iteration))}
    found = fit(drifting().slices, 3, NN, coupling=coupling, **options)[1]
    assert found.objective == min(found.start_objectives) > max(found.start_objectives) / 1.5
    for start in range(3):
        assert (np.diff([count for k, count in seen if k == start]) > 0).all()


@pytest.mark.parametrize("times", [100 + np.arange(50), 60 * np.arange(50), np.arange(50) ** 1.1])
def test_a_model_resumes_under_other_times(times):
    model = shaped(tailing(0), rank=2)[0]
    runs = [pd.DataFrame(x, times) for x in tailing(0)]
    assert shaped(runs, rank=2, init=model)[1].objective < 1.05 * shaped(runs, rank=2)[1].objective


def test_a_weak_batch_gets_its_areas_and_a_blind_slice_is_named():
    slices = drifting().slices
    estimator = pf.Parafac2AOADMM(3, NN, coupling="shape", random_state=0).fit(slices)
    weak = pf.profile_areas(estimator.transform([1e-4 * x for x in slices]))
    np.testing.assert_allclose(1e4 * weak, pf.profile_areas(estimator.decomposition_), rtol=5e-3)
    slices[1][:, 1:] = np.nan
    with pytest.warns(UserWarning, match="Most rows of slice 1"):
        estimator.transform(slices[:3])


@pytest.mark.parametrize("rules", [{0: [NN, pf.Ridge(0.01)]}, {2: [NN, pf.L1(0.05)]}])
def test_a_penalty_neither_drifts_into_the_shapes_nor_is_blamed_on_them(rules):
    found = shaped(drifting().slices, dict.fromkeys(range(3), NN) | rules, n_iter_max=300)[1]
    assert (found.converged, codes(found)) == (True, [])


def narrow_and_alike(seed):
    """Skewed peaks of a few rows, with alike spectra and amounts of any size, as in GC-MS."""
    rng, t = np.random.default_rng(seed), np.arange(30.0)[:, None]
    z = (t - [11, 14, 17] - rng.normal(0, 1.5, (8, 1, 3))) / rng.uniform(0.8, 1.6, (8, 1, 3))
    shapes = np.exp(-0.5 * (z / np.where(z < 0, 1, rng.uniform(1, 2, (8, 1, 3)))) ** 2)
    spectra = bells(range(24), [10, 12, 13], 3.5)
    return rng.normal(shapes * rng.lognormal(0, 1, (8, 1, 3)) @ spectra.T, 0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_training_slices_keep_their_fit_together_or_alone():
    slices = narrow_and_alike(0)
    estimator = pf.Parafac2AOADMM(3, NN, coupling="shape", init="svd", n_iter_max=80).fit(slices)
    losses = pf.slice_residuals(slices, estimator.decomposition_)
    for some in slice(None), slice(3, 4):
        again = pf.slice_residuals(slices[some], estimator.transform(slices[some]))
        assert (again < 1.02 * losses[some]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_spikes_under_hubers_loss_do_not_hide_that_shapes_do_not_hold(rng):
    t = np.arange(50.0)[:, None] - [20, 28]
    z = t / np.where(t < 0, 3, rng.uniform(2, 7, (8, 1, 2)))
    slices = rng.normal(np.exp(-0.5 * z**2) @ SPECTRA[:, :2].T, 1e-3)
    slices += 3 * (rng.random(slices.shape) < 0.01)
    assert "shapes_do_not_hold" in codes(shaped(slices, rank=2, loss="huber", init="svd")[1])
