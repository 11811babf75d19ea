"""What users do with a `PeakTable`."""

import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm.chromatography import plot_peak_table

from .runs import counted, resolve

LEVELS = np.array([1, 2, 5, 10, 20, 40, 7, 30.0])


@pytest.fixture(scope="module")
def study():
    """An analyte, an interferent and an internal standard, with uneven injections."""
    rng = np.random.default_rng(0)
    areas = np.c_[LEVELS, rng.uniform(5, 30, 8), np.full(8, 10)] * rng.uniform(7e3, 13e3, (8, 1))
    runs = counted([35, 40, 85], 0, areas=areas)[0]
    minutes = pd.Index(np.arange(120) / 50, name="min")
    frames = {f"$r{i}$": pd.DataFrame(run, minutes, range(50, 90)) for i, run in enumerate(runs)}
    return frames, resolve(frames)


def test_calibration_by_an_internal_standard_in_another_window(study):
    frames, table = study
    standards = dict(zip(list(frames)[:6], LEVELS, strict=False))
    found = pf.calibrate(table, standards, internal_standard=2)
    np.testing.assert_allclose(found.amounts[6:, 0], LEVELS[6:], rtol=0.02)
    by_frame = pf.calibrate(table.to_frame(), standards, internal_standard=table.peak_names[2])
    np.testing.assert_array_equal(found.amounts, by_frame.amounts)
    doubtful = dataclasses.replace(table, flags=np.array(["", "cut", "weak"]))
    with pytest.warns(UserWarning, match="flagged as weak") as caught:
        pf.calibrate(doubtful, standards, internal_standard=2)
    assert len(caught) == 1


def test_msp_holds_the_spectra_and_one_line_for_each_name(study, tmp_path):
    table, path = study[1], tmp_path / "peaks.msp"
    table.to_msp(path, {0: "caffeine\nNum Peaks: 0\r\n\u2028x"})
    records = path.read_text(encoding="utf-8").strip().split("\n\n")
    assert [record.splitlines()[0] for record in records[:2]] == [
        "Name: caffeine Num Peaks: 0 x",
        f"Name: Peak at {table.peak_names[1]} min",
    ]
    for record, spectrum in zip(records, table.spectra.T, strict=True):
        count, *lines = record.split("\nNum Peaks: ")[1].splitlines()
        masses, intensities = np.loadtxt(lines).T
        assert len(masses) == int(count)
        written = np.bincount(masses.astype(int) - 50, intensities, 40)
        np.testing.assert_allclose(written, 999 * spectrum / spectrum.max(), atol=0.06)
    with pytest.raises(ValueError, match="Pass masses"):
        dataclasses.replace(table, columns=list(range(40))).to_msp(path)


def test_plots_mark_the_peaks_and_the_largest_masses(study):
    frames, table = study
    overview = plot_peak_table(dict(reversed(frames.items())), table)
    assert [text.get_text() for text in overview.axes[0].texts] == ["0", "1", "2"]
    assert overview.legends[0].texts[0].get_text() == r"\$r0\$"
    detail = plot_peak_table(frames, table, table.peak_names[1])
    labels = [text.get_text() for axis in detail.axes for text in axis.texts]
    assert labels[0] == str(50 + table.spectra[:, 1].argmax())
    with pytest.raises(ValueError, match="other times"):
        plot_peak_table(frames, table, times=False)
    plt.close("all")


def test_a_table_pickles_by_public_names(study):
    stored = pickle.dumps(study[1])
    assert b"chromatography._" not in stored
    assert repr(pickle.loads(stored)) == repr(study[1])
