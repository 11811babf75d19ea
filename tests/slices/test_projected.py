"""A fit that begins on a low-rank stand-in ends as a fit of the data itself."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_pf2admm as pf
from tensorly_pf2admm._fit import reductions
from tensorly_pf2admm._slices.storage import Projected

from ..helpers import assert_same_model, assert_valid, fit, make_data, squared_error, tensor

SLICES = make_data((30, 700, 34, 31), columns=60, noise=0.5)[0]


@pytest.fixture
def stand_ins(monkeypatch):
    calls, times = [], Projected.times
    monkeypatch.setattr(reductions.StandIn, "fewest_entries", 0)
    monkeypatch.setattr(Projected, "times", lambda *args: calls.append(1) or times(*args))
    return calls


def test_the_objective_is_that_on_the_data(backend, stand_ins):
    model, diagnostics = fit([tensor(x) for x in SLICES], 2, init="svd")
    assert stand_ins
    assert diagnostics.converged
    assert_valid(model)
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-9)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("constraints", ["non_negative", {0: "non_negative", 1: pf.Ridge(0.1)}])
@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_the_model_is_that_without_a_stand_in(form, constraints, stand_ins, monkeypatch):
    model, diagnostics = fit(list(map(form, SLICES)), 2, constraints)
    assert stand_ins
    monkeypatch.setattr(reductions.StandIn, "fewest_entries", np.inf)
    expected, plain = fit(SLICES, 2, constraints)
    assert diagnostics.objective == pytest.approx(plain.objective, rel=1e-6)
    assert_same_model(model, expected, 5e-3)


@pytest.mark.parametrize("n_iter_max", [1, 4])
def test_a_fit_that_ends_on_the_stand_in_is_unconverged_and_measured_on_the_data(
    n_iter_max, stand_ins
):
    with pytest.warns(pf.ConvergenceWarning):
        model, diagnostics = fit(SLICES, 2, "non_negative", init="random", n_iter_max=n_iter_max)
    assert stand_ins
    assert diagnostics.n_iter == n_iter_max
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-9)


def test_a_callback_can_stop_it(stand_ins):
    seen = []
    model, diagnostics = fit(SLICES, 2, callback=lambda p: seen.append(p) or p.iteration == 3)
    assert stand_ins
    assert_same_model(seen[-1].decomposition, model)
    assert (diagnostics.n_iter, diagnostics.converged) == (3, False)
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-9)


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_small_data_gaps_and_fits_without_a_tolerance_get_none(stand_ins):
    fit(SLICES, 2, init="random", tol=0, n_iter_max=2)
    fit([x[:, :12] for x in SLICES], 2, init="random")
    fit([np.where(np.eye(*x.shape), np.nan, x) for x in SLICES], 2, init="random")
    assert not stand_ins
