"""The Poisson loss on counts that are mostly zero, against its definition and the dense path."""

import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays import rowwise
from tensorly_pf2admm._arrays.layout import Stack
from tensorly_pf2admm._arrays.linalg import SOLVABLE, eps, tiny
from tensorly_pf2admm._backend import kernels, place
from tensorly_pf2admm._fit import stages
from tensorly_pf2admm._fit.couplings import Exact
from tensorly_pf2admm._fit.reducing import reduce
from tensorly_pf2admm._inputs.options import Options
from tensorly_pf2admm._slices import Product, building, non_zeros, pieces, storage
from tensorly_pf2admm._slices.losses import FlooredPoisson
from tensorly_pf2admm._solver.method import Method

from ..helpers import assert_same_model, fit, host, parts, rebuild

NN = "non_negative"


def counts(seed=0, lengths=(30, 36, 30, 41, 33, 30), columns=120, mean=0.15):
    rng = np.random.default_rng(seed)
    blueprint, loadings = rng.gamma(0.5, 1, (30, 2)), rng.gamma(0.4, 1, (columns, 2))
    rates = [
        rng.permutation(np.pad(blueprint, ((0, max(n - 30, 0)), (0, 0))))[:n]
        * rng.uniform(0.5, 1.5, 2)
        @ loadings.T
        for n in lengths
    ]
    scale = mean / np.concatenate(rates).mean()
    return [1.0 * rng.poisson(scale * rate) for rate in rates]


def as_sparse(slices):
    return list(map(scipy.sparse.csr_array, slices))


def definition(slices, models, floor, weights=None):
    """Each slice's loss, and the loss's slope at each entry."""
    x, m = np.concatenate(slices), np.concatenate(models)
    pairs = zip(weights or [1.0] * len(slices), slices, strict=True)
    w = np.concatenate([np.broadcast_to(own, matrix.shape) for own, matrix in pairs])
    x = np.where(w > 0, x, 0)
    for totals in (x.sum(axis=1, keepdims=True), x.sum(axis=0)):
        floor = floor * np.where(totals > 0, np.minimum(totals / totals.mean(), 1), 1)
    # Under the floor, the deviance goes on as its own Taylor series of the second order.
    level = np.maximum(m, floor)
    slope, bend, below = 2 * (1 - x / level), 2 * x / level**2, m - level
    losses = w * (2 * scipy.special.kl_div(x, level) + below * (slope + below * bend / 2))
    firsts = np.cumsum([0, *map(len, slices[:-1])])
    return np.add.reduceat(losses.sum(axis=1), firsts), w * (slope + below * bend)


def check_sums(kind, rng):
    """At a model with entries under the floor and under zero, and with a slice of a single row."""
    slices = counts(lengths=(30, 36, 1, 41), columns=40)
    weights = {
        "none": None,
        "columns": [rng.uniform(0.5, 2, (1, 40)) * (np.arange(40) != i) for i in range(4)],
        "rows": [rng.uniform(0.5, 2, (len(x), 1)) for x in slices],
        "entries": [rng.uniform(0.5, 2, x.shape) for x in slices],
    }[kind]
    scores = [rng.uniform(-0.05, 0.5, (len(x), 2)) for x in slices]
    loadings, others = rng.uniform(size=(2, 40, 2))
    options = {"loss": FlooredPoisson(0.1), "entry_weights": weights}
    data, like = posed(as_sparse(slices), **options)
    layout, models = data.layout, [s @ loadings.T for s in scores]
    losses, slopes = definition(slices, models, 0.1, weights)

    model = Product(layout.pack(scores, like), place(loadings.T[None, None], like))
    squares, found = (host(part).ravel() for part in data.misfits(model))
    np.testing.assert_allclose(found, losses, rtol=1e-5)
    triples = zip(weights or [1] * 4, slices, models, strict=True)
    np.testing.assert_allclose(squares, [np.sum(w * (x - m) ** 2) for w, x, m in triples], 1e-5)

    def rows_of(stack):
        (block,) = map(host, stack.blocks)
        return np.concatenate([own[0].T[: len(x)] for own, x in zip(block, slices, strict=True)])

    def assert_close(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())

    against = place(others.T[None, None], like)
    assert_close(rows_of(data.residual_times(model, against)), -slopes @ others / 2)
    for left, given in ((loadings, None), (others, against)):
        equations = data.score_equations(model, given)
        assert_close(rows_of(equations.rhs - equations.times(model.scores)), -slopes @ left / 2)
    squared = [s * s for s in scores]
    for left, given in ((scores, None), (squared, layout.pack(squared, like))):
        equations = data.loading_equations(model, given)
        (force,) = (equations.rhs - equations.times(Stack((model.loadings,)))).blocks
        assert_close(host(force)[0, 0].T, -slopes.T @ np.concatenate(left) / 2)


