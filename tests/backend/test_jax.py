"""What JAX compiles, what it keeps, and what it does without float64."""

import gc

import jax
import numpy as np
import pytest
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._backend import compiled, jax_programs

from ..helpers import EQUAL, assert_same_model, fit, host, make_data

CUBE = np.array(make_data(EQUAL)[0])
SHORT = {"init": "random", "tol": 0, "n_iter_max": 5}


def test_a_sweep_of_numbers_compiles_once(caplog):
    def objective(s):
        constraints = {
            0: [pf.Box(-s, 2 * s), pf.Ridge(s)],
            1: pf.TemporalSmoothness(s / 10),
            2: [pf.L1(s / 10), pf.L2Ball(s), pf.Support(np.arange(18).reshape(9, 2) != s)],
        }
        return fit(CUBE, 2, constraints, **SHORT)[1].objective

    expected = [objective(s) for s in (1, 2, 3.5)]
    tl.set_backend("jax")
    found = [objective(1)]
    with jax.log_compiles():
        found += [objective(2), objective(3.5)]
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "kind", [pf.L0, pf.GroupLasso, pf.MaxNonzeros, pf.L1Ball, pf.Simplex, pf.Smooth]
)
def test_an_operator_compiles_once_for_all_its_numbers(kind, caplog):
    expected = kind(2).prox(3 * CUBE[0])
    tl.set_backend("jax")
    kind(1).prox(3 * CUBE[0])
    with jax.log_compiles():
        np.testing.assert_allclose(host(kind(2).prox(3 * CUBE[0])), expected, atol=1e-12)
    assert "Compiling" not in caplog.text


def test_old_programs_are_freed():
    tl.set_backend("jax")
    double = compiled(lambda x: 2 * x)
    client = jax.devices()[0].client
    inputs = [jax.device_put(np.ones(n)) for n in range(3 * jax_programs._MOST_PROGRAMS)]
    gc.collect()
    before = len(client.live_executables())
    for tensor in inputs:
        double(tensor)
    gc.collect()
    assert len(client.live_executables()) - before == jax_programs._MOST_PROGRAMS


CAP = {"value": 0.0}


class CappedInBatches(pf.Constraint):
    def prox_batch(self, matrices, step, mask):
        return tl.clip(matrices, 0, CAP["value"])


def test_own_functions_see_a_variable_change(caplog):
    tl.set_backend("jax")
    caps = np.ones((9, 2))
    own = pf.Proximal(lambda matrix, step: tl.clip(matrix, 0, caps))
    for cap in (0.5, 0.25):
        CAP["value"] = caps[:] = cap
        assert host(CappedInBatches().prox(CUBE[0])).max() == cap
        factors = fit(CUBE, 2, {0: CappedInBatches(), 2: own}, **SHORT)[0].factors
        assert host(factors[0]).max() == host(factors[2]).max() == cap
    with jax.log_compiles():
        fit(CUBE, 2, {0: CappedInBatches(), 2: own}, **SHORT)
    assert "Compiling jit(run_block" not in caplog.text


@pytest.fixture
def without_x64():
    tl.set_backend("jax")
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("without_x64")
def test_float64_is_not_lost_in_silence():
    with pytest.warns(UserWarning, match="taken as float32.*jax_enable_x64"):
        model, _ = fit(CUBE, **SHORT)
    assert model.factors[0].dtype == "float32"
    fit(CUBE.astype("float32"), **SHORT)
    with pytest.warns(UserWarning, match="L1's matrix is taken as float32"):
        pf.L1(1).prox(CUBE[0])
    for scale in (1e-50, 1e50):
        with pytest.raises(ValueError, match=r"beyond float32.*jax_enable_x64"):
            fit(CUBE * scale)


def test_data_of_a_similar_length_shares_the_compiled_step(caplog):
    options = {"init": "svd", "tol": 0, "n_iter_max": 20}
    cubes = [np.array(make_data((length,) * 4)[0]) for length in (26, 29)]
    expected = fit(cubes[1], 2, "non_negative", **options)
    tl.set_backend("jax")
    compiled = []
    for cube in cubes:
        caplog.clear()
        with jax.log_compiles():
            model, diagnostics = fit(tl.tensor(cube), 2, "non_negative", **options)
        compiled.append("run_block" in caplog.text)
    assert compiled == [True, False]
    assert_same_model(expected[0], model, 1e-8)
    assert diagnostics.error_bound == pytest.approx(expected[1].error_bound)
