"""The function's contract."""

import pickle

import numpy as np
import pytest
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import Parafac2Tensor, apply_parafac2_projections, parafac2_to_slices

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays import layout

from .helpers import (
    EQUAL,
    RAGGED,
    assert_same_model,
    assert_valid,
    fit,
    host,
    make_data,
    parts,
    rebuild,
    relative_error,
    squared_error,
    tensor,
)


def test_a_ragged_non_negative_fit_on_every_backend(backend, dtype):
    slices, truth = make_data()
    given = [tensor(x, dtype) for x in slices]
    model, diagnostics = fit(given, 2, "non_negative")

    assert isinstance(model, Parafac2Tensor)
    assert_valid(model)
    outputs = [model.weights, *model.factors, *model.projections, *diagnostics.evolving_factors]
    assert all(tl.is_tensor(part) and part.dtype == given[0].dtype for part in outputs)
    assert min(host(part).min() for part in (model.factors[0], model.factors[2])) >= 0
    assert min(host(b).min() for b in diagnostics.evolving_factors) >= 0
    assert pf.factor_match_score(truth, model) > 0.99
    assert diagnostics.objective == pytest.approx(squared_error(slices, model), rel=1e-5)
    np.testing.assert_allclose(host(parafac2_to_slices(model)[1]), rebuild(model)[1], atol=1e-5)
    assert apply_parafac2_projections(model)[1][1][2].shape == (17, 2)
    assert_same_model(pickle.loads(pickle.dumps(model)), model, 0)

    # The same compiled step serves noise-free data, where the error is all cancellation.
    exact = make_data(noise=0)[0]
    model, diagnostics = fit([tensor(x, dtype) for x in exact], 2, "non_negative")
    assert relative_error(exact, model) < (1e-6 if dtype == "float64" else 1e-4)
    assert diagnostics.errors[-1] == pytest.approx(
        relative_error(exact, model), rel=0.1, abs=float(np.finfo(dtype).eps)
    )


def test_one_seed_gives_one_model_on_every_backend(backend):
    slices = make_data()[0]
    options = {"constraints": "non_negative", "init": "random", "tol": 0, "n_iter_max": 15}
    model, diagnostics = fit(slices, **options)
    model = host(model.weights), list(map(host, model.factors)), list(map(host, model.projections))
    tl.set_backend("numpy")
    reference, expected = fit(slices, **options)
    np.testing.assert_allclose(diagnostics.objectives, expected.objectives, rtol=1e-7)
    assert_same_model(model, reference, 1e-7)


@pytest.mark.parametrize("lengths", [EQUAL, RAGGED])
@pytest.mark.parametrize("constraints", [None, "non_negative"])
def test_noise_free_data_is_recovered(lengths, constraints):
    slices, truth = make_data(lengths, noise=0)
    model, _ = fit(slices, 2, constraints)
    assert relative_error(slices, model) < 1e-6
    assert pf.factor_match_score(truth, model) > 0.9999


def test_padding_changes_no_result(monkeypatch):
    slices = make_data((12, 40, 13, 25, 12, 31))[0]
    slices[2] = slices[2][3:4]
    constraints = {0: pf.Smooth(0.1), 1: ["non_negative", pf.Smooth(0.1, order=2)]}
    options = {"constraints": constraints, "init": "random", "tol": 0, "n_iter_max": 15}
    padded = fit(slices, **options)[0]
    monkeypatch.setattr(layout, "_WORTHWHILE_ROWS", 1)
    monkeypatch.setattr(layout, "_WORTHWHILE_SHARE", 0)
    assert len(layout.group_by_length([len(x) for x in slices])) == 5
    assert_same_model(padded, fit(slices, **options)[0], 1e-8)


def test_one_long_slice_gets_a_bucket_of_its_own():
    assert sorted(map(len, layout.group_by_length([30] * 999 + [30_000]))) == [1, 999]


def test_the_data_is_multiplied_twice_per_iteration(monkeypatch):
    from tensorly_pf2admm._slices.storage import Dense

    calls = []
    for name in ("times", "transposed_times"):
        method = getattr(Dense, name)
        monkeypatch.setattr(Dense, name, lambda *a, m=method: calls.append(m) or m(*a))
    counts = []
    for n_iter_max in (3, 10):
        calls.clear()
        fit(make_data()[0], 2, "non_negative", init="random", tol=0, n_iter_max=n_iter_max)
        counts.append(len(calls))
    assert counts[1] - counts[0] == 14