def posed(slices, loss, entry_weights):
    """The data term of a fit, and the tensor that stands for its device and dtype."""
    options = Options.check(**pf.Parafac2AOADMM(2, NN, loss=loss).get_params())
    _, data, options = stages.read(slices, None, entry_weights, options)
    problem = reduce(data, options, Exact(), None, Method()).problem
    return problem.data, problem.like


@pytest.mark.parametrize("kind", ["none", "columns", "rows", "entries"])
@pytest.mark.parametrize("has_kernels", [True, False])
def test_the_loss_and_its_gradients_are_the_definition(kind, has_kernels, rng, monkeypatch):
    monkeypatch.setattr(non_zeros, "_GROUP_ENTRIES", 128)
    if not has_kernels:
        monkeypatch.setattr(kernels, "routines", dict)
    check_sums(kind, rng)


def test_every_backend_takes_the_same_steps(backend):
    options = {"loss": "poisson", "init": "svd", "tol": 0, "n_iter_max": 4}
    model, found = fit(as_sparse(counts()), 2, NN, **options)
    expected = definition(counts(), rebuild(model), found.loss.floor)[0].sum()
    assert found.objective == pytest.approx(expected, rel=1e-4)
    with tl.backend_context("numpy"):
        assert fit(counts(), 2, NN, **options)[1].objective == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_the_minimum_is_stationary_and_that_of_the_dense_path(seed):
    slices = counts(seed, mean=0.25)
    model, found = fit(as_sparse(slices), 2, NN, loss=FlooredPoisson(), init="svd")
    assert found.converged
    amounts, evolving, loadings = parts(model)
    scores = np.concatenate([b * a for a, b in zip(amounts, evolving, strict=True)])
    gradient = definition(slices, rebuild(model), found.loss.floor)[1].T @ scores
    gradient /= 2 * scores.sum(axis=0)
    assert np.abs(gradient[loadings > 0]).max() < 1e-2
    assert gradient.min() > -1e-2
    with mock.patch.object(building, "_can_skip_zeros", return_value=False):
        dense, again = fit(slices, 2, NN, loss=found.loss, init=model)
    assert again.objective == pytest.approx(found.objective, rel=1e-5)
    assert_same_model(model, dense, 5e-3)


def test_a_whole_default_call_and_its_metrics_never_visit_the_zeros(monkeypatch):
    slices = as_sparse(counts(lengths=(30,) * 3, columns=60))
    for owner, name in ((pieces.SparsePieces, "dense"), (storage.Dense, "pieces")):
        monkeypatch.setattr(owner, name, None)
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)
    model, found = fit(slices, 2, NN, loss="poisson", tol=1e-5)
    residuals = pf.slice_residuals(slices, model, loss="poisson")
    assert found.converged
    assert residuals.sum() == pytest.approx(found.objective, rel=1e-6)


