"""Twins, isomers, and the kinds of profile."""

import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..peaks import bells

ROWS = np.arange(60)
ONE_PEAK = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}


def lines(rng, count=1):
    return rng.exponential(size=(40, count)) ** 2 * (rng.random((40, count)) < 0.4)


def described(amounts, profiles, spectra, **options):
    """The description of a model that is given, beside its own data with a little noise."""
    model = None, (amounts, np.eye(len(spectra.T)), spectra), [profiles] * len(amounts)
    data = np.random.default_rng(0).normal(profiles * amounts[:, None] @ spectra.T, 0.01)
    return pf.describe_components(data, model, **options)


@pytest.mark.parametrize("seed", range(3))
def test_alike_line_spectra_whose_amounts_follow_each_other_are_twins(seed):
    rng = np.random.default_rng(seed)
    spectra = lines(rng) * np.c_[np.linspace(0.5, 1.5, 40), np.linspace(1.5, 0.5, 40)]
    amounts = rng.lognormal(size=(10, 1)) * rng.uniform(0.7, 1.3, (10, 2))
    found = described(amounts, bells(ROWS, [28, 33], 3), spectra)
    assert (found.twins, found.isomers) == ([(0, 1)], [])
    assert [finding.code for finding in found.findings] == ["twins"]
    assert not described(rng.uniform(1, 5, (10, 2)), bells(ROWS, [28, 33], 3), spectra).twins


def test_standards_in_one_ratio_make_no_twins_of_unlike_compounds(rng):
    levels = np.array([1, 2, 5, 10, 20, 50, 100.0])
    amounts = np.r_[np.c_[levels, levels], rng.uniform(2, 15, (8, 2))]
    profiles, spectra = bells(ROWS, [28, 31], 4), bells(range(40), [14, 24], 7)
    assert described(amounts[:7], profiles, spectra).twins == [(0, 1)]
    assert described(amounts, profiles, spectra).twins == []


@pytest.mark.parametrize("distance", [5, 15])
def test_isomers_are_two_compounds_that_are_both_present(distance, rng):
    spectra = np.repeat(lines(rng), 2, axis=1)
    found = described(rng.uniform(1, 5, (8, 2)), bells(ROWS, [22, 22 + distance], 3), spectra)
    assert (found.twins, found.isomers, found.present.all()) == ([], [(0, 1)], True)


def test_select_rank_counts_isomers(rng):
    spectra, amounts = lines(rng, 2)[:, [0, 0, 1]], rng.uniform(1, 5, (8, 1, 3))
    profiles = np.array([bells(ROWS, d + np.array([18, 40, 29]), 3) for d in rng.normal(size=8)])
    data = rng.normal(profiles * amounts @ spectra.T, 0.01)
    options = {"coupling": "shape", "n_splits": 1, "random_state": 0, "verbose": False}
    with pf.withhold_warnings():
        assert pf.select_rank(data, [2, 3], ONE_PEAK, **options).best_rank == 3


def test_kinds_times_and_widths(rng):
    peaks = bells(ROWS, [20.3, 58, 10, 45], 2.5)
    profiles = np.c_[peaks[:, :2], peaks[:, 2:].sum(axis=1), 1 + ROWS / 60]
    found = described(rng.uniform(1, 5, (5, 4)), profiles, lines(rng, 4))
    assert found.kinds == ["peak", "cut peak", "several peaks", "background"]
    assert found.is_peak.tolist() == [True, False, False, False]
    frame = found.to_frame()
    np.testing.assert_allclose(frame.loc[0, ["time", "width"]].tolist(), [20.3, 2.355 * 2.5], 0.01)
    assert np.isnan(frame.loc[3, "time"])


def test_shares_do_not_depend_on_the_loss_and_follow_the_weights(rng):
    parts = rng.uniform(1, 5, (5, 2)), bells(ROWS, [20, 40], 3), lines(rng, 2)
    shares = described(*parts).share
    np.testing.assert_allclose(described(*parts, loss="huber").share, shares)
    weights = 1 / (0.01 + parts[1] * parts[0][:, None] @ parts[2].T)
    assert described(*parts, entry_weights=weights).share.sum() == pytest.approx(1, abs=0.02)
