"""A finite coupling, against its definition and an independent optimiser."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import tensorly as tl
from tensorly.parafac2_tensor import parafac2_to_slices

import tensorly_pf2admm as pf

from ..helpers import assert_same_model, fit, host, parts, rebuild, squared_error

NN = "non_negative"


def peaks(apart=2.0, count=10, length=40, seed=0, noise=0.003):
    """Ragged slices of two peaks of unit area, each of which shifts on its own by up to `apart`."""
    rng = np.random.default_rng(seed)
    amounts, spectra, slices = rng.uniform(1, 6, (count, 2)), rng.exponential(size=(12, 2)), []
    spectra[:3, 0] = spectra[-3:, 1] = 0
    for own in amounts:
        centres = length * np.array([0.42, 0.55]) + rng.uniform(-apart, apart, 2) + rng.normal()
        times = np.arange(length - rng.integers(3))[:, None]
        profiles = np.exp(-0.5 * ((times - centres) / (length / 14)) ** 2)
        slices.append(rng.normal(profiles / profiles.sum(axis=0) * own @ spectra.T, noise))
    return slices, amounts


def least_penalty(first, evolving, loadings):
    """The penalty at a coupling of 1, minimised over B and every P_i by alternating."""
    weights = first**2 * np.sum(loadings**2, axis=0)
    blueprint = np.linalg.qr(evolving[0])[1]
    for _ in range(200):
        svds = [
            np.linalg.svd(b * w @ blueprint.T, False)
            for b, w in zip(evolving, weights, strict=True)
        ]
        triples = [(u @ v, b, w) for (u, _, v), b, w in zip(svds, evolving, weights, strict=True)]
        blueprint = sum(p.T @ b * w for p, b, w in triples) / weights.sum(axis=0)
    return sum(np.sum((b - p @ blueprint) ** 2 * w) for p, b, w in triples)


def area_error(model, amounts):
    areas = pf.profile_areas(model)
    areas = areas[:, np.argsort(-host(model.factors[2])[-3:].sum(axis=0))]
    areas *= np.sum(areas * amounts, axis=0) / np.sum(areas**2, axis=0)
    return np.linalg.norm(areas - amounts) / np.linalg.norm(amounts)


def with_gaps(slices, share):
    rng = np.random.default_rng(0)
    return [np.where(rng.random(x.shape) < share, np.nan, x) for x in slices]


@pytest.mark.parametrize("constraints", [None, NN, {0: NN, 1: [NN, "unimodal"], 2: NN}])
@pytest.mark.parametrize("missing", [0, 0.03, 0.2])
def test_the_objective_is_the_definition(constraints, missing):
    slices = with_gaps(peaks()[0], missing)
    model, found = fit(slices, 2, constraints, coupling=0.3)
    assert found.converged
    assert found.coupling == 0.3
    penalty = 0.3 * least_penalty(*parts(model))
    assert penalty > 0.05 * found.objective
    assert found.objective == pytest.approx(squared_error(slices, model) + penalty, rel=1e-5)
    mean = np.mean([p.T @ p for p in model.projections], axis=0)
    np.testing.assert_allclose(mean, np.eye(2), atol=1e-9)
    for own, tensorlys in zip(
        rebuild(model), parafac2_to_slices(model, validate=False), strict=True
    ):
        np.testing.assert_allclose(own, tensorlys, atol=1e-12)


@pytest.mark.parametrize("coupling", [0.03, 3])
def test_an_independent_optimiser_cannot_lower_the_objective(coupling):
    slices = [x[:12] for x in peaks(1, count=4, length=14, noise=0.02)[0]]
    model, found = fit(slices, 2, NN, coupling=coupling)
    start = list(map(np.array, parts(model)))
    ends = np.cumsum([own.size for own in start])

    def objective(flat):
        pairs = zip(np.split(flat[: ends[-1]], ends[:-1]), start, strict=True)
        a, b, c = (part.reshape(own.shape) for part, own in pairs)
        blueprint, weights = flat[-4:].reshape(2, 2), (a**2 * np.sum(c**2, axis=0))[:, None]
        u, _, v = np.linalg.svd(b * weights @ blueprint.T, False)
        error = np.sum((slices - b * a[:, None] @ c.T) ** 2)
        return error + coupling * np.sum(weights * (b - u @ v @ blueprint) ** 2)

    flat = np.concatenate([own.clip(0).ravel() for own in start] + [model.factors[1].ravel()])
    bounds = [(0, None)] * ends[-1] + [(None, None)] * 4
    options = {"ftol": 1e-14, "gtol": 1e-10, "maxiter": 60}
    best = scipy.optimize.minimize(
        objective, flat, method="L-BFGS-B", bounds=bounds, options=options
    )
    assert best.fun == pytest.approx(found.objective, rel=1e-4)
    assert best.fun > found.objective * (1 - 1e-5)


@pytest.mark.parametrize("coupling", [1e8, 1e300])
@pytest.mark.filterwarnings("ignore:PARAFAC2 itself causes")
def test_a_huge_coupling_gives_the_exact_model(coupling):
    slices = peaks()[0]
    (exact, wanted), (model, found) = fit(slices, 2, NN), fit(slices, 2, NN, coupling=coupling)
    assert found.objective == pytest.approx(wanted.objective, rel=1e-5)
    assert_same_model(exact, model, 1e-4)


def test_auto_mends_peaks_that_shift_apart_and_the_exact_fit_points_to_it():
    slices, amounts = peaks()
    with pytest.warns(UserWarning, match="PARAFAC2 itself causes"):
        exact, said = fit(slices, 2, NN)
    model, found = fit(slices, 2, NN, coupling="auto")
    assert said.coupling is None
    assert "coupling=" in said.message
    assert found.coupling > 0
    assert "coupling=" not in found.message
    assert area_error(model, amounts) < area_error(exact, amounts) / 3


def test_auto_stays_exact_where_parafac2_holds():
    slices = peaks(apart=0)[0]
    (exact, said), (model, found) = fit(slices, 2, NN), fit(slices, 2, NN, coupling="auto")
    assert found.coupling is None
    assert "coupling=" not in said.message
    assert_same_model(exact, model)


def test_a_loss_that_another_constraint_causes_is_not_blamed_on_parafac2():
    slices = [x - 0.02 for x in peaks(apart=0)[0]]
    found = fit(slices, 2, NN)[1]
    assert found.errors[-1] > 1.5 * found.error_bound
    assert "coupling=" not in found.message


def test_a_relaxed_fit_says_when_no_constraint_settles_it():
    slices = peaks()[0]
    assert "from mixing" in fit(slices, 2, {0: NN}, coupling=0.3)[1].message
    assert "from mixing" not in fit(slices, 2, NN, coupling=0.3)[1].message


def test_a_common_weight_scales_the_whole_objective():
    slices = peaks()[0]
    weights = [np.full(x.shape, 7.0) for x in slices]
    plain, weighted = (fit(slices, 2, NN, coupling=1, entry_weights=w)[1] for w in (None, weights))
    assert weighted.objective == pytest.approx(7 * plain.objective, rel=1e-5)


@pytest.mark.parametrize("loss", ["huber", "poisson"])
@pytest.mark.filterwarnings("ignore:PARAFAC2 itself causes")
def test_other_losses_gain_too(loss):
    slices = [np.random.default_rng(0).poisson(3000 * x.clip(0)) for x in peaks(count=6)[0]]
    options = {"loss": pf.Huber(20) if loss == "huber" else loss, "init": "svd", "tol": 1e-6}
    exact, found = (fit(slices, 2, NN, coupling=own, **options)[1] for own in (None, "auto"))
    assert found.coupling
    assert found.objective < 0.8 * exact.objective


def test_every_backend_gives_the_same_model(backend):
    slices = [x[:38] for x in peaks(count=4)[0]]
    options = {"coupling": 0.3, "init": "svd", "tol": 0, "n_iter_max": 60}
    model, found = fit(tl.tensor(np.array(slices)), 2, NN, **options)
    wanted = squared_error(slices, model) + 0.3 * least_penalty(*parts(model))
    assert found.objective == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("fixed", [None, [1], [2]])
def test_a_warm_start_stays_where_it_is(fixed):
    slices = peaks()[0]
    model, first = fit(slices, 2, NN, coupling=0.1)
    again, second = fit(slices, 2, NN, coupling=0.1, init=model, fixed_modes=fixed)
    assert second.objective == pytest.approx(first.objective, rel=1e-5)
    assert_same_model(model, again, 1e-4)


def test_an_exact_fit_refuses_to_keep_relaxed_profiles():
    slices = peaks()[0]
    with pytest.raises(ValueError, match="pass that coupling"):
        fit(slices, 2, NN, init=fit(slices, 2, NN, coupling=0.1)[0], fixed_modes=[1])


@pytest.mark.parametrize("normalize", [False, True])
def test_transform_uses_the_coupling_that_the_fit_chose(normalize):
    slices, amounts = peaks(count=14)
    estimator = pf.Parafac2AOADMM(
        2, NN, coupling="auto", random_state=0, normalize_factors=normalize
    )
    estimator = pickle.loads(pickle.dumps(estimator.fit(slices[:10])))
    learnt, same = estimator.decomposition_, estimator.transform(slices[:10])
    np.testing.assert_allclose(same.factors[0], learnt.factors[0], rtol=1e-3)
    np.testing.assert_allclose(same.factors[1], learnt.factors[1])
    assert_same_model(learnt, same, 1e-4)
    assert area_error(estimator.transform(slices[10:]), amounts[10:]) < 0.01


def test_select_rank_does_not_recommend_a_component_that_mends_shapes():
    options = {"n_splits": 1, "random_state": 0, "verbose": False}
    slices = peaks(count=12)[0]
    assert pf.select_rank(slices, [2, 3], NN, **options).best_rank == 2
    relaxed = pf.select_rank(slices, [1, 2], NN, coupling="auto", **options)
    assert relaxed.best_rank == 2
    assert area_error(relaxed.best_model, peaks(count=12)[1]) < 0.01


def test_cross_validation_sees_the_gain():
    options = {"n_splits": 5, "random_state": 0, "verbose": False}
    exact, relaxed = (
        pf.cross_validate(peaks()[0], 2, NN, coupling=c, **options) for c in (None, 0.1)
    )
    assert relaxed.mean.min() < 0.8 * exact.mean.min()


@pytest.mark.parametrize("coupling", [0, -1, "strong", float("nan"), True, [1]])
def test_a_bad_coupling_is_refused(coupling):
    with pytest.raises((ValueError, TypeError), match="coupling"):
        fit(peaks()[0], 2, coupling=coupling)
