"""Everyday slips are named with their cure, and labels are never misread in silence."""

import numpy as np
import pandas as pd
import polars
import pytest

import tensorly_pf2admm as pf

from ..helpers import fit, tensor
from ..peaks import NN, amounts_for, frames, runs

SHORT = {"init": "svd", "tol": 0, "n_iter_max": 2}


def warned(data, constraints=NN, **options):
    with pytest.warns(UserWarning, match=".") as caught:
        fit(data, 3, constraints, **SHORT, **options)
    (warning,) = caught
    return warning.message.finding


@pytest.mark.parametrize(("name", "jitter"), [("x", 0), ("Time [s]", 0.3)])
def test_a_column_that_counts_the_rows(name, jitter, rng):
    data = {
        key: frame.assign(**{name: 100 * k + np.arange(48) + rng.uniform(0, jitter, 48)})
        for k, (key, frame) in enumerate(frames(runs()).items())
    }
    finding = warned(data)
    assert (finding.code, finding.columns) == ("counter_column", (name,))


@pytest.mark.parametrize("code", [-999, 9999, -99.9, 1e6])
def test_a_code_for_missing(code, backend):
    data = np.array(runs())
    data[2, 5:8, 3] = code
    finding = warned(tensor(data), {0: NN})
    assert (finding.code, finding.slices, finding.columns) == ("missing_code", (2,), (3,))
    fit(tensor(data), 3, NN, mask=data != code, **SHORT)


def test_centred_data_needs_signs():
    data = [x - x.mean(axis=0) for x in runs()]
    assert warned(data).code == "negative_data"
    fit(data, 3, {0: NN}, **SHORT)
    fit(runs(noise=2), 3, NN, **SHORT)


def test_an_inverted_mask(rng):
    data = np.array(runs())
    gaps = rng.uniform(size=data.shape) < 0.08
    with pytest.raises(ValueError, match="invert it"):
        fit(np.where(gaps, np.nan, data), 3, mask=gaps)
    with pytest.warns(UserWarning, match=".") as caught:
        fit(data, 1, mask=gaps, **SHORT)
    assert "inverted_mask" in [warning.message.finding.code for warning in caught]


def test_errors_name_the_column():
    data = frames(runs())
    weights = pd.Series(1.0, data["run 0"].columns)
    weights["204 nm"] = np.inf
    with pytest.raises(ValueError, match=r"column '204 nm'.*constant"):
        fit(data, 3, entry_weights=weights)
    for value in "night shift", pd.Timestamp("2020"):
        with pytest.raises(TypeError, match="column 'operator'"):
            fit({key: frame.assign(operator=value) for key, frame in data.items()}, 3)


@pytest.mark.parametrize("kind", ["series", "grouper", "list", "polars", "expression"])
def test_what_the_rows_are_grouped_by_is_no_column(kind):
    table = pd.concat(
        [f.assign(run=100 + k) for k, f in enumerate(frames(runs()).values())], ignore_index=True
    )
    other = polars.DataFrame({name: column.to_numpy() for name, column in table.items()})
    grouped = {
        "series": table.groupby(table["run"]),
        "grouper": table.groupby(pd.Grouper(key="run")),
        "list": table.groupby([table["run"]]),
        "polars": other.group_by("run", maintain_order=True),
        "expression": other.group_by(polars.col("run"), maintain_order=True),
    }[kind]
    assert fit(grouped, 3, NN, **SHORT)[1].objective == pytest.approx(
        fit(runs(), 3, NN, **SHORT)[1].objective
    )


def test_a_default_index_beside_shuffled_numbers_is_named():
    data = dict(reversed(list(enumerate(runs()))))
    known = pd.Series(amounts_for(8)[:, 0])
    with pytest.warns(UserWarning, match="default index"):
        fit(data, 1, {0: pf.Known(known)}, **SHORT)
    model = fit(data, 1, {0: pf.Known(known.rename_axis("sample"))}, **SHORT)[0]
    np.testing.assert_allclose(model.factors[0][::-1, 0], known)


def test_series_in_a_dict_of_positions_are_matched(rng):
    times = [np.sort(rng.uniform(0, 48, 48)) for _ in range(8)]
    data = frames(runs(times=times), [[f"scan {j}" for j in range(48)]] * 8)
    given = {
        name: pd.Series(t, data[name].index)[::-1] for name, t in zip(data, times, strict=True)
    }
    found, right = (
        fit(data, 3, {1: pf.Smooth(1, positions=p)}, **SHORT)[1] for p in (given, times)
    )
    assert found.objective == pytest.approx(right.objective)
