"""Tables that were prepared wrongly or hold little, and new rows that contradict their slices."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.labels import Axis, Labels
from tensorly_pf2admm._fit.side_data import renewing
from tensorly_pf2admm._fit.side_data.slips import placeholders
from tensorly_pf2admm.constraints._side_data import constraint

from ..helpers import fit
from .studies import study

NN = "non_negative"
DATA = study(n_slices=24, noise=0.1)
TABLE = DATA.table(0, 4, noise=0.02)
CUBE = DATA.table(0, 3, 3, noise=0.02)


def estimator_with(side, slices=DATA.slices, **options):
    return pf.Parafac2AOADMM(2, {0: [NN, side]}, random_state=0, **options).fit(slices)


def fused(side):
    with pf.withhold_warnings():
        return fit(DATA.slices, 2, {0: [NN, side]}, tol=1e-5)[1]


def texts(diagnostics, code):
    return [finding.text for finding in diagnostics.findings if finding.code == code]


def matched(side, slices):
    return side._matched_to(Labels(slices, [slices], Axis.numbered(1)), 0)


@pytest.fixture(scope="module")
def estimator():
    return estimator_with(pf.SideData(TABLE[:18], offset=True), DATA.slices[:18])


def test_rows_that_contradict_their_slices_are_named(estimator):
    estimator.transform(DATA.slices[18:], side_data=TABLE[18:])
    with pf.withhold_warnings() as found:
        estimator.transform(DATA.slices[18:], side_data=TABLE[[18, 23, 20, 21, 22, 19]])
    assert [(each.code, each.slices) for each in found] == [("side_data_contradicts", (1, 5))]


def test_lists_of_new_rows(estimator):
    def amounts(side_data):
        return estimator.transform(DATA.slices[18:20], side_data=side_data).factors[0]

    np.testing.assert_array_equal(amounts([None]), amounts(None))
    np.testing.assert_array_equal(amounts([dict(enumerate(TABLE[18:20]))]), amounts(TABLE[18:20]))
    for wrong in ([TABLE[18], None], [TABLE[18:20], TABLE[18:20]]):
        with pytest.raises(ValueError, match=r"1 table on mode 0.*row of NaN"):
            amounts(wrong)


@pytest.mark.filterwarnings("ignore:.*side.data")
@pytest.mark.parametrize(
    "side",
    [
        pf.SideData(TABLE, weight=3, constraints=pf.Ridge(0.2)),
        pf.SideData(TABLE[:20], weight=3, constraints=pf.L1(0.5), offset=True, labels=range(20)),
        pf.SideData(CUBE, weight=1, constraints={1: pf.Ridge(0.2)}, extra_rank=1),
    ],
    ids=["ridge", "offsets", "three-way"],
)
def test_training_amounts_come_back_under_a_penalty_on_the_own_factors(side):
    fitted = estimator_with(side, normalize_factors=side.offset)
    amounts = fitted.decomposition_.factors[0]
    again = fitted.transform(DATA.slices, side_data=side).factors[0]
    assert abs(again - amounts).max() < 1e-3 * amounts.max()


def test_placeholders_are_found_in_columns_of_any_unit(estimator, rng):
    values = TABLE * [1, 1, 1e4, 1]
    values[3, 0], values[[5, 8], 1] = -999, 77
    found = texts(fused(pf.SideData(pd.DataFrame(values, columns=list("abcd")))), "missing_code")
    assert [text.split(" of ")[0] for text in found] == [
        "The value -999 in column 'a'",
        "The value 77 in column 'b'",
    ]
    with pf.withhold_warnings() as found:
        estimator.transform(DATA.slices[3:4], side_data=values[3:4] / [1, 1, 1e4, 1])
    assert "missing_code" in [each.code for each in found]
    # A rare category lies far from a model that hardly explains it.
    rare, model = np.ones((3, 1)), rng.uniform(0, 0.1, (20, 1))
    assert not list(placeholders("new rows", rare, [Axis.numbered(1)], model))
    clean = np.hstack([rng.lognormal(0, 1.5, (20, 50)), rng.poisson([0.3, 1, 5] * 10, (20, 30))])
    assert not list(placeholders("the table", clean, [Axis.numbered(80)]))


@pytest.mark.parametrize("offset", [False, True])
def test_columns_without_variation_have_no_explained_share(offset):
    values = np.column_stack([TABLE, np.full((24, 4), [np.nan, 0.1, 0, np.nan])])
    values[:2, -1] = 1, 2
    diagnostics = fused(pf.SideData(values, offset=offset))
    shares = diagnostics.side_data[0].to_frame()["explained"]
    assert (shares[1:4] > 0.9).all()
    assert shares[4:].isna().all()
    short, constant = texts(diagnostics, "side_data_empty_columns")
    assert short.startswith("Column 4, 7 ")
    assert constant.startswith("Column 5, 6 ")
    plt.close(pf.plot_side_data(diagnostics))


def test_ids_that_may_count_from_one_are_warned_of():
    slices, table = Axis.numbered(24), pd.DataFrame(TABLE, list(range(1, 25)))
    with pytest.warns(UserWarning, match="off by one"):
        matched(pf.SideData(table[:20]), slices)
    with pytest.warns(UserWarning, match="by position"):
        matched(pf.SideData(table[::-1]), slices)
    np.testing.assert_array_equal(matched(pf.SideData(table), slices)._owners, range(24))
    assert matched(pf.SideData(TABLE[1:5], labels=range(1, 5)), slices)._owners[0] == 1


def test_dimensions_tell_the_axes_of_a_data_array():
    cube = xr.DataArray(CUBE[:3], dims=["person", "marker", "visit"])
    people = Axis(range(3), "person")
    turned = cube.transpose("marker", "visit", "person")
    np.testing.assert_array_equal(matched(pf.SideData(turned), people).values, cube)
    labelled = pf.SideData(turned.assign_coords(person=list("abc")))
    np.testing.assert_array_equal(matched(labelled, Axis.of("abc")).values, cube)
    np.testing.assert_array_equal(pf.SideData({0: cube[0], 1: cube[1].T}).values, cube[:2])
    np.testing.assert_array_equal(pf.SideData(cube, weight=abs(cube[0].T)).weight, abs(cube[0]))
    with pytest.raises(ValueError, match="Transpose"):
        matched(pf.SideData(turned, constraints={1: NN}), people)

    whole = xr.DataArray(CUBE, dims=cube.dims)
    fitted = estimator_with(pf.SideData(whole), tol=1e-5)
    first, second = (fitted.transform(DATA.slices[:3], side_data=t) for t in (cube, cube.T))
    np.testing.assert_allclose(first.factors[0], second.factors[0])


@pytest.mark.parametrize(
    "options",
    [
        {"offset": True},
        {"extra_rank": 1, "offset": True, "weight": 1},
        {"constraints": NN, "weight": 1},
    ],
    ids=["auto", "extra_rank", "constrained"],
)
@pytest.mark.parametrize("members", [[0, 5, 6, 7], [4, 5, 6, 7]], ids=["one row", "none"])
def test_a_part_of_the_slices_may_have_one_row_or_none(options, members):
    side = matched(pf.SideData(TABLE[:3], labels=range(3), **options), Axis.numbered(24))
    slices = [DATA.slices[i] for i in members]
    with pf.withhold_warnings():
        model, found = fit(slices, 2, {0: [NN, side._for_slices(0, members)]}, tol=1e-4)
    assert np.isfinite(model.factors[0]).all()
    assert np.isfinite(found.side_data[0].fitted).all()


def test_offsets_are_advised_at_a_weight_of_zero_and_for_some_components():
    assert texts(fused(pf.SideData(TABLE + 100, weight=0)), "side_data_options")
    # The other component is nearly constant, and so can pass for an offset.
    _, (amounts, blueprint, loadings), projections = DATA.truth
    amounts = amounts * [1, 0.01] + [0, 1]
    slices = [p @ blueprint * a @ loadings.T for p, a in zip(projections, amounts, strict=True)]
    side = pf.OnComponents(pf.SideData(amounts[:, :1] * [1, 2] + 3), 0)
    with pf.withhold_warnings():
        assert texts(fit(slices, 2, {0: [NN, side]}, tol=1e-5)[1], "side_data_options")


def test_own_factors_that_run_out_of_steps_are_warned_of(monkeypatch, rng):
    values, point = rng.standard_normal((24, 4, 3)), rng.standard_normal((24, 2))
    side = pf.SideData(values, weight=1, extra_rank=2)
    monkeypatch.setattr(constraint, "_MOST_SWEEPS", 10)
    monkeypatch.setattr(constraint, "_MOST_NEWTON_STEPS", 2)
    monkeypatch.setattr(renewing, "_MOST_SWEEPS_AT_ONCE", 10)
    for call in (side.prox, side.penalty):
        with pytest.warns(UserWarning, match="of SideData has not converged"):
            call(point)
    assert texts(fused(pf.SideData(values, weight=0, extra_rank=2)), "side_data_unconverged")
