"""Non-negative PARAFAC2 of real fluorescence measurements, with their missing values.

The data comes with TensorLy. It is from Nikolajsen, Booksh, Hansen and Bro, Anal. Chim. Acta
475 (2003): samples of catecholamines, measured over time at 12 x 10 pairs of wavelengths.
"""

from pathlib import Path

import numpy as np
from tensorly.datasets import load_kinetic

from tensorly_pf2admm import parafac2_aoadmm, plot_components

kinetic = load_kinetic()
measurements = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
measurements = np.delete(measurements, kinetic.outlier_measurements_idx, axis=0)
# One slice for each sample, with time down the rows: that is the mode that may evolve.
slices = measurements.reshape(len(measurements), 120, 60).transpose(0, 2, 1)

model, diagnostics = parafac2_aoadmm(
    slices, 3, constraints="non_negative", random_state=0, verbose=True, return_diagnostics=True
)
print(f"{len(slices)} slices of 60 x 120, with {np.isnan(slices).mean():.1%} missing")
print(f"Fit: {1 - diagnostics.errors[-1] ** 2:.3%} of the observed sum of squares")
print(diagnostics)

figure = plot_components(model, evolving="lines")
labels = "Sample", "Time point", "Pair of wavelengths"
for axis, label in zip(figure.axes[6:9], labels, strict=True):
    axis.set_xlabel(label)
figure.savefig("quickstart.png", dpi=110)
print(f"Saved {Path('quickstart.png').resolve()}")
