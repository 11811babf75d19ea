"""`resolve_peaks` against the truth of simulated runs."""

import numpy as np
import pandas as pd
import pytest
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm.chromatography import _resolving

from .runs import DEVIATION, assert_areas, band_spectra, clean, counted, line_spectra, resolve

FWHM = 2.355 * DEVIATION


@pytest.mark.parametrize("seed", range(2))
def test_compounds_are_followed_through_a_drift_of_six_widths(seed):
    runs, areas, spectra = counted([50, 54, 75, 110], seed, n_rows=160, drift=6 * FWHM)
    table = resolve(runs)
    assert_areas(table, areas)
    np.testing.assert_allclose(table.spectra, spectra, atol=0.01)
    np.testing.assert_allclose(table.widths, FWHM, rtol=0.05)
    np.testing.assert_allclose(np.diff(table.apexes), [[4, 21, 35]] * 6, atol=0.3)
    np.testing.assert_allclose(table.times, np.median(table.apexes, axis=0), atol=1)
    assert not table.findings


def test_band_spectra_on_a_negative_baseline(rng):
    areas, spectra = rng.uniform(2e3, 2e4, (6, 3)), band_spectra([10, 18, 28])
    apexes = np.array([45, 51, 90]) + rng.uniform(-4, 4, (6, 1))
    baseline = -40 * np.sin(np.arange(130)[:, None] / 60) * np.linspace(1, 0, 40)
    table = resolve(rng.normal(clean(apexes, areas, spectra, 130) + baseline, 0.2))
    assert_areas(table, areas)


def test_peaks_that_broaden_along_the_run(rng):
    apexes = np.cumsum(np.linspace(22, 70, 9))
    deviations, areas = 1.2 + apexes / 80, rng.uniform(2e4, 2e5, (3, 9))
    signal = clean([apexes] * 3, areas, line_spectra(9, rng), 460, deviations)
    table = resolve(rng.poisson(signal + 5))
    assert_areas(table, areas)
    assert not table.flags.any()


def test_absent_and_rare_compounds(rng):
    areas = rng.uniform(2e4, 2e5, (6, 3))
    areas[:3, 0], areas[np.arange(6) != 4, 1] = 0, 0
    table = resolve(counted([40, 46, 80], 1, areas=areas)[0])
    assert_areas(table, areas, 0.02)
    np.testing.assert_array_equal(table.signal_to_noise > 5, areas > 0)


@pytest.mark.parametrize("seed", range(2))
def test_isomers_stay_apart(seed):
    spectra = line_spectra(1, np.random.default_rng(seed))[:, [0, 0]]
    runs, areas, _ = counted([50, 60], seed, spectra=spectra)
    assert_areas(resolve(runs), areas)


@pytest.mark.parametrize("seed", range(2))
def test_equal_heights_do_not_align_homologues(seed):
    rng = np.random.default_rng(seed)
    # The heights alternate along each run, and from run to run.
    areas = 1e4 * (1 + 3 * (np.add.outer(range(6), range(4)) % 2))
    spectra = line_spectra(1, rng)[:, [0] * 4]
    runs = rng.normal(clean([[30, 60, 90, 120]] * 6, areas, spectra, 150))
    assert_areas(table := resolve(runs), areas)
    assert not any(table.flags)


def test_a_lone_isomer_is_not_taken_for_the_other(rng):
    areas = 1e4 * np.array([[1, 0], [4, 0], [8, 0], [0, 3], [3, 6]])
    spectra = line_spectra(1, rng)[:, [0, 0]]
    # The apexes fall on different places within the blocks of the path.
    for first in 35, 38, 41:
        runs = counted([first, 80], 0, n_runs=5, drift=0, areas=areas, spectra=spectra)[0]
        assert_areas(resolve(runs), areas)


