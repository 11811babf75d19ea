"""Sparse slices under limits, centring, weights and losses: the dense fit, in far less memory."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import tensorly_pf2admm as pf
from tensorly_pf2admm._inputs import limits
from tensorly_pf2admm._slices import pieces

from ..helpers import fit

SHORT = {"init": "svd", "tol": 0, "n_iter_max": 4}
LABELS = np.repeat(np.arange(4), [14, 9, 20, 1])
TABLE = scipy.sparse.random_array((44, 12), density=0.5, format="csr", rng=0)
BY_ROW = [np.linspace(0.05, 0.2, n)[:, None] for n in np.bincount(LABELS)]
ROW_WEIGHTS = [1 + 10 * matrix for matrix in BY_ROW]
CASES = {
    "upper": (False, {"loss": pf.Censored(upper=0.8)}),
    "zeros at the limit": (False, {"loss": pf.Censored(0, 0.8)}),
    "zeros under the limit": (False, {"loss": pf.Censored(np.linspace(-0.1, 0.3, 12))}),
    "limits by row": (False, {"loss": pf.Censored(BY_ROW, 0.9)}),
    "centred limits": (True, {"loss": pf.Censored(0.1, 0.8), "entry_weights": np.arange(1, 13)}),
    "centred Huber": (True, {"loss": "huber"}),
    "centred weights": (True, {"entry_weights": ROW_WEIGHTS}),
}


def objectives(case, scale=1):
    center, options = CASES[case]
    splits = (pf.split_slices(scale * t, LABELS, center=center) for t in (TABLE, TABLE.toarray()))
    return [fit(slices, 2, **SHORT, **options)[1] for slices in splits]


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_that_of_the_dense_slices(case):
    sparse, dense = objectives(case)
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-6)
    assert sparse.n_censored == dense.n_censored


def test_offsets_and_sides_work_on_every_backend(backend):
    center, options = CASES["centred limits"]
    slices = pf.split_slices(TABLE, LABELS, center=center)
    model, found = fit(slices, 2, **SHORT, **options)
    expected = pf.slice_residuals(slices, model, **options).sum()
    assert found.objective == pytest.approx(expected, rel=1e-4)


def test_offsets_follow_data_that_is_rescaled():
    sparse, dense = objectives("centred weights", 1e-40)
    assert sparse.objective / dense.objective == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("center", "loss"),
    [(False, pf.Censored(upper=0.9)), (True, pf.Censored(0.1, 0.9)), (True, pf.Huber(0.1))],
)
def test_no_slice_is_ever_dense(center, loss, without_numba, monkeypatch):
    for module in (pieces, limits):
        monkeypatch.setattr(module, "PIECE_ENTRIES", 2**13)
    table = scipy.sparse.random_array((600, 800), density=0.005, format="csr", rng=0)
    slices = pf.split_slices(table, np.arange(600) % 2, center=center)
    tracemalloc.start()
    try:
        fit(slices, 1, loss=loss, n_iter_max=1, tol=0, init="svd")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 300 * 800 * 8


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 8)[:, None, None]])
@pytest.mark.parametrize(("dtype", "mean"), [("float32", 1e3), ("float64", 1e9)])
def test_a_large_mean_costs_centred_slices_no_digits(dtype, mean, weights, rng):
    donor = rng.integers(8, size=400)
    scores = rng.normal(size=(400, 2)) * rng.uniform(0.2, 1.5, (8, 2))[donor]
    table = scores @ rng.normal(size=(2, 20)) + 0.1 * rng.normal(size=(400, 20))
    table = (table * (rng.random((400, 20)) < 0.95) + mean * (np.arange(20) == 0)).astype(dtype)
    sparse, dense = (
        fit(pf.split_slices(t, donor, center=True), 2, init="svd", entry_weights=weights)[1]
        for t in (scipy.sparse.csr_array(table), table)
    )
    assert sparse.converged
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Components")
def test_float32_converges_although_components_cancel_each_other(rng):
    blueprint = np.array([[1, -1], [0, 0.1]])
    loadings = rng.normal(size=(60, 1)) + 0.1 * rng.normal(size=(60, 2))
    amounts = rng.uniform(0.5, 1.5, (6, 1)) * rng.uniform(0.9, 1.1, (6, 2))
    projections = np.linalg.qr(rng.normal(size=(6, 80, 2)))[0]
    exact = projections @ blueprint * amounts[:, None] @ loadings.T
    slices = (exact + 0.3 * exact.std() * rng.normal(size=exact.shape)).astype("float32")
    options = {"init": (np.ones(2), [amounts, blueprint, loadings], list(projections))}
    sparse, dense = (
        fit(data, 2, {0: "non_negative"}, n_iter_max=300, **options)[1]
        for data in (list(map(scipy.sparse.csr_array, slices)), slices.astype(float))
    )
    assert sparse.converged
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-3)
