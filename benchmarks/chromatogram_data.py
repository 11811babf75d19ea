"""Whole simulated chromatograms whose compounds are known, and the scoring of a peak table."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.stats

FWHM = 2.355
"""A Gaussian's full width at half height, in standard deviations."""


class Truth(NamedTuple):
    areas: np.ndarray
    """(runs, compounds): the signal summed over rows and columns."""
    spectra: np.ndarray
    """(columns, compounds), each summing to 1."""
    apexes: np.ndarray
    """(runs, compounds), in rows."""
    deviation: float
    """A peak's usual standard deviation, in rows."""


def chromatograms(kind, seed, drift=1.0, n_runs=12, n_rows=1500, deviation=3.0, tailing=0.0):
    """Runs with "mass" or "broad" spectra, and their truth.

    The compounds lie at random times, so some co-elute, and span 2.5 decades. A tenth of them are
    missing from a third of the runs. Each run drifts smoothly by up to `drift` full widths either
    way, has its own peak width, and moves each peak a little by itself. Mass spectra get counting
    noise and a rising bleed. Broad ones get even noise, and a baseline that has both signs.
    """
    rng, rows = np.random.default_rng(seed), np.arange(n_rows, dtype=float)
    n_columns, n_compounds = (150, n_rows // 25) if kind == "mass" else (60, n_rows * 2 // 75)
    columns = np.linspace(0, 1, n_columns)[:, None]
    if kind == "mass":
        is_ion = rng.random((n_columns, n_compounds)) < 0.15
        spectra = rng.exponential(size=is_ion.shape) ** 2 * is_ion
    else:
        bands = rng.uniform([-0.1, 0.04, 0.2], [0.9, 0.15, 1], (3, n_compounds, 3))
        spectra = sum(h * np.exp(-0.5 * ((columns - at) / w) ** 2) for at, w, h in bands.mT)
    spectra /= spectra.sum(axis=0)

    margin = (8 + FWHM * drift) * deviation
    usual_times = np.sort(rng.uniform(margin, n_rows - margin, n_compounds))
    usual_widths = deviation * rng.uniform(0.85, 1.2, n_compounds)
    areas = 10 ** rng.uniform(4, 6.5, n_compounds) * rng.lognormal(0, 0.4, (n_runs, n_compounds))
    areas *= (rng.random(n_compounds) > 0.1) | (rng.random(areas.shape) > 1 / 3)
    if kind == "mass":
        bleed = rng.exponential(size=n_columns) * (rng.random(n_columns) < 0.1)
        baseline = 5 + 300 * (0.1 + (rows[:, None] / n_rows) ** 3) * bleed
    else:
        baseline = 300 * np.sin(4 * rows[:, None] / n_rows + 3) * np.exp(-4 * columns.T)

    runs, apexes = [], []
    for own_areas in areas:
        wave = np.sin(rng.uniform(1, 5) * usual_times / n_rows + rng.uniform(0, 2 * np.pi))
        moves = drift * FWHM * rng.uniform(-1, 1) * wave + rng.normal(0, 0.1, n_compounds)
        apexes.append(usual_times + deviation * moves)
        widths = usual_widths * rng.uniform(0.9, 1.1)
        peak = scipy.stats.exponnorm(tailing) if tailing else scipy.stats.norm
        profiles = peak.pdf((rows[:, None] - apexes[-1]) / widths) / widths
        clean = profiles * own_areas @ spectra.T + rng.uniform(0.7, 1.3) * baseline
        runs.append(rng.poisson(clean) * 1.0 if kind == "mass" else rng.normal(clean, 2))
    return runs, Truth(areas, spectra, np.array(apexes), deviation)


class Score(NamedTuple):
    found: float
    """The share of the compounds that have a row."""
    true: float
    """The share of the rows that are a compound."""
    errors: np.ndarray
    """The relative errors of the areas of those compounds, in the runs that have them."""
    pairs: np.ndarray
    """(2, matches): each compound that was found, and its row."""


def scored(areas, spectra, apexes, truth):
    """A row is a compound if their spectra have a cosine of 0.95, within a width in time."""
    units = [part / np.linalg.norm(part, axis=0) for part in (truth.spectra, spectra)]
    cosines = units[0].T @ units[1]
    distances = np.median(np.abs(truth.apexes[:, :, None] - apexes[:, None]), axis=0)
    is_match = (cosines >= 0.95) & (distances <= FWHM * truth.deviation)
    merits = is_match * (cosines - 0.01 * distances / truth.deviation)
    pairs = np.array(scipy.optimize.linear_sum_assignment(merits, maximize=True))
    pairs = pairs[:, is_match[tuple(pairs)]]
    wanted, got = truth.areas[:, pairs[0]], areas[:, pairs[1]]
    errors = np.abs(got[wanted > 0] / wanted[wanted > 0] - 1)
    return Score(pairs.shape[1] / len(cosines), pairs.shape[1] / cosines.shape[1], errors, pairs)


class BaseIon(NamedTuple):
    row: int
    column: int
    areas: np.ndarray
    """For each run, the ion's signal above its baseline, summed over the peak's rows."""


def base_ions(runs, reach=5):
    """The peaks of aligned GC-MS runs whose largest ion can be integrated by itself.

    That ion must stand 30 times above its scatter nearby, have one maximum, and fall to a
    twentieth of its height within `reach` rows on either side.
    """
    mean = runs.mean(axis=0)
    net = mean - scipy.ndimage.median_filter(mean, (8 * reach + 1, 1))
    found = []
    for row in scipy.signal.find_peaks(net.max(axis=1), distance=3)[0]:
        if not 3 * reach <= row < len(net) - 3 * reach:
            continue
        column = int(net[row].argmax())
        trace = runs[:, row - 3 * reach : row + 3 * reach + 1, column]
        inside, outside = (
            np.s_[2 * reach : 4 * reach + 1],
            np.r_[: 2 * reach, 4 * reach + 1 : 6 * reach + 1],
        )
        trace = trace - np.median(trace[:, outside], axis=1, keepdims=True)
        peak = trace.mean(axis=0)[inside]
        scatter = max(np.median(np.abs(trace[:, outside])), np.quantile(runs[runs > 0], 0.1) / 3)
        is_alone = len(scipy.signal.find_peaks(peak, prominence=peak.max() / 20)[0]) == 1
        is_whole = np.abs(peak[[0, -1]]).max() < peak.max() / 20
        if is_alone and is_whole and peak.argmax() == reach and peak.max() > 30 * scatter:
            found.append(BaseIon(int(row), column, trace[:, inside].sum(axis=1)))
    return found
