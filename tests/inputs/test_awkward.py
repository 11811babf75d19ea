"""Awkward data gives a finite, valid model."""

import warnings

import numpy as np
import pytest
import scipy.sparse

import tensorly_pf2admm as pf

from ..helpers import assert_valid, fit, make_data, relative_error, squared_error

SLICES = make_data()[0]
AWKWARD = {
    "a slice shorter than the rank": ([SLICES[0][4:5], *SLICES[1:]], 2),
    "every slice shorter than the rank": (np.array([x[5:6] for x in SLICES]), 2),
    "an all-zero slice": ([0 * SLICES[0], *SLICES[1:]], 2),
    "an all-zero column": ([x * (np.arange(9) != 2) for x in SLICES], 2),
    "a single entry": ([[[3.0]]], 1),
    "constant data": (np.ones((3, 5, 4)), 2),
    "rank 1": (SLICES, 1),
    "a rank far above the data's": (make_data(rank=1, noise=0)[0], 6),
}


@pytest.mark.parametrize("constraints", [None, "non_negative", {1: pf.Smooth(1e-3)}], ids=repr)
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_awkward_data(name, constraints, dtype):
    slices, rank = AWKWARD[name]
    slices = [np.asarray(x, dtype) for x in slices]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", pf.ConvergenceWarning)
        model, diagnostics = fit(slices, rank, constraints, n_iter_max=40)
    assert len(seen) == (not diagnostics.converged)
    assert_valid(model)
    assert diagnostics.errors[-1] == pytest.approx(relative_error(slices, model), abs=1e-5)
    assert diagnostics.errors[-1] < (0.75 if rank == 1 else 0.1)


@pytest.mark.parametrize(
    ("slices", "message"),
    [([x[:, :2] for x in SLICES], "exceeds the number of columns"), (SLICES[:1], "only one slice")],
)
def test_a_model_that_cannot_be_unique_warns(slices, message):
    with pytest.warns(UserWarning, match=message):
        model, _ = fit(slices, 3, "non_negative", tol=0, n_iter_max=50)
    assert_valid(model)
    assert relative_error(slices, model) < 0.05


@pytest.mark.parametrize(
    "constraints",
    [pf.L1(1e6), pf.Ridge(1e6), {1: pf.L1(1e6)}, {0: pf.L0(1e6)}, {2: pf.GroupLasso(1e6)}],
    ids=repr,
)
def test_penalty_that_zeroes_everything_warns(constraints, dtype):
    with pytest.warns(UserWarning, match="Every component is zero"):
        model, diagnostics = fit([x.astype(dtype) for x in SLICES], 2, constraints)
    assert_valid(model)
    assert diagnostics.converged
    assert squared_error(SLICES, model) == pytest.approx(sum(np.sum(x**2) for x in SLICES))
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model), rel=1e-4)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_more_entries_than_float32_can_count(is_sparse, rng):
    slices = [
        scipy.sparse.random_array((1367, 4097), density=1e-3, dtype="f", rng=rng) for _ in range(3)
    ]
    slices = slices if is_sparse else [x.toarray() for x in slices]
    assert fit(slices, 1, n_iter_max=1, tol=0, init="random")[1].n_iter == 1


@pytest.mark.parametrize(
    "constraints", [{1: pf.GroupLasso(1)}, {0: pf.Ridge(1e-3), 1: pf.Smooth(1e4, 2)}], ids=repr
)
def test_a_penalty_that_crushes_tiny_float32_data_is_named(constraints):
    slices = [(2e-14 * x).astype("float32") for x in make_data()[0]]
    with pytest.warns(UserWarning, match="Every component is zero"):
        assert_valid(fit(slices, 3, constraints, init="svd", tol=0, n_iter_max=30)[0])
