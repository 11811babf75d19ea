"""Rows that are missing whole: padding at a slice's ends, and lost scans within it."""

import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf

from ..helpers import assert_valid, fit, host, make_data, relative_error, tensor

NN = "non_negative"
SLICES, TRUTH = make_data(rank=3, noise=0.01)
BEFORE = 0, 1, 3, 0, 2, 5


def padded(matrices, value):
    return np.array(
        [
            np.pad(host(x), ((n, 22 - n - len(x)), (0, 0)), constant_values=value)
            for x, n in zip(matrices, BEFORE, strict=True)
        ]
    )


def test_padding_gives_the_lists_model(backend):
    options = {"init": "random", "tol": 0, "n_iter_max": 5}
    expected, listed = fit(SLICES, 3, NN, **options)
    model, diagnostics = fit(tensor(padded(SLICES, np.nan)), 3, NN, **options)
    assert diagnostics.objectives == listed.objectives
    np.testing.assert_array_equal(
        list(map(host, model.projections)), padded(expected.projections, 0)
    )
    np.testing.assert_array_equal(
        list(map(host, diagnostics.evolving_factors)), padded(listed.evolving_factors, 0)
    )


@pytest.mark.parametrize("evolving", [None, [NN, "unimodal"], pf.L1(1e-3)], ids=repr)
def test_padding_by_a_mask_through_a_warm_start_and_transform(evolving):
    cube, constraints = padded(SLICES, np.nan), {0: NN, 1: evolving}
    data, mask = np.nan_to_num(cube, nan=7), ~np.isnan(cube)
    estimator = pf.Parafac2AOADMM(3, constraints, random_state=0).fit(data, mask=mask)
    model, error = estimator.decomposition_, estimator.errors_[-1]
    np.testing.assert_array_equal(model.factors[2], fit(SLICES, 3, constraints)[0].factors[2])
    assert_valid(model)
    for again in estimator.transform(cube), fit(cube, 3, constraints, init=model)[0]:
        assert relative_error(cube, again) == pytest.approx(error, rel=1e-3)
        assert not np.array(again.projections)[~mask.any(axis=2)].any()


def test_a_slice_with_fewer_rows_than_the_rank_keeps_an_orthonormal_projection():
    cube = padded(SLICES, np.nan)
    cube[0, 1:] = np.nan
    assert_valid(fit(cube, 3, NN, tol=0, n_iter_max=5)[0])


@pytest.mark.parametrize(
    "constraint", [pf.Smooth(0.01), pf.TemporalSmoothness(0.01), pf.Spline(12)]
)
def test_rows_that_a_constraint_needs_stay_missing(constraint):
    cube = padded(SLICES, np.nan)
    model, diagnostics = fit(cube, 3, {0: NN, 1: constraint}, tol=0, n_iter_max=20)
    assert "a list would drop them" in diagnostics.message
    assert model.projections[0][14].any()


def test_lost_scans_warn_and_both_cures_work():
    slices = make_data((40, 44, 48, 41, 46, 43), rank=3, noise=0.01)
    slices, truth = [x.copy() for x in slices[0]], slices[1]
    for i, matrix in enumerate(slices):
        matrix[8 + 5 * i] = np.nan

    def congruence(model):
        first, second = (m[1][2] / np.linalg.norm(m[1][2], axis=0) for m in (truth, model))
        return np.abs(first.T @ second).max(axis=1).min()

    with pytest.warns(UserWarning, match="6 of 6 slices have rows that are missing whole"):
        fit(slices, 3, {0: NN}, tol=1e-4)
    assert congruence(fit([pd.DataFrame(x).interpolate() for x in slices], 3, {0: NN})[0]) > 0.99
    assert congruence(fit(slices, 3, {0: NN, 1: pf.Smooth(1e-3)})[0]) > 0.99


def test_a_few_lost_scans_raise_no_alarm():
    slices = [x.copy() for x in make_data((20,) * 10, rank=3, noise=0.01)[0]]
    slices[2][7] = slices[5][9:11] = np.nan
    assert "missing" not in fit(slices, 3, {0: NN})[1].message
