"""Data as users hold it gives the same model as the clean array."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl
import xarray as xr

from ..helpers import EQUAL, assert_same_model, fit, make_data, squared_error

CLEAN = np.round(40 * np.abs(make_data(EQUAL)[0]))
GAPS = np.random.default_rng(0).uniform(size=CLEAN.shape) < 0.1
GAPS[1, 3] = True
LABELS = list("abcdefghi")


def short_fit(slices, **options):
    return fit(slices, 2, "non_negative", init="random", tol=0, n_iter_max=6, **options)


def objects(slices):
    array = np.empty(len(slices), object)
    for i, matrix in enumerate(slices):
        array[i] = matrix
    return array


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def shuffled_frames(array):
    frames = [pd.DataFrame(x, columns=LABELS) for x in array]
    return [frames[0], *(frame[LABELS[::-1]] for frame in frames[1:])]


CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "generator": lambda x: (matrix for matrix in x),
    "object array": objects,
    "nested lists": lambda x: x.tolist(),
    "DataFrames": lambda x: [pd.DataFrame(matrix) for matrix in x],
    "DataFrames in another column order": shuffled_frames,
    "DataArray": xr.DataArray,
    "np.matrix": lambda x: [matrix.view(np.matrix) for matrix in x],
    "int64": lambda x: x.astype(int),
    "uint8": lambda x: x.astype("uint8"),
    "big-endian": lambda x: x.astype(">f8"),
    "read-only": read_only,
    "Fortran order": np.asfortranarray,
    "negative strides": lambda x: x[::-1].copy()[::-1],
    "mixed dtypes": lambda x: [m.astype(t) for m, t in zip(x, "fdilHe", strict=True)],
    **{
        f"sparse {name}": lambda x, name=name: [getattr(scipy.sparse, name)(m) for m in x]
        for name in ("csr_matrix", "csc_array", "coo_array", "lil_matrix", "dok_array", "bsr_array")
    },
    "sparse 3-way": scipy.sparse.coo_array,
    "sparse and dense": lambda x: [scipy.sparse.csr_array(x[0].astype(int)), *x[1:]],
}


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("library", ["numpy", "pytorch"])
def test_container(name, library):
    tl.set_backend(library)
    assert_same_model(short_fit(CLEAN)[0], short_fit(CONTAINERS[name](CLEAN.copy()))[0])


def test_numpy_and_sparse_slices_on_every_backend(backend):
    slices = [x[: 16 - i] for i, x in enumerate(CLEAN)]
    model = short_fit([scipy.sparse.csr_array(x) for x in slices])[0]
    assert tl.is_tensor(model.factors[0])
    with tl.backend.backend_context("numpy"):
        expected = short_fit(slices)[1].objective
    assert squared_error(slices, model) == pytest.approx(expected, rel=1e-8)


def test_booleans_half_precision_and_memory_maps(tmp_path):
    assert_same_model(short_fit(CLEAN > 5)[0], short_fit(1.0 * (CLEAN > 5))[0])
    half = short_fit(CLEAN.astype("float16"))[0]
    assert half.factors[0].dtype == "float32"
    assert_same_model(half, short_fit(CLEAN)[0], 1e-4)
    np.save(tmp_path / "x.npy", CLEAN)
    assert_same_model(short_fit(np.load(tmp_path / "x.npy", mmap_mode="r"))[0], short_fit(CLEAN)[0])


@pytest.mark.parametrize("container", [lambda x: x, list])
def test_tensors_that_require_gradients(container):
    import torch

    tl.set_backend("pytorch")
    model = short_fit(container(torch.tensor(CLEAN, requires_grad=True)))[0]
    assert not model.factors[0].requires_grad
    assert_same_model(model, short_fit(CLEAN)[0])


def nullable(dtype):
    return [pd.DataFrame(x).astype(dtype).mask(gaps) for x, gaps in zip(CLEAN, GAPS, strict=True)]


def entries(matrix):
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    return str(np.asarray(matrix).tolist())


EARLY = GAPS & (np.arange(9) < 4)
MISSING = {
    "boolean mask": (CLEAN, ~GAPS),
    "list of 0/1 masks over huge values": (np.where(GAPS, 1e300, CLEAN), list(1 - GAPS)),
    "mask over infinities": (list(np.where(GAPS, np.inf, CLEAN)), 1.0 - GAPS),
    "masked array": (np.ma.array(np.where(GAPS, -1e30, CLEAN), mask=GAPS), None),
    "list of masked integers": (list(np.ma.array(CLEAN.astype(int), mask=GAPS)), None),
    "nullable floats": (nullable("Float64"), None),
    "nullable integers": (nullable("Int32"), None),
    "None in nested lists": (np.where(GAPS, None, CLEAN).tolist(), None),
    "NaN and a mask": (np.where(EARLY, np.nan, CLEAN), ~GAPS | EARLY),
    "DataFrame masks": (shuffled_frames(CLEAN), shuffled_frames(~GAPS)),
    "sparse with a mask": ([scipy.sparse.csr_array(x) for x in CLEAN], ~GAPS),
}


@pytest.mark.parametrize("name", MISSING)
def test_missing_values(name):
    slices, mask = MISSING[name]
    snapshot = copy.deepcopy((slices, mask))
    assert_same_model(short_fit(np.where(GAPS, np.nan, CLEAN))[0], short_fit(slices, mask=mask)[0])
    for given, kept in zip((slices, mask), snapshot, strict=True):
        assert given is None or list(map(entries, given)) == list(map(entries, kept))


def test_missing_values_are_predicted_on_every_backend(backend):
    exact = np.array(make_data(EQUAL, noise=0)[0])
    gaps = GAPS & ~GAPS.all(axis=2, keepdims=True)
    model, diagnostics = fit(tl.tensor(np.where(gaps, 1e9, exact)), mask=tl.tensor(~gaps))
    assert squared_error(exact, model) < 1e-10 * np.sum(exact**2)
    observed = squared_error(np.where(gaps, np.nan, exact), model)
    assert diagnostics.objective == pytest.approx(observed, rel=1e-3, abs=0)


def test_sparse_slices_are_never_made_dense(monkeypatch):
    slices = [scipy.sparse.csr_array(x) for x in CLEAN]
    for kind in (scipy.sparse.csr_array, scipy.sparse.csc_array, scipy.sparse.coo_array):
        monkeypatch.setattr(kind, "toarray", None)
    assert fit(slices, 2, "non_negative")[1].converged
