"""
Quickstart: fluorescence over time
==================================

Non-negative PARAFAC2 of real four-way fluorescence measurements, with their missing values.

The data comes with TensorLy. It is from Nikolajsen, Booksh, Hansen and Bro, Anal. Chim. Acta
475 (2003): catecholamines, measured over time at 12 emission x 10 excitation wavelengths.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_kinetic

from tensorly_pf2admm import RankOne, parafac2_aoadmm

kinetic = load_kinetic()
_, emission_nm, excitation_nm, minutes = kinetic.ticks
measurements = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
measurements = np.delete(measurements, kinetic.outlier_measurements_idx, axis=0)
# One slice for each sample, with time down the rows: that is the mode that may evolve.
slices = measurements.reshape(len(measurements), 120, 60).transpose(0, 2, 1)

# Each column of C is an emission spectrum times an excitation spectrum.
landscape = RankOne((12, 10))
constraints = {0: "non_negative", 1: "non_negative", 2: ["non_negative", landscape]}
model, diagnostics = parafac2_aoadmm(
    slices, 3, constraints, random_state=0, verbose=True, return_diagnostics=True
)
print(f"{len(slices)} slices of 60 x 120, with {np.isnan(slices).mean():.1%} missing")
print(f"Fit: {1 - diagnostics.errors[-1] ** 2:.3%} of the observed sum of squares")
print(diagnostics)

amounts, _, spectra = model.factors
emission, excitation = landscape.factors(spectra)
profiles = np.array(diagnostics.evolving_factors) * amounts[:, None]  # As each sample shows them
profiles[np.isnan(slices).all(axis=2)] = np.nan  # Times that were never measured

figure, axes = plt.subplots(3, 4, figsize=(12, 6.5), sharex="col", layout="constrained")
for r, row in enumerate(axes):
    row[0].bar(range(len(amounts)), amounts[:, r], color=f"C{r}")
    row[1].plot(minutes, profiles[:, :, r].T, color=f"C{r}", alpha=0.25, linewidth=1)
    row[2].plot(emission_nm, emission[:, r], "o-", color=f"C{r}")
    row[3].plot(excitation_nm, excitation[:, r], "o-", color=f"C{r}")
    row[0].set_ylabel(f"Component {r}")
titles = "Weights", "Kinetics of each sample", "Emission", "Excitation"
for column, title, unit in zip(axes.T, titles, ("Sample", "min", "nm", "nm"), strict=True):
    column[0].set_title(title)
    column[-1].set_xlabel(unit)
figure.savefig("quickstart.png", dpi=100)
print(f"Saved {Path('quickstart.png').resolve()}")
