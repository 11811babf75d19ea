"""One stacked table gives the fit of its slices, and centring keeps it sparse."""

import pickle
import tracemalloc
from unittest import mock

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tensorly_pf2admm as pf
from tensorly_pf2admm._slices import storage

from ..helpers import assert_same_model, fit, make_data, parts, squared_error

SLICES = [np.where(x > 0.15, x, 0) for x in make_data((14, 20, 17, 20, 12, 16, 15, 13))[0]]
ORDER = np.random.default_rng(0).permutation(sum(map(len, SLICES)))
TABLE = np.concatenate(SLICES)[ORDER]
BY = np.repeat(list("abcdefgh"), list(map(len, SLICES)))[ORDER]
CENTRED = {str(name): TABLE[name == BY] - TABLE.mean(axis=0) for name in dict.fromkeys(BY)}
SHORT = {"init": "svd", "tol": 0, "n_iter_max": 8}
SPARSE = pf.split_slices(scipy.sparse.csr_array(TABLE), BY, center=True)


def annotated():
    obs = pd.DataFrame({"sample": pd.Categorical(BY)}, [f"cell {k}" for k in range(len(BY))])
    return anndata.AnnData(scipy.sparse.csr_matrix(TABLE), obs)


def test_centred_sparse_slices_give_the_dense_fit(backend):
    model, diagnostics = fit(SPARSE, **SHORT)
    assert diagnostics.objective == pytest.approx(squared_error(CENTRED.values(), model))
    assert_same_model(fit(CENTRED, **SHORT)[0], model, 1e-6)


@pytest.mark.parametrize("kind", ["array", "csc", "frame", "annotated", "backed", "mapped"])
def test_every_container_gives_its_rows_back_in_order(kind, tmp_path):
    np.save(tmp_path / "x.npy", TABLE)
    if kind == "backed":
        with anndata.settings.override(allow_write_nullable_strings=True):
            annotated().write_h5ad(tmp_path / "x.h5ad")
    data, by = {
        "array": lambda: (TABLE, BY),
        "csc": lambda: (scipy.sparse.csc_matrix(TABLE), list(BY)),
        "frame": lambda: (pd.DataFrame(TABLE).assign(sample=BY), "sample"),
        "annotated": lambda: (annotated(), "sample"),
        "backed": lambda: (anndata.read_h5ad(tmp_path / "x.h5ad", backed="r"), "sample"),
        "mapped": lambda: (np.load(tmp_path / "x.npy", mmap_mode="r"), BY),
    }[kind]()
    split = pf.split_slices(data, by, center=True)
    model = fit(split, **SHORT)[0]
    assert list(pf.to_frames(model)[0].index) == list(CENTRED)
    expected = dict(zip(CENTRED, parts(fit(CENTRED, **SHORT)[0])[1], strict=True))
    for name, profiles in expected.items():
        np.testing.assert_allclose(split.stacked(model)[name == BY], profiles, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"entry_weights": np.arange(1.0, 10)},
        {"entry_weights": np.arange(1.0, 9)[:, None, None]},
        {"entry_weights": [np.arange(1.0, 1 + len(x))[:, None] for x in CENTRED.values()]},
        {"mask": [x < 0.9 for x in CENTRED.values()]},
        {"loss": pf.Huber(0.05)},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.filterwarnings("ignore:The model's data was centred")
