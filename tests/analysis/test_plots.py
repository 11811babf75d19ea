import matplotlib.pyplot as plt
import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import fit, make_data, parts, rebuild
from .test_frames import labelled


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_few_ragged_slices_are_overlaid_and_many_make_a_heat_map():
    truth = make_data()[1]
    curves = pf.plot_components(truth).axes[4].lines
    for curve, evolving in zip(curves, parts(truth)[1], strict=True):
        np.testing.assert_allclose(np.nan_to_num(curve.get_ydata()), evolving[:, 1])
    image = pf.plot_components(make_data((12, 15) * 20)[1]).axes[1].images[0].get_array()
    assert image.shape == (40, 15)
    # Rows of zeros at the ends are drawn as padding too.
    assert image.mask.sum() == 40 * 3


def test_convergence():
    diagnostics = fit(make_data()[0], init="random")[1]
    figure = pf.plot_convergence(diagnostics)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), diagnostics.errors)
    with pytest.raises(TypeError, match="return_diagnostics"):
        pf.plot_convergence(diagnostics.errors)


@pytest.mark.parametrize(("ranks", "best"), [([2], (0.0, 0)), ([2, 5], (2, 0.0))])
def test_cross_validation_marks_the_choice(ranks, best):
    errors = np.arange(len(ranks) * 2).reshape(-1, 2, 1) * np.ones(3)
    result = pf.CrossValidation(ranks, [None, pf.L1(1)], errors, errors >= 0)
    assert tuple(pf.plot_cross_validation(result).axes[0].lines[-1].get_xydata()[0]) == best


def test_components_take_the_datas_labels():
    slices, truth = make_data()
    runs = labelled(slices)
    amounts, profiles, spectra = pf.plot_components(truth, runs).axes[3:6]
    assert [tick.get_text() for tick in amounts.get_xticklabels()] == list(runs)
    np.testing.assert_array_equal(profiles.lines[2].get_xdata(), runs["run 2"].index)
    np.testing.assert_array_equal(spectra.lines[0].get_xdata(), runs["run 2"].columns)
    assert (profiles.get_xlabel(), spectra.get_xlabel()) == ("min", "nm")


def test_the_fit_shows_the_worst_slice_first():
    slices, truth = make_data()
    slices[4][3] += 1
    slices[4][0, 0] = np.nan
    data, model, residuals = pf.plot_fit(labelled(slices), truth).axes[:3]
    assert data.get_title() == "Data of run 4, the worst"
    expected = rebuild(truth)[4]
    np.testing.assert_allclose(model.images[0].get_array().T, expected)
    shown = residuals.images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(shown.T, slices[4] - expected)


def test_rank_selection_sorts_the_ranks_and_marks_the_choice():
    values = np.array([0.5, 0.9])
    result = pf.RankSelection([3, 2], values, values, values, [], values > 0, ["x", ""], 2, "")
    curve, faulty, best, _ = pf.plot_rank_selection(result).axes[2].lines
    assert curve.get_xydata().tolist() == [[2, 0.9], [3, 0.5]]
    assert (faulty.get_xdata().tolist(), best.get_xdata()[0]) == ([3], 2)
