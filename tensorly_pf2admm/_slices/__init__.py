"""The data term: how the slices are stored, and the loss by which a model misses them.

The model of slice i is ``X_i ≈ S_i Cᵀ``. Its *scores* ``S_i = B_i diag(a_i)`` are the profiles
times the amounts, and C holds the *loadings*. The paper's data term is ``Σ ‖X_i − S_i Cᵀ‖²``.
Weights, gaps and other losses are all turned into such a least squares problem near the present
model, so the rest of the package sees only a `DataTerm` and the normal equations that it hands
out.

Slices of like length are padded into *buckets*, and a `Stack` holds one tensor for each bucket.
Several starts, or *runs*, are fitted at once. So scores are ``(slices, runs, rank, rows)`` and
loadings ``(1, runs, rank, columns)``.

- `term.py` is the interface, and plain least squares. `building.py` picks a subclass for the
  data.
- `weighted.py`, `filled.py`, `sparse_weighted.py` and `sparse_counts.py` are those subclasses.
- `storage.py`, `pieces.py`, `non_zeros.py` and `tall.py` hold the entries.
- `losses.py` has the formulas, `threshold.py` Huber's threshold, and `counts_on_host.py` sums of
  counts outside the solver.
- `equations.py` has the normal equations, and `low_rank.py` the fit that starts and bounds all
  others.
"""

from .equations import Equations, RowEquations, SharedEquations
from .low_rank import LowRank, best_low_rank
from .storage import Product
from .term import DataTerm

__all__ = [
    "DataTerm",
    "Equations",
    "LowRank",
    "Product",
    "RowEquations",
    "SharedEquations",
    "best_low_rank",
]
