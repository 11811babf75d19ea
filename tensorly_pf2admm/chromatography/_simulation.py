"""A few small chromatograms, for trying `resolve_peaks`."""

from __future__ import annotations

from typing import Any

import numpy as np

_N_ROWS, _N_COLUMNS = 160, 30
_APEXES = 40, 75, 80, 125
"""The compounds' usual rows. The middle two overlap."""


def simulate_runs(n_runs: int = 6, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Simulate short GC-MS runs of four compounds, with drift, a baseline and counting noise.

    Parameters
    ----------
    n_runs : int, default 6
    random_state : int or numpy Generator, optional

    Returns
    -------
    runs : ndarray of shape (n_runs, 160, 30)
    areas : ndarray of shape (n_runs, 4)
        Each compound's true signal, summed over the rows and the columns, in order of time.

    Examples
    --------
    >>> runs, areas = simulate_runs(3, random_state=0)
    >>> runs.shape, areas.shape
    ((3, 160, 30), (3, 4))
    """
    if not isinstance(n_runs, int | np.integer) or not 1 <= n_runs <= 10_000:
        raise ValueError(f"n_runs must be an integer from 1 to 10,000, got {n_runs!r}.")
    rng, rows = np.random.default_rng(random_state), np.arange(_N_ROWS)[:, None]
    spectra = rng.exponential(size=(_N_COLUMNS, 4)) * (rng.random((_N_COLUMNS, 4)) < 0.3)
    spectra[rng.permutation(_N_COLUMNS)[:4], range(4)] += 3
    areas = rng.uniform(5e4, 3e5, (n_runs, 4))
    apexes = rng.uniform(-8, 8, (n_runs, 1, 1)) + rng.normal(_APEXES, 0.3, (n_runs, 1, 4))
    profiles = np.exp(-0.5 * ((rows - apexes) / 3) ** 2) / (3 * np.sqrt(2 * np.pi))
    signal = profiles * areas[:, None] @ (spectra / spectra.sum(axis=0)).T
    bleed = 5 + rows / 4 * rng.exponential(size=_N_COLUMNS) ** 2
    return rng.poisson(signal + bleed).astype(float), areas
