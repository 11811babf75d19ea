"""Whatever carries labels is matched by them. The oracle is the same call on plain arrays."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tensorly.parafac2_tensor import Parafac2Tensor

import tensorly_pf2admm as pf

from ..helpers import EQUAL, assert_same_model, fit, make_data, parts, rebuild

NN = "non_negative"
VALUES, TRUTH = np.array(make_data(EQUAL)[0]), make_data(EQUAL)[1]
AMOUNTS, EVOLVING, SPECTRA = parts(TRUTH)
AXES = {"run": list("uvwxyz"), "time": np.arange(16) / 10, "nm": np.arange(200, 290, 10)}
CUBE = xr.DataArray(VALUES, AXES)
SEEN = CUBE.copy(data=np.random.default_rng(0).uniform(size=CUBE.shape) > 0.1)
WEIGHTS = CUBE.copy(data=np.random.default_rng(1).uniform(0.5, 2, CUBE.shape))
SHORT = {"init": "random", "tol": 0, "n_iter_max": 5, "random_state": 0}


def shuffled(array, rng, keep=()):
    """A DataArray with every axis, and the order of the axes, drawn afresh."""
    array = array.isel({d: rng.permutation(array.sizes[d]) for d in array.dims if d not in keep})
    return array.transpose(*[array.dims[k] for k in rng.permutation(array.ndim)])


def as_frames(cube, rng):
    """A dict of frames, each in an order of its own."""
    names = rng.permutation(AXES["run"]).tolist()
    frames = {name: cube.sel(run=name).to_pandas() for name in names}
    return {name: f.iloc[rng.permutation(16), rng.permutation(9)] for name, f in frames.items()}


def as_table(cube, rng):
    return pd.concat(as_frames(cube, rng), names=["run"])


FORMS = [shuffled, as_frames, as_table]


def as_cube(model, data=None):
    """The model's slices, put together by label."""
    amounts, evolving, spectra = pf.to_frames(model, data)
    frames = [evolving[name] * amounts.loc[name] @ spectra.T for name in AXES["run"]]
    return np.array([frame.loc[AXES["time"], AXES["nm"]] for frame in frames])


def labelled(values, *dims):
    return xr.DataArray(values, {d: AXES[d] for d in dims if d in AXES}, dims)


@pytest.fixture(scope="module")
def estimator():
    return pf.Parafac2AOADMM(2, NN, random_state=0).fit(CUBE)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_shuffling_a_mask_or_weights_changes_no_fit(form, seed):
    rng = np.random.default_rng(seed)
    expected = fit(VALUES, 2, NN, mask=SEEN.values, entry_weights=WEIGHTS.values, **SHORT)[0]
    found = fit(CUBE, 2, NN, mask=form(SEEN, rng), entry_weights=form(WEIGHTS, rng), **SHORT)[0]
    assert_same_model(expected, found)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_shuffling_the_data_changes_no_labelled_result(form, seed, estimator):
    rng, model = np.random.default_rng(seed), estimator.decomposition_
    data, expected = form(CUBE, rng), np.array(rebuild(model))
    np.testing.assert_allclose(as_cube(model, data), expected, atol=1e-12)
    np.testing.assert_allclose(as_cube(estimator.transform(data)), expected, atol=1e-3)
    assert estimator.score(data) == pytest.approx(estimator.score(VALUES))

    resumed = fit(data, 2, NN, init=model, fixed_modes=[1], tol=0, n_iter_max=1)[0]
    np.testing.assert_allclose(as_cube(resumed), expected, atol=1e-3)
    assert pf.factor_match_score(model, resumed) > 1 - 1e-6

    plain = {"mask": SEEN.values, "entry_weights": WEIGHTS.values}
    given = {"mask": form(SEEN, rng), "entry_weights": form(WEIGHTS, rng)}
    names = pf.to_frames(model, data)[0].index
    for metric in (pf.slice_residuals, pf.slice_explained_variance):
        found = pd.Series(metric(data, model, **given), names)[AXES["run"]]
        np.testing.assert_allclose(found, metric(VALUES, model, **plain))
    found = pf.core_consistency(data, model, **given)
    assert found == pytest.approx(pf.core_consistency(VALUES, model, **plain))
    sums = [
        np.nansum(pf.huber_weights(x, model, **own)) for x, own in [(data, given), (VALUES, plain)]
    ]
    assert sums[0] == pytest.approx(sums[1])