def test_only_complete_counts_that_are_mostly_zero_get_the_floor():
    def loss_for(slices, loss="poisson"):
        return fit(slices, 2, NN, loss=loss, init="svd", tol=0, n_iter_max=1)[1].loss

    slices = counts()
    mean = np.concatenate(slices).mean()
    for stored in (slices, as_sparse(slices)):
        assert loss_for(stored).floor == pytest.approx(mean / 20)
        assert loss_for(stored, pf.Poisson(0.5)) == pf.Poisson(0.5)
    assert pickle.loads(pickle.dumps(loss_for(slices))) == loss_for(slices)
    assert type(loss_for(as_sparse(counts(mean=2)))) is pf.Poisson
    slices[0][3, 4] = np.nan
    assert type(loss_for(slices)) is pf.Poisson
    with pytest.raises(ValueError, match="non-negative data"):
        loss_for(as_sparse([-x for x in counts()]))


def test_a_faint_slice_and_rare_columns_are_not_fitted_as_zero():
    slices = counts(mean=5)
    rng = np.random.default_rng(0)
    slices = [1.0 * rng.binomial(x.astype(int), np.geomspace(1, 1e-3, 120)) for x in slices]
    slices[2] = 1.0 * rng.binomial(slices[2].astype(int), 0.01)
    models = rebuild(fit(as_sparse(slices), 2, NN, loss=FlooredPoisson(), init="svd")[0])
    assert models[2].sum() == pytest.approx(slices[2].sum(), rel=0.1)
    totals = [np.concatenate(matrices).sum(axis=0) for matrices in (models, slices)]
    np.testing.assert_allclose(*totals, rtol=0.1, atol=0.01)


def test_data_under_the_floor_costs_nothing_where_it_is_met():
    exact = None, ([[1.0]], [[0.01], [0.0], [3.0]], [[1.0]])
    assert pf.slice_residuals(
        [[[0.01], [0], [3]]], exact, loss=FlooredPoisson(50)
    ) == pytest.approx(0)


def test_the_kernels_for_row_matrices_agree_with_their_twins(rng, dtype):
    pytest.importorskip("numba")
    columns = rng.normal(size=(2, 3, 4, 6, 45)).astype(dtype)
    grams = np.einsum("imrkj,imskj->imrsj", columns, columns)
    grams[0, 0, 1] = grams[0, 0, :, 1] = 0
    routines, rows = kernels.routines(), columns[:, :, :, 0]
    found = routines["row_inverses"](grams, SOLVABLE * eps(grams), tiny(grams))
    np.testing.assert_allclose(found, rowwise.inverses(grams), rtol=1e-2, atol=1e-4)
    found = routines["row_products"](grams, rows)
    np.testing.assert_allclose(found, rowwise.applied(grams, rows), atol=1e-4)


@pytest.mark.parametrize("can_skip_zeros", [True, False])
def test_rates_without_noise_are_met_although_steps_turn_the_model_negative(can_skip_zeros, rng):
    blueprint, loadings = (rng.gamma(2, 1, (n, 2)) * (rng.random((n, 2)) < 0.3) for n in (30, 40))
    slices = [rng.permutation(blueprint) * rng.uniform(0.5, 2, 2) @ loadings.T for _ in range(5)]
    with mock.patch.object(building, "_can_skip_zeros", return_value=can_skip_zeros):
        found = fit(slices, 2, NN, loss=FlooredPoisson(), init="svd", tol=0, n_iter_max=100)[1]
    assert min(found.objectives) >= 0
    assert found.errors[-1] < 0.02


def test_large_counts_among_exact_zeros_are_not_called_strained():
    rng = np.random.default_rng(4)
    blueprint = rng.gamma(2, 1, (30, 2)) * (rng.random((30, 2)) < 0.3)
    loadings = rng.gamma(2, 1, (40, 2)) * (rng.random((40, 2)) < 0.25)
    rates = [rng.permutation(blueprint) * rng.uniform(0.5, 2, 2) @ loadings.T for _ in range(5)]
    found = fit(rng.poisson(1e4 * np.array(rates)), 2, NN, loss="poisson", init="svd")[1]
    assert "strained" not in [finding.code for finding in found.findings]
