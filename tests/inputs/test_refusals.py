"""Bad input gets an error that names the argument or slice, and the cause."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl

import tensorly_pf2admm as pf

from ..helpers import EQUAL, make_data

SLICES, TRUTH = make_data(EQUAL)
CUBE = np.array(SLICES)


def changed(index, value):
    cube = CUBE.copy()
    cube[index] = value
    return cube


def frames(*labels):
    return [
        pd.DataFrame(x[:, :2], columns=list(names)) for x, names in zip(CUBE, labels, strict=False)
    ]


@pytest.mark.parametrize(
    ("slices", "error", "message"),
    [
        (changed((2, 1, 1), -np.inf), ValueError, r"tensor_slices\[2\] holds an infinite"),
        (
            [scipy.sparse.csr_array(x) for x in changed((3, 0, 0), np.inf)],
            ValueError,
            r"\[3\].*infin",
        ),
        (CUBE + 1j, TypeError, "complex"),
        ([SLICES[0], SLICES[1].astype(str)], TypeError, r"tensor_slices\[1\].*text"),
        ([pd.DataFrame({"a": [1, 2], "b": ["x", "y"]})], TypeError, r"\[0\].*text 'x'"),
        ("data.csv", TypeError, "text"),
        (None, TypeError, "3-way tensor or a sequence"),
        ({"a": "text"}, TypeError, r"tensor_slices\[.a.\]"),
        ([], ValueError, "no slices"),
        (CUBE[:0], ValueError, "no slices"),
        ([SLICES[0], SLICES[1][:0]], ValueError, r"tensor_slices\[1\] is empty"),
        (0 * CUBE, ValueError, "all zero"),
        (CUBE[0], ValueError, "2-way"),
        (CUBE[0].tolist(), ValueError, "2-way"),
        (CUBE[None], ValueError, "4-way"),
        ([CUBE, CUBE], ValueError, "4-way"),
        ([[[1, 2], [3]]], ValueError, "rows differ in length"),
        ([SLICES[0], SLICES[1][:5, :4]], ValueError, r"\[1\] has 4 columns.*only in their number"),
        ([SLICES[0], SLICES[1][:, :4]], ValueError, "transpose"),
        (frames("ab", "ac"), ValueError, r"\[1\] has different column labels.*'b'.*'c'"),
        (changed(4, np.nan), ValueError, "Slice 4 .* nothing observed"),
        (changed((..., 7), np.nan), ValueError, "Column 7 .* nothing observed"),
    ],
)
def test_bad_slices(slices, error, message):
    with pytest.raises(error, match=message):
        pf.parafac2_aoadmm(slices, 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"rank": 3000}, ValueError, "rank must be at most 1,000"),
        ({"n_init": 10**9}, ValueError, "n_init must be at most"),
        ({"rank": 2.0}, TypeError, "rank must be an integer"),
        ({"rank": True}, TypeError, "rank must be an integer"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"feasibility_tol": np.nan}, ValueError, "feasibility_tol"),
        ({"n_iter_max": 0}, ValueError, "n_iter_max"),
        ({"n_iter_inner": 0}, ValueError, "n_iter_inner"),
        ({"n_init": 0}, ValueError, "n_init"),
        ({"random_state": "x"}, TypeError, "random_state"),
        ({"callback": 1}, TypeError, "callback"),
        ({"mask": np.ones((5, 16, 9))}, ValueError, "mask has 5 slices"),
        ({"mask": np.ones((6, 9, 16))}, ValueError, r"mask\[0\] has shape \(9, 16\)"),
        ({"init": "best"}, ValueError, "init must be 'auto'"),
        ({"init": 3}, TypeError, "init must be a Parafac2Tensor"),
        ({"init": TRUTH, "rank": 3}, ValueError, "init has rank 2"),
        ({"init": make_data()[1]}, ValueError, "init gives slice 0 14 rows"),
        ({"init": make_data(EQUAL[1:])[1]}, ValueError, "init describes 5 slices"),
        ({"init": make_data(EQUAL, columns=4)[1]}, ValueError, "init's mode 2 has 4 rows"),
        ({"fixed_modes": [2]}, ValueError, "fixed_modes needs a decomposition"),
        ({"fixed_modes": [3], "init": TRUTH}, ValueError, "fixed_modes names mode 3"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        pf.parafac2_aoadmm(CUBE, **{"rank": 2, **options})


def test_tensors_on_different_devices():
    tl.set_backend("pytorch")
    with pytest.raises(ValueError, match=r"tensor_slices\[1\] is on device meta"):
        pf.parafac2_aoadmm([tl.tensor(SLICES[0]), tl.tensor(SLICES[1], device="meta")], 2)
    with pytest.raises(ValueError, match="mask is on device meta"):
        pf.parafac2_aoadmm(tl.tensor(CUBE), 2, mask=tl.tensor(CUBE, device="meta"))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("n_basis", lambda: pf.Spline(10**9)),
        ("degree", lambda: pf.Spline(5000, 4000)),
        ("order", lambda: pf.Smooth(1, 10**6)),
        ("components", lambda: pf.OnComponents("unimodal", range(10**12))),
        ("ranks", lambda: pf.select_rank(CUBE, range(1, 10**12))),
        ("n_splits", lambda: pf.cross_validate(CUBE, 1, n_splits=10**12)),
        ("shape", lambda: pf.simulate(1, shape=(10**5,) * 3)),
    ],
)
def test_sizes_far_beyond_real_use(name, call):
    with pytest.raises(ValueError, match=f"{name} must .* at most"):
        call()
