"""Small whole chromatograms, built from a list of compounds."""

import numpy as np

from tensorly_pf2admm.chromatography import resolve_peaks

DEVIATION = 2.5


def line_spectra(count, rng, n_columns=40):
    spectra = rng.exponential(size=(n_columns, count)) * (rng.random((n_columns, count)) < 0.2)
    spectra[rng.permutation(n_columns)[:count], range(count)] += 3
    return spectra / spectra.sum(axis=0)


def band_spectra(centres, n_columns=40):
    spectra = np.exp(-0.5 * ((np.arange(n_columns)[:, None] - np.array(centres)) / 6) ** 2)
    return spectra / spectra.sum(axis=0)


def clean(apexes, areas, spectra, n_rows, deviations=DEVIATION):
    """`apexes` and `areas` are (runs, compounds)."""
    offsets = np.arange(n_rows)[:, None] - np.asarray(apexes, float)[:, None]
    profiles = np.exp(-0.5 * (offsets / deviations) ** 2) / (deviations * np.sqrt(2 * np.pi))
    return profiles * np.asarray(areas)[:, None] @ spectra.T


def counted(apexes, seed, n_rows=120, n_runs=6, drift=3, areas=None, spectra=None):
    """Runs with counting noise and a rising bleed, and their true areas and spectra."""
    rng = np.random.default_rng(seed)
    areas = rng.uniform(2e4, 2e5, (n_runs, len(apexes))) if areas is None else areas
    spectra = line_spectra(len(apexes), rng) if spectra is None else spectra
    moved = np.array(apexes) + rng.uniform(-drift, drift, (len(areas), 1))
    bleed = 4 + np.linspace(0, 30, n_rows)[:, None] * rng.exponential(size=len(spectra))
    return rng.poisson(clean(moved, areas, spectra, n_rows) + bleed) * 1.0, areas, spectra


def resolve(runs, **options):
    return resolve_peaks(runs, verbose=False, **options)


def assert_areas(table, areas, share=0.03):
    """One row for each compound, each within this share of its largest area."""
    assert table.areas.shape == areas.shape, table
    assert np.abs((table.areas - areas) / areas.max(axis=0)).max() < share
