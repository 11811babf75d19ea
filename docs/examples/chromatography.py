"""
Chromatography: calibration and coupling
========================================

Simulated LC-MS runs, from the choice of rank to a table of amounts. Three peaks overlap. From run
to run they shift apart and broaden, which exact PARAFAC2 cannot follow. It needs pandas.
"""

import numpy as np
import pandas as pd

import tensorly_pf2admm as pf

rng = np.random.default_rng(0)
minutes = pd.Index(np.arange(100, 170) / 20, name="min")
masses = pd.Index(np.arange(160, 200), name="m/z")
names = [f"standard {i}" for i in range(1, 4)] + [f"tea {i}" for i in range(1, 12)]

true_amounts = rng.uniform(5, 50, (len(names), 3))
true_amounts[:3, 0] = 10, 25, 50
true_spectra = rng.exponential(size=(len(masses), 3)) * (rng.random((len(masses), 3)) < 0.4)
true_spectra[masses == 195] = 8, 0, 0  # Caffeine's molecular ion
runs = {}
for name, amounts in zip(names, true_amounts, strict=True):
    centres = rng.uniform(-0.2, 0.2) + rng.uniform(-0.08, 0.08, 3) + [6.4, 6.7, 7.0]
    width = rng.uniform(0.11, 0.19)
    peaks = np.exp(-0.5 * ((minutes.to_numpy()[:, None] - centres) / width) ** 2) / width
    runs[name] = pd.DataFrame(rng.normal(peaks * amounts @ true_spectra.T, 2), minutes, masses)

# %%
# Choose the rank, with only the constraints that hold at every rank.

selection = pf.select_rank(runs, [2, 3, 4], "non_negative", n_splits=2, random_state=0)
print(selection)

# %%
# The exact fit converges, but its message says that PARAFAC2 itself causes much of the loss.
# So we let the data choose a coupling.

constraints = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}
options = {"constraints": constraints, "random_state": 0, "return_diagnostics": True}
exact, diagnostics = pf.parafac2_aoadmm(runs, selection.best_rank, **options)
print(diagnostics.message)

relaxed, diagnostics = pf.parafac2_aoadmm(runs, selection.best_rank, coupling="auto", **options)
print(f"With coupling={diagnostics.coupling}: {diagnostics.message}")
pf.plot_components(relaxed).savefig("chromatography.png", dpi=100)

# %%
# The residuals should look like even noise.

figure = pf.plot_fit(runs, relaxed)

# %%
# Caffeine is the component with m/z 195. A line through zero and the three standards turns its
# areas into concentrations. We use areas and not ``A``, because the widths differ.

standards = np.array([10, 25, 50])
table = pd.DataFrame({"true, mg/l": true_amounts[:, 0]}, index=names)
for title, model in {"exact": exact, "relaxed": relaxed}.items():
    areas = pf.profile_areas(model)[:, pf.to_frames(model)[2].loc[195].idxmax()]
    table[title] = areas * (standards @ standards) / (standards @ areas[:3])
print(table.round(1))
