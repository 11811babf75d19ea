"""Row labels are read as times only where they are times."""

import warnings

import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf

from ..helpers import fit, rebuild
from ..peaks import NN, frames, runs

SLICES = runs()
MODEL = tuple(fit(SLICES, 3, NN)[0])
SUMS = pf.profile_areas(MODEL)
SECONDS = 2.5 * np.arange(48)


def areas(indexes):
    return pf.profile_areas(MODEL, frames(SLICES, indexes))


@pytest.mark.parametrize(
    "index",
    [
        SECONDS,
        pd.to_timedelta(SECONDS, "s"),
        pd.Timestamp("2024-05-01", tz="CET") + pd.to_timedelta(SECONDS, "s"),
        pd.period_range("2024-05-01", periods=48, freq="2500ms"),
        (pd.Timestamp("2024-05-01 23:59") + pd.to_timedelta(SECONDS, "s")).time,
        pd.MultiIndex.from_arrays([range(48), SECONDS], names=["scan", "time"]),
        [f"{t:.1f}" for t in SECONDS],
        [f"{t:.1f} s" for t in SECONDS],
        [f"{t // 60:.0f}:{t % 60:04.1f}" for t in SECONDS],
    ],
    ids=lambda index: str(index[1]),
)
def test_times_in_any_form(index):
    np.testing.assert_allclose(areas([index] * 8), 2.5 * SUMS, rtol=5e-3)


def test_a_clock_may_run_for_more_than_a_day():
    np.testing.assert_allclose(areas([[f"{h}:00:00" for h in range(48)]] * 8), 3600 * SUMS, 5e-3)


def test_leftover_row_numbers_are_no_times():
    np.testing.assert_allclose(areas([i + 8 * np.arange(48) for i in range(8)]), SUMS)
    named = [pd.Index(i + 8 * np.arange(48), name="ms") for i in range(8)]
    np.testing.assert_allclose(areas(named), 8 * SUMS, rtol=5e-3)


@pytest.mark.parametrize(
    ("odd", "code"),
    [(60 * SECONDS, "time_units"), ([f"x{t}" for t in SECONDS], "unreadable_times")],
)
def test_odd_times_are_named(odd, code):
    with pytest.warns(UserWarning, match="'run 2'") as caught:
        areas([SECONDS, SECONDS, odd, *[SECONDS] * 5])
    assert (caught[0].message.finding.code, caught[0].message.finding.slices) == (code, ("run 2",))


@pytest.mark.parametrize("on_profiles", [NN, [NN, pf.Smooth(0.01)]], ids=["dropped", "kept"])
def test_padding_changes_no_area(on_profiles):
    cut, rules = [x[: 34 + i] for i, x in enumerate(SLICES)], {0: NN, 1: on_profiles, 2: NN}
    padded = [np.pad(x, ((0, 48 - len(x)), (0, 0)), constant_values=np.nan) for x in cut]
    found, right = (
        pf.profile_areas(
            fit(frames(x, [SECONDS[: len(m)] for m in x]), 3, rules, init=start)[0], total=True
        )
        for x, start in ((padded, "auto"), (cut, "auto"))
    )
    np.testing.assert_allclose(
        found.sum(axis=1), right.sum(axis=1), rtol=1e-9 if on_profiles == NN else 2e-2
    )


def test_total_areas_add_up_to_the_models_signal():
    table = pf.profile_areas(MODEL, frames(SLICES), total=True, as_table=True)
    assert list(table.index) == list(frames(SLICES))
    np.testing.assert_allclose(table.sum(axis=1), np.sum(rebuild(MODEL), axis=(1, 2)))


def test_amounts_per_row_do_not_grow_with_the_length():
    model = fit([*SLICES, np.tile(SLICES[0], (4, 1))], 3, NN)[0]
    np.testing.assert_allclose(model.factors[0][-1], 2 * model.factors[0][0], rtol=1e-2)
    np.testing.assert_allclose(*pf.amounts_per_row(model)[[0, -1]], rtol=1e-2)


@pytest.mark.parametrize(
    "label", [lambda i, j: 101 + i, lambda i, j: f"{101 + i}", lambda i, j: str(i + 8 * j)]
)
def test_sample_names_and_default_names_are_no_times(label):
    np.testing.assert_allclose(areas([[label(i, j) for j in range(48)] for i in range(8)]), SUMS)


@pytest.mark.filterwarnings("ignore:PARAFAC2 itself")
@pytest.mark.parametrize("kind", ["skipped", "missing", "zero"])
@pytest.mark.parametrize("in_peak", [True, False])
def test_a_run_that_lacks_scans_within_a_peak_is_named(kind, in_peak):
    data = frames([np.pad(x, ((0, 30), (0, 0)), "edge") for x in SLICES], [np.arange(78) / 2] * 8)
    rows = data["run 2"].index[slice(22, 26) if in_peak else slice(66, 70)]
    data["run 2"].loc[rows] = 0 if kind == "zero" else np.nan
    data["run 2"] = data["run 2"].dropna() if kind == "skipped" else data["run 2"]
    model = fit(data, 3, NN)[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pf.profile_areas(model)
    assert [each.message.finding.slices for each in caught] == [("run 2",)] * in_peak
