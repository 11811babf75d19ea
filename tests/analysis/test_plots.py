import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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
    unscaled = pf.plot_components(truth, scaled=False).axes[4].lines
    for curve, plain, amounts, evolving in zip(curves, unscaled, *parts(truth)[:2], strict=True):
        np.testing.assert_allclose(np.nan_to_num(curve.get_ydata()), amounts[1] * evolving[:, 1])
        np.testing.assert_allclose(np.nan_to_num(plain.get_ydata()), evolving[:, 1])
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


def awkward(count, rank, dated):
    """Slices with names of 60 characters and unround labels, and a model of them."""
    rng, length = np.random.default_rng(0), max(rank, 12)
    columns = pd.Index(220.137 + 3.0713 * np.arange(9), name="wavelength")
    slices = {}
    for i in range(count):
        minutes = 0.813167 + 0.0016667 * (np.arange(length) + i % 3)
        rows = (
            pd.Timestamp("2024-02-28 23:10") + pd.to_timedelta(minutes, "D") if dated else minutes
        )
        name = f"instrument_7/campaign_of_spring/{rng.bytes(8).hex()}_run{i:04d}.cdf$"
        slices[name] = pd.DataFrame(1e5 * rng.random((length, 9)), rows, columns)
    factors = [1e4 * rng.random((n, rank)) for n in (count, length, 9)]
    return slices, (None, factors)


def assert_legible(figure):
    figure.draw_without_rendering()
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
            texts = [text for tick in ticks for text in (tick.label1, tick.label2)]
            boxes = [t.get_window_extent() for t in texts if t.get_visible() and t.get_text()]
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    titles = [axes.title for axes in figure.axes if axes.get_title()] + figure.texts
    boxes = [title.get_window_extent() for title in titles]
    assert all(figure.bbox.contains(x, y) for box in boxes for x, y in box.corners())
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("count", "rank", "dated"), [(3, 1, False), (8, 2, True), (40, 12, True), (3000, 2, False)]
)
def test_long_names_and_unround_labels_stay_legible(count, rank, dated):
    slices, model = awkward(count, rank, dated)
    assert_legible(pf.plot_components(model, slices))
    assert_legible(pf.plot_fit(slices, model))
    assert_legible(pf.plot_outliers(pf.find_outliers(slices, model, level=0.6)))


def test_many_ranks_and_candidates_stay_legible():
    ranks, values = list(range(1, 31)), np.linspace(0.5, 0.9, 30)
    message = "There are too few slices to halve. " * 8
    selection = pf.RankSelection(
        ranks, values, values, values, [], values > 0, [""] * 30, 2, message
    )
    assert_legible(pf.plot_rank_selection(selection))
    candidates = [{0: "non_negative", 1: ["unimodal", pf.Smooth(s / 7)]} for s in range(20)]
    for own in ([3], ranks):
        errors = np.random.default_rng(0).random((len(own), 20, 3))
        assert_legible(
            pf.plot_cross_validation(pf.CrossValidation(own, candidates, errors, errors > 0))
        )
    assert_legible(pf.plot_convergence(fit(make_data()[0])[1]))


def test_a_heat_map_keeps_its_minutes_and_outliers_are_named_by_what_differs():
    slices, model = awkward(40, 1, dated=False)
    ticks = pf.plot_components(model, slices).axes[1].get_xticklabels()
    assert len(ticks) > 1
    assert all(0.81 < float(tick.get_text()) < 0.84 for tick in ticks)
    named = {f"the_same_long_beginning_{i}.csv": x for i, x in enumerate(make_data((14,) * 30)[0])}
    named["the_same_long_beginning_17.csv"] += 1
    found = pf.find_outliers(named, make_data((14,) * 30)[1])
    assert "17" in [text.get_text() for text in pf.plot_outliers(found).axes[0].texts]
