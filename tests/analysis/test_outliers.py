"""Outliers and areas, against their definitions."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import tensorly_pf2admm as pf

from .. import peaks
from ..helpers import fit, make_data, parts, rebuild


def normal_slices(count, seed):
    """Ragged slices and their model, whose amounts over the root of the length are Gaussian."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(18, 24, count)
    amounts = rng.normal(5, 0.5, (count, 2)) * np.sqrt(lengths[:, None])
    projections = [np.linalg.qr(rng.standard_normal((n, 2)))[0] for n in lengths]
    model = None, [amounts, np.eye(2), np.vander(np.linspace(0, 1, 9), 2)], projections
    clean = rebuild((np.ones(2), *model[1:]))
    return [rng.normal(x, 0.1) for x in clean], model


def test_the_statistics_and_limits_are_their_definitions():
    slices, model = normal_slices(30, 0)
    found = pf.find_outliers(slices, model, level=0.9)
    q = [
        np.mean((x - m) ** 2)
        for x, m in zip(slices, rebuild((np.ones(2), *model[1:])), strict=True)
    ]
    scale = np.var(q, ddof=1) / (2 * np.mean(q))
    amounts = model[1][0] / np.sqrt([[len(x)] for x in slices])
    centred = amounts - amounts.mean(axis=0)
    t_squared = np.sum(centred @ np.linalg.inv(np.cov(amounts.T)) * centred, axis=1)
    np.testing.assert_allclose([found.q, found.t_squared], [q, t_squared])
    assert found.q_limit == pytest.approx(scale * scipy.stats.chi2.ppf(0.9, np.mean(q) / scale))
    assert found.t_squared_limit == pytest.approx(2 * 899 / 840 * scipy.stats.f.ppf(0.9, 2, 28))
    assert found.flagged.any()
    assert f"{found.flagged.sum()} of 30" in repr(found)


def test_each_limit_flags_about_its_share_of_fresh_normal_slices():
    reference = pf.find_outliers(*normal_slices(600, 0))
    fresh = pf.find_outliers(*normal_slices(3000, 1), reference=reference)
    assert 0.004 < np.mean(fresh.q > reference.q_limit) < 0.02
    assert 0.004 < np.mean(fresh.t_squared > reference.t_squared_limit) < 0.02


def test_an_unknown_compound_and_an_unusual_amount_are_flagged_after_transform():
    slices = make_data((16,) * 33)[0]
    estimator = pf.Parafac2AOADMM(2, "non_negative", random_state=0).fit(slices[:30])
    reference = pf.find_outliers(slices[:30], estimator.decomposition_)
    new = {"normal": slices[30], "spiked": slices[31] + 0.2 * np.eye(16, 9), "rich": 6 * slices[32]}
    found = pf.find_outliers(new, estimator.transform(new), reference=reference)
    assert found.names == list(new)
    assert found.flagged.tolist() == [False, True, True]
    assert found.t_squared[1] < found.t_squared_limit < found.t_squared[2]


def test_bad_arguments_are_refused():
    slices, model = normal_slices(8, 0)
    reference = pf.find_outliers(slices, model)
    other = None, [*model[1][:2], model[1][2] ** 2], model[2]
    for match, arguments in {
        "level": {"level": 99},
        "reference must": {"reference": model},
        "limits of reference": {"reference": reference, "loss": "huber"},
        "other components": {"reference": reference, "decomposition": other},
        "at least 4": dict(
            zip(("tensor_slices", "decomposition"), normal_slices(3, 0), strict=True)
        ),
    }.items():
        with pytest.raises((TypeError, ValueError), match=match):
            pf.find_outliers(**{"tensor_slices": slices, "decomposition": model} | arguments)


def test_areas_are_sums_or_integrals_over_the_labels():
    slices, (_, *rest) = make_data()
    model = np.array([2.0, 3.0]), *rest
    amounts, evolving, _ = parts(model)
    np.testing.assert_allclose(pf.profile_areas(model), amounts * [b.sum(axis=0) for b in evolving])
    frames = [pd.DataFrame(x, index=-np.sqrt(np.arange(len(x)))) for x in slices]
    wanted = [np.trapezoid(b, -own.index, axis=0) for b, own in zip(evolving, frames, strict=True)]
    np.testing.assert_allclose(pf.profile_areas(model, frames), amounts * wanted)


@pytest.mark.parametrize("seed", range(3))
def test_gross_outliers_do_not_hide_each_other(seed):
    amounts = peaks.amounts_for(30, seed)
    amounts[3:6, 0] = 25
    data, rng = peaks.runs(amounts, 0.05, seed), np.random.default_rng(seed + 9)
    for i, size in enumerate([0.2, 0.25, 1]):
        data[i] = rng.normal(data[i], size)
    flagged = pf.find_outliers(data, fit(data, 3, "non_negative")[0]).flagged
    assert flagged[:6].all()
    assert flagged[6:].sum() <= 2


def test_a_longer_run_is_no_outlier_but_a_richer_one_is(rng):
    amounts = rng.normal(3, 0.15, (35, 3))
    amounts[-1] *= 2
    data = peaks.runs(amounts, times=[np.arange(48)] * 30 + [np.arange(90)] * 5)
    estimator = pf.Parafac2AOADMM(3, "non_negative", random_state=0).fit(data[:30])
    normal = pf.find_outliers(data[:30], estimator.decomposition_)
    found = pf.find_outliers(data[30:], estimator.transform(data[30:]), reference=normal)
    assert (found.t_squared > found.t_squared_limit).tolist() == [False] * 4 + [True]


def test_a_reference_keeps_its_column_weights_and_names_others(rng):
    data, weights = peaks.runs(peaks.amounts_for(12)), rng.uniform(10, 100, 24)
    model = fit(data, 3, "non_negative")[0]
    normal = pf.find_outliers(data, model, entry_weights=weights)
    np.testing.assert_allclose(pf.find_outliers(data, model, reference=normal).q, normal.q)
    by_entry = pf.find_outliers(data, model, entry_weights=rng.uniform(1, 2, np.shape(data)))
    with pytest.warns(UserWarning, match="with entry_weights"):
        pf.find_outliers(data, model, reference=by_entry)
