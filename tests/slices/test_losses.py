"""The losses, against their definitions and an independent optimiser."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import tensorly_pf2admm as pf

from ..helpers import assert_same_model, fit, make_data, parts, rebuild

RNG = np.random.default_rng(1)
SLICES, TRUTH = make_data()
SPIKED = [x + 3.0 * (RNG.uniform(size=x.shape) < 0.02) for x in SLICES]
COUNTS = [1.0 * RNG.poisson(20 * x) for x in rebuild(TRUTH)]
WEIGHTS = [RNG.uniform(0.3, 3, x.shape) for x in SLICES]
DATA = {"squared": SLICES, "huber": SPIKED, "poisson": COUNTS}


def by_definition(loss, data, model, weights=1):
    if isinstance(loss, pf.Huber):
        return 2 * scipy.special.huber(loss.threshold, np.sqrt(weights) * (data - model))
    if isinstance(loss, pf.Poisson):
        return 2 * weights * scipy.special.kl_div(data + loss.background, model + loss.background)
    return weights * (data - model) ** 2


def slice_losses(loss, slices, models, weights):
    triples = zip(slices, models, weights or [1] * len(slices), strict=True)
    return np.array([by_definition(loss, *triple).sum() for triple in triples])


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("name", DATA)
def test_the_objective_is_the_definition_and_an_optimiser_cannot_lower_it(name, weights):
    slices, weights = [x[:9] for x in DATA[name][:4]], weights and [w[:9] for w in weights[:4]]
    model, found = fit(slices, 2, "non_negative", loss=name, entry_weights=weights)
    expected = slice_losses(found.loss, slices, rebuild(model), weights)
    assert found.converged
    assert found.objective == pytest.approx(expected.sum(), rel=1e-6)
    residuals = pf.slice_residuals(slices, model, entry_weights=weights, loss=found.loss)
    np.testing.assert_allclose(residuals, expected, rtol=1e-6)

    def factors(vector):
        return np.split(vector.reshape(-1, 2), [4, 4 + 4 * 9])

    def objective(vector):
        first, evolving, loadings = factors(vector)
        models = evolving.reshape(4, 9, 2) * first[:, None] @ loadings.T
        return slice_losses(found.loss, slices, models, weights).sum() / found.objective

    def unequal_grams(vector):
        evolving = factors(vector)[1].reshape(4, 9, 2)
        return np.diff(evolving.mT @ evolving, axis=0)[:, [0, 0, 1], [0, 1, 1]].ravel()

    first, evolving, loadings = parts(model)
    start = np.concatenate([first, *evolving, loadings]).clip(0).ravel()
    best = scipy.optimize.minimize(
        objective,
        start,
        method="SLSQP",
        bounds=[(0, None)] * len(start),
        constraints={"type": "eq", "fun": unequal_grams},
        options={"ftol": 1e-10, "maxiter": 40},
    )
    assert np.abs(unequal_grams(best.x)).max() < 1e-5
    assert best.fun == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("name", ["huber", "poisson"])
def test_every_backend_minimises_the_loss(backend, name):
    model, found = fit(DATA[name], 2, "non_negative", loss=name, init="svd")
    truth = [x * (20 if name == "poisson" else 1) for x in rebuild(TRUTH)]
    ours, true = (
        slice_losses(found.loss, DATA[name], m, None).sum() for m in (rebuild(model), truth)
    )
    assert found.converged
    assert found.objective == pytest.approx(ours, rel=1e-5)
    assert ours < true


def test_a_huge_threshold_is_the_squared_loss():
    plain, robust = (
        fit(SLICES, 2, "non_negative", loss=loss) for loss in ("squared", pf.Huber(1e9))
    )
    assert robust[1].objective == pytest.approx(plain[1].objective, rel=1e-6)
    assert_same_model(plain[0], robust[0], 1e-3)
    assert (plain[1].loss, robust[1].loss) == ("squared", pf.Huber(1e9))


def test_huber_ignores_spikes_and_shows_them():
    model, found = fit(SPIKED, 2, "non_negative", loss="huber")
    assert pf.factor_match_score(TRUTH, model) > 0.99
    assert pf.factor_match_score(TRUTH, fit(SPIKED, 2, "non_negative")[0]) < 0.95
    noise = np.std(np.concatenate(SLICES) - np.concatenate(rebuild(TRUTH)))
    assert 0.8 * noise < found.loss.threshold < 1.6 * noise
    is_spike = np.concatenate(SPIKED) != np.concatenate(SLICES)
    for loss in ("huber", found.loss):
        discounts = np.concatenate(pf.huber_weights(SPIKED, model, loss))
        np.testing.assert_array_equal(discounts < 0.05, is_spike)
    assert pf.core_consistency(SPIKED, model, loss="huber") > 95


@pytest.mark.parametrize("name", ["huber", "poisson"])
def test_units_sparsity_transform_and_warm_starts_keep_the_fit(name):
    slices = DATA[name]
    estimator = pf.Parafac2AOADMM(2, "non_negative", loss=name, init="svd").fit(slices)
    model, found = estimator.decomposition_, estimator.diagnostics_
    assert_same_model(model, estimator.transform(slices), 2e-3)
    sparse = list(map(scipy.sparse.csr_array, slices))
    assert_same_model(model, fit(sparse, 2, "non_negative", loss=name, init="svd")[0], 2e-3)
    again = fit(slices, 2, "non_negative", loss=found.loss, init=model)[1]
    assert again.objective == pytest.approx(found.objective, rel=1e-5)
    small = fit([x * 1e-40 for x in slices], 2, "non_negative", loss=name, init="svd")[0]
    assert pf.factor_match_score(model, small) > 0.9999


def test_cross_validation_scores_by_the_loss():
    options = {"n_splits": 3, "random_state": 0, "verbose": False, "init": "svd"}
    result = pf.cross_validate(SPIKED, [1, 2], "non_negative", loss="huber", **options)
    assert result.best_rank == 2
    floor, total = (
        slice_losses(result.loss, SPIKED, models, None).sum()
        for models in (rebuild(TRUTH), [0] * 6)
    )
    assert 1 < result.mean.min() / np.sqrt(floor / total) < 1.2


@pytest.mark.parametrize(
    ("slices", "constraints", "loss", "message"),
    [
        (COUNTS, "non_negative", "l1", "loss must be"),
        (COUNTS, {0: "non_negative"}, "poisson", r"modes \[1, 2\].*non_negative"),
        (SLICES, "non_negative", "poisson", "non-negative data"),
    ],
)
def test_refusals(slices, constraints, loss, message):
    with pytest.raises(ValueError, match=message):
        fit(slices, 2, constraints, loss=loss)


@pytest.mark.parametrize("kind", [pf.Huber, pf.Poisson])
def test_a_loss_needs_a_positive_number(kind):
    with pytest.raises(ValueError, match="positive"):
        kind(0)


def test_all_starts_are_scored_under_the_final_threshold():
    for seed in range(3):
        found = fit(
            SPIKED, 2, "non_negative", loss="huber", init="svd", n_init=3, random_state=seed
        )[1]
        assert min(found.start_objectives) == pytest.approx(found.objective, rel=1e-6)


def binary(seed):
    odds, truth = pf.simulate(1, noise=0, shape=(12, 30, 30), rank=2, random_state=seed)
    odds = odds.clip(0) * (2 / odds.mean())
    return np.random.default_rng(seed).random(odds.shape) < odds / (1 + odds), truth


def test_bernoulli_is_its_definition_at_a_stationary_point():
    slices = binary(0)[0]
    model, found = fit(slices, 2, "non_negative", loss=pf.Bernoulli(0.05), init="svd")
    amounts, evolving, loadings = parts(model)
    odds = np.array(rebuild(model)) + 0.05
    deviance = -2 * np.log(np.where(slices, odds, 1) / (1 + odds)).sum()
    assert found.objective == pytest.approx(deviance, rel=1e-6)
    slopes = 1 / (1 + odds) - slices / odds
    gradient, size = (
        np.einsum("ijk,ijr,ir->kr", own, evolving, amounts) for own in (slopes, abs(slopes))
    )
    assert np.abs(gradient / size)[loadings > 0].max() < 1e-3
    assert (gradient / size).min() > -1e-3


def test_bernoulli_refuses_other_values():
    slices = 2.0 * binary(0)[0]
    with pytest.raises(ValueError, match="needs data of 0 and 1"):
        fit(slices, 2, "non_negative", loss="bernoulli")
    with pytest.raises(ValueError, match="needs data of 0 and 1"):
        pf.slice_residuals(slices, binary(0)[1], loss="bernoulli")
