"""
PARAFAC2 with a constraint on the evolving mode
===============================================

:func:`tensorly.decomposition.parafac2` computes the evolving factors implicitly, and so
cannot constrain them. :func:`tensorly.decomposition.parafac2_aoadmm` can. This example
recovers simulated peaks that shift from slice to slice.
"""

import matplotlib.pyplot as plt
import numpy as np

import tensorly as tl
from tensorly.decomposition import GraphLaplacian, parafac2, parafac2_aoadmm

##############################################################################
# Simulate the data
# -----------------
# Each slice holds two overlapping peaks, in its own amounts and at its own time.

rng = np.random.default_rng(0)
time, spectra = np.arange(50)[:, None], rng.uniform(size=(12, 2)) ** 2
profiles = [np.exp(-(((time - [18, 26] - shift) / 5) ** 2)) for shift in range(8)]
slices = [peaks * rng.uniform(0.5, 1.5, 2) @ spectra.T for peaks in profiles]
slices = [tl.tensor(rng.normal(matrix, 0.1)) for matrix in slices]

##############################################################################
# Fit with and without constraints
# --------------------------------
# The Laplacian of a chain penalises the differences between neighbouring rows.

differences = np.diff(np.eye(len(time)), axis=0)
smooth = GraphLaplacian(0.5, tl.tensor(differences.T @ differences))
constraints = {0: "non_negative", 1: ["non_negative", smooth], 2: "non_negative"}
models = {
    "parafac2": parafac2(slices, 2, random_state=0),
    "parafac2_aoadmm": parafac2_aoadmm(slices, 2, constraints, random_state=0),
}

##############################################################################
# Compare the profiles of the first slice
# ---------------------------------------

figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True)
for axis, (name, (_, factors, projections)) in zip(axes, models.items()):
    found = tl.to_numpy(tl.dot(projections[0], factors[1]))
    axis.plot(profiles[0] / np.linalg.norm(profiles[0], axis=0), "k:")
    axis.plot(found / np.linalg.norm(found, axis=0) * np.sign(found.sum(axis=0)))
    axis.set(title=name, xlabel="Time")
plt.show()
