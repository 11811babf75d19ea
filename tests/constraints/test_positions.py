"""Smoothness over rows that are unevenly spaced."""

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate

import tensorly_pf2admm as pf

from ..helpers import RAGGED, assert_same_model, fit, host, make_data, parts, squared_error, tensor


def times(length, seed=0):
    return np.cumsum(np.random.default_rng(seed).uniform(0.2, 3, length))


def derivatives(positions, order):
    """Newton's recursion, with each row times the root of the length that it stands for."""
    operator = np.eye(len(positions))
    for k in range(1, order + 1):
        spans = (positions[k:] - positions[:-k])[:, None] / k
        operator = np.diff(operator, axis=0) / spans
    return operator * np.sqrt(spans)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_smooth_solves_its_definition(backend, order):
    positions, matrix = times(23), np.random.default_rng(1).standard_normal((23, 2))
    smooth, operator = pf.Smooth(3, order, positions=positions), derivatives(positions, order)
    wanted = np.linalg.solve(np.eye(23) + 2 * 3 * 0.7 * operator.T @ operator, matrix)
    np.testing.assert_allclose(host(smooth.prox(tensor(matrix), 0.7)), wanted, atol=1e-9)
    assert host(smooth.penalty(tensor(matrix))) == pytest.approx(
        3 * np.sum((operator @ matrix) ** 2)
    )


def test_smooth_stands_for_the_integral_of_the_squared_derivative():
    positions = np.pi * np.linspace(0, 1, 400) ** 2
    penalty = pf.Smooth(1, 2, positions=positions).penalty(np.sin(positions)[:, None])
    assert penalty == pytest.approx(np.pi / 2, rel=1e-3)


def test_spline_is_scipys_least_squares_spline():
    positions, column = times(30), np.random.default_rng(1).standard_normal(30)
    knots = np.linspace(positions[0], positions[-1], 4)[1:-1]
    wanted = scipy.interpolate.LSQUnivariateSpline(positions, column, knots)(positions)
    np.testing.assert_allclose(
        pf.Spline(6, positions=positions).prox(column[:, None])[:, 0], wanted
    )


@pytest.mark.parametrize(
    "make", [lambda **o: pf.Smooth(0.1, 2, **o), lambda **o: pf.Spline(8, **o)]
)
def test_even_positions_change_nothing(make):
    slices, even = make_data()[0], [5 + np.arange(n) for n in RAGGED]
    plain, placed = (
        fit(slices, 2, {0: "non_negative", 1: c})[0] for c in (make(), make(positions=even))
    )
    assert_same_model(plain, placed, 1e-4)


def test_each_slice_gets_its_own_positions_by_its_name():
    slices = dict(zip("abcdef", make_data()[0], strict=True))
    visits = {name: times(len(x), k) for k, (name, x) in enumerate(slices.items())}
    constraints = {0: "non_negative", 1: pf.Smooth(0.1, positions=dict(reversed(visits.items())))}
    estimator = pf.Parafac2AOADMM(2, constraints, random_state=0).fit(slices)
    pairs = zip(visits.values(), parts(estimator.decomposition_)[1], strict=True)
    penalty = 0.1 * sum(np.sum((derivatives(own, 1) @ b) ** 2) for own, b in pairs)
    error = squared_error(slices.values(), estimator.decomposition_)
    assert estimator.diagnostics_.objective == pytest.approx(error + penalty)
    some = estimator.transform({name: slices[name] for name in "eb"})
    np.testing.assert_allclose(
        some.factors[0], estimator.decomposition_.factors[0][[4, 1]], rtol=0.02
    )


def test_a_series_of_positions_is_matched_by_its_labels():
    slices, days = dict(zip("abcdef", make_data()[0], strict=True)), times(6)
    shuffled = pd.Series(days, list(slices))[list("cafedb")]
    first, second = (
        fit(slices, 2, {0: ["non_negative", pf.Smooth(1e-4, positions=own)]})[0]
        for own in (days, shuffled)
    )
    assert_same_model(first, second)


def test_halves_get_their_own_positions():
    slices = make_data(RAGGED * 2)[0]
    constraints = {
        0: ["non_negative", pf.Smooth(1e-3, positions=times(12))],
        1: pf.Spline(9, positions=[np.arange(len(x)) for x in slices]),
    }
    found = pf.select_rank(slices, 2, constraints, n_splits=1, random_state=0, verbose=False)
    assert found.replicability[0] > 0.95
    assert "agreement between starts" not in found.message


@pytest.mark.parametrize(
    "options",
    [
        {"positions": [np.minimum(np.arange(n), 9) for n in RAGGED]},
        {"positions": [0, np.nan, 2]},
        {"positions": 3},
        {"positions": ["a", "b"]},
        {"positions": [0, 1], "periodic": True},
        {"positions": np.arange(5)},
        {"positions": [np.arange(14)] * 2},
    ],
)
def test_bad_positions_are_refused(options):
    with pytest.raises((TypeError, ValueError), match="positions"):
        fit(make_data()[0], 2, {1: pf.Smooth(1, **options)})
