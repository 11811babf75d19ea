"""Simulated chromatograms whose peaks do not keep their shape, with their true answers."""

from typing import NamedTuple

import numpy as np

FAULTS = "none", "shifts apart", "widths", "tailing", "baseline"
SPECTRA = "mass", "ultraviolet"


class Known(NamedTuple):
    slices: list
    amounts: np.ndarray
    spectra: np.ndarray | None


def chromatograms(
    fault, spectra, seed, count=14, length=70, width=40, rank=3, is_series=False, amounts=None
):
    """Overlapping peaks of unit area that all shift together, and perhaps have one more fault."""
    rng = np.random.default_rng([FAULTS.index(fault), SPECTRA.index(spectra), seed])
    if spectra == "mass":
        loadings = rng.exponential(size=(width, rank)) ** 2 * (rng.random((width, rank)) < 0.5)
    else:
        bands = np.linspace(0.25, 0.75, rank) + rng.uniform(-0.05, 0.05, rank)
        loadings = np.exp(-0.5 * ((np.linspace(0, 1, width)[:, None] - bands) / 0.17) ** 2)
    # The spectra of a dilution series overlap everywhere, or non-negativity would settle them.
    loadings += 0.3 * is_series
    loadings /= np.linalg.norm(loadings, axis=0)
    amounts = rng.uniform(1, 8, (count, rank)) if amounts is None else amounts
    times, slices = np.arange(length)[:, None], []
    if is_series:
        amounts = amounts[0] * np.linspace(0.25, 1.5, count)[:, None]
    for own in amounts:
        centres = length / 2 + 6.5 * (np.arange(rank) - (rank - 1) / 2) + rng.uniform(-4, 4)
        centres += rng.uniform(-2, 2, rank) * (fault == "shifts apart")
        deviation = rng.uniform(2.3, 4.2) if fault == "widths" else 3.2
        tail = rng.uniform(1, 2) if fault == "tailing" else 1
        peaks = np.exp(
            -0.5 * ((times - centres) / np.where(times > centres, tail, 1) / deviation) ** 2
        )
        matrix = peaks / peaks.sum(axis=0) * own @ loadings.T
        drift = rng.uniform(0, 2e-3) * (1 + rng.uniform(-1, 1) * np.linspace(-1, 1, length))
        slices.append(rng.normal(matrix + drift[:, None] * (fault == "baseline"), 1e-3))
    return Known(slices, amounts, loadings)