def test_isomers_that_no_run_shares_are_flagged_and_max_drift_parts_them(rng):
    areas = rng.uniform(2e4, 2e5, (6, 4))
    areas[:3, 1] = areas[3:, 2] = 0
    spectra = line_spectra(3, rng)[:, [0, 1, 1, 2]]
    runs = counted([25, 65, 80, 120], 0, 145, drift=0, areas=areas, spectra=spectra)[0]
    assert set(resolve(runs).flags[1:-1]) <= {"moved", "split"}
    assert_areas(table := resolve(runs, max_drift=3), areas)
    assert table.flags.tolist() == ["", "split", "split", ""]


def test_few_counts_have_the_error_of_counting(rng):
    areas = np.full((8, 2), 150.0)
    table = resolve(rng.poisson(clean([[30, 70]] * 8, areas, line_spectra(2, rng), 100) + 0.02))
    main = np.argsort(table.areas.sum(axis=0))[-2:]
    assert np.median(table.signal_to_noise[:, main]) == pytest.approx(np.sqrt(150), rel=0.35)


def test_a_skewed_spectrum_is_one_compound(rng):
    areas, spectrum = rng.uniform(1e6, 1e7, (6, 1)), line_spectra(1, rng)[:, 0]
    offsets = np.arange(60)[:, None] - rng.uniform(28, 32, (6, 1, 1)) + np.linspace(-0.5, 0.5, 40)
    signal = np.exp(-0.5 * offsets**2) / np.sqrt(2 * np.pi) * spectrum * areas[..., None]
    assert_areas(resolve(rng.poisson(signal + 20)), areas)


def test_no_compound_is_lost_or_doubled_at_a_border():
    runs, areas, _ = counted([30, 60, 90], 2)
    whole = resolve(runs)
    for border in whole.times[1] + np.array([-0.01, 0, 0.01]):
        first, second = (
            _resolving.Window(start, end, core, 0, None, None, [], [], [], [], [])
            for start, end, core in [(10, 75, (10, border)), (45, 110, (border, 110))]
        )
        assert_areas(resolve(runs, windows=[first, second]), areas)


def test_runs_with_their_own_times_lengths_and_column_orders(rng):
    runs, areas, spectra = counted([40, 46, 80], 3)
    minutes, masses = pd.Index(5 + np.arange(120) / 100, name="min"), np.arange(50, 90)
    frames = {f"run {i}": pd.DataFrame(run, minutes, masses) for i, run in enumerate(runs)}
    frames["run 1"] = frames["run 1"].iloc[::2]
    frames["run 2"] = frames["run 2"].iloc[110:10:-1, rng.permutation(40)]
    frames["run 3"] = frames["run 3"].mask(rng.random((120, 40)) < 0.05)
    table = resolve(frames)
    assert_areas(table, areas / 100)
    np.testing.assert_allclose(table.times, [5.4, 5.46, 5.8], atol=0.03)
    np.testing.assert_allclose(table.to_frame("spectra").loc[masses], spectra, atol=0.01)
    assert (list(table.to_frame().index), table.time_unit) == (list(frames), "min")


def test_a_single_run_and_spikes():
    runs, areas, _ = counted([40, 46, 80], 4, n_runs=1)
    runs[0, 20] += 5000
    before = runs.copy()
    table = resolve(runs)
    assert_areas(table, areas)
    assert [finding.code for finding in table.findings] == ["spikes"]
    np.testing.assert_array_equal(runs, before)


@pytest.mark.parametrize("kind", ["zeros", "normal", "counts", "ramp"])
def test_runs_without_peaks_give_an_empty_table(kind, rng):
    noise = rng.normal(size=(4, 300, 20))
    ramp = noise + np.linspace(0, 30, 300)[:, None] ** 2 * rng.random(20)
    runs = {"zeros": 0 * noise, "normal": noise, "counts": rng.poisson(0.3, noise.shape)}
    table = resolve(runs.get(kind, ramp))
    assert (table.to_frame().shape, table.spectra.shape) == ((4, 0), (20, 0))
    assert [finding.code for finding in table.findings] == ["no_peaks"]