LAPLACIAN = np.diff(np.eye(16), axis=0).T @ np.diff(np.eye(16), axis=0)
SOME = np.where(np.arange(6)[:, None] < 3, AMOUNTS, np.nan)
PROFILES = np.where(np.arange(6)[:, None, None] == 1, EVOLVING, np.nan)
CONSTRAINTS = {
    "amounts": (0, pf.Known, labelled(SOME, "run", "component")),
    "spectrum": (2, lambda x: pf.OnComponents(pf.Known(x), 1), labelled(SPECTRA[:, 0], "nm")),
    "profiles": (1, pf.Known, labelled(PROFILES, "run", "time", "component")),
    "support": (1, pf.Support, labelled(EVOLVING[0] > 0.01, "time", "component")),
    "basis": (2, pf.Subspace, labelled(SPECTRA, "nm", "vector")),
    "basis of rows": (1, pf.Subspace, labelled(EVOLVING[0], "time", "vector")),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("seed", range(3))
def test_shuffling_a_constraint_changes_no_fit(name, seed):
    mode, make, values = CONSTRAINTS[name]
    expected = fit(VALUES, 2, {mode: make(values.values)}, **SHORT)[0]
    values = shuffled(values, np.random.default_rng(seed), keep=["component"])
    for own in [values, values.to_pandas()] if values.ndim < 3 else [values]:
        constraint = pickle.loads(pickle.dumps(make(own)))
        found, diagnostics = fit(CUBE, 2, {mode: constraint}, **SHORT)
        assert_same_model(expected, found)
        assert diagnostics.constraints[mode] == (make(own),)


def test_a_laplacian_is_matched_on_both_axes(rng):
    frame = pd.DataFrame(LAPLACIAN, AXES["time"], AXES["time"])
    given = pf.GraphLaplacian(1, frame.iloc[rng.permutation(16), rng.permutation(16)])
    plain = pf.GraphLaplacian(1, LAPLACIAN)
    assert_same_model(fit(VALUES, 2, {1: plain}, **SHORT)[0], fit(CUBE, 2, {1: given}, **SHORT)[0])
    profile = pd.DataFrame(EVOLVING[0], AXES["time"])
    np.testing.assert_allclose(given.prox(profile), plain.prox(EVOLVING[0]), atol=1e-12)


def test_rows_with_the_same_labels_are_fitted_in_one_order_and_returned_in_their_own(rng):
    constraints, order = {1: [pf.Smooth(0.1), pf.TemporalSmoothness(1)]}, rng.permutation(16)
    expected, plain = fit(VALUES, 2, constraints, mask=SEEN.values, **SHORT)
    data = [CUBE[0, order], CUBE[1], CUBE[2, ::-1, ::-1].T, *CUBE[3:]]
    masks = [SEEN.values[0, order], SEEN.values[1], SEEN.values[2, ::-1, ::-1], *SEEN.values[3:]]
    model, found = fit(data, 2, constraints, mask=masks, **SHORT)
    np.testing.assert_allclose(as_cube(model), rebuild(expected), atol=1e-10)
    np.testing.assert_allclose(model.projections[0], expected.projections[0][order], atol=1e-10)
    np.testing.assert_allclose(found.evolving_factors[2], plain.evolving_factors[2][::-1])


def test_an_index_left_over_from_sorting_moves_no_row(rng):
    frames = [pd.DataFrame(x, rng.permutation(16)) for x in VALUES]
    fits = [fit(data, 2, {1: pf.Smooth(1)}, **SHORT)[0] for data in (frames, VALUES)]
    assert_same_model(*fits)


def test_the_model_choosers_match_labels(rng):
    known = labelled(SPECTRA[:, 0], "nm")
    options = {"n_splits": 2, "verbose": False, **SHORT}
    results = []
    for data, spectrum, weights in [
        (VALUES, known.values, WEIGHTS.values),
        ([*CUBE[:3], *CUBE[3:, ::-1, ::-1]], shuffled(known, rng), shuffled(WEIGHTS, rng)),
    ]:
        given = data, [1], {2: pf.Known(spectrum)}
        selection = pf.select_rank(*given, entry_weights=weights, **options)
        results.append((selection, pf.cross_validate(*given, entry_weights=weights, **options)))
    np.testing.assert_allclose(results[0][1].errors, results[1][1].errors)
    np.testing.assert_allclose(as_cube(results[1][0].best_model), rebuild(results[0][0].best_model))


@pytest.mark.parametrize("dim", AXES)
def test_weights_along_one_axis_find_it_by_name_or_by_labels(dim, rng):
    weights = WEIGHTS.mean([other for other in AXES if other != dim])
    expected = fit(VALUES, 2, entry_weights=weights.broadcast_like(CUBE).values, **SHORT)[0]
    series = shuffled(weights, rng).to_pandas().rename_axis(None)
    for given in (weights.drop_vars(dim), shuffled(weights, rng), series):
        assert_same_model(expected, fit(CUBE, 2, entry_weights=given, **SHORT)[0])


def test_known_may_list_the_standards_only():
    sheet, full = pd.Series({"x": 3.0, "u": 1.0}), [1, np.nan, np.nan, 3, np.nan, np.nan]
    models = [fit(CUBE, 1, {0: pf.Known(own)}, **SHORT)[0] for own in (full, sheet, dict(sheet))]
    assert_same_model(models[0], models[1])
    assert_same_model(models[0], models[2])
    with pytest.raises(ValueError, match=r"Known on mode 0 has values for the slices \['t'\]"):
        fit(CUBE, 1, {0: pf.Known(sheet.rename({"x": "t"}))})


def test_what_cannot_be_matched_goes_by_position_with_a_warning(estimator):
    values = AMOUNTS[:, 0]
    expected = fit(VALUES, 1, {0: pf.Known(values)}, **SHORT)[0]
    assert_same_model(expected, fit(CUBE, 1, {0: pf.Known(pd.Series(values))}, **SHORT)[0])
    with pytest.warns(UserWarning, match=r"Known on mode 0 .* lacks \['z'\] and adds \['t'\]"):
        found = fit(CUBE, 1, {0: pf.Known(pd.Series(values, list("uvwxyt")))}, **SHORT)[0]
    assert_same_model(expected, found)
    moved = CUBE.assign_coords(nm=AXES["nm"] + 1)
    with pytest.warns(UserWarning, match=r"new_slices.* adds \[201"):
        assert estimator.score(moved) == pytest.approx(estimator.score(CUBE))
    with pytest.warns(UserWarning, match="decomposition has different column labels"):
        pf.slice_residuals(moved, estimator.decomposition_)
    with pytest.warns(UserWarning, match="names its columns 'sample'"):
        fit(CUBE, 1, entry_weights=xr.DataArray(np.ones(9), dims="sample"), **SHORT)
    frames = [run.to_pandas() for run in [*CUBE[:3], *CUBE[3:, :, ::-1]]]
    with pytest.warns(UserWarning, match="mask has no column labels, but slice 3"):
        fit(frames, 1, mask=SEEN.values, **SHORT)


def test_labels_that_went_through_float32_still_match(estimator):
    rounded = CUBE.assign_coords(time=AXES["time"].astype("float32"))[:, ::-1]
    found = pf.slice_residuals(rounded, estimator.decomposition_)
    np.testing.assert_allclose(found, pf.slice_residuals(VALUES, estimator.decomposition_))


def test_a_result_remembers_its_labels_and_stays_plain(estimator):
    stored = pickle.dumps(estimator.decomposition_)
    assert b"tensorly_pf2admm" not in stored
    model = pickle.loads(stored)
    assert type(model) is Parafac2Tensor
    amounts, evolving, spectra = pf.to_frames(model)
    indexes = amounts.index, evolving["w"].index, spectra.index
    assert {i.name: list(i) for i in indexes} == {k: list(v) for k, v in AXES.items()}


def test_tables_and_groups_are_split_into_slices():
    table = pd.concat({name: CUBE.sel(run=name).to_pandas() for name in AXES["run"]}, names=["run"])
    flat = table.reset_index("run")
    groups = (
        table.groupby(level=0),
        table.groupby("run"),
        flat.groupby("run"),
        flat.groupby(["run"]),
    )
    for data in (table, *groups, CUBE.groupby("run"), CUBE.to_dataset("run")):
        model = fit(data, 2, **SHORT)[0]
        np.testing.assert_allclose(as_cube(model), rebuild(fit(VALUES, 2, **SHORT)[0]), atol=1e-10)


def test_a_dataset_of_two_lengths_and_a_nan_label():
    data = xr.Dataset(
        {"a": CUBE[0].drop_vars("run"), "b": CUBE[1, :9].drop_vars("run").rename(time="t")}
    )
    evolving = pf.to_frames(fit(data, 1, **SHORT)[0], data)[1]
    assert {name: (len(b), b.index.name) for name, b in evolving.items()} == {
        "a": (16, "time"),
        "b": (9, "t"),
    }
    frames = [pd.DataFrame(x, columns=[np.nan, *range(8)]) for x in VALUES]
    frames[1] = frames[1].iloc[:, ::-1]
    assert_same_model(fit(VALUES, 2, **SHORT)[0], fit(frames, 2, **SHORT)[0])


def test_labels_stay_text_in_plots():
    columns = pd.Index(["US$ as % of CA$", *"bcdefghi"], name="$_$")
    data = {f"${i}^$": pd.DataFrame(x, columns=columns) for i, x in enumerate(VALUES)}
    model = fit(data, 1, **SHORT)[0]
    for figure in (pf.plot_components(model), pf.plot_fit(data, model)):
        figure.savefig(io.BytesIO(), dpi=20)
        ticks = [
            t.get_text() for a in figure.axes for t in a.get_xticklabels() + a.get_yticklabels()
        ]
        assert r"US\$ as % of CA\$" in ticks
        plt.close(figure)
