"""The automatic weight, what a table gains, and the findings about it."""

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.labels import Labels
from tensorly_pf2admm._inspection.table_noise import table_noise

from ..helpers import assert_same_model, fit, rebuild, relative_error
from .studies import column_error, study

NN = "non_negative"


def codes(diagnostics):
    return [finding.code for finding in diagnostics.findings]


def on_loadings(data, side, rank=2, **options):
    return fit(data.slices, rank, {0: NN, 2: side}, **options)


def on_amounts(data, side, **options):
    return fit(data.slices, 2, {0: [NN, side]}, **options)


def test_it_is_the_ratio_of_the_noise_variances_and_halves_the_error():
    data = study(columns=60, rows=(4, 7), noise=0.5)
    clean = data.table(2, 12, noise=0)
    values = clean + 0.05 * data.rng.standard_normal(clean.shape)
    model, diagnostics = on_loadings(data, pf.SideData(values))
    (found,) = diagnostics.side_data
    assert found.weight == pytest.approx((data.deviation / 0.05) ** 2, rel=0.2)
    assert (found.column_weights == 1).all()
    assert not codes(diagnostics)

    def outside_the_true_span(loadings):
        basis = np.linalg.qr(data.factor(2))[0]
        return np.linalg.norm(loadings - basis @ basis.T @ loadings)

    plain = on_loadings(data, None)[0]
    assert outside_the_true_span(model.factors[2]) < outside_the_true_span(plain.factors[2]) / 2
    assert_same_model(model, on_loadings(data, pf.SideData(values, weight=found.weight))[0])


def test_no_unit_matters():
    data = study()
    values = data.table(2, 5) * [1, 30, 1, 1, 1]
    model, diagnostics = on_loadings(data, pf.SideData(values))
    units = np.array([1e-20, 1e-15, 1e-24, 1e-20, 1e-17])
    scaled = data._replace(slices=[1e5 * x for x in data.slices])
    other, again = on_loadings(scaled, pf.SideData(values * units))
    np.testing.assert_allclose(other.factors[2], model.factors[2], atol=1e-6)
    np.testing.assert_allclose(
        again.side_data[0].fitted / units, diagnostics.side_data[0].fitted, atol=1e-4
    )


def test_an_unrelated_table_is_ignored_or_warned_of():
    data = study()
    values = 10 + data.rng.standard_normal((10, 1)) * data.rng.standard_normal(30)
    values += 0.1 * data.rng.standard_normal(values.shape)
    with pytest.warns(UserWarning, match="got a weight of 0"):
        model, diagnostics = on_loadings(data, pf.SideData(values))
    assert diagnostics.side_data[0].weight == 0
    assert_same_model(model, on_loadings(data, None)[0])
    with pytest.warns(UserWarning, match="side data"):
        _, diagnostics = on_loadings(data, pf.SideData(values - 10, weight=100), tol=1e-5)
    assert {"side_data_unexplained", "side_data_overrides"} <= set(codes(diagnostics))


def test_a_table_with_too_few_rows_has_no_say():
    data = study()
    side = pf.SideData(data.table(0, 5)[:3], weight=5, offset=True, extra_rank=1, labels=range(3))
    with pytest.warns(UserWarning, match="enough of them"):
        model, diagnostics = on_amounts(data, side)
    assert diagnostics.converged
    assert_same_model(model, on_loadings(data, None)[0])


def noise_of(values, factor):
    table = pf.SideData(values)._matched_to(Labels.numbered([1] * len(values), 1), 0)._on_host()
    return table_noise(table, factor, 1e-4 * np.eye(factor.shape[1]), np.ones(len(factor)))


@pytest.mark.parametrize("shape", [(8, 3), (20, 1), (20, 60), (60, 8)])
def test_chance_seldom_passes_for_a_relation_or_for_uneven_noise(shape, rng):
    found = [noise_of(rng.normal(3, 1, shape), rng.uniform(size=(shape[0], 2))) for _ in range(60)]
    assert sum(each.reliability > 0 for each in found) <= 3


def test_noise_that_columns_share_does_not_average_out(rng):
    factor, loadings = rng.standard_normal((200, 1)), rng.standard_normal(20)
    values = (factor + 0.5 * rng.standard_normal((200, 1))) * loadings + rng.normal(
        0, 0.1, (200, 20)
    )
    information = np.sum(loadings**2 / noise_of(values, factor).variances)
    assert 1 / information == pytest.approx(0.5**2, rel=0.3)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_an_exact_table_is_followed_with_a_finite_weight(noise):
    data = study(noise=noise)
    _, diagnostics = on_loadings(data, pf.SideData(data.table(2, 8, noise=0)))
    assert diagnostics.converged
    assert not codes(diagnostics)
    assert diagnostics.side_data[0].explained > 0.9999


