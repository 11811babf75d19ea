"""Entry weights and gaps, against the fits and the formulas that they must equal."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import tensorly_pf2admm as pf

from ..constraints.catalogue import NAMES, cases
from ..helpers import assert_same_model, assert_valid, fit, make_data, rebuild

SLICES = make_data()[0]
TIGHT = {"tol": 1e-12, "feasibility_tol": 1e-7}


def weighted_error(slices, weights, model):
    triples = zip(slices, weights, rebuild(model), strict=True)
    return sum(np.nansum(w * (x - m) ** 2) for x, w, m in triples)


def entry_weights(slices, rng):
    return [10 ** rng.uniform(-1, 1, x.shape) for x in slices]


@pytest.mark.parametrize("share", [0.03, 0.4])
def test_zeros_and_ones_equal_a_mask(share, rng):
    mask = [rng.uniform(size=x.shape) > share for x in SLICES]
    spoilt = [np.where(seen, x, 1e9) for x, seen in zip(SLICES, mask, strict=True)]
    masked, expected = fit(SLICES, 2, "non_negative", mask=mask)
    model, found = fit(spoilt, 2, "non_negative", entry_weights=[1.0 * seen for seen in mask])
    assert_same_model(masked, model)
    assert found.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize("constraints", ["non_negative", {0: "non_negative", 2: pf.Box(0, 1e3)}])
def test_weights_of_columns_equal_rescaled_data(constraints, rng):
    roots = 10 ** rng.uniform(-1, 1, 9)
    model, found = fit(SLICES, 2, constraints, entry_weights=roots**2, **TIGHT)
    rescaled, expected = fit([x * roots for x in SLICES], 2, constraints, **TIGHT)
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
    for ours, theirs in zip(rebuild(model), rebuild(rescaled), strict=True):
        np.testing.assert_allclose(ours * roots, theirs, atol=1e-3)


def test_weights_of_slices_equal_rescaled_data(rng):
    roots = 10 ** rng.uniform(-1, 1, (6, 1, 1))
    found = fit(SLICES, 2, "non_negative", entry_weights=roots**2)[1]
    expected = fit(list(map(np.multiply, SLICES, roots)), 2, "non_negative")[1]
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)


def test_every_backend_reaches_the_same_weighted_fit(backend, rng):
    weights = entry_weights(SLICES, rng)
    model, found = fit(SLICES, 2, "non_negative", entry_weights=weights, init="svd")
    assert found.converged
    assert found.objective == pytest.approx(weighted_error(SLICES, weights, model))
    assert found.objective < weighted_error(SLICES, weights, make_data()[1])
    total = sum(np.sum(w * x**2) for w, x in zip(weights, SLICES, strict=True))
    assert found.errors[-1] == pytest.approx(np.sqrt(found.objective / total))


@pytest.mark.parametrize("name", NAMES)
def test_every_constraint_runs_under_weights(name, rng):
    case, (_, (first, blueprint, loadings), projections) = cases(9)[name], make_data()[1]
    # Data that suits the constraint, as the fit would otherwise be degenerate.
    loadings = 5 * loadings if case.penalty else case.prox(loadings, 1)
    clean = rebuild((np.ones(2), [first, blueprint, loadings], projections))
    slices = [x + 0.02 * rng.standard_normal(x.shape) for x in clean]
    weights = entry_weights(slices, rng)
    constraints = {0: "non_negative", 1: "non_negative", 2: case.constraint}
    model, found = fit(slices, 2, constraints, entry_weights=weights)
    loadings = model.factors[2]
    assert found.converged
    if case.penalty is None:
        np.testing.assert_allclose(case.prox(loadings, 1), loadings, atol=1e-4)
    penalty = case.penalty(loadings) if case.penalty else 0
    assert found.objective == pytest.approx(weighted_error(slices, weights, model) + penalty)


@pytest.mark.parametrize("constraint", [pf.Unimodal(), pf.Smooth(0.1), pf.TotalVariation(0.05)])
def test_evolving_constraints_end_where_the_plain_fit_does_under_nearly_even_weights(
    constraint, rng
):
    weights = [1 + 1e-6 * rng.uniform(size=x.shape) for x in SLICES]
    constraints = {0: "non_negative", 1: constraint}
    found = fit(SLICES, 2, constraints, entry_weights=weights)[1]
    assert found.converged
    assert found.objective == pytest.approx(fit(SLICES, 2, constraints)[1].objective, rel=1e-3)


def test_short_slices_and_single_precision(rng):
    slices = [x.astype(np.float32) for x in (*SLICES, SLICES[0][4:5])]
    weights = entry_weights(slices, rng)
    model, found = fit(slices, 2, "non_negative", entry_weights=weights)
    assert_valid(model)
    assert model.factors[0].dtype == np.float32
    assert found.objective == pytest.approx(weighted_error(slices, weights, model), rel=1e-4)


def test_weights_undo_uneven_noise(rng):
    clean, truth = pf.simulate(1, 0, random_state=0)
    deviations = 0.01 * clean.std() * 100 ** rng.uniform(0.3, 1.3, clean.shape)
    slices = clean + deviations * rng.standard_normal(clean.shape)
    plain, weighted = (
        pf.factor_match_score(truth, fit(slices, 3, "non_negative", entry_weights=w)[0])
        for w in (None, deviations**-2)
    )
    assert weighted > 0.98 > plain


def test_three_quarters_missing_converge_soon(rng):
    slices, truth = pf.simulate(1, 0.1, shape=(20, 60, 40), random_state=0)
    model, found = fit(slices, 3, "non_negative", mask=rng.uniform(size=slices.shape) > 0.75)
    assert found.converged
    assert found.n_iter < 250
    assert pf.factor_match_score(truth, model, modes=[0, 2]) > 0.98


def test_rows_with_fewer_entries_than_the_rank_are_named(rng):
    slices = pf.simulate(1, 0.1, shape=(10, 20, 14), random_state=0)[0]
    with pytest.warns(UserWarning, match="cannot determine|missing whole") as seen:
        fit(slices, 3, mask=rng.uniform(size=slices.shape) > 0.85, n_iter_max=5, tol=0)
    assert any("fewer entries than the rank" in str(each.message) for each in seen)


def test_a_component_that_grows_in_the_gaps_is_named_and_a_ridge_cures_it():
    slices, truth = pf.simulate(1, 0.1, random_state=0)
    mask = np.random.default_rng(0).uniform(size=slices.shape) > 0.75
    with pytest.warns(UserWarning, match="far larger in the gaps"):
        plain = fit(slices, 3, "non_negative", mask=mask)[0]
    constraints = {0: "non_negative", 1: ["non_negative", pf.Ridge(1e-4)], 2: "non_negative"}
    held = fit(slices, 3, constraints, mask=mask)[0]
    assert pf.factor_match_score(truth, held) > 0.88 > pf.factor_match_score(truth, plain)


def test_transform_and_warm_starts_keep_a_weighted_fit(rng):
    for weights in (entry_weights(SLICES, rng), 10 ** rng.uniform(-1, 1, 9)):
        estimator = pf.Parafac2AOADMM(2, "non_negative", random_state=0)
        model = estimator.fit_transform(SLICES, entry_weights=weights)
        # Weights of columns alone are remembered.
        given = weights if isinstance(weights, list) else None
        assert_same_model(model, estimator.transform(SLICES, entry_weights=given), 1e-3)
        again = fit(SLICES, 2, "non_negative", entry_weights=weights, init=model)[1]
        assert again.objective == pytest.approx(estimator.diagnostics_.objective, rel=1e-5)
        assert again.n_iter < 15


@pytest.mark.parametrize("kind", ["slices", "rows", "columns", "all three"])
def test_sparse_slices_give_the_dense_fit(kind, rng):
    slices = [np.where(x > 0.1, x, 0) for x in SLICES]
    rows, columns = [rng.uniform(0.2, 2, (len(x), 1)) for x in slices], rng.uniform(0.2, 2, 9)
    weights = {
        "slices": rng.uniform(0.2, 2, (6, 1, 1)),
        "rows": rows,
        "columns": columns,
        "all three": [own * columns for own in rows],
    }[kind]
    constraints = {0: "non_negative", 2: pf.L1(0.01)}
    dense, sparse = (
        fit(data, 2, constraints, entry_weights=weights, init="svd")[1].objective
        for data in (slices, list(map(scipy.sparse.csr_array, slices)))
    )
    assert sparse == pytest.approx(dense, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"entry_weights": [np.linspace(1, 2, 1000)[:, None]] * 4},
        {"entry_weights": np.linspace(1, 2, 3000)},
        {"loss": "poisson"},
    ],
    ids=["rows", "columns", "poisson"],
)
def test_sparse_slices_stay_sparse(options):
    slices = [
        scipy.sparse.random(1000, 3000, 0.002, "csr", random_state=np.random.default_rng(i))
        for i in range(4)
    ]
    tracemalloc.start()
    fit(slices, 2, "non_negative", n_iter_max=1, tol=0, init="random", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 4 * 1000 * 3000 * 8


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-np.ones(9), "negative"),
        (np.full(9, np.inf), "infinite"),
        (np.full(9, np.nan), "NaN"),
        (np.ones(6), "does not broadcast"),
        (np.ones((2, 1, 1)), "2 slices"),
        (np.arange(9), "column 0"),
        (np.arange(6).reshape(6, 1, 1), "slice 0"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=f"entry_weights.*{message}"):
        fit(SLICES, entry_weights=weights)
