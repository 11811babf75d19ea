"""
A penalty of your own
=====================

Cross-validation chooses its strength, on simulated data.

This one charges for the energy of each column above a frequency, ``strength * ‖high(M)‖²``.
"""

import numpy as np

import tensorly_pf2admm as pf


class LowPass(pf.Constraint):
    def __init__(self, strength, cutoff=8):
        self.strength = strength
        self.cutoff = cutoff

    def high(self, matrix):
        spectrum = np.fft.rfft(matrix, axis=0)
        spectrum[: self.cutoff] = 0
        return np.fft.irfft(spectrum, len(matrix), axis=0)

    def penalty(self, matrix):
        return self.strength * np.sum(self.high(matrix) ** 2)

    def prox(self, matrix, step=1.0):
        weight = 2 * self.strength * step
        return matrix - weight / (1 + weight) * self.high(matrix)


slices, truth = pf.simulate(2, noise=0.5, shape=(5, 60, 30), rank=2, random_state=1)
candidates = [{0: "non_negative", 1: LowPass(strength)} for strength in (0.003, 0.1, 3)]
result = pf.cross_validate(slices, 2, candidates, n_splits=2, random_state=0)
print(result)

for constraints in ({0: "non_negative"}, result.best_constraints):
    model = pf.parafac2_aoadmm(slices, 2, constraints, random_state=0)
    print(f"{constraints}: factor match score {pf.factor_match_score(truth, model):.3f}")

pf.plot_cross_validation(result).savefig("own_penalty.png", dpi=100)
print("Saved own_penalty.png")