def test_a_three_way_table_settles_a_dilution_series_and_a_matrix_does_not():
    data = study(one_ratio=True, noise=0.1)
    with pytest.warns(UserWarning, match="not settled"):
        on_loadings(data, pf.SideData(data.table(2, 6)))
    model, diagnostics = on_loadings(data, pf.SideData(data.table(2, 6, 5, noise=0.05)))
    assert "unsettled" not in codes(diagnostics)
    assert column_error(model.factors[2], data.factor(2)) < 0.05


@pytest.mark.parametrize("component", [0, 2])
def test_the_fit_finds_the_component_that_a_table_shares(component):
    data = study(rank=3, noise=0.1)
    side = pf.OnComponents(pf.SideData(data.table(2, 3, components=[component])), 1)
    model, diagnostics = on_loadings(data, side, rank=3)
    assert column_error(model.factors[2][:, [1]], data.factor(2)[:, [component]]) < 0.1
    assert diagnostics.side_data[0].components == (1,)


def test_a_precise_table_gets_its_two_components_out_of_five():
    data = study(seed=12, n_slices=20, rank=5, noise=0.05)
    side = pf.OnComponents(pf.SideData(data.table(0, 5, noise=0.03, components=[4, 2])), [0, 1])
    model, diagnostics = fit(data.slices, 5, {0: [NN, side]}, tol=1e-6)
    assert not codes(diagnostics)
    assert column_error(model.factors[0][:, :2], data.factor(0)[:, [4, 2]]) < 0.05


def test_a_component_takes_the_sign_that_its_table_needs():
    data = study()
    values = data.table(2, 6)
    for sign in (1, -1):
        model, diagnostics = on_loadings(data, pf.SideData(sign * values, constraints=NN))
        (found,) = diagnostics.side_data
        assert found.explained > 0.98
        assert (found.factors[1] >= 0).all()
        np.testing.assert_allclose(found.factors[0], model.factors[2])


def test_a_model_that_does_not_hold_lowers_the_weight():
    data = study(noise=0.1)
    side = pf.OnComponents(pf.SideData(data.table(2, 8, noise=0.02)), 0)
    model, diagnostics = on_loadings(data, side)
    assert codes(diagnostics) == ["side_data_misfit"]
    assert column_error(model.factors[2], data.factor(2)) < 0.1


def test_bounded_own_factors_leave_their_size_to_the_scales():
    data = study()
    values = data.table(0, 5)
    (found,) = on_amounts(data, pf.SideData(values, constraints="simplex"))[1].side_data
    np.testing.assert_allclose(found.factors[1].sum(axis=0), 1)
    np.testing.assert_allclose(found.factors[0] * found.scales @ found.factors[1].T, found.fitted)
    assert found.explained > 0.98


def test_a_centred_table_needs_offsets():
    data = study(noise=0.1)
    values = data.table(0, 5, noise=0.03)
    with pytest.warns(UserWarning, match="better with offset=True"):
        on_amounts(data, pf.SideData(values - values.mean(axis=0)))
    model, diagnostics = on_amounts(data, pf.SideData(values - values.mean(axis=0), offset=True))
    other, shifted = on_amounts(data, pf.SideData(values + 1e4, offset=True))
    assert diagnostics.side_data[0].explained == pytest.approx(shifted.side_data[0].explained)
    assert relative_error(rebuild(model), other) < 1e-6


def test_a_table_of_levels_needs_per_row_if_lengths_differ():
    data = study(n_slices=20, rows=(4, 60), noise=0.1)
    lengths = np.array(list(map(len, data.slices)))
    values = data.table(0, 5, noise=0.02) / np.sqrt(lengths)[:, None]
    with pytest.warns(UserWarning, match="side data"):
        assert "better with per_row=True" in on_amounts(data, pf.SideData(values))[1].message
    # Rows of NaN that only pad a slice do not count towards its length.
    padded = [np.pad(x, ((0, 60 - len(x)), (0, 0)), constant_values=np.nan) for x in data.slices]
    _, diagnostics = on_amounts(data._replace(slices=padded), pf.SideData(values, per_row=True))
    assert diagnostics.side_data[0].explained > 0.999
