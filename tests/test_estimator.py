import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn.base
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

import tensorly_pf2admm as pf

from .helpers import assert_same_model, assert_valid, fit, make_data, rebuild, relative_error
from .peaks import NN, runs

SLICES = make_data(noise=0.1)[0]


def test_the_class_is_the_function():
    estimator = pf.Parafac2AOADMM(2, "non_negative", random_state=0)
    model, diagnostics = fit(SLICES, 2, "non_negative")
    assert_same_model(estimator.fit_transform(SLICES), model, 0)
    assert estimator.errors_ == estimator.diagnostics_.errors == diagnostics.errors
    function = inspect.signature(pf.parafac2_aoadmm).parameters
    assert all(function[n] == p for n, p in inspect.signature(pf.Parafac2AOADMM).parameters.items())


@pytest.mark.parametrize("normalize_factors", [False, True])
@pytest.mark.parametrize(
    "constraints",
    [None, "non_negative", {0: "non_negative", 1: pf.Smooth(0.5)}, pf.Ridge(0.1)],
    ids=repr,
)
def test_transform_reproduces_the_fit_slice_by_slice(constraints, normalize_factors):
    estimator = pf.Parafac2AOADMM(
        2, constraints, random_state=0, normalize_factors=normalize_factors
    )
    model = estimator.fit_transform(SLICES)
    assert_same_model(model, estimator.transform(SLICES), 1e-3)
    some = estimator.transform(SLICES[1:3])
    np.testing.assert_allclose(some.factors[0], model.factors[0][1:3], rtol=2e-3)
    for mode in (1, 2):
        np.testing.assert_array_equal(some.factors[mode], model.factors[mode])


@pytest.mark.parametrize("noise", [0.02, 0.001])
def test_transform_keeps_the_fit_of_slices_that_nearly_lack_a_component(noise, rng):
    weights, factors, projections = make_data((40,) * 4, rank=3, seed=2)[1]
    factors[0][:3] *= np.eye(3)
    slices = [
        x + noise * rng.standard_normal(x.shape) for x in rebuild((weights, factors, projections))
    ]
    estimator = pf.Parafac2AOADMM(3, "non_negative", random_state=0)
    error = relative_error(slices, estimator.fit_transform(slices))
    assert relative_error(slices, estimator.transform(slices)) <= error * (1 + 1e-5)
    resumed = fit(slices, 3, "non_negative", init=estimator.decomposition_)[1]
    assert resumed.errors[-1] <= error * (1 + 1e-5)


def test_transform_takes_any_length_missing_values_and_shuffled_columns():
    slices, _ = make_data((12, 20, 15, 14, 13, 30), noise=0)
    frames = [pd.DataFrame(x) for x in slices]
    estimator = pf.Parafac2AOADMM(2, "non_negative", random_state=0).fit(frames[:5])
    new = frames[5].iloc[:, ::-1].copy()
    new[3] = np.nan
    assert relative_error(slices[5:], estimator.transform([new])) < 1e-4
    with pytest.raises(ValueError, match="new_slices have 4 columns"):
        estimator.transform([slices[0][:, :4]])


def test_scikit_learns_conventions_and_pickling():
    estimator = pf.Parafac2AOADMM(2, {1: pf.Smooth(0.5)}, random_state=0)
    with pytest.raises(ValueError, match="not fitted"):
        estimator.transform(SLICES)
    clone = sklearn.base.clone(estimator.fit(SLICES))
    assert clone.get_params() == estimator.get_params()
    assert not hasattr(clone, "decomposition_")
    assert repr(clone.set_params(rank=3)) == (
        "Parafac2AOADMM(rank=3, constraints={1: Smooth(0.5)}, random_state=0)"
    )
    with pytest.raises(ValueError, match="Unknown parameters"):
        clone.set_params(ranks=3)
    stored = pickle.dumps(estimator)
    assert b"tensorly_pf2admm." not in stored
    assert_same_model(pickle.loads(stored).transform(SLICES), estimator.transform(SLICES), 0)


