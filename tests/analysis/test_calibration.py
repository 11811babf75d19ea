"""Amounts, intervals and limits, against SciPy and against their own promise."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import tensorly_pf2admm as pf
from tensorly_pf2admm._analysis.calibration import line as lines
from tensorly_pf2admm._analysis.calibration.line import Fits, Line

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
    monkeypatch.setattr(lines, "_EVEN", 1e-9)
    monkeypatch.setattr(lines, "_PROPORTIONAL", 1e-9)
    monkeypatch.setattr(lines, "_SPENT_ON_RATIO", 0)  # The ratio is known here.
    signals = rng.normal(2 + 3 * LEVELS, 0.2)
    line, expected = Line.through(LEVELS, signals), scipy.stats.linregress(LEVELS, signals)
    np.testing.assert_allclose((line.intercept, line.slope), (expected.intercept, expected.slope))

    def deviation(x):
        leverage = 1 + 1 / 8 + (x - LEVELS.mean()) ** 2 / (8 * LEVELS.var())
        return expected.stderr * np.sqrt(8 * LEVELS.var() * leverage)

    quantile = scipy.stats.t.ppf(0.975, 6)
    for (end,), sign in zip(line.intervals(np.array([11.0]), 0.95), (1, -1), strict=True):
        edge = expected.intercept + expected.slope * end + sign * quantile * deviation(end)
        assert edge == pytest.approx(11)
    decision, detection = line.limits(0.95)
    assert decision == pytest.approx(quantile * deviation(0) / expected.slope)
    margin = (detection - decision) * expected.slope / deviation(detection)
    assert scipy.stats.t.cdf(margin, 6) == pytest.approx(0.95)


def test_each_ratio_is_weighted_by_its_restricted_likelihood(rng):
    signals = rng.normal(3 * LEVELS, np.hypot(0.1, 0.1 * LEVELS))
    contrasts, fits = scipy.linalg.null_space(np.vander(LEVELS, 2).T), Fits.of(LEVELS, signals, 1)
    likelihoods = np.array(
        [
            scipy.stats.multivariate_normal.pdf(
                signals @ contrasts,
                cov=variance * contrasts.T * (1 + (ratio * LEVELS) ** 2) @ contrasts,
            )
            for ratio, variance in zip(fits.ratios, fits.variances, strict=True)
        ]
    )
    np.testing.assert_allclose(fits.weights, likelihoods / likelihoods.sum())


def codes_of(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = call()
    return found, {finding.code: finding.slices for finding in found.findings}


@pytest.mark.parametrize("factor", [0.5, 10])
def test_a_standard_that_was_made_wrongly_is_named(factor, rng):
    areas = rng.normal(LEVELS, 0.01) * np.where(LEVELS == 2, factor, 1)
    model = model_with(np.c_[areas, rng.uniform(1, 2, 8)])
    assert codes_of(lambda: pf.calibrate(model, LEVELS))[1]["stray_standard"] == (3,)


@pytest.mark.parametrize("offset", [-0.4, 0.4])
def test_an_intercept_is_named_and_no_peak_is_never_detected(offset, rng):
    areas = rng.normal(np.r_[LEVELS[1:] + offset, 0.01], 0.002)
    known = with_unknowns(LEVELS[1:], 1)
    found, codes = codes_of(lambda: pf.calibrate(model_with(areas[:, None]), known))
    assert "intercept" in codes
    assert found.detected[:, 0].tolist() == [True] * 7 + [False]


@pytest.mark.parametrize(
    ("levels", "warns"),
    [
        ([0, 0, 95, 99], True),
        ([0, 10, 100] * 3, True),
        ([1, 2, 5, 10], True),
        ([1, 2, 5, 10, 20, 40], False),
        (range(50, 101, 5), False),
        ([80, 90, 100, 110, 120], False),
    ],
)
def test_only_few_levels_warn(levels, warns, rng):
    areas = pd.DataFrame(rng.normal(levels, 0.05))
    findings = codes_of(lambda: pf.calibrate(areas, list(levels)))[0].findings
    # Five standards get a remark.
    wanted = [warns] * (warns or len(levels) == 5)
    assert [each.is_warning for each in findings if each.code == "few_levels"] == wanted


@pytest.mark.parametrize("pair", [(0, 1), (1, 2), (1, 4), (4, 5), (0, 5)])
@pytest.mark.parametrize("levels", [[1, 2, 5, 10, 20, 50], [0, 2, 4, 6, 8, 10] * 2])
def test_two_swapped_standards_are_named(levels, pair, rng):
    areas = rng.normal(levels, 0.02 * np.hypot(1, levels))
    areas[list(pair)] = areas[list(pair[::-1])]
    codes = codes_of(lambda: pf.calibrate(pd.DataFrame(areas), levels, components=0))[1]
    assert codes == {"swapped_standards": pair}


def test_a_falling_line_is_named_but_negative_areas_are_not(rng):
    areas = pd.DataFrame(rng.normal([10 - LEVELS, LEVELS[::-1], -LEVELS], 0.02).T)
    codes = [codes_of(lambda k=k: pf.calibrate(areas, LEVELS, components=k))[1] for k in range(3)]
    assert codes == [{"falling_line": ()}] * 2 + [{}]


def test_a_label_that_is_repeated_is_refused_only_if_a_standard_has_it():
    areas, known = pd.DataFrame({"x": [*LEVELS, 7, 3]}), pd.Series(LEVELS, list("abcdefgh"))
    with pytest.raises(ValueError, match="'c', but several slices"):
        pf.calibrate(areas.set_axis(list("abcdefghci")), known)
    with pytest.raises(ValueError, match="several columns for analyte 'x'"):
        pf.calibrate(areas, pd.DataFrame(np.c_[LEVELS, LEVELS], columns=["x", "x"]))
    found = pf.calibrate(areas.set_axis(list("abcdefghii")), known)
    np.testing.assert_allclose(found.amounts[8:, 0], [7, 3])


@pytest.mark.parametrize("place", range(5))
def test_a_gross_error_in_any_of_five_standards_is_named_and_does_not_hide_the_peak(place, rng):
    levels = np.array([2.0, 4, 6, 8, 10])
    areas = np.c_[rng.uniform(1, 2, 5), rng.normal(levels, 0.005)]
    areas[place, 1] *= 10
    found, codes = codes_of(lambda: pf.calibrate(pd.DataFrame(areas), levels))
    assert (found.components, codes["stray_standard"]) == ([(1,)], (place,))


def test_a_gross_error_among_four_standards_is_named_once_the_peak_is_given():
    areas, levels = pd.DataFrame([1.0001, 20, 2.9999, 4.0]), [1, 2, 3, 4]
    with pytest.raises(ValueError, match="pass components"):
        pf.calibrate(areas, levels)
    assert codes_of(lambda: pf.calibrate(areas, levels, components=0))[1]["stray_standard"] == (1,)


def test_a_low_sample_is_detected_and_right_over_six_decades(rng):
    levels = 10.0 ** np.arange(7)
    areas = pd.DataFrame(3 * np.r_[levels * rng.normal(1, 0.03, 7), 2, 5e5])
    found = pf.calibrate(areas, with_unknowns(levels, 2))
    np.testing.assert_allclose(found.amounts[7:, 0], [2, 5e5], rtol=0.1)
    assert found.detected[7:].all()


def test_the_allowance_for_the_ratio_restores_the_coverage_under_proportional_scatter(
    monkeypatch, rng
):
    levels = np.array([1, 2, 5, 10, 20, 40.0])
    fitted = [Line.through(levels, rng.normal(levels, 0.05 * levels)) for _ in range(600)]
    new, at = 40 + 2 * scipy.stats.norm.ppf(np.arange(0.005, 1, 0.01)), np.full(100, 40.0)

    def coverage():
        return np.mean([np.abs(line.chance_below(new, at) - 0.5) < 0.475 for line in fitted])

    with_allowance = coverage()
    monkeypatch.setattr(lines, "_SPENT_ON_RATIO", 0)
    assert with_allowance > max(0.905, coverage() + 0.01)


def test_a_trace_that_follows_the_standards_is_no_rival(rng):
    areas = np.c_[1e-3 * LEVELS, rng.normal(LEVELS, 0.01)]
    assert pf.calibrate(model_with(areas), LEVELS).components == [(1,)]


def test_a_minor_compound_of_the_mixture_is_still_an_analyte(rng):
    areas = np.c_[rng.normal(LEVELS, 0.01), 0.02 * rng.normal(LEVELS, 0.01)]
    found, codes = codes_of(lambda: pf.calibrate(model_with(areas), np.c_[LEVELS, LEVELS]))
    assert sorted(found.components) == [(0,), (1,)]
    assert "ambiguous_analyte" in codes


def test_an_analyte_gets_its_namesake_although_another_has_none(rng):
    areas = pd.DataFrame({"x": rng.normal(LEVELS, 0.05), "peak 2": LEVELS, "peak 3": LEVELS[::-1]})
    known = pd.DataFrame({"x": LEVELS, "y": LEVELS[::-1]})
    assert pf.calibrate(areas, known).components == [("x",), ("peak 3",)]


def test_odd_and_absent_internal_standards_cost_only_their_own_runs():
    # Most of the standards are solvent blanks, which have no internal standard either.
    known = np.r_[np.zeros(9), LEVELS[1:], np.full(5, np.nan)]
    truth = np.r_[known[:16], 3, 3, 3, 3, 30]
    divisor = np.r_[np.zeros(9), np.ones(8), 5, np.nan, 1, 0.2]
    areas = pd.DataFrame({"x": truth * np.nan_to_num(divisor), "d3": divisor})
    areas.loc[19, "x"] = np.nan
    found, codes = codes_of(lambda: pf.calibrate(areas, known, internal_standard="d3"))
    np.testing.assert_allclose(found.amounts[16:, 0], [3, 3, np.nan, np.nan, 30])
    assert not found.detected[[0, 18, 19]].any()
    assert codes == {
        "no_internal_standard": (*range(9), 18),
        "odd_internal_standard": (17, 20),
        "no_area": (19,),
        "outside_range": (20,),
    }


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"internal_standard": "none"}, "no area in the standards"),
        ({"internal_standard": "lost"}, "no area in the standards"),
        ({"internal_standard": "x", "components": "x"}, "itself"),
        ({"internal_standard": "d9"}, "table of areas lacks"),
        ({"internal_standard": {"y": "none"}}, "as its keys"),
        ({"components": 0}, "table of areas lacks"),
    ],
)
def test_refusals_of_a_table(options, cause):
    areas = pd.DataFrame({"x": LEVELS, "none": 0.0, "lost": np.nan})
    with pytest.raises(ValueError, match=cause):
        pf.calibrate(areas, LEVELS, **options)


def test_a_table_of_areas_with_an_internal_standard_for_each_analyte(rng):
    truth = np.r_[LEVELS, 2.5, 5, 1, 1]
    injected = rng.uniform(0.8, 1.2, (2, 12)) * np.r_[np.ones(10), 0.3, 0]
    columns = {"x": truth * injected[0], "peak 7": 2 * truth * injected[1]}
    areas = pd.DataFrame(columns | {"d3": injected[0], "d5": 4 * injected[1]}, list("abcdefghijkl"))
    known = pd.DataFrame({"x": LEVELS, "y": LEVELS}, list("abcdefgh"))
    options = {"components": ["x", "peak 7"], "internal_standard": {"x": "d3", "y": "d5"}}
    found, codes = codes_of(lambda: pf.calibrate(areas, known, **options))
    np.testing.assert_allclose(found.amounts.T, [[*truth[:-1], np.nan]] * 2, atol=1e-9)
    assert codes == {"odd_internal_standard": ("k",), "no_internal_standard": ("l",)}
    again = pickle.loads(pickle.dumps(found)).predict(areas.iloc[8:10, ::-1])
    np.testing.assert_allclose(again.amounts, found.amounts[8:10])
    assert len(pf.plot_calibration(found).axes) == 2
    added = codes_of(lambda: pf.calibrate(areas, known["x"], internal_standard=["d3", "d5"]))
    assert (added[0].components, "internal_standards_added" in added[1]) == ([("x",)], True)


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
    assert [(each.code, each.is_warning) for each in found.findings] == [("twins", False)]
    options = {"internal_standard": 2, "components": 0}
    part = codes_of(lambda: pf.calibrate(model, with_unknowns(LEVELS, 1), **options))[0]
    assert ("twins", True) in [(each.code, each.is_warning) for each in part.findings]


def test_twins_in_another_ratio_than_in_the_standards_are_in_doubt(rng):
    truth = np.r_[LEVELS, 3, 3]
    areas = rng.normal(np.c_[truth, truth * np.r_[np.full(9, 0.2), 1]], 0.01)
    model, known = model_with(areas, SPECTRA[:, [0, 0]], (20, 22)), with_unknowns(LEVELS, 2)
    found, codes = codes_of(lambda: pf.calibrate(model, known))
    assert codes == {"twins": (9,)} == codes_of(lambda: found.predict(model))[1]
    assert pf.calibrate(model, known, components=0).amounts[9] == pytest.approx(3, rel=0.02)


def test_isomers_are_named_whether_they_have_a_component_or_share_the_analytes(rng):
    areas = np.c_[np.r_[LEVELS, 3, 3], np.r_[np.zeros(9), 1.5]]
    model, known = model_with(areas, SPECTRA[:, [0, 0]], (14, 32)), with_unknowns(LEVELS, 2)
    findings = pf.calibrate(model, known).findings
    assert [(each.code, each.is_warning) for each in findings] == [("isomers", False)]
    slices = rng.normal(np.einsum("ir,jr,kr->ijk", *model[1]), 1e-3)
    with pytest.warns(UserWarning, match="slice 9 may be too high"):
        pf.calibrate(fit(slices, 1, NN)[0], known)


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
