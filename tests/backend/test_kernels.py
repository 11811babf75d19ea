"""The compiled kernels against LAPACK and BLAS, and whole fits with and without them."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import tensorly_pf2admm as pf
from tensorly_pf2admm._backend.kernels import routines
from tensorly_pf2admm._slices.losses import Entries, Loss

from ..helpers import assert_same_model, fit, make_data, rebuild, tensor
from .test_factorisations import with_singular_values

numba = pytest.importorskip("numba")
KERNELS = routines()


def assert_close(result, expected, dtype, factor=100):
    assert result.dtype == dtype
    atol = factor * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(result, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 5), (70, 6, 33)])
def test_products(shape, dtype, rng):
    columns = rng.standard_normal(shape).astype(dtype)
    stack = rng.standard_normal((shape[0], shape[2], 9)).astype(dtype)
    loadings = rng.standard_normal((shape[1], 9)).astype(dtype)
    assert_close(KERNELS["gram"](columns), columns @ columns.mT, dtype)
    assert_close(KERNELS["rows_times"](stack, loadings), loadings @ stack.mT, dtype)
    assert_close(KERNELS["rows_combined"](stack, columns), (columns @ stack).sum(0), dtype)


@pytest.mark.parametrize("loss", [Loss, pf.Huber, pf.Poisson])
@pytest.mark.parametrize("weight_shape", [(3, 5, 300), (3, 1, 300), (3, 5, 1)])
def test_losses_agree_with_their_formulas(loss, weight_shape, dtype, rng):
    data, weights = (
        rng.uniform(0, 2, shape).astype(dtype) for shape in [(3, 5, 300), weight_shape]
    )
    weights[1, -1] = 0
    scores, loadings = (
        rng.uniform(-0.2, 1, (m, 4, 2, n)).astype(dtype) for m, n in [(3, 5), (1, 300)]
    )
    at = Entries(data[:, None], scores.mT @ loadings, weights[:, None], 0.3)
    given = loss._kernel, data, weights, scores, loadings, 0.3
    for found, own in zip(KERNELS["loss_sums"](*given), (Loss, loss), strict=True):
        assert_close(found, own._values(np, at).sum((2, 3), keepdims=True), dtype)
    if loss is Loss:
        return
    curvatures, targets = loss._quadratic(np, at)
    for other in (None, 0.5):
        left = loadings if other is None else loadings[:, :, ::-1] + other
        grams, sides = KERNELS["loss_by_row"](*given, other and left)
        assert_close(grams, np.einsum("injk,znrk,znsk->inrsj", curvatures, left, loadings), dtype)
        assert_close(sides, left @ targets.mT, dtype)
        left = scores if other is None else scores[:, :, ::-1] + other
        grams, sides = KERNELS["loss_by_column"](*given, other and left)
        assert_close(grams[0], np.einsum("injk,inrj,insj->nrsk", curvatures, left, scores), dtype)
        assert_close(sides[0], (left @ targets).sum(0), dtype)


def test_the_poisson_kernel_keeps_its_digits_over_a_wide_range(rng):
    counts, means = (10 ** rng.uniform(-8, 8, (500, 1, 1)) for _ in range(2))
    means[:100] = counts[:100] * rng.uniform(0.5, 2, (100, 1, 1))
    given = counts, np.ones_like(counts), means[..., None], np.ones((1, 1, 1, 1)), 1e-9
    found = KERNELS["loss_sums"]("poisson", *given)[1][..., 0]
    expected = 2 * scipy.special.kl_div(counts + 1e-9, means + 1e-9)
    assert np.max(np.abs(found - expected) / (expected + counts)) < 1e-14


@pytest.mark.parametrize("rank", [1, 2, 7])
def test_inverse_and_whitening(rank, dtype, rng):
    columns = rng.standard_normal((70, rank, 40))
    grams, targets = columns @ columns.mT, np.eye(rank) + 0.1 * columns[..., :rank]
    assert_close(KERNELS["inverse"](grams.astype(dtype)), np.linalg.inv(grams), dtype)

    mixing, overlap, ratios = KERNELS["whitened"](grams.astype(dtype), targets.astype(dtype))
    left, values, right = np.linalg.svd(targets.mT @ columns, full_matrices=False)
    assert_close(mixing @ columns.astype(dtype), left @ right, dtype)
    assert_close(overlap, columns @ (left @ right).mT, dtype)
    assert_close(ratios, (values[:, -1:] / values[:, :1]) ** 2, dtype)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_polar_factor(scale, dtype, rng):
    matrices = with_singular_values(scale * np.geomspace(1, 1e-2, 5), rng, dtype)
    result, ratios = KERNELS["polar"](matrices)
    assert_close(result, [scipy.linalg.polar(m.astype(float))[0] for m in matrices], dtype, 500)
    np.testing.assert_allclose(ratios, 1e-2, 1e-4)


@pytest.mark.parametrize("values", [[1, 1e-6, 1e-12], [1, 1e-15, 1e-15], [1, 1, 0], [0, 0, 0]])
def test_polar_factor_of_a_nearly_singular_matrix_is_orthogonal_and_optimal(values, dtype, rng):
    matrices = with_singular_values(values, rng, dtype)
    matrices[0] = np.diag(values)
    result = KERNELS["polar"](matrices)[0]
    assert_close(result @ result.mT, np.tile(np.eye(3), (20, 1, 1)), dtype)
    assert_close(np.sum(result * matrices, axis=(1, 2)), sum(values), dtype)


def test_gram_schmidt_zeroes_a_dependent_column(dtype, rng):
    columns = rng.standard_normal((2, 4, 3)).astype(dtype)
    columns[1, 1] = 0
    basis = KERNELS["gram_schmidt"](columns)
    assert_close(basis @ basis.mT, [np.diag([1, 1, 1, 0]), np.diag([1, 0, 1, 1])], dtype)
    assert_close(columns @ basis.mT @ basis, columns, dtype)


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@pytest.mark.parametrize("evolving", ["unimodal", pf.TotalVariation(0.01), pf.Smooth(0.1, 2)])
def test_a_fit_with_gaps_takes_the_same_steps_without_them(backend, evolving, rng, request):
    # There are two buckets, and a slice that is shorter than the rank.
    slices = make_data((30, 700, 34, 31), rank=3, noise=0.2)[0]
    slices = [np.where(rng.uniform(size=x.shape) < 0.04, np.nan, x) for x in slices]
    slices[2] = slices[2][:2]
    arguments = [tensor(x) for x in slices], 3, {0: "non_negative", 1: evolving}
    model, found = fit(*arguments, init="random", tol=0, n_iter_max=6)
    request.getfixturevalue("without_numba")
    expected, plain = fit(*arguments, init="random", tol=0, n_iter_max=6)
    assert_same_model(model, expected, 1e-6)
    np.testing.assert_allclose(found.objectives, plain.objectives, 1e-7)


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@pytest.mark.parametrize("evolving", [None, "non_negative", pf.Smooth(0.1)])
def test_a_small_batch_takes_the_same_steps_without_them(backend, evolving, request):
    slices = make_data((70, 66, 61, 68, 70), rank=3, noise=0.2)[0]
    arguments = [tensor(x) for x in slices], 3, {0: "non_negative", 1: evolving, 2: "non_negative"}
    options = {"init": "random", "n_init": 3, "tol": 0, "n_iter_max": 6}
    model, found = fit(*arguments, **options)
    request.getfixturevalue("without_numba")
    expected, plain = fit(*arguments, **options)
    assert_same_model(model, expected, 1e-6)
    np.testing.assert_allclose(found.start_objectives, plain.start_objectives, 1e-8)


def test_threads_change_no_result(monkeypatch):
    from tensorly_pf2admm._backend.kernels import running

    arguments = make_data((30,) * 9)[0], 2, {1: ["unimodal", pf.Smooth(0.1, 2, periodic=True)]}
    expected = fit(*arguments, tol=0, n_iter_max=3)[0]
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(1) or start(self))
    monkeypatch.setattr(running, "_THREAD_WORK", 1)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    for limit in "1", "3":
        monkeypatch.setenv("OMP_NUM_THREADS", limit)
        model = fit(*arguments, tol=0, n_iter_max=3)[0]
        np.testing.assert_array_equal(rebuild(model), rebuild(expected))
        assert bool(started) == (limit == "3")


def test_they_run_where_no_cache_can_be_written():
    code = """
import numba.core.caching as caching, numpy as np
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
from tensorly_pf2admm._backend.kernels import routines, small_matrices
print(routines()["gram"](np.ones((1, 1, 3))).item(), type(small_matrices._gram._cache).__name__)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == ["3.0", "NullCache"]


def test_a_change_to_any_kernel_file_outdates_the_cache(tmp_path, monkeypatch):
    from tensorly_pf2admm._backend.kernels import running

    (tmp_path / "cached_leaf.py").write_text("def twice(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    from cached_leaf import twice

    def is_loaded(digest):
        monkeypatch.setattr(running, "_sources_digest", lambda: digest)
        kernel = running.jit(twice)
        assert kernel(2) == 4
        return bool(kernel.stats.cache_hits)

    assert [is_loaded(b"one"), is_loaded(b"one"), is_loaded(b"two")] == [False, True, False]
