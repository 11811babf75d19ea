import matplotlib.pyplot as plt
import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import fit, make_data, parts


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_few_ragged_slices_are_overlaid_and_many_make_a_heat_map():
    truth = make_data()[1]
    curves = pf.plot_components(truth).axes[4].lines
    for curve, evolving in zip(curves, parts(truth)[1], strict=True):
        np.testing.assert_allclose(curve.get_ydata(), evolving[:, 1])
    image = pf.plot_components(make_data((12, 15) * 20)[1]).axes[1].images[0].get_array()
    assert image.shape == (40, 15)
    assert image.mask.sum() == 20 * 3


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
