"""One table, in every container and shuffled every way, gives every function the same answer."""

import datetime

import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf

from ..peaks import NN, amounts_for, runs

SECONDS = 2.5 * np.arange(48)
NAMES = {
    "text": [f"run {i}" for i in range(8)],
    "numbers": list(range(101, 109)),
    "dates": [datetime.datetime(2024, 1, 1 + i) for i in range(8)],
}


def table_for(names):
    slices = runs()
    columns = [f"{200 + 2 * k} nm" for k in range(slices[0].shape[1])]
    table = pd.DataFrame(np.concatenate(slices), columns=columns)
    return table.assign(sample=pd.Series(names).repeat(48).to_numpy(), time=np.tile(SECONDS, 8))


def shuffled(table, rng):
    return table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]


def as_dict(table):
    return {name: part.drop(columns="sample") for name, part in table.groupby("sample", sort=False)}


def as_annotated(table):
    anndata = pytest.importorskip("anndata")
    obs = table[["sample", "time"]].set_axis(table.index.astype(str))
    values = table.drop(columns=["sample", "time"])
    data = anndata.AnnData(values.to_numpy(), obs, pd.DataFrame(index=values.columns))
    return pf.split_slices(data, "sample", times="time")


def as_data_array(table):
    pytest.importorskip("xarray")
    stacked = table.set_index(["sample", "time"]).rename_axis(columns="channel").stack()
    return stacked.to_xarray()


CONTAINERS = {
    "groupby": lambda t: t.set_index("time").groupby("sample"),
    "groupby a Series": lambda t: t.set_index("time").groupby(t.set_index("time")["sample"]),
    "long table": lambda t: t.set_index(["sample", "time"]),
    "time in a MultiIndex": lambda t: t.assign(site="x").set_index(["sample", "site", "time"]),
    "dict": lambda t: as_dict(t.set_index("time")),
    "split by name": lambda t: pf.split_slices(t.set_index("time"), "sample"),
    "split by level": lambda t: pf.split_slices(t.set_index(["sample", "time"]), "sample"),
    "split by Series": lambda t: pf.split_slices(t, t["sample"], times=t["time"]),
    "split with a time column": lambda t: pf.split_slices(t, "sample", times="time"),
    "split by array": lambda t: pf.split_slices(
        t.drop(columns=["sample", "time"]), t["sample"].to_numpy(), times=t["time"].to_numpy()
    ),
    "AnnData": as_annotated,
    "DataArray": as_data_array,
}


def answers(data, names, estimator, **times):
    """Each function's numbers, with the slices in the order of `names`."""
    model = pf.parafac2_aoadmm(data, 3, NN, random_state=0, **times)
    new = estimator.transform(data, **times)
    order = [list(pf.to_frames(new)[0].index).index(name) for name in names]
    calibration = pf.calibrate(model, dict(zip(names, amounts_for(8)[:, 0], strict=True)))
    return {
        "fit": np.sort(pf.profile_areas(model, total=True, as_table=True).loc[names], axis=1),
        "transform": pf.profile_areas(new, as_table=True).loc[names],
        "residuals": pf.slice_residuals(data, new)[order],
        "outliers": pf.find_outliers(data, new).t_squared[order],
        "description": pf.describe_components(data, new).signal_to_noise[order],
        "calibration": calibration.to_frame().loc[names].iloc[:, 0],
        "score": estimator.score(data, **times),
    }


@pytest.fixture(scope="module")
def wanted():
    """The answers for a plain list, and an estimator that knows the columns' labels."""
    table = table_for(range(8)).set_index("time")
    estimator = pf.Parafac2AOADMM(3, NN, random_state=0).fit(list(as_dict(table).values()))
    return answers(runs(), list(range(8)), estimator, times=SECONDS), estimator


@pytest.mark.parametrize(("seed", "container"), list(enumerate(CONTAINERS)))
@pytest.mark.parametrize("kind", NAMES)
def test_every_container_gives_the_same_answers(seed, container, kind, wanted):
    data = CONTAINERS[container](shuffled(table_for(NAMES[kind]), np.random.default_rng(seed)))
    for name, found in answers(data, NAMES[kind], wanted[1]).items():
        np.testing.assert_allclose(found, wanted[0][name], rtol=5e-3, err_msg=name)


def test_repeated_column_names_keep_their_number():
    table = pd.DataFrame(np.arange(48.0).reshape(12, 4) ** 2 % 7, columns=list("aabc"))
    table["sample"] = list("xyz") * 4
    for data in table.groupby("sample"), pf.split_slices(table, "sample"):
        assert pf.parafac2_aoadmm(data, 1).factors[2].shape == (4, 1)


def test_means_are_matched_by_label(rng):
    table = table_for(NAMES["text"]).drop(columns="time")
    right, other = pf.split_slices(table, "sample", center=True), table.iloc[:, ::-1]
    for means in right.means, table.mean(numeric_only=True):
        found = pf.split_slices(other, "sample", center=means)["run 3"]
        np.testing.assert_allclose(found[:, ::-1], right["run 3"], atol=1e-12)


def test_standards_by_any_kind_of_number():
    model, known = pf.parafac2_aoadmm(runs(), 3, NN, random_state=0), amounts_for(8)[:, 0]
    column = pd.Series(np.r_[known[:6], np.nan, np.nan])
    right = pf.calibrate(model, column).amounts
    for standards in dict(zip(np.arange(6), known, strict=False)), column.dropna(), column[:6]:
        np.testing.assert_allclose(pf.calibrate(model, standards).amounts, right)
    numbered = dict(zip(NAMES["numbers"], runs(), strict=True))
    as_text = {str(101 + i): amount for i, amount in enumerate(known)}
    with pytest.raises(ValueError, match="The str '101' does not match the int 101"):
        pf.calibrate(model, as_text, tensor_slices=numbered)
