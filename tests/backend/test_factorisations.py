"""The factorisations from products, which run on GPUs, against LAPACK's."""

import numpy as np
import pytest
import scipy.linalg
import tensorly as tl
import torch

from tensorly_pf2admm._arrays import factorisations, linalg
from tensorly_pf2admm._backend import pytorch_backend

from ..helpers import host


def with_singular_values(values, rng, dtype):
    left, right = np.linalg.qr(rng.standard_normal((2, 20, len(values), len(values))))[0]
    return (left * values @ right).astype(dtype)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_polar_factor(scale, dtype, rng):
    matrices = with_singular_values(scale * np.geomspace(1, 1e-2, 5), rng, dtype)
    result = factorisations._polar_by_products(matrices)
    assert result.dtype == dtype
    expected = [scipy.linalg.polar(m.astype(float))[0] for m in matrices]
    np.testing.assert_allclose(result, expected, atol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("values", [[1, 1e-6, 1e-12], [1, 1, 0], [1, 0, 0], [0, 0, 0], [3]])
def test_polar_factor_of_a_nearly_singular_matrix_is_orthogonal_and_optimal(values, dtype, rng):
    matrices, atol = with_singular_values(values, rng, dtype), 100 * np.finfo(dtype).eps
    result = factorisations._polar_by_products(matrices)
    np.testing.assert_allclose(result @ result.mT - np.eye(len(values)), 0, atol=atol)
    np.testing.assert_allclose(np.sum(result * matrices, axis=(1, 2)), sum(values), atol=atol)


@pytest.mark.parametrize("shape", [(3, 8), (4, 4), (5, 3)])
def test_qr(shape, rng):
    columns = rng.standard_normal((4, *shape))
    columns[1, 1], columns[2, 0], columns[3] = columns[1, 0], 0, 0
    basis, coordinates = factorisations._qr_by_reflections(columns)
    np.testing.assert_allclose(coordinates @ basis, columns, atol=1e-13)
    np.testing.assert_allclose(basis @ basis.mT - np.eye(min(shape)), 0, atol=1e-13)
    np.testing.assert_allclose(abs(basis[0]), abs(np.linalg.qr(columns[0].T)[0].T), atol=1e-13)


@pytest.mark.parametrize("values", [[3, 2, 1], [1, 1 - 1e-4, 0], [2, 2, 1], [0, 0, 0]])
def test_leading_eigenvector(values, dtype, rng):
    roots, atol = with_singular_values(np.sqrt(values), rng, dtype), 100 * np.finfo(dtype).eps
    axes = factorisations._leading_by_squaring(roots @ roots.mT)
    np.testing.assert_allclose(np.linalg.norm(axes, axis=2), 1, atol=atol)
    np.testing.assert_allclose(axes @ roots @ roots.mT, values[0] * axes, atol=atol)


def test_pytorch_factorises_a_large_stack_in_batches(monkeypatch, rng):
    tl.set_backend("pytorch")
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(tl, "eigh", lambda stack: sizes.append(len(stack)) or eigh(stack))
    matrices = rng.standard_normal((40_000, 2, 2))
    values, _ = factorisations.eigh(tl.tensor(matrices + matrices.mT))
    np.testing.assert_allclose(host(values), np.linalg.eigvalsh(matrices + matrices.mT), atol=1e-12)
    assert max(sizes) == pytorch_backend._LARGEST_BATCH


def test_pytorch_solves_in_batches_whatever_the_leading_axes(monkeypatch, without_numba, rng):
    tl.set_backend("pytorch")
    sizes, solve = [], torch.linalg.solve_ex
    monkeypatch.setattr(
        torch.linalg, "solve_ex", lambda a, b: sizes.append(a.shape[:-2].numel()) or solve(a, b)
    )
    columns = rng.standard_normal((5000, 4, 2, 9))  # Slices, runs, rank and length.
    grams = columns @ columns.mT
    np.testing.assert_allclose(linalg.inverse(torch.tensor(grams)), np.linalg.inv(grams))
    assert max(sizes) == pytorch_backend._LARGEST_BATCH


def test_inverses_without_a_solver_and_in_parts(monkeypatch, without_numba, rng):
    tl.set_backend("pytorch")
    columns = rng.standard_normal((7, 4, 9)) * np.geomspace(1e-4, 1e4, 4)[:, None]
    grams = columns @ columns.mT
    monkeypatch.setattr(pytorch_backend, "_LARGEST_BATCH", 3)
    np.testing.assert_allclose(linalg.inverse(torch.tensor(grams)), np.linalg.inv(grams))
    monkeypatch.setattr(linalg, "solves_batches", lambda like: False)
    monkeypatch.setattr(torch.linalg, "solve_ex", None)
    np.testing.assert_allclose(linalg.inverse(torch.tensor(grams)), np.linalg.inv(grams))
