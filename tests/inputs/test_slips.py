"""Everyday slips are named with their cure, and labels are never misread in silence."""

import warnings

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


def codes_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [each.message.finding.code for each in caught]


@pytest.mark.parametrize("function", ["fit", "transform", "select_rank", "cross_validate"])
def test_two_codes_in_the_last_rows_of_centred_data_are_found_by_every_function(function):
    table, by = np.tile(np.concatenate(runs()), (6, 20)), np.arange(8).repeat(6 * 48)
    estimator = pf.Parafac2AOADMM(1, **SHORT).fit(pf.split_slices(table, by, center=True))
    table[-2:, 5], table[-4:, -1] = -999, -9999
    data, quiet = (
        pf.split_slices(table, by, center=True),
        {"n_splits": 2, "verbose": False, **SHORT},
    )
    call = {
        "fit": lambda: estimator.fit(data),
        "transform": lambda: estimator.transform(data),
        "select_rank": lambda: pf.select_rank(data, 1, **quiet),
        "cross_validate": lambda: pf.cross_validate(data, 1, **quiet),
    }[function]
    assert codes_of(call).count("missing_code") == 2


def test_a_counter_may_fall_and_a_column_may_repeat_the_names():
    data = frames(runs())
    falling = {key: frame.assign(left=-np.arange(48) / 1e3) for key, frame in data.items()}
    assert warned(falling).code == "counter_column"
    numbered = {k: frame.assign(run=k) for k, frame in enumerate(data.values())}
    assert (warned(numbered).code, warned(numbered).columns) == ("label_column", ("run",))


@pytest.mark.parametrize("shape", [(3, 20, 5), (12, 1000, 100), (300, 40, 30), (4, 60, 3000)])
@pytest.mark.parametrize("noise", [0, 0.003, 0.3])
def test_clean_peaks_have_no_slips(shape, noise, rng):
    (count, length, width), centres = shape, np.array([0.35, 0.5, 0.65])
    peaks = np.exp(-200 * (np.arange(length)[:, None] / length - centres) ** 2)
    clean = peaks * rng.uniform(0.5, 3, (count, 1, 3)) @ rng.uniform(size=(3, width)) ** 3
    found = fit(rng.normal(clean, noise * clean.max()), 3, NN, **SHORT)[1].findings
    assert not {"negative_data", "missing_code", "saturated", "counter_column"} & {
        finding.code for finding in found
    }


@pytest.mark.parametrize("jitter", [0, 0.002])
def test_a_plateau_is_named_unless_it_is_censored(jitter, rng):
    data = np.array(runs())
    limit = 0.4 * data.max()
    clipped = np.minimum(data, limit * rng.normal(1, jitter, data.shape))
    assert "saturated" in [finding.code for finding in fit(clipped, 3, NN, **SHORT)[1].findings]
    found = fit(clipped, 3, NN, loss=pf.Censored(upper=0.99 * limit), **SHORT)[1]
    assert found.n_censored == np.sum(clipped >= 0.99 * limit)
    too_high = pf.Censored(upper=1.012 * limit)
    assert codes_of(lambda: fit(clipped, 3, NN, loss=too_high, **SHORT)) == [
        "plateau_inside_limit",
        "nothing_censored",
    ]


def test_a_limit_may_have_been_rounded():
    data = np.minimum(runs(), np.pi / 3)
    printed = np.vectorize(lambda x: float(f"{x:.6g}"))(data - 2e-6)
    found = fit(printed, 3, NN, loss=pf.Censored(upper=np.pi / 3), **SHORT)[1]
    assert found.n_censored == np.sum(data == np.pi / 3) > 0


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_plain_clipping_is_named_however_much_it_cuts(share):
    data = np.array(runs())
    found = fit(np.minimum(data, share * data.max()), 3, NN, **SHORT)[1].findings
    assert "saturated" in [finding.code for finding in found]


@pytest.mark.parametrize(
    ("limits", "code"),
    [
        ({"upper": 1e-3}, "mostly_censored"),
        ({"lower": 0.0, "upper": 2e3}, "plateau_inside_limit"),
        ({"lower": 2e3}, "mostly_censored"),
    ],
)
def test_limits_in_another_unit_are_named(limits, code):
    data, loss = np.clip(runs(), 0, 2), pf.Censored(**limits)
    assert code in codes_of(lambda: fit(data, 3, NN, loss=loss, **SHORT))


def test_a_lower_limit_alone_does_not_hide_a_plateau():
    found = fit(np.clip(runs(), 0, 2), 3, NN, loss=pf.Censored(lower=0), **SHORT)[1].findings
    assert "saturated" in [finding.code for finding in found]
