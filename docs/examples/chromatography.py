"""
Chromatography: from whole runs to amounts
==========================================

Simulated GC-MS runs of standards and teas, with overlapping peaks, drift, column bleed and counting
noise. One call finds the compounds, and a second turns their areas into amounts. It needs pandas.
"""

import numpy as np
import pandas as pd

import tensorly_pf2admm as pf
from tensorly_pf2admm.chromatography import plot_peak_table, resolve_peaks

rng = np.random.default_rng(0)
minutes = pd.Index(np.arange(500, 800) / 100, name="min")
masses = pd.Index(np.arange(140, 200), name="m/z")
names = [f"standard {i}" for i in range(1, 7)] + [f"tea {i}" for i in range(1, 5)]
times = {"theobromine": 5.6, "unknown": 5.65, "caffeine-d9": 6.4, "caffeine": 7.2, "other": 7.27}

true_amounts = pd.DataFrame(rng.uniform(6, 45, (len(names), 5)), names, list(times))
true_amounts.iloc[:6] = rng.permuted(np.tile([[2.0], [5], [10], [20], [35], [50]], 5), axis=0)
true_amounts["caffeine-d9"] = 20
spectra = rng.exponential(size=(len(masses), 5)) ** 2 * (rng.random((len(masses), 5)) < 0.25)
bleed = np.linspace(5, 60, len(minutes))[:, None] * rng.exponential(size=len(masses))
runs = {}
for name, amounts in true_amounts.iterrows():
    centres = rng.uniform(-0.15, 0.15) + rng.normal(list(times.values()), 0.003)
    peaks = np.exp(-0.5 * ((minutes.to_numpy()[:, None] - centres) / 0.03) ** 2)
    injected = rng.uniform(70, 130) * amounts.to_numpy()
    runs[name] = pd.DataFrame(rng.poisson(peaks * injected @ spectra.T + bleed), minutes, masses)

# %%
# Find the compounds. Nothing needs to be subtracted or aligned first.

table = resolve_peaks(runs)
print(table)
plot_peak_table(runs, table).savefig("chromatography.png", dpi=100)

# %%
# Look at a peak before you report it. Its residuals should stay at or under the line of the noise.

figure = plot_peak_table(runs, table, peak=0)

# %%
# The standards tell which peak is which analyte. The internal standard, which is peak 2, makes up
# for the uneven injections. The amounts come in the standards' unit, with 95% intervals.

standards = true_amounts.iloc[:6][["theobromine", "caffeine"]]
calibration = pf.calibrate(table, standards, internal_standard=2)
figure = pf.plot_calibration(calibration)
print(calibration.to_frame().drop(standards.index).round(2).to_string())
