"""Other libraries' arrays give the clean array's model, and the sparse ones stay sparse."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse
import tensorly as tl
import torch
import zarr
from jax.experimental.sparse import BCOO, BCSR

import tensorly_pf2admm as pf
from tensorly_pf2admm._inputs.arrangement import arrange
from tensorly_pf2admm._inputs.reading import read_data

from ..helpers import assert_same_model
from .test_containers import CLEAN, GAPS, objects, short_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*(beta state|prototype stage|invariant checks)")

THIN = np.where(CLEAN > 3, CLEAN, 0)
RAGGED = [x[: 16 - i] for i, x in enumerate(THIN)]


def test_files_on_disk(tmp_path):
    expected = short_fit(CLEAN, mask=~GAPS)[0]
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["data"], file["mask"] = CLEAN, ~GAPS
        listed = [file.create_dataset(str(i), data=x) for i, x in enumerate(CLEAN)]
        for data in (file["data"], listed, zarr.array(CLEAN), list(map(zarr.array, CLEAN))):
            assert_same_model(expected, short_fit(data, mask=file["mask"])[0])
            assert pf.slice_residuals(data, expected) == pytest.approx(
                pf.slice_residuals(CLEAN, expected)
            )


def test_anything_that_numpy_can_convert():
    class Lazy:
        def __array__(self, dtype=None, copy=None):
            return CLEAN

    assert_same_model(short_fit(CLEAN)[0], short_fit(Lazy())[0])


@pytest.mark.parametrize("orientation", ["row", "column"])
@pytest.mark.parametrize("cell", [np.asarray, scipy.sparse.csc_array])
def test_a_matlab_cell_array(orientation, cell, tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"x": objects([*map(cell, RAGGED)])}, oned_as=orientation)
    cells = scipy.io.loadmat(tmp_path / "x.mat")["x"]
    assert cells.ndim == 2
    assert_same_model(short_fit(RAGGED)[0], short_fit(cells)[0])


@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
@pytest.mark.parametrize("library", ["numpy", "pytorch"])
def test_nested_tensors(layout, library):
    tl.set_backend(library)
    nested = torch.nested.nested_tensor(list(map(torch.tensor, RAGGED)), layout=layout)
    assert_same_model(short_fit(RAGGED)[0], short_fit(nested)[0])


SPARSE = {
    "PyTorch COO": ("pytorch", lambda x: torch.tensor(x).to_sparse()),
    "PyTorch hybrid COO": ("pytorch", lambda x: torch.tensor(x).to_sparse(2)),
    "PyTorch list of CSR": ("pytorch", lambda x: [torch.tensor(m).to_sparse_csr() for m in x]),
    "BCOO": ("jax", BCOO.fromdense),
    "BCOO with batches": ("jax", lambda x: BCOO.fromdense(x, n_batch=1)),
    "BCSR": ("jax", lambda x: BCSR.fromdense(x, n_batch=1)),
    "list of BCOO": ("jax", lambda x: [BCOO.fromdense(m, nse=m.size) for m in x]),
    "pydata COO": ("numpy", sparse.COO),
    "pydata list of GCXS": ("numpy", lambda x: [sparse.GCXS(m) for m in x]),
}


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_tensors(name):
    library, make = SPARSE[name]
    expected = short_fit(THIN)[0]
    tl.set_backend(library)
    given = make(THIN)
    np.testing.assert_array_equal([m.toarray() for m in arrange(read_data(given), 2).sparse], THIN)
    assert_same_model(expected, short_fit(given)[0])
    tl.set_backend("numpy")
    assert_same_model(expected, short_fit(given)[0])


def test_a_batch_of_csr_matrices():
    tl.set_backend("pytorch")
    full = CLEAN + 1
    assert_same_model(short_fit(full)[0], short_fit(torch.tensor(full).to_sparse_csr())[0])


def test_a_sparse_array_that_is_filled_with_nan_has_gaps():
    gappy = np.where(GAPS, np.nan, CLEAN)
    assert_same_model(short_fit(gappy)[0], short_fit(sparse.COO.from_numpy(gappy, np.nan))[0])
