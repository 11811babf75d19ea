"""
Single cells: from AnnData to a comparison of conditions
========================================================

Simulated counts of twelve samples, half of them treated. The treatment strengthens one programme of
genes, and the treated samples also have more cells. It needs anndata.
"""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse
import scipy.stats

import tensorly_pf2admm as pf

rng = np.random.default_rng(0)
is_treated = np.arange(12) >= 6
sample = np.repeat(np.arange(12), rng.integers(150, 250, 12) * (1 + 2 * is_treated))
strengths = rng.lognormal(-0.5, 0.2, (12, 3)) * np.where(is_treated[:, None], [2, 1, 1], 1)
programmes = np.kron(np.eye(3), np.ones(50))
logs = rng.standard_normal((len(sample), 3)) * strengths[sample] @ programmes
cells = anndata.AnnData(
    scipy.sparse.csr_matrix(np.log1p(rng.poisson(np.exp(logs)))),
    obs=pd.DataFrame({"sample": sample}, [f"cell {k}" for k in range(len(sample))]),
    var=pd.DataFrame(index=[f"gene {k}" for k in range(150)]),
)

# %%
# Each sample is a slice. The genes are centred without making the counts dense.

slices = pf.split_slices(cells, "sample", center=True)
model = pf.parafac2_aoadmm(slices, 3, {0: "non_negative"}, random_state=0)
cells.obsm["parafac2"] = slices.stacked(model)
weights, _, loadings = pf.to_frames(model)

# %%
# ``A`` grows with the root of the number of cells, so it would show every programme as stronger in
# the treated samples. The amounts per row do not.

amounts = pf.amounts_per_row(model, as_table=True)
table = pd.DataFrame({"top gene": loadings.abs().idxmax().to_numpy()})
for title, values in {"p, by A": weights, "p, per row": amounts}.items():
    table[title] = scipy.stats.ttest_ind(values[is_treated], values[~is_treated]).pvalue
print(table.round(4))

figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
for label, chosen in {"control": ~is_treated, "treated": is_treated}.items():
    axes.scatter(np.tile(range(3), 6), amounts[chosen].to_numpy().ravel(), label=label)
axes.set(xlabel="component", ylabel="amount per cell", xticks=range(3))
axes.legend()
figure.savefig("single_cells.png", dpi=100)
