import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorly_pf2admm as pf

from ..helpers import EQUAL, assert_same_model, fit, make_data


def labelled(slices):
    columns = pd.Index(200.0 + 5 * np.arange(slices[0].shape[1]), name="nm")
    return {
        f"run {i}": pd.DataFrame(x, pd.Index(i + np.arange(len(x)) / 2, name="min"), columns)
        for i, x in enumerate(slices)
    }


def test_frames_rebuild_the_data_by_label():
    slices = make_data(noise=0)[0]
    runs = labelled(slices)
    runs["run 2"] = runs["run 2"].iloc[:, ::-1]
    model = fit(runs, 2, "non_negative", normalize_factors=True)[0]
    assert_same_model(model, fit(slices, 2, "non_negative")[0])
    amounts, evolving, spectra = pf.to_frames(model, runs)
    assert list(amounts.index) == list(evolving) == list(runs)
    for name, run in runs.items():
        rebuilt = evolving[name] * amounts.loc[name] @ spectra.T
        pd.testing.assert_frame_equal(rebuilt, run, check_like=True, atol=1e-4)


def test_a_data_array_labels_all_three_modes():
    slices, truth = make_data(EQUAL)
    coordinates = {"batch": list("abcdef"), "hour": np.arange(16) / 4, "sensor": list("rstuvwxyz")}
    amounts, evolving, spectra = pf.to_frames(truth, xr.DataArray(slices, coordinates))
    indexes = amounts.index, evolving["c"].index, spectra.index
    assert {i.name: list(i) for i in indexes} == {k: list(v) for k, v in coordinates.items()}


def test_plain_data_is_numbered_and_other_data_is_refused():
    slices, truth = make_data()
    assert list(pf.to_frames(truth)[1]) == list(pf.to_frames(truth, iter(slices))[1]) == [*range(6)]
    with pytest.raises(ValueError, match="models 6 slices, but there are 5"):
        pf.to_frames(truth, slices[1:])
