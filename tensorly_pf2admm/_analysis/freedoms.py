"""The degrees of freedom of each slice's residuals: its observed entries, less what was fitted.

Free profiles spend R numbers on every row, or all of the row's entries if it has fewer, and the
PARAFAC2 constraint gives ``R (R − 1) / 2`` back to each slice. Constraints, penalties and shapes
spend only some share of that. The residuals tell which share: free profiles leave no residual along
the columns of C, while profiles that were not fitted at all leave as much there as anywhere else.
"""

from __future__ import annotations

import numpy as np

from .._fit.comparison import Comparison


def degrees_of_freedom(by_row: list[np.ndarray], rank: int, spent_share: float) -> np.ndarray:
    """One number for each slice, from the counts of the entries that its rows observe."""
    counts, within, given_back = _dimensions(by_row, rank)
    return np.maximum(counts - spent_share * (within - given_back), 1)


def spent_share_of(comparison: Comparison, by_row: list[np.ndarray], losses: np.ndarray) -> float:
    """How much of the freedom of free profiles the model has used, from 0 to 1."""
    loadings = comparison.model.factors[2]
    counts, within, given_back = _dimensions(by_row, loadings.shape[1])
    # With g = Cᵀ W r for a row's residual r, the energy along C is gᵀ (Cᵀ W C)⁻¹ g.
    pairs = zip(comparison.residuals_times(loadings), comparison.column_weights(), strict=True)
    along = np.array(
        [
            np.sum(products @ np.linalg.pinv(loadings.T * weights @ loadings) * products)
            for products, weights in pairs
        ]
    )
    tells = (counts > within) & (losses > along)
    if not tells.any():
        return 0.0
    variances = (losses - along)[tells] / (counts - within)[tells]
    shares = (within[tells] - along[tells] / variances) / (within - given_back)[tells]
    return float(np.clip(np.median(shares), 0, 1))


def _dimensions(by_row: list[np.ndarray], rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each slice's entries, those that free profiles could fit, and those PARAFAC2 gives back."""
    counts = np.array([rows.sum() for rows in by_row])
    within = np.array([np.minimum(rows, rank).sum() for rows in by_row])
    sizes = np.minimum([np.count_nonzero(rows) for rows in by_row], rank)
    return counts, within, np.minimum(sizes * (sizes - 1) / 2, within - 1)
