"""Two seeds give the same arrays, unless something ties the components to their places."""

import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import fit, make_data, parts, squared_error

SLICES, TRUTH = make_data(rank=3, noise=0.02)


def sizes(model):
    first, evolving, loadings = parts(model)
    return np.prod([np.linalg.norm(f, axis=0) for f in (first, evolving[0], loadings)], axis=0)


@pytest.mark.parametrize(
    "constraints",
    [None, "non_negative", {0: "non_negative"}, {0: "non_negative", 1: pf.Smooth(1e-3)}],
    ids=repr,
)
def test_largest_first_with_fixed_signs(constraints):
    results = [fit(SLICES, 3, constraints, random_state=seed, tol=1e-11) for seed in range(3)]
    for model, diagnostics in results:
        assert np.all(np.diff(sizes(model)) < 0)
        assert np.all(np.sum(model.factors[2] ** 3, axis=0) > 0)
        assert np.all(model.factors[0] > 0)
        np.testing.assert_allclose(diagnostics.evolving_factors[0], parts(model)[1][0], atol=1e-3)
        for own, first in zip(model.factors, results[0][0].factors, strict=True):
            np.testing.assert_allclose(own, first, atol=2e-3 * np.abs(first).max())


def test_a_sign_that_a_constraint_cares_about_stays():
    model, diagnostics = fit(SLICES, 3, {2: pf.Box(None, 0)})
    assert model.factors[2].max() <= 0
    assert diagnostics.objective == pytest.approx(squared_error(SLICES, model))


@pytest.mark.parametrize("kind", ["init", "Support", "Proximal"])
def test_tied_components_keep_their_places(kind):
    order = np.argsort(sizes(TRUTH))
    truth = TRUTH[0], [factor[:, order] for factor in TRUTH[1]], TRUTH[2]
    mask = truth[1][2] > 0.03
    options = {
        "init": {"init": truth},
        "Support": {"constraints": {0: "non_negative", 2: pf.Support(mask)}},
        "Proximal": {"constraints": {0: "non_negative", 2: pf.Proximal(lambda m, step: m * mask)}},
    }[kind]
    model = fit(SLICES, 3, **options)[0]
    assert (
        np.all(np.diff(sizes(model)) > 0) if kind == "init" else not model.factors[2][~mask].any()
    )
