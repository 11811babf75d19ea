"""Rows that are dropped, mistimed or picked out give the right area, or else a warning."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

import tensorly_pf2admm as pf

from ..helpers import fit
from ..peaks import NN, frames, runs

SLICES = runs()
SECONDS = 2.5 * np.arange(48)
SHORT = {"init": "svd", "tol": 0, "n_iter_max": 2}


def times_of(data):
    return pf.read_slices(data).times


def timed(index):
    return [pd.DataFrame(x[: len(index)], index) for x in SLICES[:2]]


def doubts(call):
    with pf.withhold_warnings() as findings:
        call()
    return [(finding.code, finding.slices) for finding in findings if finding.is_warning]


@pytest.mark.parametrize("dropped", [range(20, 28), np.r_[1:48:3, 2:48:6]], ids=["block", "most"])
@pytest.mark.parametrize("container", ["split", "groupby"])
def test_a_table_that_has_lost_rows_names_the_slice(container, dropped):
    table = pd.DataFrame(np.concatenate(SLICES)).assign(run=np.arange(8).repeat(48))
    table = table.drop(2 * 48 + np.array(dropped))
    data = pf.split_slices(table, "run") if container == "split" else table.groupby("run")
    assert doubts(lambda: times_of(data)) == [("unreadable_times", (2,))]


def test_cells_that_are_mixed_and_filtered_are_only_counted(rng):
    table = pd.DataFrame(rng.normal(size=(800, 3))).assign(donor=rng.integers(8, size=800))
    assert times_of(pf.split_slices(table[table[0] > -1], "donor")) is None


@pytest.mark.filterwarnings("ignore:PARAFAC2 itself")
def test_rows_may_be_dropped_from_only_the_training_slices_or_only_the_new_ones():
    whole = frames(SLICES)
    estimator = pf.Parafac2AOADMM(3, NN, random_state=0).fit(whole)
    new = estimator.transform({"new": whole["run 2"].drop(range(20, 28))})
    assert doubts(lambda: pf.profile_areas(new)) == [("unreadable_times", ("new",))]
    estimator.fit(whole | {"run 2": whole["run 2"].drop(2)})
    areas = pf.profile_areas(estimator.transform({"new": whole["run 3"]}), total=True)
    assert areas.sum() == pytest.approx(SLICES[3].sum(), rel=0.01)


@pytest.mark.parametrize(
    ("start", "step", "count", "form"),
    [
        ("12:59", "2s", 48, "%I:%M:%S"),
        ("09:00", "1h", 8, "%I:%M:%S"),
        ("12:50", "1min", 48, "%I:%M"),
    ],
)
def test_a_clock_of_twelve_hours_runs_on(start, step, count, form):
    moments = pd.date_range(f"2024-05-01 {start}", periods=count, freq=step)
    wanted = pd.Timedelta(step).seconds if form.endswith("S") else 1
    np.testing.assert_allclose(np.diff(times_of(timed(moments.strftime(form)))), wanted)


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime(
            pd.date_range("12:59", periods=48, freq="2s").strftime("2024-05-01 %I:%M:%S")
        ),
        pd.date_range("12:59", periods=48, freq="2s").strftime("%I:%M:%S %p"),
        np.r_[SECONDS[:30], SECONDS[:18] + 1],
        np.r_[SECONDS[:-1], 1e5],
        [f"{t:,}" for t in range(980, 1028)],
    ],
    ids=["dates", "pm", "reset", "typo", "thousands"],
)
def test_labels_that_may_be_misread_are_counted_and_named(index):
    assert doubts(lambda: times_of(timed(index))) == [("unreadable_times", (0, 1))]


@pytest.mark.parametrize("name", ["centimeter", "holiday", "sentiment"])
def test_a_name_that_only_contains_a_word_for_time_makes_no_times(name):
    data = [
        pd.DataFrame(x, pd.Index(i + 8 * np.arange(48), name=name)) for i, x in enumerate(SLICES)
    ]
    assert times_of(data) is None


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_dates_of_any_resolution_count_in_seconds_from_one_origin(unit):
    days = [datetime.date(2024, 5, 1 + day) for day in range(20)]
    wanted = np.array(days, "M8[s]").astype(float)
    moments = np.array(days, f"M8[{unit}]")
    np.testing.assert_array_equal(times_of(timed(days))[0], wanted)
    np.testing.assert_array_equal(times_of(timed(moments))[0], wanted)


@pytest.mark.parametrize("unit", ["us", "µs"])
def test_microseconds_are_converted(unit):
    estimator = pf.Parafac2AOADMM(1, **SHORT).fit(timed(pd.Index(SECONDS, name="s")))
    found, right = (
        pf.profile_areas(estimator.transform(timed(pd.Index(at, name=name))))
        for at, name in ((1e6 * SECONDS, f"time ({unit})"), (SECONDS, "s"))
    )
    np.testing.assert_allclose(found, right)


def test_a_time_beside_the_scans_of_a_data_array_is_read():
    array = xarray.DataArray(SLICES, {"time": ("scan", SECONDS)}, ("run", "scan", "nm"))
    np.testing.assert_array_equal(times_of(array), [SECONDS] * 8)


def test_a_run_that_lacks_a_whole_peak_is_named_although_it_has_its_own_date():
    peak = np.exp(-0.5 * (np.arange(48.0)[:, None] - 24) ** 2)
    kept = [np.r_[:18, 31:48] if i == 2 else np.arange(48) for i in range(5)]
    data = [
        pd.DataFrame(peak[rows] + 1e-3 * (rows[:, None] == 0), np.datetime64(10**6 * i, "s") + rows)
        for i, rows in enumerate(kept)
    ]
    model = None, (np.ones((5, 1)), [[1.0]], [[1.0]]), [frame.to_numpy() for frame in data]
    assert doubts(lambda: pf.profile_areas(model, data)) == [("gap_in_profile", (2,))]


@pytest.mark.parametrize("source", ["column", "index", "centred", "sparse"])
def test_slices_that_are_taken_out_of_a_split_keep_their_times(source):
    table, by, at = np.concatenate(SLICES), np.arange(8).repeat(48), np.tile(SECONDS, 8)
    split = {
        "column": lambda: pf.split_slices(pd.DataFrame(table).assign(t=at), by, times="t"),
        "index": lambda: pf.split_slices(pd.DataFrame(table, at), by),
        "centred": lambda: pf.split_slices(table, by, times=at, center=True),
        "sparse": lambda: pf.split_slices(scipy.sparse.csr_array(table), by, times=at),
    }[source]()
    split = pickle.loads(pickle.dumps(split))
    np.testing.assert_array_equal(times_of({k: split[k] for k in (5, 2)}), [SECONDS] * 2)
    if source != "sparse":
        parts = [2 * split[0][8:40, :5], split[1].copy()[np.arange(8, 40)][..., :5]]
        np.testing.assert_array_equal(times_of(parts), [SECONDS[8:40]] * 2)
        assert times_of([split[0].T, split[1].T]) is None
        found, right = (
            pf.profile_areas(fit(data, 1, times=times, **SHORT)[0])
            for data, times in ((parts, None), (np.array(parts), SECONDS[8:40]))
        )
        np.testing.assert_allclose(found, right)
