"""A fit that begins on the data's leading directions ends as a fit of the data itself."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_pf2admm as pf
from tensorly_pf2admm._slices import low_rank
from tensorly_pf2admm._slices.storage import Projected

from ..helpers import (
    assert_same_model,
    assert_valid,
    fit,
    fit_by,
    make_data,
    reduced,
    squared_error,
    tensor,
)

SLICES = make_data((30, 700, 34, 31), columns=70, noise=0.5)[0]


@pytest.fixture
def compressed_steps(monkeypatch):
    calls, times = [], Projected.times
    monkeypatch.setattr(low_rank, "LARGE", 0)
    monkeypatch.setattr(Projected, "times", lambda *args: calls.append(1) or times(*args))
    return calls


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_the_objective_is_that_on_the_data(backend, compressed_steps):
    model, diagnostics = fit([tensor(x) for x in SLICES], 2, init="svd")
    assert compressed_steps
    assert diagnostics.converged
    assert_valid(model)
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-9)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("constraints", ["non_negative", {0: "non_negative", 1: pf.Ridge(0.1)}])
@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_the_model_is_that_without_compression(form, constraints, compressed_steps, monkeypatch):
    model, diagnostics = fit(list(map(form, SLICES)), 2, constraints)
    assert compressed_steps
    monkeypatch.setattr(low_rank, "LARGE", np.inf)
    expected, plain = fit(SLICES, 2, constraints)
    assert diagnostics.objective == pytest.approx(plain.objective, rel=1e-6)
    assert_same_model(model, expected, 5e-3)


@pytest.mark.parametrize("n_iter_max", [1, 4])
def test_a_fit_that_ends_while_compressed_is_unconverged_and_measured_on_the_data(
    n_iter_max, compressed_steps
):
    with pytest.warns(pf.ConvergenceWarning):
        model, diagnostics = fit(SLICES, 2, "non_negative", init="random", n_iter_max=n_iter_max)
    assert compressed_steps
    assert diagnostics.n_iter == n_iter_max
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-9)


def test_a_callback_can_stop_it(compressed_steps):
    seen = []
    model, diagnostics = fit(SLICES, 2, callback=lambda p: seen.append(p) or p.iteration == 3)
    assert compressed_steps
    assert_same_model(seen[-1].decomposition, model)
    assert (diagnostics.n_iter, diagnostics.converged) == (3, False)
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-9)


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_small_data_gaps_and_fits_without_a_tolerance_get_none(compressed_steps):
    fit(SLICES, 2, init="random", tol=0, n_iter_max=2)
    fit([x[:, :12] for x in SLICES], 2, init="random")
    fit([np.where(np.eye(*x.shape), np.nan, x) for x in SLICES], 2, init="random")
    assert not compressed_steps


def test_slices_shorter_than_the_compressed_width_or_the_rank(compressed_steps):
    slices = [x[:n] for x, n in zip(SLICES, (1, 700, 9, 31), strict=True)]
    task, _ = reduced(slices, {0: "non_negative"})
    assert task.searched.data.layout.lengths == [1, 14, 9, 14]
    diagnostics = fit_by(slices, 2, {0: "non_negative"})
    assert diagnostics.objective == pytest.approx(
        fit_by(slices, 2, {0: "non_negative"}, init="random", n_init=3).objective, rel=1e-4
    )


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_single_precision_is_searched_in_double(backend, compressed_steps):
    single = [tensor(x, "float32") for x in SLICES]
    assert "64" in str(reduced(single, None)[0].searched.like.dtype)
    model, diagnostics = fit(single, 2, init="svd")
    assert all("32" in str(factor.dtype) for factor in model.factors)
    assert diagnostics.converged
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-5)
