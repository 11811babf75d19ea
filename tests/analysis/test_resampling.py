"""The bootstrap, against fits from scratch and against the model that it was given."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._analysis import refits, resampling, units

from .. import peaks
from ..helpers import fit, host, make_data, tensor

NN = "non_negative"
SLICES = make_data((16, 20, 18) * 4, noise=0.1)[0]


@functools.cache
def plain_model():
    return fit(SLICES, 2, NN)[0]


def resampled(data, model, constraints=NN, **options):
    """The result, and the codes of its warnings."""
    options = {"n_resamples": 4, "random_state": 0, "verbose": False} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = pf.bootstrap(data, model, constraints, **options)
    codes = [warning.message.finding.code for warning in caught]
    assert codes == [finding.code for finding in found.findings if finding.is_warning]
    return found, codes


def unit_loadings(model):
    return host(model.factors[2]) / np.linalg.norm(host(model.factors[2]), axis=0)


@pytest.fixture
def draws(monkeypatch):
    """The slices of each resample."""
    seen, drawn = [], units.Units.drawn
    monkeypatch.setattr(units.Units, "drawn", lambda *a: seen.append(drawn(*a)) or seen[-1])
    return seen


@pytest.mark.parametrize("case", ["plain", "weights", "gaps", "known"])
def test_a_sample_is_the_fit_from_scratch_of_its_slices(case, draws, rng):
    data, options = SLICES, {}
    known = np.where(np.arange(12)[:, None] % 2, np.nan, plain_model().factors[0] * [1.1, np.nan])

    def constraints(members):
        return {0: [NN, pf.Known(known[members])], 1: NN, 2: NN} if case == "known" else NN

    if case == "weights":
        options = {"entry_weights": rng.uniform(0.1, 10, 9)}
    elif case == "gaps":
        data = [np.where(rng.random(x.shape) < 0.15, np.nan, x) for x in data]
    model = fit(data, 2, constraints(np.arange(12)), **options)[0]
    found, codes = resampled(data, model, constraints(np.arange(12)), n_resamples=2, **options)
    assert not codes
    np.testing.assert_allclose(found.loadings, unit_loadings(model))
    for members, sample in zip(draws, found.samples, strict=True):
        cold = fit([data[i] for i in members], 2, constraints(members), **options)[0]
        wanted = unit_loadings(pf.align_components(model, cold))
        assert np.linalg.norm(sample - wanted) < 0.2 * np.linalg.norm(wanted - found.loadings)


def test_resamples_stop_early_but_near_their_minima_even_in_a_flat_valley(monkeypatch):
    model, statuses, advance = fit(SLICES, 2, {0: NN})[0], [], refits.advance

    def watched(*arguments, **options):
        runs = advance(*arguments, **options)
        statuses.append(runs[0].status)
        return runs

    monkeypatch.setattr(refits, "advance", watched)
    found, codes = resampled(SLICES, model, {0: NN}, n_resamples=10)
    assert not codes
    assert refits.Status.STOPPED in statuses[6:10]
    wanted = resampled(SLICES, model, {0: NN}, n_resamples=10, tol=1e-9)[0].samples
    errors, moves = (np.linalg.norm(wanted - x, axis=1) for x in (found.samples, found.loadings))
    assert (errors < 0.2 * moves.mean(axis=0)).all()


@pytest.mark.parametrize(("decay", "rests"), [(0.1, True), (0.9, False), (1, False)])
def test_loadings_that_still_creep_are_not_at_rest(decay, rests):
    places = 1 + 0.02 * np.cumsum(decay ** np.arange(3.0))
    path = list(enumerate(places[:, None, None]))
    assert refits._is_coming_to_rest(path, np.zeros((1, 1))) == rests


def test_a_table_of_side_data_does_not_link_the_slices(rng):
    table = rng.normal(plain_model().factors[0] @ rng.random((2, 4)), 0.01)
    constraints = {0: [NN, pf.SideData(table)], 1: NN, 2: NN}
    assert not resampled(SLICES, fit(SLICES, 2, constraints)[0], constraints, n_resamples=2)[1]


def test_the_distance_to_the_refitted_model_is_not_taken_for_bias():
    weights, (amounts, blueprint, loadings), projections = plain_model()
    tilted = weights, (amounts, blueprint, loadings + 0.05 * np.eye(9, 2)), projections
    found, codes = resampled(SLICES, tilted, n_resamples=2)
    assert codes == ["other_model"]
    assert (found.upper + found.lower)[0, 0] / 2 == pytest.approx(found.loadings[0, 0], abs=0.015)


def test_every_backend_gives_the_same_intervals(backend):
    data = np.array(make_data((16,) * 10, noise=0.1)[0])
    model = fit(tensor(data), 2, NN)[0]
    found, codes = resampled(tensor(data), model, n_resamples=2)
    with tl.backend_context("numpy"):
        wanted, _ = resampled(data, fit(data, 2, NN)[0], n_resamples=2)
    assert not codes
    np.testing.assert_allclose([found.lower, found.upper], [wanted.lower, wanted.upper], atol=2e-3)


@pytest.mark.parametrize("name", ["constraints", "loss", "entry_weights", "mask", "coupling"])
def test_an_argument_that_is_not_repeated_is_noticed(name, rng):
    given = {
        "constraints": NN,
        "loss": "huber",
        "entry_weights": rng.uniform(0.1, 10, 9),
        "mask": [rng.random(x.shape) > 0.1 for x in SLICES],
        "coupling": 0.1,
    }
    options = {"constraints": NN, name: given[name]}
    model = fit(SLICES, 2, **options)[0]
    assert not resampled(SLICES, model, n_resamples=2, **options)[1]
    if name == "coupling":
        with pytest.raises(ValueError, match="fitted with a coupling"):
            resampled(SLICES, model)
    else:
        forgetful = options | {name: None}
        assert "other_model" in resampled(SLICES, model, n_resamples=2, **forgetful)[1]


@pytest.mark.parametrize("case", ["centring", "limits", "shapes and times"])
def test_what_the_model_remembers_need_not_be_repeated(case):
    data, constraints, rank, options = SLICES, NN, 2, {}
    if case == "centring":
        labels = np.repeat(range(12), list(map(len, SLICES)))
        given, constraints = pf.split_slices(np.vstack(SLICES) + 3, labels, center=True), {0: NN}
        data, rank = pf.split_slices(np.vstack(SLICES) + 3, labels), 1
    elif case == "limits":
        given = data = [np.minimum(x, 0.5) for x in SLICES]
        options = {"loss": pf.Censored(upper=0.5)}
    else:
        times = 48 * np.linspace(0, 1, 30) ** 1.5
        given = data = peaks.runs(peaks.amounts_for(10), 0.05, times=[times] * 10)
        rank, options = 3, {"coupling": "shape", "times": times}
    model = fit(given, rank, constraints, **options)[0]
    found, codes = resampled(data, model, constraints, n_resamples=2)
    wanted, _ = resampled(given, model, constraints, n_resamples=2, **options)
    assert not codes
    np.testing.assert_allclose([found.lower, found.upper], [wanted.lower, wanted.upper], atol=1e-6)
    assert 0 < np.abs(found.samples - found.loadings).max() < 0.3


def test_groups_are_drawn_whole_in_any_container(draws):
    data, people = peaks.frames(SLICES), list("abcabcddeeff")
    by_name = dict(zip(data, people, strict=True))
    for groups in people, np.array(people), by_name, pd.Series(by_name)[::-1]:
        _, codes = resampled(data, plain_model(), groups=groups, n_resamples=2)
        assert codes == ["few_slices"]
    for members, first in zip(draws, draws[:2] * 4, strict=True):
        counts = np.bincount(members, minlength=12)
        assert pd.Series(counts).groupby(people).nunique().eq(1).all()
        np.testing.assert_array_equal(members, first)


def test_a_component_that_fits_noise_is_unstable():
    data = pf.simulate(1, 0.3, shape=(12, 15, 12), rank=1, random_state=0)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit(data, 2, NN)[0]
    found, codes = resampled(data, model, n_resamples=8)
    assert "unstable_components" in codes
    assert found.stability.min() < 0.9
    assert resampled(data, fit(data, 1, NN)[0], n_resamples=8)[0].stability[0] > 0.99


def test_rare_columns_linked_slices_and_unconverged_refits_are_named():
    data = [np.where((np.arange(9) == 4) & (i > 1), np.nan, x) for i, x in enumerate(SLICES)]
    found, _ = resampled(data, fit(data, 2, NN)[0])
    assert [(each.code, each.columns) for each in found.findings] == [("few_slices", (4,))]
    smooth = {0: [NN, pf.Smooth(1e-3)], 1: NN, 2: NN}
    assert "linked_slices" in resampled(SLICES, fit(SLICES, 2, smooth)[0], smooth)[1]
    assert "unconverged_fits" in resampled(SLICES, plain_model(), n_iter_max=2)[1]


def test_sparse_slices_give_the_intervals_of_dense_ones_unless_they_are_too_large(monkeypatch):
    sparse, dense = list(map(scipy.sparse.csr_array, SLICES)), resampled(SLICES, plain_model())[0]
    np.testing.assert_allclose(resampled(sparse, plain_model())[0].upper, dense.upper, atol=1e-4)
    monkeypatch.setattr(resampling, "_MOST_DENSE_ENTRIES", 100)
    assert resampled(sparse, plain_model())[1] == ["bias_left_out"]


@pytest.mark.parametrize("loss", ["squared", pf.Poisson(0.1), pf.Bernoulli(0.01)], ids=str)
def test_a_replica_has_the_noise_of_the_data_and_its_pair_the_opposite(loss, rng):
    clean, (_, *rest) = make_data((60,) * 10, noise=0)
    means, model = 9 * np.maximum(clean, 0), (np.full(2, 9.0), *rest)
    data = rng.normal(means, 0.3) if loss == "squared" else rng.poisson(means / 2) * 2.0
    if isinstance(loss, pf.Bernoulli):
        means = (means + 0.01) / (1.01 + means)
        data = 1.0 * (rng.random(means.shape) < means)
    comparison = refits.Comparison.read(data, model, None, None, loss)
    scale = resampling.noise_scale(comparison)
    first, second = (refits.replica(comparison, scale, 0, x) - means for x in (False, True))
    assert first.std() == pytest.approx((data - means).std(), rel=0.1)
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] < -0.3


def test_the_result_has_the_models_labels_and_is_drawn_at_its_scale():
    data = peaks.frames(SLICES)
    model = fit(data, 2, NN)[0]
    model.factors[2] = model.factors[2] * [2, 5]
    model.factors[0] = model.factors[0] / [2, 5]
    found, codes = resampled({name: x.iloc[:, ::-1] for name, x in data.items()}, model)
    found = pickle.loads(pickle.dumps(found))
    assert not codes
    np.testing.assert_allclose(found.loadings, unit_loadings(model))
    assert ((found.lower >= 0) & (found.lower <= found.loadings)).all()
    assert (found.loadings <= found.upper).all()
    assert found.to_frame()[1]["upper"].to_dict() == dict(
        zip(data["run 0"].columns, found.upper[:, 1], strict=True)
    )
    assert "95% intervals from 4 resamples" in repr(found)
    band = pf.plot_components(model, intervals=found).axes[5].collections[-1].get_paths()[0]
    top = found.upper[:, 1].max() * np.linalg.norm(model.factors[2][:, 1])
    assert band.vertices[:, 1].max() == pytest.approx(top)
    with pytest.raises(ValueError, match="other loadings"):
        pf.plot_components(make_data()[1], intervals=found)


def test_workers_give_the_same_samples_and_a_bar_is_drawn(capsys):
    import joblib

    with joblib.parallel_config("threading"):
        found, _ = resampled(SLICES, plain_model(), n_jobs=2, verbose=True)
    np.testing.assert_allclose(found.samples, resampled(SLICES, plain_model())[0].samples)
    assert "Resampling" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_resamples": 1}, "n_resamples"),
        ({"level": 95}, "level"),
        ({"groups": [0, 1]}, "2 labels, but there are 12"),
        ({"groups": [0] * 12}, "one label"),
        ({"groups": [0, 1, np.nan] * 4}, "no label for slice 2"),
        ({"groups": "person"}, "groups must be"),
        ({"fixed_modes": [2]}, "cannot vary"),
        ({"rank": 2}, "sets rank itself"),
        ({"resamples": 2}, "unexpected keyword"),
        ({"constraints": {0: pf.RankOne((3, 4))}}, "cannot be resampled"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        resampled(SLICES, plain_model(), **options)
