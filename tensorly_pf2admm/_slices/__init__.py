"""Dense, masked, sparse and compressed data, behind the two products that the solver needs."""

from .base import Product, Slices
from .compressed import CompressedSlices, is_worth_compressing
from .dense import DenseSlices, MaskedSlices
from .sparse import SparseSlices

__all__ = [
    "CompressedSlices",
    "DenseSlices",
    "MaskedSlices",
    "Product",
    "Slices",
    "SparseSlices",
    "is_worth_compressing",
]
