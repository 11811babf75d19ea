"""What JAX does on each kind of device: a CPU, several of them, and a GPU, which a CPU imitates."""

import contextlib
import math
import re

import jax
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays import factorisations, linalg
from tensorly_pf2admm._backend import (
    compiled,
    jax_backend,
    jax_programs,
    place,
    place_sparse,
    sparse_matmul,
)

from ..helpers import EQUAL, assert_same_model, fit, make_data, reduced

CUBE = np.array(make_data(EQUAL)[0])
SHORT = {"init": "random", "tol": 0, "n_iter_max": 2}
SHARED_FROM = 20_000
"""jaxlib shares a batch of SVDs among threads from this many entries times columns."""


@pytest.fixture(autouse=True)
def _on_jax(without_numba):
    tl.set_backend("jax")


@pytest.fixture
def gpu(monkeypatch):
    """The second CPU device, which the package takes for a GPU. The default is still a CPU."""
    device, device_of = jax.devices()[1], jax_backend.JaxBackend.device_of
    monkeypatch.setattr(jax_programs, "_is_cpu", lambda other: other != device)
    monkeypatch.setattr(
        jax_backend.JaxBackend,
        "device_of",
        lambda self, x: "cuda:0" if x.devices() == {device} else device_of(self, x),
    )
    return device


@contextlib.contextmanager
def recorded_programs():
    """Maps the name of each program that runs within to a function that gives its text."""
    programs, texts = jax_programs._programs, {}

    def recorded(function, hides_counts):
        def lookup(*key):
            def run(*leaves):
                program = programs(function, hides_counts)(*key)
                texts[function.__name__] = lambda: program.lower(*leaves).as_text()
                return program(*leaves)

            return run

        return lookup

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax_programs, "_programs", recorded)
        yield texts


def lapack_calls(text):
    """The routine and the shape of the first operand, for each call of LAPACK in a program."""
    calls = re.findall(r"@lapack_[sd]([a-z]+)\w*\(.*?: \(tensor<([\dx]+)xf", text)
    return [(name, [int(n) for n in shape.split("x")]) for name, shape in calls]


def sharded(array):
    mesh = Mesh(np.array(jax.devices()), ("slices",))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("slices")))


def all_routines(grams):
    basis, coordinates = factorisations.qr(grams)
    polar, axes = factorisations.polar(grams)[0], factorisations.leading_axes(grams)
    return coordinates @ basis, polar, abs(axes), linalg.inverse(grams)


def lapack_calls_of_all_routines(put, rng):
    """Checks the routines against their definitions too. The last batch is not a full one."""
    columns = rng.standard_normal((402, 4, 9))
    grams = columns @ columns.mT
    with recorded_programs() as texts:
        found = compiled(all_routines)(put(grams))
    axes = abs(np.linalg.eigh(grams)[1][:, None, :, -1])
    expected = grams, 0 * grams + np.eye(4), axes, np.linalg.inv(grams)
    for result, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(result, wanted, atol=1e-9)
    return lapack_calls(texts["all_routines"]())


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_on_a_cpu_no_batch_of_lapack_is_large_enough_to_hang(default, monkeypatch, rng):
    assert jax.device_count() == 2
    jax_programs._programs.cache_clear()
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    calls = lapack_calls_of_all_routines(jax.device_put, rng)
    assert {name for name, _ in calls} >= {"geqrf", "gesdd", "syevd", "getrf"}
    assert max(math.prod(shape) * shape[-1] for _, shape in calls) < SHARED_FROM


def test_sharded_slices_never_reach_lapack(rng):
    assert lapack_calls_of_all_routines(sharded, rng) == []


def test_a_gpu_factorises_by_products_and_solves_all_at_once(gpu, rng):
    calls = lapack_calls_of_all_routines(lambda grams: jax.device_put(grams, gpu), rng)
    assert ("getrf", [402, 4, 4]) in calls
    assert {name for name, _ in calls} <= {"getrf", "trsm"}


def test_a_fit_on_a_gpu_gives_numpys_model_and_steps_without_factorising(gpu, monkeypatch):
    with tl.backend_context("numpy"):
        expected = fit(CUBE, 2, {0: "non_negative"}, **SHORT)[0]
    options, jit = [], jax.jit
    quick = dict(filter(jax_programs._is_known, jax_programs._UNOPTIMISED.items()))

    def spy(function, **given):
        options.extend(given)
        return jit(function, compiler_options=quick)  # The stand-in is a CPU after all.

    monkeypatch.setattr(jax, "jit", spy)
    with recorded_programs() as texts:
        model = fit(jax.device_put(CUBE, gpu), 2, {0: "non_negative"}, **SHORT)[0]
    assert_same_model(expected, model, 1e-8)
    assert model.factors[0].devices() == {gpu}
    assert {name for name, _ in lapack_calls(texts["run_block"]())} <= {"getrf", "trsm"}
    assert "_on_device" in texts, "the entries are surveyed where they lie"
    assert "compiler_options" not in options, "those are for a CPU"


