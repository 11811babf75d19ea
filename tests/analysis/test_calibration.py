"""Amounts, intervals and limits, against SciPy and against their own promise."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import tensorly_pf2admm as pf
from tensorly_pf2admm._analysis import calibration_line
from tensorly_pf2admm._analysis.calibration_line import Line

from ..helpers import fit
from ..peaks import NN, SPECTRA, amounts_for, bells, frames, runs

LEVELS = np.array([0, 0.5, 1, 2, 3, 4.5, 6, 8])


def model_with(areas, spectra=SPECTRA, centres=(10, 24, 38)):
    """A model that has these areas."""
    profiles = bells(range(48), centres[: areas.shape[1]], 3)
    return None, (areas, profiles / profiles.sum(axis=0), spectra[:, : areas.shape[1]])


def with_unknowns(standards, count):
    return np.r_[standards, np.full(count, np.nan)]


def test_a_constant_variance_gives_the_textbook_line(monkeypatch, rng):
    monkeypatch.setattr(calibration_line, "_RATIOS", [0])
    signals = rng.normal(2 + 3 * LEVELS, 0.2)
    line, expected = Line.through(LEVELS, signals), scipy.stats.linregress(LEVELS, signals)
    np.testing.assert_allclose(line[:2], (expected.intercept, expected.slope))
    errors = expected.intercept_stderr, expected.stderr
    np.testing.assert_allclose(np.sqrt(np.diag(line.covariance)), errors)

    def deviation(x):
        leverage = 1 + 1 / 8 + (x - LEVELS.mean()) ** 2 / (8 * LEVELS.var())
        return expected.stderr * np.sqrt(8 * LEVELS.var() * leverage)

    quantile = scipy.stats.t.ppf(0.975, 6)
    for (end,), sign in zip(line.intervals(np.array([11.0]), 0.95), (1, -1), strict=True):
        assert expected.intercept + expected.slope * end + sign * quantile * deviation(
            end
        ) == pytest.approx(11)
    shift = line.detection_limit(0.95) * expected.slope / deviation(0)
    assert scipy.stats.nct.sf(quantile, 6, shift) == pytest.approx(0.95)
    assert line.decision_limit(0.95) == pytest.approx(quantile * deviation(0) / expected.slope)


def test_the_ratio_of_the_variances_has_the_best_restricted_likelihood(rng):
    amounts = np.tile(LEVELS, 4)
    signals = rng.normal(3 * amounts, np.hypot(0.1, 0.1 * amounts))
    contrasts = scipy.linalg.null_space(np.vander(amounts, 2).T)

    def cost(logs):
        covariance = contrasts.T * (np.exp(logs) @ [amounts**0, amounts**2]) @ contrasts
        return -scipy.stats.multivariate_normal.logpdf(signals @ contrasts, cov=covariance)

    best = scipy.optimize.minimize(cost, [-4, -4]).fun
    assert cost(np.log(Line.through(amounts, signals).variances)) < best + 0.05


@pytest.mark.filterwarnings("ignore:The curve of analyte")
@pytest.mark.parametrize("pipetting", [0, 0.03])
def test_intervals_cover_and_blanks_are_seldom_detected(pipetting, rng):
    truth, covered, blanks = np.r_[LEVELS, rng.uniform(0.5, 7.5, 10), np.zeros(5)], [], []
    for _ in range(150):
        areas = rng.normal(truth, np.hypot(0.03, pipetting * truth))[:, None]
        found = pf.calibrate(model_with(areas), with_unknowns(LEVELS, 15))
        covered += list(((found.lower[:, 0] <= truth) & (truth <= found.upper[:, 0]))[8:18])
        blanks += list(found.detected[18:, 0])
    assert 0.9 < np.mean(covered) < 0.98
    assert np.mean(blanks) < 0.1


def test_from_slices_to_a_table_and_on_to_new_slices():
    amounts = amounts_for(14)
    amounts[:2], amounts[2, 0] = [[0.9], [5.1]], 0
    data = frames(runs(amounts))
    known = pd.DataFrame(amounts[:7, [2, 0]], list(data)[:7], ["late", "early"])[::-1]
    estimator = pf.Parafac2AOADMM(3, NN, random_state=0).fit(dict(list(data.items())[:11]))
    found = pickle.loads(pickle.dumps(pf.calibrate(estimator.decomposition_, known)))
    np.testing.assert_allclose(found.to_frame()["early"]["amount"], amounts[:11, 0], atol=0.03)
    assert found.flags[2].tolist() == ["", "not detected"]
    for form in known.to_dict(), known.to_dict("index"):
        np.testing.assert_allclose(
            pf.calibrate(estimator.decomposition_, form).amounts, found.amounts
        )
    new = found.predict(estimator.transform(dict(list(data.items())[11:])))
    np.testing.assert_allclose(new.amounts, amounts[11:, [2, 0]], atol=0.03)
    assert new.names == list(data)[11:]
    assert len(pf.plot_calibration(new).axes) == 2
    with pytest.raises(ValueError, match="other components"):
        found.predict(
            fit(runs(), 3, NN, init="svd", normalize_factors=True, tol=0, n_iter_max=1)[0]
        )


def test_twins_are_added_up_and_an_internal_standard_divides(rng):
    truth, injected = np.r_[LEVELS, 2.5], rng.uniform(0.7, 1.3, 9)
    shares = rng.uniform(0.2, 0.8, 9)
    areas = np.c_[truth * shares, truth * (1 - shares) / 5, np.ones(9)] * injected[:, None]
    model = model_with(areas, SPECTRA[:, [0, 0, 2]] * [1, 5, 1], (20, 22, 38))
    found = pf.calibrate(model, with_unknowns(LEVELS, 1), internal_standard=2)
    assert found.components == [(0, 1)]
    np.testing.assert_allclose(found.amounts[:, 0], truth, atol=1e-9)


@pytest.mark.parametrize("code", ["curved", "outside_range", "unsettled", "ambiguous_analyte"])
def test_doubts_are_named(code, rng):
    truth = np.r_[LEVELS, 12 if code == "outside_range" else 2]
    first = truth * (1 - 0.02 * truth * (code == "curved"))
    second = 2 * truth if code in ("unsettled", "ambiguous_analyte") else rng.uniform(1, 2, 9)
    with pytest.warns(UserWarning, match="analyte 0") as caught:
        found = pf.calibrate(
            model_with(rng.normal(np.c_[first, second], 0.01)), with_unknowns(LEVELS, 1)
        )
    assert code in [warning.message.finding.code for warning in caught]
    assert (found.flags[-1, 0] == "above range") == (code == "outside_range")


@pytest.mark.parametrize(
    ("standards", "cause"),
    [
        (with_unknowns([1, 2], 7), "at least 3 standards"),
        (with_unknowns(LEVELS[::-1], 1), "No component matches"),
        (LEVELS, "has 8 rows, but there are 9"),
        ({0: 1, 1: 2, 20: 3}, "amounts for 20, which the model lacks"),
    ],
)
def test_refusals(standards, cause):
    with pytest.raises(ValueError, match=cause):
        pf.calibrate(model_with(np.r_[LEVELS, 1.0][:, None]), standards)
