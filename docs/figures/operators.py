"""Draws operators.png, for the page on constraints."""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_pf2admm as pf

t = np.linspace(0, 1, 120)[:, None]
curve = np.exp(-(((t - 0.6) / 0.12) ** 2)) + 0.4 * np.exp(-(((t - 0.25) / 0.06) ** 2))
curve += np.random.default_rng(0).normal(0, 0.1, t.shape)
constraints = [pf.NonNegative(), pf.L1(0.2), pf.Smooth(5), pf.TotalVariation(0.6)]
constraints += [pf.Box(0.1, 0.7), pf.Monotone(), pf.Unimodal(), pf.Spline(12)]

figure, axes = plt.subplots(2, 4, figsize=(11, 4.2), sharex=True, sharey=True, layout="constrained")
for axis, constraint in zip(axes.flat, constraints, strict=True):
    axis.plot(curve, ".", color="0.7", markersize=3)
    axis.plot(constraint.prox(curve, 1))
    axis.set_title(repr(constraint))
figure.savefig("operators.png", dpi=90)
