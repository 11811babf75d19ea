"""The warning that the data does not settle the components."""

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._solver.acceleration.gauss_newton import Point, loading_covariance

from ..helpers import fit


def bells(length, centres, width):
    return np.exp(-0.5 * ((np.arange(length)[:, None] - np.array(centres)) / width) ** 2)


def series(seed, scatter=0.0, selective=False):
    """Dilutions of one mixture, whose ratios vary by `scatter`, and its spectra."""
    rng, spectra = np.random.default_rng(seed), bells(24, [6, 11, 17], 4) + 0.3
    if selective:
        spectra[:3] = np.eye(3)
    slices = []
    for dilution in np.linspace(0.4, 2, 10):
        profiles = bells(50, rng.uniform(-2, 2) + 25 + np.arange(-1, 2) * (5 + 5 * selective), 3)
        amounts = dilution * np.array([7, 9, 5]) * rng.uniform(1 - scatter, 1 + scatter, 3)
        slices.append(rng.normal(profiles * amounts @ spectra.T, 0.05))
    return slices, spectra / np.linalg.norm(spectra, axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_dilution_series_warns_and_varied_ratios_do_not(seed):
    with pytest.warns(UserWarning, match="not settled by the data.*dilution series"):
        fit(series(seed)[0], 3, "non_negative")
    assert "not settled" not in fit(series(seed, scatter=0.6)[0], 3, "non_negative")[1].message


def test_constraints_that_settle_a_dilution_series_spare_the_warning():
    slices, spectra = series(0, selective=True)
    model, found = fit(slices, 3, "non_negative")
    assert "not settled" not in found.message
    assert (spectra.T @ model.factors[2]).max(axis=1).min() > 0.999
    slices, spectra = series(0)
    assert "not settled" not in fit(slices, 3, {0: "non_negative", 2: pf.Known(spectra)})[1].message


def test_the_covariance_is_that_of_repeated_fits():
    rng = np.random.default_rng(0)
    amounts, b, c = rng.uniform(1, 4, (8, 2)), np.array([[1, 0], [0.6, 0.8]]), np.eye(2)
    signal = np.pad((b.T * amounts[:, None]) @ c, ((0, 0), (0, 1), (0, 0)))
    start = None, [amounts, np.pad(b.T, ((0, 1), (0, 0))), c]
    fits = [fit(rng.normal(signal, 1e-3), 2, init=start, tol=1e-6)[0] for _ in range(60)]
    measured = np.std([(own.factors[2][1, 0], own.factors[2][0, 1]) for own in fits], axis=0)
    covariance = loading_covariance(Point(amounts[None], b[None], c[None], None))
    np.testing.assert_allclose(measured, 1e-3 * np.sqrt(np.diag(covariance)[1:3]), rtol=0.3)