def test_doubtful_peaks_are_flagged_and_only_those():
    areas = np.random.default_rng(0).uniform(1, 2, (6, 5)) * [1e5, 1e5, 70, 1e5, 1e5]
    runs = counted([25, 60, 95, 130, 165], 5, n_rows=190, drift=0, areas=areas)[0]
    runs[2, 58:64] = np.nan
    with pytest.warns(UserWarning, match="Run 0 has no rows at peak '165"):
        table = resolve([runs[0, :150], runs[1, 24:], *runs[2:]])
    flags = [set(own.split(", ")) for own in table.flags]
    assert all(map(set.__contains__, flags, ["cut", "gap", "weak", "", "gap"])), table
    assert np.argwhere(np.isnan(table.areas)).tolist() == [[0, 4]]


def test_compounds_at_one_time_with_band_spectra_are_unresolved(rng):
    areas = rng.uniform(2e3, 2e4, (8, 2))
    signal = clean([[50, 50.1]] * 8, areas, band_spectra([14, 24]), 100)
    assert resolve(rng.normal(signal, 0.2)).flags.tolist() == ["unresolved"] * 2


def test_a_failing_window_loses_no_other(monkeypatch):
    runs, areas, _ = counted([30, 90], 6)
    fit_window = _resolving.fit_window

    def failing(cut, seed):
        if cut.pieces[0].times[-1] > 85:
            raise FloatingPointError("overflow")
        return fit_window(cut, seed)

    monkeypatch.setattr(_resolving, "fit_window", failing)
    with pytest.warns(UserWarning, match="could not be fitted.*overflow"):
        assert_areas(resolve(runs), areas[:, :1])


def test_own_windows_and_ranks_and_workers():
    runs, areas, _ = counted([40, 45, 85], 7)
    assert_areas(resolve(runs, windows=[(25, 60, 2)]), areas[:, :2])
    too_low = resolve(runs, windows={(25, 60): 1})
    assert len(too_low) == len(resolve(runs, windows=too_low.windows)) == 1
    with pytest.raises(ValueError, match="Pass peak_width"):
        resolve(np.ones_like(runs), windows=[(25, 60)])
    import joblib

    with joblib.parallel_config("threading"):
        np.testing.assert_array_equal(resolve(runs, n_jobs=2).areas, resolve(runs).areas)


def test_every_backend(backend):
    runs, areas, _ = counted([30], 8, n_rows=60, n_runs=2, drift=0)
    table = resolve(tl.tensor(runs.astype(np.float32)))
    assert_areas(table, areas)
    assert tl.is_tensor(table.windows[0].model.factors[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": np.ones((3, 50, 1))}, "single column"),
        ({"runs": np.ones((3, 5, 50))}, "5 measured rows"),
        ({"times": [np.arange(120) + 1000 * i for i in range(6)]}, "do not overlap"),
        ({"windows": (20, 60)}, "single window in a list"),
        ({"windows": [(500, 600)]}, "holds 0 rows"),
        ({"windows": [(20, 60, 0)]}, "positive integer"),
        ({"peak_width": 0.01}, "peak_width"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        resolve(**{"runs": counted([40], 0)[0]} | change)


def test_the_public_means_for_pipelines(rng):
    masked = np.ma.masked_less(rng.normal(size=(2, 5, 3)), -1)
    read = pf.read_slices(masked, times=[1, 2, 3, 5, 8])
    np.testing.assert_array_equal(read.matrices, masked.filled(np.nan))
    assert read.times[1].tolist() == [1, 2, 3, 5, 8]
    with pf.withhold_warnings() as findings:
        pf.parafac2_aoadmm(masked, 2, n_iter_max=1)
    with pytest.warns(pf.ConvergenceWarning):
        findings[0].warn()