def test_scikit_learns_tools():
    estimator = pf.Parafac2AOADMM(2, "non_negative", random_state=0)
    for check in (check_is_fitted, lambda own: own.score(SLICES)):
        with pytest.raises(NotFittedError):
            check(estimator)
    search = GridSearchCV(estimator, {"rank": [1, 2]}, cv=2, error_score="raise").fit(SLICES)
    assert search.best_params_ == {"rank": 2}
    check_is_fitted(search.best_estimator_)

    held_out = estimator.fit(SLICES[3:]).transform(SLICES[:3])
    explained = 1 - relative_error(SLICES[:3], held_out) ** 2
    assert cross_val_score(estimator, SLICES, cv=2)[0] == pytest.approx(explained)

    doubling = FunctionTransformer(lambda slices: [2 * x for x in slices])
    pipeline = make_pipeline(doubling, estimator).fit(SLICES[3:])
    assert pipeline.score(SLICES[:3]) == pytest.approx(explained)
    np.testing.assert_allclose(
        pipeline.transform(SLICES[:3]).factors[0], 2 * held_out.factors[0], rtol=1e-4
    )


def test_a_lone_blank_has_no_amounts_and_errors_name_new_slices():
    estimator = pf.Parafac2AOADMM(2, "non_negative", random_state=0).fit(SLICES)
    blank = estimator.transform([np.zeros((15, 9))])
    assert_valid(blank)
    assert blank.factors[0].tolist() == [[0, 0]]
    for bad in ([], [np.full((15, 9), np.inf)], [np.full((15, 9), np.nan)], "text"):
        with pytest.raises((ValueError, TypeError), match="new_slices"):
            estimator.transform(bad)


def test_a_mask_reaches_score_by_routing_and_is_otherwise_missed_aloud(rng):
    seen = [rng.uniform(size=x.shape) > 0.1 for x in SLICES]
    gappy, filled = (
        [np.where(own, x, filler) for own, x in zip(seen, SLICES, strict=True)]
        for filler in (np.nan, -999)
    )
    estimator = pf.Parafac2AOADMM(2, "non_negative", random_state=0)
    expected = cross_val_score(estimator, gappy, cv=2)
    with pytest.warns(UserWarning, match="fit was given mask, but score was not"):
        estimator.fit(filled, mask=seen).score(SLICES)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), estimator)
        for own, params in [(estimator, {"mask": seen}), (pipeline, {"entry_weights": seen})]:
            found = cross_val_score(own, filled, cv=2, params=params, error_score="raise")
            np.testing.assert_allclose(found, expected, rtol=1e-6)
        assert pipeline.fit(gappy[3:]).score(gappy[:3]) == pytest.approx(expected[0])
        estimator.set_fit_request(mask="seen").set_score_request(mask="seen")
        found = cross_val_score(sklearn.base.clone(estimator), filled, cv=2, params={"seen": seen})
        np.testing.assert_allclose(found, expected)


def test_the_global_output_holds_until_the_estimator_has_its_own():
    estimator = pf.Parafac2AOADMM(2)
    with sklearn.config_context(transform_output="polars"):
        table = estimator.fit_transform(SLICES)
        assert table.columns == list(estimator.get_feature_names_out())
        assert_valid(estimator.set_output(transform="default").transform(SLICES))


def test_set_output_gives_a_table_of_mode_0():
    named, estimator = dict(zip("uvwxyz", SLICES, strict=True)), pf.Parafac2AOADMM(2)
    pipeline = sklearn.base.clone(make_pipeline(estimator).set_output(transform="pandas"))
    table = pipeline.fit_transform(named)
    pd.testing.assert_frame_equal(table, pf.to_frames(pipeline[-1].decomposition_)[0])
    assert list(pipeline.transform({"new": SLICES[0]}).index) == ["new"]
    assert_valid(pipeline.set_output(transform="default").transform(SLICES))


@pytest.mark.parametrize("seed", range(3))
def test_a_training_slice_starts_from_its_own_fit_under_a_strong_penalty(seed):
    slices, constraints = runs(seed=seed), {0: NN, 1: [NN, pf.Smooth(100)], 2: NN}
    estimator = pf.Parafac2AOADMM(3, constraints, coupling=0.1, random_state=0).fit(slices)
    found = estimator.transform([x + 1e-6 for x in slices[::-1]]).factors[0]
    np.testing.assert_allclose(found, estimator.decomposition_.factors[0][::-1], atol=2e-3)


def test_a_generator_of_slices_is_read_once_under_a_penalty():
    estimator = pf.Parafac2AOADMM(2, {0: NN, 1: pf.Smooth(0.1)}, random_state=0)
    expected = estimator.fit(SLICES).decomposition_
    assert_same_model(expected, estimator.fit(iter(SLICES)).decomposition_)
