"""A fused fit ends at the minimum of the joint objective, as a plain solver finds it."""

import numpy as np
import pytest
import scipy.optimize

import tensorly_pf2admm as pf
from tensorly_pf2admm._fit.side_data import renewing

from ..helpers import fit, host, squared_error, tensor
from .studies import PlainTable, column_error, plain_solver, study

pytestmark = pytest.mark.filterwarnings("ignore:.*side.data")


def matrix(data, mode):
    values = data.table(mode, 5, noise=0.3)
    return [pf.SideData(values, weight=2)], [PlainTable(values, mode, 2, [0, 1])]


def gaps_and_repeats(data, mode):
    owners = [5, 0, 0, 1, 2, 3, 3, 3, 6, 7]
    values = data.table(mode, 5, noise=0)[owners] + 0.2 * data.rng.standard_normal((10, 5))
    values[data.rng.uniform(size=values.shape) < 0.15] = np.nan
    weights = np.array([1, 2, 0.5, 1, 3])
    side = pf.SideData(values, weight=weights, labels=owners)
    return [side], [PlainTable(values, mode, weights, [0, 1], owners=owners)]


def offsets(data, mode):
    values = data.table(mode, 4, noise=0.2) + np.arange(4) * 10
    values[0, 1] = values[4, 2] = np.nan
    side = pf.SideData(values, weight=1, offset=True)
    return [side], [PlainTable(values, mode, 1, [0, 1], offset=True)]


def non_negative(data, mode):
    values = data.table(mode, 5, noise=0.2)
    values[:, :2] -= 0.6 * data.factor(mode) * values.std()
    side = pf.SideData(values, weight=1, constraints="non_negative")
    return [side], [PlainTable(values, mode, 1, [0, 1], positive=True)]


def three_way(data, mode):
    values = data.table(mode, 4, 3, noise=0.2)
    values[data.rng.uniform(size=values.shape) < 0.1] = np.nan
    return [pf.SideData(values, weight=2)], [PlainTable(values, mode, 2, [0, 1])]


def own_component(data, mode):
    values = data.table(mode, 6, noise=0.1)
    extra = data.rng.standard_normal((len(values), 1))
    values += 0.5 * extra * data.rng.standard_normal(6)
    values[1, 2] = np.nan
    side = pf.SideData(values, weight=1, extra_rank=1)
    return [side], [PlainTable(values, mode, 1, [0, 1], extra=extra)]


def two_tables(data, mode):
    first, second = data.table(mode, 3, components=[1]), data.table(mode, 4)
    sides = [pf.OnComponents(pf.SideData(first, weight=2), 1), pf.SideData(second, weight=0.5)]
    return sides, [PlainTable(first, mode, 2, [1]), PlainTable(second, mode, 0.5, [0, 1])]


def fused(data, mode, sides, **options):
    constraints = {0: ["non_negative"], 2: []}
    constraints[mode] += sides
    return fit(data.slices, 2, constraints, **options)


def joint_objective(slices, model, diagnostics):
    """From what the result reports alone."""
    total = squared_error(slices, model)
    tables = [c for mode in (0, 2) for c in diagnostics.constraints[mode] if c != pf.NonNegative()]
    for side, found in zip(tables, diagnostics.side_data, strict=True):
        side = getattr(side, "constraint", side)
        residuals = side.values - found.fitted[list(side._axes[0].values)]
        total += np.nansum(found.weight * found.column_weights * residuals**2)
    return total


CASES = [matrix, gaps_and_repeats, offsets, non_negative, three_way, own_component, two_tables]


@pytest.mark.parametrize(("case", "mode"), [(c, 2 * (k % 2)) for k, c in enumerate(CASES)])
def test_the_minimum_is_the_plain_solver_s_from_the_same_start(case, mode):
    data = study(n_slices=8, columns=8)
    sides, tables = case(data, mode)
    model, diagnostics = fused(data, mode, sides, init=data.truth, tol=1e-10, feasibility_tol=1e-7)
    objective, amounts, loadings = plain_solver(data.slices, data.truth, tables)
    assert diagnostics.converged
    assert diagnostics.objective == pytest.approx(objective, rel=1e-7)
    assert joint_objective(data.slices, model, diagnostics) == pytest.approx(objective, rel=1e-7)
    assert column_error(model.factors[0], amounts) < 1e-3
    assert column_error(model.factors[2], loadings) < 1e-3
    # A call that has a start of its own, and sorts the components, gets there too.
    model, diagnostics = fused(data, mode, sides, tol=1e-7)
    assert joint_objective(data.slices, model, diagnostics) == pytest.approx(objective, rel=1e-5)


def test_renewals_make_up_for_the_few_sweeps_of_an_iteration(monkeypatch):
    data = study(n_slices=8, columns=8)
    sides = [pf.SideData(data.table(0, 4, 3, extra_rank=1), weight=1, extra_rank=1)]
    lowest = fused(data, 0, sides, init=data.truth)[1].objective
    monkeypatch.setattr(renewing, "_MOST_RENEWALS", 0)
    _, diagnostics = fused(data, 0, sides, init=data.truth)
    assert diagnostics.objective > (1 + 1e-6) * lowest
    assert "side_data_unconverged" in [finding.code for finding in diagnostics.findings]


def test_prox_and_penalty_of_a_matrix_have_their_closed_forms(rng):
    values, point = rng.standard_normal((9, 4)), rng.standard_normal((9, 2))
    side = pf.SideData(values, weight=3)
    outside = values - point @ np.linalg.lstsq(point, values, rcond=None)[0]
    assert float(side.penalty(tensor(point))) == pytest.approx(3 * np.sum(outside**2))
    # The prox projects the point on the leading directions of itself and the table together.
    basis = np.linalg.svd(np.hstack([np.sqrt(3) * values, point / np.sqrt(2 * 0.1)]))[0][:, :2]
    np.testing.assert_allclose(
        host(side.prox(tensor(point), 0.1)), basis @ basis.T @ point, atol=1e-7
    )


def test_a_penalty_on_the_own_factor_counts_at_unit_columns(rng):
    values, point = rng.standard_normal((7, 4)), rng.standard_normal((7, 2))
    side = pf.SideData(values, weight=2, constraints=pf.Ridge(0.3))

    def penalty(factor):
        units = factor / np.linalg.norm(factor, axis=0)
        loadings = np.linalg.solve(units.T @ units + 0.3 * np.eye(2), units.T @ values)
        return 2 * (np.sum((values - units @ loadings) ** 2) + 0.3 * np.sum(loadings**2))

    assert side.penalty(point * [1, 1e3]) == pytest.approx(penalty(point))
    best = scipy.optimize.minimize(
        lambda z: penalty(z.reshape(7, 2)) + np.sum((z - point.ravel()) ** 2) / 0.2, point.ravel()
    )
    np.testing.assert_allclose(side.prox(point, 0.1).ravel(), best.x, atol=1e-5)
