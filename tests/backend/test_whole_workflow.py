"""Every constraint and every way into a fit, on backends that refuse what NumPy allows."""

import pickle

import numpy as np
import pytest
import tensorly as tl

import tensorly_pf2admm as pf

from ..conftest import BACKENDS
from ..constraints.catalogue import NAMES, cases
from ..helpers import EQUAL, fit, make_data, squared_error, tensor

# The main backends have tests of their own, and JAX would compile for each of these.
pytestmark = pytest.mark.parametrize(
    "backend", sorted(set(BACKENDS) - {"numpy", "pytorch", "jax"}), indirect=True
)


def on_both(function, slices):
    found = function([tensor(x) for x in slices])
    with tl.backend.backend_context("numpy"):
        return found, function(slices)


@pytest.mark.parametrize("name", NAMES)
def test_each_constraint_in_a_fit(backend, name):
    constraints = {0: pf.L1(0.01), 1: cases(16)[name].constraint}
    options = {"init": "random", "tol": 0, "n_iter_max": 3}
    slices = [10 * x for x in make_data(EQUAL)[0]]
    found, expected = on_both(lambda x: fit(x, 2, constraints, **options)[1].objectives, slices)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_from_gappy_slices_to_new_ones(backend):
    def analyse(slices):
        estimator = pf.Parafac2AOADMM(2, {0: "non_negative", 1: pf.Smooth(0.01)}, random_state=0)
        estimator.set_params(normalize_factors=True, tol=1e-6).fit(slices[:5])
        new = pickle.loads(pickle.dumps(estimator)).transform(slices[5:])
        assert tl.is_tensor(new.factors[0])
        assert tl.is_tensor(pf.simulate(1, shape=(2, 4, 4))[0])
        return pf.slice_residuals(slices[5:], new), new

    slices = make_data()[0]
    slices[0][3, 4] = np.nan
    found, expected = on_both(analyse, slices)
    assert found[0] == pytest.approx(expected[0], rel=1e-3)
    assert found[0] == pytest.approx(squared_error(slices[5:], found[1]))
