"""
Chromatography: from runs to a table of amounts
===============================================

Simulated LC-MS runs with two windows of overlapping peaks. From run to run the peaks shift apart
and broaden, which exact PARAFAC2 cannot follow. It needs pandas.
"""

import numpy as np
import pandas as pd

import tensorly_pf2admm as pf

rng = np.random.default_rng(0)
minutes = pd.Index(np.arange(100, 220) / 20, name="min")
masses = pd.Index(np.arange(160, 200), name="m/z")
names = [f"standard {i}" for i in range(1, 7)] + [f"tea {i}" for i in range(1, 9)]
times = {"theobromine": 6.3, "unknown": 6.6, "theophylline": 6.9, "caffeine": 9.3, "other": 9.6}

true_amounts = pd.DataFrame(rng.uniform(6, 45, (len(names), 5)), names, list(times))
true_amounts.iloc[:6] = rng.permuted(np.tile([[2.0], [5], [10], [20], [35], [50]], 5), axis=0)
standards = true_amounts.iloc[:6][["theobromine", "theophylline", "caffeine"]]
spectra = rng.exponential(size=(len(masses), 5)) * (rng.random((len(masses), 5)) < 0.4)
runs = {}
for name, amounts in true_amounts.iterrows():
    centres = rng.uniform(-0.2, 0.2) + rng.uniform(-0.06, 0.06, 5) + list(times.values())
    width = rng.uniform(0.11, 0.17)
    peaks = np.exp(-0.5 * ((minutes.to_numpy()[:, None] - centres) / width) ** 2) / width
    runs[name] = pd.DataFrame(
        rng.normal(peaks * amounts.to_numpy() @ spectra.T, 2), minutes, masses
    )

# %%
# Fit each window by itself. Every compound keeps one shape, which moves and stretches. The
# standards then tell which component is which analyte, and turn its areas into amounts.

windows = {(5, 8): ["theobromine", "theophylline"], (8, 11): ["caffeine"]}
one_peak = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}
options = {"constraints": one_peak, "coupling": "shape", "random_state": 0}
tables = []
for (start, end), analytes in windows.items():
    window = {name: run.loc[start:end] for name, run in runs.items()}
    ranks = range(len(analytes), len(analytes) + 3)
    selection = pf.select_rank(window, ranks, n_splits=1, **options)
    model, found = pf.parafac2_aoadmm(
        window, selection.best_rank, return_diagnostics=True, **options
    )
    calibration = pf.calibrate(model, standards[analytes])
    doubts = [finding.code for finding in (*found.findings, *calibration.findings)]
    print(f"{start} to {end} min: {found.status} at rank {selection.best_rank}, doubts: {doubts}")
    print("  retention times:", np.median(found.shifts, axis=0).round(2))
    tables.append(calibration.to_frame())

# %%
# Look at the last window. Its residuals should be even noise, and its standards on the line.

pf.plot_components(model).savefig("chromatography.png", dpi=100)
figures = pf.plot_fit(window, model), pf.plot_calibration(calibration)

# %%
# The amounts in mg/l, with their 95% intervals.

table = pd.concat(tables, axis=1).drop(standards.index)
print(table.round(2).to_string())