def test_centring_holds_under_weights_masks_and_losses(options):
    # Given means stay as they are, whereas those of center=True would leave out masked entries.
    sparse = pf.split_slices(scipy.sparse.csr_array(TABLE), BY, center=SPARSE.means)
    (model, found), (_, expected) = (fit(x, **SHORT, **options) for x in (sparse, CENTRED))
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    for measure in pf.slice_residuals, pf.slice_explained_variance, pf.core_consistency:
        np.testing.assert_allclose(
            measure(sparse, model, **options), measure(CENTRED, model, **options)
        )


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_the_analysis_sees_the_centred_data():
    estimator = pf.Parafac2AOADMM(2, {0: "non_negative"}, random_state=0).fit(SPARSE)
    new = pf.split_slices(
        scipy.sparse.csr_array(TABLE[BY < "c"]), BY[BY < "c"], center=SPARSE.means
    )
    amounts = pf.to_frames(estimator.transform(new))[0]
    np.testing.assert_allclose(
        amounts, pf.to_frames(estimator.decomposition_)[0].loc[amounts.index], 1e-2
    )
    options = {"n_splits": 2, "random_state": 0, "verbose": False}
    for measure in (
        lambda x: pf.find_outliers(x, estimator.decomposition_).q,
        lambda x: pf.select_rank(x, [1], **options).explained_variance,
        lambda x: pf.cross_validate(x, [1], **options).errors,
    ):
        np.testing.assert_allclose(
            measure(pickle.loads(pickle.dumps(SPARSE))), measure(CENTRED), 1e-5
        )


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_nothing_makes_a_slice_dense(rng):
    table = scipy.sparse.random_array((6000, 3000), density=0.002, format="csr", rng=rng)
    split = pf.split_slices(table, np.arange(6000) % 4, center=True)
    estimator = pf.Parafac2AOADMM(2, init="svd", tol=0, n_iter_max=2).fit(split)

    def analyse():
        model = estimator.fit(split).transform(split)
        pf.find_outliers(split, model), pf.core_consistency(split, model), estimator.score(split)
        pf.slice_residuals(split, model, entry_weights=np.arange(1.0, 3001))

    assert peak_bytes(analyse) < 1500 * 3000 * 8 / 2


def test_arrays_on_disk_are_copied_once(tmp_path, rng):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        slices = [file.create_dataset(str(k), data=rng.random((400, 400))) for k in range(16)]
        options = {"init": "random", "tol": 0, "n_iter_max": 1}
        fit(slices, 1, **options)
        assert peak_bytes(lambda: fit(slices, 1, **options)) < 1.5 * 16 * 400 * 400 * 8


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"by": BY[:-1]}, "by must have one label for each"),
        ({"by": "sample"}, "or name one column of data"),
        ({"by": [None, *BY[1:]]}, "no label for row 0"),
        ({"by": BY, "center": np.zeros(3)}, "center must be"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        pf.split_slices(TABLE, **arguments)


def lazy_table(kind, table, folder):
    dask = pytest.importorskip("dask.array")
    stored = scipy.sparse.csc_matrix if kind.endswith("csc") else scipy.sparse.csr_matrix
    if kind.startswith("dask"):
        return anndata.AnnData(dask.from_array(table, (700, 4)).map_blocks(stored))
    anndata.AnnData(stored(table)).write_h5ad(folder / "cells.h5ad")
    return anndata.read_h5ad(folder / "cells.h5ad", backed="r")


@pytest.mark.parametrize("kind", ["dask csr", "dask csc", "backed csr", "backed csc", "in memory"])
def test_a_sparse_table_is_held_once_by_the_slices_and_the_fit(kind, rng, tmp_path):
    # The lengths differ enough for two buckets, and the slices' rows are mixed.
    by = rng.permutation(np.repeat(list("abcd"), [2500, 100, 2400, 120]))
    table = rng.poisson(0.3, (len(by), 6))
    given = (
        scipy.sparse.csr_array(table) if kind == "in memory" else lazy_table(kind, table, tmp_path)
    )
    split = pickle.loads(pickle.dumps(pf.split_slices(given, by, center=True)))
    for label in split:
        np.testing.assert_allclose(split[label], table[by == label] - table.mean(axis=0))
    with mock.patch.object(storage, "place_sparse", wraps=storage.place_sparse) as placed:
        found = fit(split, 2, init="svd", tol=0, n_iter_max=2)[1]
    dense = fit(pf.split_slices(table, by, center=True), 2, init="svd", tol=0, n_iter_max=2)[1]
    assert found.objective == pytest.approx(dense.objective)
    # Both buckets and their transposes lie in one array of the non-zeros.
    bounds = np.array([np.lib.array_utils.byte_bounds(c.args[0].data) for c in placed.mock_calls])
    assert (len(bounds), np.ptp(bounds)) == (4, 8 * np.count_nonzero(table))
