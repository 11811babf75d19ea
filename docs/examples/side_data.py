"""
A second instrument
===================

In a dilution series, two compounds keep one ratio in every sample, so the slices cannot tell their
spectra from any mixtures of them. Here a second instrument has measured the same wavelengths over
temperature and pH. That three-way table shares the spectra, and settles them. It needs pandas.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tensorly_pf2admm as pf

rng = np.random.default_rng(0)
nm, minutes = pd.Index(np.arange(250, 400, 3), name="nm"), np.linspace(0, 1, 30)
spectra = np.exp(-0.5 * ((nm.to_numpy()[:, None] - [300, 335]) / [18, 25]) ** 2)
runs = {}
for dilution in range(1, 11):
    apexes = np.array([0.42, 0.56]) + rng.uniform(-0.1, 0.1)
    peaks = np.exp(-0.5 * ((minutes[:, None] - apexes) / 0.07) ** 2)
    signal = 0.8**dilution * peaks @ spectra.T + rng.normal(0, 0.02, (len(minutes), len(nm)))
    runs[f"dilution {dilution}"] = pd.DataFrame(signal, columns=nm)

by_temperature = np.exp(-np.outer(np.arange(6), [0.1, 0.5]))
by_ph = 1 / (1 + np.exp(np.subtract.outer(np.arange(8), [2, 5]) * [1, -1]))
table = np.einsum("wr,tr,pr->wtp", spectra, by_temperature, by_ph)
table += rng.normal(0, 0.02, table.shape)

# %%
# Alone, the slices give mixtures of the spectra, and the fit warns of that.

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    alone, doubts = pf.parafac2_aoadmm(
        runs, 2, {0: "non_negative"}, random_state=0, return_diagnostics=True
    )
print(doubts.message)

# %%
# The table's first axis is that of the wavelengths, so it goes on mode 2.

constraints = {0: "non_negative", 2: pf.SideData(table, labels=nm)}
fused, diagnostics = pf.parafac2_aoadmm(
    runs, 2, constraints, random_state=0, return_diagnostics=True
)
print(diagnostics.message)
print(diagnostics.side_data[0])

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for axis, model, title in zip(axes, (alone, fused), ("Slices alone", "Fused"), strict=True):
    axis.plot(nm, model.factors[2])
    true = axis.plot(nm, spectra / np.linalg.norm(spectra, axis=0), "k:")
    axis.set(title=title, xlabel="Wavelength (nm)")
axes[0].set_ylabel("Spectrum, at unit norm")
axes[1].legend(true[:1], ["True"])
figure.savefig("side_data.png", dpi=100)

# %%
# The table's own factors show how each compound responds to temperature, on axis 1, and to pH.

pf.plot_side_data(diagnostics)
