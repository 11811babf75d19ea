"""A fit on the slices' QR triangles is a fit of the slices."""

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.layout import Stack
from tensorly_pf2admm._fit import reductions
from tensorly_pf2admm._search.search import Search
from tensorly_pf2admm._slices import storage

from ..helpers import assert_same_model, assert_valid, fit, make_data, squared_error, tensor

# The long slice has a bucket of its own, which takes it out of order.
SLICES = make_data((30, 700, 34, 31), columns=8, noise=0.2)[0]


@pytest.fixture
def compressions(monkeypatch):
    calls, compress = [], storage.Dense.triangles
    monkeypatch.setattr(storage.Dense, "triangles", lambda *a: calls.append(1) or compress(*a))
    return calls


def test_the_objective_is_that_on_the_slices_themselves(backend, compressions):
    slices = [x * (np.arange(8) != 3) for x in SLICES]
    model, diagnostics = fit([tensor(x) for x in slices], init="svd", tol=0, n_iter_max=5)
    assert compressions
    assert_valid(model)
    assert diagnostics.objective == pytest.approx(squared_error(slices, model))
    assert [len(b) for b in diagnostics.evolving_factors] == [30, 700, 34, 31]


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_the_model_and_the_bound_are_those_without_compression(compressions, monkeypatch):
    constraints = {0: "non_negative", 1: pf.Ridge(0.01), 2: "non_negative"}
    model, diagnostics = fit(SLICES, 2, constraints)
    monkeypatch.setattr(reductions, "_TALL", np.inf)
    expected, plain = fit(SLICES, 2, constraints)
    assert len(compressions) == 1
    assert_same_model(model, expected, 1e-4)
    assert diagnostics.error_bound == pytest.approx(plain.error_bound)


@pytest.mark.parametrize("weakest", [1, 1e-3, 1e-7, 0])
def test_the_triangles_are_exact_at_any_condition_number(weakest, dtype, rng):
    left, right = (np.linalg.qr(rng.standard_normal((3, n, 8)))[0] for n in (200, 8))
    slices = (left * np.linspace(1, weakest, 8) @ right).astype(dtype)
    (triangles,), (bases,) = (part.blocks for part in storage._factorised(Stack((slices,))))
    bases = bases[:, 0].mT
    atol = 1e-12 + 20 * np.finfo(dtype).eps
    np.testing.assert_allclose(bases @ triangles, slices, rtol=0, atol=atol)
    np.testing.assert_allclose(bases.mT @ bases - np.eye(8), 0, atol=atol)


def test_a_constraint_on_the_rows_keeps_them(compressions):
    fit(SLICES, 2, {1: "non_negative"}, tol=0, n_iter_max=2)
    assert not compressions


def test_tall_noisy_slices_are_no_cause_for_doubt(monkeypatch):
    monkeypatch.setattr(Search, "_better", None)
    slices, truth = pf.simulate(1, shape=(12, 2000, 12), random_state=0)
    assert pf.factor_match_score(truth, fit(slices, 3, {0: "non_negative"})[0]) > 0.85
