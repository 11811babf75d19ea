"""The data term: how the slices are stored, and the loss by which a model misses them.

The rest of the package sees only a `DataTerm`, and the normal equations that it hands out.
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
