"""A model remembers how its data was read, and new slices are read alike or refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tensorly_pf2admm as pf

from ..helpers import fit
from ..peaks import NN, amounts_for, frames, runs

SLICES = runs(amounts_for(12))
SECONDS = pd.Index(2.5 * np.arange(48), name="seconds")


def trained(data, constraints=NN, times=None, **options):
    estimator = pf.Parafac2AOADMM(3, constraints, random_state=0, **options).fit(data, times=times)
    return pickle.loads(pickle.dumps(estimator))


def timed(index):
    return [pd.DataFrame(x, index) for x in SLICES]


@pytest.fixture(scope="module")
def estimator():
    return trained(timed(SECONDS))


def test_given_times_are_remembered_and_false_counts_the_rows():
    sums = pf.profile_areas(fit(timed(SECONDS), 3, NN, times=False)[0], timed(SECONDS))
    named = frames(SLICES)
    each = {name: (1 + k / 10) * SECONDS for k, name in enumerate(named)}
    model = fit(named, 3, NN, times=dict(reversed(each.items())))[0]
    wanted = 2.5 * sums * (1 + np.arange(12) / 10)[:, None]
    np.testing.assert_allclose(pf.profile_areas(model), wanted, rtol=5e-3)
    backwards = dict(reversed(named.items()))
    np.testing.assert_allclose(pf.profile_areas(model, backwards), wanted[::-1], rtol=5e-3)
    assert pf.plot_components(model).axes[1].lines[0].get_xdata()[-1] == SECONDS[-1]


@pytest.mark.parametrize(
    ("times", "message"),
    [("time", "name of a column"), ([1, 2], "has 2 items"), (np.ones(48), "that vary")],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(SLICES, 3, times=times)


@pytest.mark.parametrize("index", [SECONDS.rename("t (min)") / 60, pd.to_timedelta(SECONDS, "s")])
def test_new_times_are_put_in_the_training_unit(index, estimator):
    found = pf.profile_areas(estimator.transform(timed(index)), timed(index))
    np.testing.assert_allclose(found, pf.profile_areas(estimator.decomposition_), rtol=1e-3)


def test_times_that_cannot_be_compared_are_refused(estimator):
    with pytest.raises(ValueError, match="cannot be compared"):
        estimator.transform(timed(SECONDS.to_numpy() / 60))
    curve = pf.calibrate(estimator.decomposition_, amounts_for(12)[:, 0])
    new = estimator.transform(SLICES)
    with pytest.warns(UserWarning, match="the new ones have none"):
        pf.profile_areas(new)
    with pytest.raises(ValueError, match="cannot be compared"):
        curve.predict(new)
    found = curve.predict(estimator.transform(SLICES, times=SECONDS)).amounts
    np.testing.assert_allclose(found, curve.amounts, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:PARAFAC2 itself")
@pytest.mark.parametrize("kind", ["raw", "own means", "sparse", "list"])
def test_new_slices_are_centred_like_the_training_slices(kind):
    table, by = np.concatenate(SLICES) + 3, np.arange(12).repeat(48)
    split = pf.split_slices(table, by, center=True)
    estimator, table, by = trained(split, {0: NN}), table[: 3 * 48], by[: 3 * 48]
    new = {
        "raw": pf.split_slices(table, by),
        "own means": pf.split_slices(table, by, center=True),
        "sparse": pf.split_slices(scipy.sparse.csr_array(table), by),
        "list": np.split(table, 3),
    }[kind]
    model = estimator.transform(new)
    np.testing.assert_allclose(model.factors[0], estimator.decomposition_.factors[0][:3], 1e-2)
    assert pf.slice_explained_variance(new, model).min() > 0.9


def test_limits_reach_a_new_slice_only_by_its_label_or_its_entries():
    limits = {f"run {i}": 0.6 * x.max() for i, x in enumerate(SLICES)}
    clipped = {name: np.minimum(x, limits[name]) for name, x in zip(limits, SLICES, strict=True)}
    names, plain = list(limits), list(clipped.values())
    by_position = trained(plain[:6], loss=pf.Censored(upper=np.c_[list(limits.values())][:6, None]))
    with pytest.raises(ValueError, match="slice 0 is none of them"):
        by_position.transform(plain[6:])
    again = by_position.transform(plain[5::-1])
    np.testing.assert_allclose(again.factors[0][::-1], by_position.decomposition_.factors[0], 1e-2)
    by_name = trained({name: clipped[name] for name in names[:6]}, loss=pf.Censored(upper=limits))
    new = {name: clipped[name] for name in names[6:]}
    model = by_name.transform(new)
    assert pf.slice_explained_variance(new, model).min() > 0.999
    assert pf.slice_explained_variance(new, model, loss="squared").max() < 0.999
    np.testing.assert_allclose(
        pf.profile_areas(model, total=True).sum(axis=1), np.sum(SLICES[6:], axis=(1, 2)), 2e-2
    )


def test_a_slice_with_the_same_norms_is_not_a_training_slice(rng):
    positions = list(np.sort(rng.uniform(0, 100, (12, 48))))
    estimator = trained(SLICES, {1: pf.Smooth(1, positions=positions)}, n_iter_max=5, tol=0)
    estimator.transform([SLICES[3].astype(np.float32)])
    with pytest.raises(ValueError, match="none of them"):
        estimator.transform([SLICES[3][::-1]])


def test_means_leave_out_what_the_mask_hides(rng):
    table, by = np.concatenate(SLICES), np.arange(12).repeat(48)
    is_kept = rng.random(table.shape) > 0.05
    found, right = (
        fit(pf.split_slices(np.where(is_kept, table, filler), by, center=True), 1, **options)[1]
        for filler, options in ((-999, {"mask": pf.split_slices(is_kept, by)}), (np.nan, {}))
    )
    assert found.objective == pytest.approx(right.objective)


@pytest.mark.filterwarnings("ignore:PARAFAC2 itself")
def test_a_slice_that_may_be_centred_or_blank_is_never_taken_in_silence():
    split = pf.split_slices(np.concatenate(SLICES) + 3, np.arange(12).repeat(48), center=True)
    estimator = trained(split, {0: NN})
    with pytest.warns(UserWarning, match="It is taken to be"):
        found = estimator.transform([split[0]]).factors[0]
    np.testing.assert_allclose(found, estimator.decomposition_.factors[0][:1], 1e-2)
    with pytest.warns(UserWarning, match="means are subtracted"):
        estimator.transform(pf.split_slices(0.01 * SLICES[0], [0] * 48))


def test_labels_that_training_overrode_are_no_times_for_new_slices():
    data = timed(np.arange(1, 49))
    estimator = trained(data, times=np.arange(48) / 10)
    found = pf.profile_areas(estimator.transform(data[:1]))
    np.testing.assert_allclose(found, pf.profile_areas(estimator.decomposition_)[:1], rtol=1e-3)


def test_limits_are_those_of_the_measured_values():
    table = np.minimum(np.concatenate(SLICES), 3)
    split, loss = (
        pf.split_slices(table, np.arange(12).repeat(48), center=True),
        pf.Censored(upper=3),
    )
    model, found = fit(split, 3, loss=loss, tol=0, n_iter_max=3)
    assert found.n_censored == np.sum(table == 3)
    assert pf.slice_residuals(split, model).sum() == pytest.approx(found.objective)


def test_a_series_goes_by_its_index_as_in_a_groupby():
    table = pd.DataFrame({"x": np.arange(6.0), "y": 1.0, "run": list("aabbcc")})
    moved = table.iloc[::-1]
    np.testing.assert_array_equal(pf.split_slices(moved, table["run"])["a"], [[1, 1], [0, 1]])
    with pytest.warns(UserWarning, match="by those numbers"):
        assert pf.split_slices(moved[["x"]], table["run"])["a"].sum() == 1


@pytest.mark.filterwarnings("ignore:PARAFAC2 itself")
def test_nothing_is_centred_twice():
    table, by = np.concatenate(SLICES) + 3, np.arange(12).repeat(48)
    split, centred = pf.split_slices(table, by, center=True), table - table.mean(axis=0)
    estimator = trained(split, {0: NN})
    model = estimator.decomposition_
    for data in (
        dict(split),
        pf.split_slices(centred, by),
        pf.split_slices(centred, by, center=True),
        pf.split_slices(table, by, center=split.means),
    ):
        np.testing.assert_allclose(estimator.transform(data).factors[0], model.factors[0], 1e-2)
        assert pf.slice_explained_variance(data, model).min() > 0.9
    with pytest.warns(UserWarning, match="not clear whether"):
        estimator.transform(pf.split_slices(centred[:96], by[:96], center=True))
    with pytest.warns(UserWarning, match="init was fitted to centred data"):
        again = fit(pf.split_slices(table, by), 3, {0: NN}, init=model)[1]
    assert again.objective == pytest.approx(estimator.diagnostics_.objective, rel=1e-3)
