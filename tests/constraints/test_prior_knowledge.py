"""`Known`, `OnComponents` and `RankOne` in fits. The catalogue covers their operators."""

import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import EQUAL, fit, host, make_data, parts, rebuild, squared_error

SLICES, TRUTH = make_data(rank=3, columns=12)
AMOUNTS, EVOLVING, SPECTRA = parts(TRUTH)


def cosines(first, second):
    return (
        np.sum(first * second, 0) / np.linalg.norm(first, axis=0) / np.linalg.norm(second, axis=0)
    )


@pytest.mark.parametrize("component", range(3))
@pytest.mark.parametrize("place", [0, 2])
def test_a_known_spectrum_draws_its_component_to_its_place_and_sets_its_scale(component, place):
    known = pf.OnComponents(pf.Known(100 * SPECTRA[:, component]), place)
    model, found = fit(SLICES, 3, {0: "non_negative", 1: "non_negative", 2: known})
    amounts, _, spectra = parts(model)
    np.testing.assert_allclose(spectra[:, place], 100 * SPECTRA[:, component], rtol=1e-12)
    assert cosines(amounts[:, place], AMOUNTS[:, component]) > 0.999
    assert found.converged
    assert found.objective < squared_error(SLICES, TRUTH)


def test_amounts_in_standards_calibrate_the_other_slices(backend):
    known = np.full_like(AMOUNTS, np.nan)
    known[:3] = 50 * AMOUNTS[:3]
    model = fit(SLICES, 3, {0: pf.Known(known), 1: "non_negative", 2: "non_negative"})[0]
    np.testing.assert_allclose(host(model.factors[0])[:3], known[:3], rtol=1e-12)
    np.testing.assert_allclose(parts(model)[0], 50 * AMOUNTS, rtol=0.1)


def test_known_profiles_of_ragged_slices():
    known = [np.full_like(profile, np.nan) for profile in EVOLVING]
    known[1] = EVOLVING[1]
    model, found = fit(SLICES, 3, {0: "non_negative", 1: pf.Known(known)})
    np.testing.assert_allclose(found.evolving_factors[1], EVOLVING[1], atol=1e-12)
    assert cosines(parts(model)[2], SPECTRA).min() > 0.99


def test_the_scale_rule_acts_on_each_component():
    constraints = {0: "non_negative", 1: pf.OnComponents(pf.Smooth(0.01), [1])}
    model, found = fit(SLICES, 3, constraints)
    assert found.constraints[2] == (pf.OnComponents(pf.L2Ball(1), [1]),)
    _, evolving, spectra = parts(model)
    assert np.linalg.norm(spectra[:, 1]) == pytest.approx(1)
    penalty = 0.01 * sum(np.sum(np.diff(profile[:, 1]) ** 2) for profile in evolving)
    assert found.objective == pytest.approx(squared_error(SLICES, model) + penalty, rel=1e-4)


@pytest.mark.parametrize("constraint", [pf.Smooth(0.1), pf.L1(0.01), pf.Unimodal()], ids=repr)
def test_naming_every_component_is_the_plain_constraint(constraint):
    plain, named = (
        fit(SLICES, 3, {0: "non_negative", 1: own})[1].objective
        for own in (constraint, [pf.OnComponents(constraint, r) for r in ([2, 0], 1)])
    )
    assert named == pytest.approx(plain, rel=1e-4)


def test_exempting_a_baseline_recovers_amounts_better_than_all_or_none_unimodal():
    errors = np.zeros(3)
    for seed in range(3):
        rng, time = np.random.default_rng(seed), np.arange(60)
        amounts, spectra = rng.uniform(0.1, 1.5, (8, 3)), rng.uniform(size=(10, 3))
        shapes = np.exp(-0.5 * ((time[:, None] - [26, 33]) / 3) ** 2)
        shapes = np.c_[shapes, 0.4 + 0.3 * np.cos(time / 4.8)]
        slices = np.array(
            [np.roll(shapes, rng.integers(-8, 9), 0) * own @ spectra.T for own in amounts]
        )
        slices += 0.08 * rng.standard_normal(slices.shape)
        for k, shape in enumerate([[pf.OnComponents("unimodal", [0, 1])], ["unimodal"], []]):
            constraints = {0: "non_negative", 1: ["non_negative", *shape], 2: "non_negative"}
            found = parts(fit(slices, 3, constraints, tol=1e-6, feasibility_tol=1e-4)[0])[0]
            errors[k] += sum(1 - cosines(found, amounts[:, [r]]).max() for r in (0, 1))
    assert errors[0] < errors[1:].min()


def four_way(shape, rng):
    vectors = [rng.uniform(0.1, 1, (length, 2)) for length in shape]
    columns = np.ones((1, 2))
    for vector in vectors:
        columns = (columns[:, None] * vector).reshape(-1, 2)
    weights, (amounts, blueprint, _), projections = make_data(EQUAL)[1]
    clean = np.array(rebuild((weights, [amounts, blueprint, columns], projections)))
    return clean + 0.02 * clean.std() * rng.standard_normal(clean.shape), vectors


@pytest.mark.parametrize("shape", [(5, 4), (3, 4, 2)])
def test_rank_one_recovers_each_axis_even_of_columns_never_observed(shape, rng):
    slices, vectors = four_way(shape, rng)
    slices[..., [1, 6]] = np.nan
    outer = pf.RankOne(shape)
    model, found = fit(slices, 2, {0: "non_negative", 1: "non_negative", 2: outer})
    axes = outer.factors(model.factors[2])
    order = np.argmax([cosines(axes[0], vectors[0][:, [r]]) for r in range(2)], axis=1)
    assert found.converged
    assert all(cosines(a[:, order], v).min() > 0.999 for a, v in zip(axes, vectors, strict=True))
    product = np.einsum("ir,jr,kr->ijkr", *axes, *[np.ones((1, 2))] * (3 - len(shape)))
    np.testing.assert_allclose(product.reshape(-1, 2), model.factors[2], atol=1e-10)


def test_four_way_input_is_shown_the_way():
    with pytest.raises(ValueError, match=r"RankOne\(\(5, 4\)\)"):
        fit(np.ones((3, 6, 5, 4)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {2: pf.Known(SPECTRA[:, 0])}, "put it in OnComponents"),
        (lambda: {2: pf.Known(SPECTRA[1:])}, r"shape \(11, 3\)"),
        (lambda: {1: pf.Known(EVOLVING[0])}, "Ragged slices need a list"),
        (lambda: {2: pf.Known(np.inf * SPECTRA)}, "infinite"),
        (lambda: {2: [pf.Known(-SPECTRA), "non_negative"]}, "must also be non-negative"),
        (lambda: pf.OnComponents("unimodal", 3), "the rank is 3"),
        (lambda: pf.OnComponents("unimodal", [1, 1]), "each once"),
        (lambda: pf.OnComponents([], 0), "at least one"),
        (lambda: {2: pf.RankOne((5, 2))}, "makes 10 rows, but the factor has 12"),
        (lambda: {2: pf.RankOne([12])}, "two or more"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        fit(SLICES, 3, make())
