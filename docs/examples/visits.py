"""
Counts over time
================

Simulated counts of 30 taxa in 12 infants, each sampled on days of their own. An early community
gives way to a late one. The Poisson loss suits counts, and ``positions`` tells the smoothness
penalty how far apart the visits are. It needs pandas.
"""

import numpy as np
import pandas as pd

import tensorly_pf2admm as pf

rng = np.random.default_rng(0)
taxa = [f"taxon {k}" for k in range(30)]
communities = rng.gamma(0.4, size=(len(taxa), 2))
infants = {}
for i in range(12):
    days = np.sort(rng.choice(365, rng.integers(15, 25), replace=False))
    late = 1 / (1 + np.exp((rng.uniform(140, 220) - days) / 25))
    rates = np.c_[1 - late, late] * rng.uniform(2, 12, 2) @ communities.T
    infants[f"infant {i}"] = pd.DataFrame(rng.poisson(rates), pd.Index(days, name="day"), taxa)

# %%
# The penalty is the integral of each profile's squared slope, so its strength is in days.

smooth = pf.Smooth(0.5, positions={name: table.index for name, table in infants.items()})
constraints = {0: "non_negative", 1: ["non_negative", smooth], 2: "non_negative"}
model, diagnostics = pf.parafac2_aoadmm(
    infants, 2, constraints, loss="poisson", random_state=0, return_diagnostics=True
)
print(diagnostics.message)
pf.plot_components(model).savefig("visits.png", dpi=100)

# %%
# Each community's loadings should follow one of the true ones.

loadings = pf.to_frames(model)[2]
print(np.corrcoef(loadings.T, communities.T)[:2, 2:].round(3))