def test_qr_by_reflections_compiles_to_one_size_for_any_number_of_columns():
    def n_lines(count):
        lowered = jax.jit(factorisations._qr_by_reflections).lower(np.ones((2, count, 50)))
        return lowered.as_text().count("\n")

    assert n_lines(40) == n_lines(4)


@pytest.mark.parametrize("kind", ["cpu", "gpu", "sharded"])
def test_sparse_products(kind, gpu, dtype, rng):
    put = {"cpu": jax.device_put, "gpu": lambda x: jax.device_put(x, gpu), "sharded": sharded}[kind]
    like = put(np.zeros(2, dtype))
    # A transpose is in CSC format, and this one has empty rows.
    matrix = scipy.sparse.csr_array(rng.random((6, 40)) * (rng.random((6, 40)) < 0.2)).T
    dense, placed = rng.random((6, 3)), place_sparse(matrix, like)
    product = compiled(sparse_matmul)(placed, place(dense, like))
    assert isinstance(placed, jax_backend._CompressedRows) == (kind == "cpu")
    assert (product.dtype, product.devices()) == (dtype, like.devices())
    np.testing.assert_allclose(product, matrix @ dense, rtol=1e-5)


def test_an_array_that_was_put_on_a_device_decides_where_a_program_runs(gpu):
    free, put = jax.numpy.ones(2), jax.device_put(np.ones(2), gpu)
    assert jax_programs.target_of(free).is_cpu
    assert not jax_programs.target_of(free, put).is_cpu


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_inside_the_users_own_jit_the_default_device_decides(default, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    seen = []
    jax.make_jaxpr(lambda x: seen.append(jax_programs.target_of(x).is_cpu))(np.ones(2))
    assert seen == [default == "cpu"]


@pytest.mark.parametrize(("count", "on_each"), [(4, 2), (3, 3)])
def test_an_axis_is_sharded_only_if_the_devices_divide_it(count, on_each):
    placed = place(np.ones((1, count)), sharded(np.zeros(2)), slice_axis=1)
    assert [shard.data.shape for shard in placed.addressable_shards] == [(1, on_each)] * 2


def test_sharded_data_is_not_copied_to_the_host_trimmed_or_padded(monkeypatch):
    # Unsharded, this would be searched for slips and negative entries, and lose its last rows.
    cube = np.array(make_data((15,) * 4, columns=40)[0]) - 0.2
    cube[0, -3:] = np.nan
    sizes, device_get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda x: sizes.append(x.size) or device_get(x))
    task, _ = reduced(sharded(cube), "non_negative", **SHORT)
    assert max(sizes) < cube[0].size
    assert [rows.padded_length for rows in task.problem.data.layout.buckets] == [15]
    assert task.problem.data.layout.lengths == [15] * 4


@pytest.mark.skipif(not hasattr(jax, "set_mesh"), reason="This JAX has no set_mesh.")
def test_a_fit_inside_set_mesh_leaves_the_mesh_set():
    with tl.backend_context("numpy"):
        expected = fit(CUBE, **SHORT)[0]
        shrunk = pf.L1(0.1).prox(CUBE[0])
    mesh = jax.make_mesh((2,), ("slices",))
    with jax.set_mesh(mesh):
        model = fit(jax.device_put(CUBE, PartitionSpec("slices")), **SHORT)[0]
        assert_same_model(expected, model, 1e-8)
        np.testing.assert_allclose(pf.L1(0.1).prox(CUBE[0]), shrunk)
        np.testing.assert_allclose(jax.jit(pf.L1(0.1).prox)(CUBE[0]), shrunk)
        # This is the manual's way to go on with the factors under that mesh.
        loadings = jax.device_put(model.factors, PartitionSpec())[2]
        assert (loadings.T @ loadings).sharding.mesh == mesh == jax.sharding.get_mesh()


@pytest.mark.parametrize("axes", [(None, "devices"), (None, None, "devices")])
def test_data_that_is_split_within_its_slices_is_refused(axes):
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    cube = jax.device_put(CUBE[:, :6, :6], NamedSharding(mesh, PartitionSpec(*axes)))
    with pytest.raises(ValueError, match="tensor_slices is split among devices along its rows"):
        fit(cube, **SHORT)
