"""A whole analysis of simulated HPLC-DAD runs, from the choice of rank to a table of amounts.

Two overlapping peaks shift from run to run, on a rippling baseline. The detector is noisier at
short wavelengths. Three runs are standards of known caffeine content. It needs pandas.
"""

import numpy as np
import pandas as pd

import tensorly_pf2admm as pf

rng = np.random.default_rng(0)
minutes = pd.Index(np.arange(80, 160) / 20, name="min")
wavelengths = pd.Index(np.arange(210, 330, 4), name="nm")
names = [f"standard {i}" for i in range(1, 4)] + [f"tea {i}" for i in range(1, 10)]


def bells(axis, centres, widths):
    return np.exp(-0.5 * ((axis.to_numpy()[:, None] - centres) / widths) ** 2)


true_amounts = rng.uniform(5, 50, (len(names), 3))
true_amounts[:3, 0] = 10, 25, 50
true_spectra = bells(wavelengths, [273, 250, 210], [16, 22, 45])
deviations = 0.1 + 3 * bells(wavelengths, 210, 12)[:, 0]
runs = {}
for name, amounts in zip(names, true_amounts, strict=True):
    time = minutes - rng.uniform(-0.4, 0.4)
    baseline = 0.2 + 0.1 * np.cos(2 * np.pi * time)
    clean = np.c_[bells(time, [5.85, 6.15], 0.15), baseline] * amounts @ true_spectra.T
    runs[name] = pd.DataFrame(rng.normal(clean, deviations), minutes, wavelengths)

# 1. Weigh each wavelength by its noise. Before the peaks, third differences hold little else, and
# have 20 times its variance.
differences = np.concatenate([np.diff(run.loc[:5], 3, axis=0) for run in runs.values()])
weights = 20 / differences.var(axis=0)

# 2. Choose the rank, with only the constraints that hold at every rank.
selection = pf.select_rank(
    runs, range(1, 5), "non_negative", n_splits=2, entry_weights=weights, random_state=0
)
print(selection)

# 3. Fit with all that is known. Component 0 is caffeine, 1 the other peak, and 2 the baseline.
caffeine = [10, 25, 50] + [np.nan] * 9
constraints = {
    0: ["non_negative", pf.OnComponents(pf.Known(caffeine), 0)],
    1: ["non_negative", pf.OnComponents("unimodal", [0, 1])],
    2: "non_negative",
}
model, diagnostics = pf.parafac2_aoadmm(
    runs,
    selection.best_rank,
    constraints,
    entry_weights=weights,
    random_state=0,
    return_diagnostics=True,
)
print(diagnostics.message)
pf.plot_components(model, runs).savefig("chromatography.png", dpi=100)

# 4. Check the residuals. Weighted, they should be even noise with a deviation of about 1.
pf.plot_fit(runs, model, entry_weights=weights).savefig("chromatography_fit.png", dpi=100)
print("Saved chromatography.png and chromatography_fit.png")

# 5. The standards put caffeine's amounts in their units.
amounts, _, _ = pf.to_frames(model, runs)
table = pd.DataFrame({"caffeine, mg/l": amounts[0], "true": true_amounts[:, 0]})
table["explained"] = pf.slice_explained_variance(runs, model, entry_weights=weights)
print(table.round(3))
