"""Draws peaks.png, for the README: overlapping peaks that shift from run to run."""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import Parafac2Tensor

from tensorly_pf2admm import NonNegative, Unimodal, factor_match_score, parafac2_aoadmm

rng = np.random.default_rng(0)
amounts, spectra = rng.uniform(0.3, 1.2, (12, 3)), rng.uniform(size=(40, 3)) ** 3
profiles = []
for length in rng.integers(70, 90, len(amounts)):
    centres = np.array([27, 35, 44]) + rng.integers(-7, 8)
    profiles.append(np.exp(-0.5 * ((np.arange(length)[:, None] - centres) / 4) ** 2))
slices = [
    profile * amount @ spectra.T + rng.normal(0, 0.08, (len(profile), len(spectra)))
    for profile, amount in zip(profiles, amounts, strict=True)
]
blueprint = np.linalg.cholesky(profiles[0].T @ profiles[0]).T
projections = [profile @ np.linalg.inv(blueprint) for profile in profiles]
truth = Parafac2Tensor((None, [amounts, blueprint, spectra], projections))

constraints = {0: NonNegative(), 1: [NonNegative(), Unimodal()], 2: NonNegative()}
models = {
    "Truth": truth,
    "TensorLy's parafac2": parafac2(slices, 3, nn_modes=[0, 2], random_state=0),
    "parafac2_aoadmm": parafac2_aoadmm(slices, 3, constraints, random_state=0),
}

figure, axes = plt.subplots(1, 3, figsize=(11, 2.8), sharey=True, layout="constrained")
for axis, (name, model) in zip(axes, models.items(), strict=True):
    score = factor_match_score(truth, model)
    print(f"{name}: factor match score {score:.3f}")
    for run, style in enumerate(["-", ":"]):
        curves = model.projections[run] @ model.factors[1]
        curves = curves / np.linalg.norm(curves, axis=0)
        axis.set_prop_cycle(None)
        axis.plot(curves[:, np.argsort(curves.argmax(axis=0))], style)
    axis.set(title=name if model is truth else f"{name}: FMS {score:.3f}", xlabel="Scan")
axes[0].set_ylabel("Elution in two of 12 runs")
figure.savefig("peaks.png", dpi=100)
