"""Outliers and areas, against their definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import tensorly_pf2admm as pf

from .. import peaks
from ..helpers import fit, make_data, parts, rebuild


def normal_slices(count, seed, lengths=None):
    """Ragged slices and their model, whose amounts over the root of the length are Gaussian."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(18, 24, count) if lengths is None else np.resize(lengths, count)
    amounts = rng.normal(5, 0.5, (count, 2)) * np.sqrt(lengths[:, None])
    projections = [np.linalg.qr(rng.standard_normal((n, 2)))[0] for n in lengths]
    model = None, [amounts, np.eye(2), np.vander(np.linspace(0, 1, 9), 2)], projections
    clean = rebuild((np.ones(2), *model[1:]))
    return [rng.normal(x, 0.1) for x in clean], model


def test_the_statistics_and_limits_are_their_definitions():
    slices, model = normal_slices(30, 0, [20])
    found = pf.find_outliers(slices, model, level=0.9)
    q = np.mean((np.array(slices) - rebuild((np.ones(2), *model[1:]))) ** 2, axis=(1, 2))
    centred = model[1][0] - model[1][0].mean(axis=0)
    t_squared = np.sum(centred @ np.linalg.inv(np.cov(centred.T)) * centred, axis=1)
    np.testing.assert_allclose([found.q, found.loss_per_entry, found.t_squared], [q, q, t_squared])
    assert found.t_squared_limit == pytest.approx(29**2 / 30 * scipy.stats.beta.ppf(0.9, 1, 13.5))
    # The square of a studentised residual has a beta distribution too.
    tau = np.sqrt(29**2 / 30 * scipy.stats.beta.ppf(0.8, 0.5, 14))
    assert np.log(found.q_limit) == pytest.approx(np.log(q).mean() + tau * np.log(q).std(ddof=1))
    assert found.flagged.any()
    assert f"{found.flagged.sum()} of 30" in repr(found)
    assert found.to_frame()["flagged"].tolist() == found.flagged.tolist()

    later = pf.find_outliers(slices, model, reference=found)
    assert later.t_squared_limit == pytest.approx(2 * 899 / 840 * scipy.stats.f.ppf(0.9, 2, 28))
    assert later.q_limit > found.q_limit
    strict = pf.find_outliers(slices, model, reference=later, level=0.999)
    assert strict.t_squared_limit == pytest.approx(2 * 899 / 840 * scipy.stats.f.ppf(0.999, 2, 28))
    assert (strict.level, strict.q_limit > later.q_limit) == (0.999, True)


def test_swapped_components_are_refused_but_reordered_columns_are_not():
    data = peaks.frames(make_data((16,) * 8)[0])
    weights, factors, projections = model = fit(data, 2, peaks.NN, normalize_factors=True)[0]
    reference = pf.find_outliers(data, model)
    swapped = weights[::-1], [factor[:, ::-1] for factor in factors], projections
    with pytest.raises(ValueError, match="another order"):
        pf.find_outliers(data, swapped, reference=reference)
    backwards = {name: x.iloc[:, ::-1] for name, x in data.items()}
    np.testing.assert_allclose(
        pf.find_outliers(backwards, model, reference=reference).q, reference.q
    )


def test_the_squared_loss_allows_for_the_models_limits_whether_it_is_named_or_not():
    data = np.minimum(make_data((16,) * 8)[0], 0.5)
    model = fit(data, 2, peaks.NN, loss=pf.Censored(upper=0.5))[0]
    named, default = pf.find_outliers(data, model, loss="squared"), pf.find_outliers(data, model)
    np.testing.assert_array_equal(named.q, default.q)


def test_each_limit_flags_about_its_share_of_fresh_normal_slices():
    reference = pf.find_outliers(*normal_slices(600, 0))
    fresh = pf.find_outliers(*normal_slices(3000, 1), reference=reference)
    assert 0.004 < np.mean(fresh.q > fresh.q_limit) < 0.02
    assert 0.004 < np.mean(fresh.t_squared > fresh.t_squared_limit) < 0.02


@pytest.mark.parametrize("kind", ["short", "gaps"])
def test_q_spares_small_slices_and_still_catches_a_slight_fault_in_a_large_one(kind, rng):
    slices, model = normal_slices(400, 0, [200] * 3 + [10 if kind == "short" else 200])
    for matrix in slices[3::4] * (kind == "gaps"):
        matrix[rng.random(matrix.shape) < 0.9] = np.nan
    slices[0] = rng.normal(slices[0], 0.045)
    found = pf.find_outliers(slices, model)
    assert np.mean(found.loss_per_entry[3::4] > found.q_limit) > 0.1
    assert np.mean(found.q[3::4] > found.q_limit) < 0.04
    assert found.q[0] > found.q_limit
    assert found.loss_per_entry[0] < 1.05 * found.loss_per_entry[3::4].max()


def test_the_degrees_of_freedom_are_those_that_the_fit_has_left(rng):
    slices, truth = make_data((40,) * 12, columns=5)
    for matrix in slices[::2]:
        matrix[np.arange(40), rng.integers(5, size=40)] = np.nan
    counts = np.array([160, 200] * 6)
    free = pf.find_outliers(slices, fit(slices, 2, {0: "non_negative"})[0])
    np.testing.assert_allclose(free.degrees_of_freedom, counts - 2 * 40 + 1, rtol=0.05)
    np.testing.assert_allclose(pf.find_outliers(slices, truth).degrees_of_freedom, counts, 0.1)


def test_a_slice_without_noise_does_not_widen_the_limit():
    slices, model = normal_slices(30, 0)
    limit = pf.find_outliers(slices, model).q_limit
    slices[0] = rebuild((np.ones(2), *model[1:]))[0]
    assert pf.find_outliers(slices, model).q_limit == pytest.approx(limit, rel=0.05)


@pytest.mark.parametrize("is_padded", [False, True])
def test_slices_far_shorter_than_the_reference_say_so(is_padded):
    reference = pf.find_outliers(*normal_slices(20, 0))
    slices, model = normal_slices(3, 1, [17, 20 if is_padded else 9, 40])
    slices[1][9:] = np.nan
    with pytest.warns(UserWarning, match="far shorter"):
        found = pf.find_outliers(slices, model, reference=reference)
    assert [(each.code, each.slices) for each in found.findings] == [("short_slices", (1,))]


@pytest.mark.parametrize("loss", ["huber", "poisson", "bernoulli", pf.Censored(0.5, 3)], ids=str)
def test_a_reference_works_under_every_loss(loss, rng):
    means = (0.5 if loss == "bernoulli" else 4) * np.array(make_data((16,) * 15, noise=0)[0])
    data = rng.poisson(means) if loss == "poisson" else rng.normal(means, 0.1)
    data = 1.0 * (rng.random(means.shape) < means / (1 + means) if loss == "bernoulli" else data)
    data[-1] = (
        np.indices((16, 9)).sum(axis=0) % 3 == 0 if loss == "bernoulli" else data[-1, :, ::-1] * 3
    )
    options = {"loss": loss, "random_state": 0, "tol": 0, "n_iter_max": 30}
    estimator = pf.Parafac2AOADMM(2, "non_negative", **options).fit(data[:12])
    reference = pf.find_outliers(data[:12], estimator.decomposition_, loss=loss)
    reference = pickle.loads(pickle.dumps(reference))
    again = pf.find_outliers(data[:12], estimator.decomposition_, reference=reference)
    np.testing.assert_allclose(again.q, reference.q)
    new = pf.find_outliers(data[12:], estimator.transform(data[12:]), reference=reference)
    assert (new.q > new.q_limit).tolist() == [False, False, True]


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