def test_return_values_and_histories():
    slices = make_data()[0]
    assert isinstance(pf.parafac2_aoadmm(slices, 2), Parafac2Tensor)
    model, errors = pf.parafac2_aoadmm(slices, 2, return_errors=True)
    assert errors[-1] == pytest.approx(relative_error(slices, model))
    _, errors, diagnostics = fit(slices, 2, pf.Ridge(0.1), return_errors=True)
    assert errors == diagnostics.errors
    assert diagnostics.n_iter == len(errors) == len(diagnostics.feasibility_gaps)
    assert "converged=True" in repr(diagnostics)
    assert len(repr(diagnostics)) < 500
    assert b"tensorly_pf2admm." not in pickle.dumps(diagnostics)
    assert pickle.loads(pickle.dumps(diagnostics)).constraints == dict.fromkeys(
        range(3), (pf.Ridge(0.1),)
    )
    with pytest.raises(AttributeError):
        diagnostics.converged = False


def test_normalised_factors_are_the_same_model():
    slices = make_data()[0]
    model, diagnostics = fit(slices, 2, {1: pf.Smooth(0.1)}, normalize_factors=True)
    np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in model.factors], 1)
    np.testing.assert_allclose(diagnostics.evolving_factors[0], parts(model)[1][0], atol=1e-4)
    assert_same_model(model, fit(slices, 2, {1: pf.Smooth(0.1)})[0])


def test_callback_sees_every_iteration_and_can_stop(backend):
    slices, seen = make_data()[0], []

    def callback(progress):
        seen.append(progress)
        return progress.iteration == 4

    _, diagnostics = fit(slices, 2, "non_negative", n_init=2, callback=callback)
    assert [(p.start, p.iteration) for p in seen] == [(0, 1), (0, 2), (0, 3), (0, 4)]
    assert [p.objective for p in seen] == pytest.approx(diagnostics.objectives)
    assert seen[1].error == pytest.approx(relative_error(slices, seen[1].decomposition))
    assert not diagnostics.converged
    assert "callback" in diagnostics.message


def test_only_verbose_prints(capsys):
    fit(make_data()[0])
    assert capsys.readouterr() == ("", "")
    fit(make_data()[0], verbose=True)
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "2000" not in shown


@pytest.mark.parametrize("normalize_factors", [False, True])
@pytest.mark.parametrize(
    "constraints",
    [
        "non_negative",
        {0: "non_negative", 1: pf.TotalVariation(0.05)},
        {0: "non_negative", 1: "non_negative", 2: pf.Simplex(3)},
    ],
)
def test_warm_start_goes_on_without_a_jump(constraints, normalize_factors):
    slices = make_data(noise=0.1)[0]
    start, first = fit(slices, 2, constraints, normalize_factors=normalize_factors)
    snapshot = pickle.dumps(start)
    second = fit(slices, 2, constraints, init=start)[1]
    assert second.errors[0] == pytest.approx(first.errors[-1], rel=2e-5)
    np.testing.assert_allclose(second.errors, first.errors[-1], rtol=1e-3)
    assert second.n_iter < 30
    assert pickle.dumps(start) == snapshot


def test_warm_start_from_tensorly():
    slices = make_data()[0]
    start = parafac2(slices, 2, n_iter_max=5, random_state=0, normalize_factors=True)
    errors = fit(slices, init=start)[1].errors
    assert np.all(np.diff([relative_error(slices, start), *errors]) <= 1e-12)


def test_start_from_a_cp_tensor_with_weights(rng):
    start = CPTensor((np.array([5.0, 0.1]), [rng.uniform(size=(n, 2)) for n in (4, 7, 5)]))
    assert fit(start.to_tensor(), 2, "non_negative", init=start)[1].errors[0] < 1e-7


@pytest.mark.parametrize("fixed", [[0], [1], [2], [0, 2], [0, 1, 2]])
def test_fixed_modes_stay_as_in_init(fixed):
    slices, start = make_data(noise=0.2)
    model, _ = fit(slices, 2, [pf.NonNegative(), pf.Ridge(0.01)], init=start, fixed_modes=fixed)
    for mode in range(3):
        assert np.array_equal(model.factors[mode], start[1][mode]) == (mode in fixed)
    if 1 in fixed:
        np.testing.assert_allclose(np.vstack(model.projections), np.vstack(start[2]), atol=1e-12)


def test_fixing_mode_2_fits_other_slices_to_known_components():
    slices, truth = make_data(noise=0)
    model, _ = fit(slices[1:4], 2, "non_negative", init=truth, fixed_modes=[2])
    np.testing.assert_array_equal(model.factors[2], truth[1][2])
    assert relative_error(slices[1:4], model) < 1e-5
