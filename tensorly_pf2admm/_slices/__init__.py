"""Dense, masked and sparse data, behind the two products that the solver needs."""

from .base import Product, Slices
from .dense import DenseSlices, MaskedSlices
from .sparse import SparseSlices

__all__ = ["DenseSlices", "MaskedSlices", "Product", "Slices", "SparseSlices"]
