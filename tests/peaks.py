"""Small chromatograms whose true amounts and spectra are known."""

import numpy as np
import pandas as pd

from .helpers import host

NN = "non_negative"


def bells(points, centres, widths):
    return np.exp(-0.5 * ((np.asarray(points, float)[:, None] - np.array(centres)) / widths) ** 2)


SPECTRA = bells(range(24), [6, 12, 17], 3.5)


def amounts_for(count, seed=0):
    return np.random.default_rng([seed, 1]).uniform(1, 5, (count, 3))


def runs(amounts=None, noise=0.01, seed=0, times=None):
    """Three peaks that shift together."""
    rng, amounts = np.random.default_rng(seed), amounts_for(8, seed) if amounts is None else amounts
    times = times or [np.arange(48)] * len(amounts)
    profiles = [bells(t, rng.uniform(-3, 3) + np.array([18, 24, 30]), 3) for t in times]
    return [rng.normal(p * a @ SPECTRA.T, noise) for p, a in zip(profiles, amounts, strict=True)]


def frames(slices, indexes=None):
    columns = [f"{200 + 2 * k} nm" for k in range(slices[0].shape[1])]
    return {
        f"run {i}": pd.DataFrame(x, indexes and indexes[i], columns) for i, x in enumerate(slices)
    }


def order_of(model, spectra=SPECTRA):
    """The model's component for each true spectrum."""
    loadings = host(model.factors[2])
    return np.abs(spectra.T @ (loadings / np.linalg.norm(loadings, axis=0))).argmax(axis=1)
