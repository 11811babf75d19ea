"""
Monitoring batches
==================

A model of normal batches tells whether a new batch is like them. The batches are simulated: they
differ in length, and two phases of the process show in eight sensors.
"""

import numpy as np

import tensorly_pf2admm as pf

rng = np.random.default_rng(0)
sensors = rng.normal(size=(8, 2)) * rng.uniform(1, 100, (8, 1))


def batch(heating=1.0):
    progress = np.linspace(0, 1, rng.integers(60, 90))[:, None]
    phases = np.exp(-0.5 * ((progress - [0.35, 0.6]) / 0.13) ** 2)
    signal = phases * rng.normal([heating, 1], 0.12) @ sensors.T
    return rng.normal(signal, 0.03 * np.linalg.norm(sensors, axis=1))


normal = {f"batch {i}": batch() for i in range(40)}
new = {f"batch {i}": batch() for i in range(40, 48)}
new["overheated"] = batch(heating=1.8)
new["stuck sensor"] = batch()
new["stuck sensor"][30:, 2] = new["stuck sensor"][30, 2]

# %%
# The sensors have different units, so each is weighted by one over its variance in the normal
# batches. The estimator remembers these weights for new batches.

weights = 1 / np.vstack(list(normal.values())).var(axis=0)
estimator = pf.Parafac2AOADMM(2, {0: "non_negative"}, entry_weights=weights, random_state=0)
estimator.fit(normal)
print(estimator.diagnostics_.message)

# %%
# The normal batches set the limits, and the new ones are held to them. The overheated batch is
# described well, but by unusual amounts, so it has a high T². The model cannot describe the stuck
# sensor at all, so that batch has a high Q.

reference = pf.find_outliers(normal, estimator.decomposition_, entry_weights=weights)
model = estimator.transform(new)
found = pf.find_outliers(new, model, reference=reference, entry_weights=weights)
print(found)
pf.plot_outliers(found).savefig("monitoring.png", dpi=100)

# %%
# The residuals show which sensor it was, and when.

figure = pf.plot_fit(new, model, entry_weights=weights)
