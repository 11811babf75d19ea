"""The data term: dense, sparse or compressed data, with gaps, weights and a loss."""

from .base import Product, RowTerms, Slices
from .compressed import CompressedSlices, is_worth_compressing
from .dense import DenseSlices
from .masked import MaskedSlices
from .sparse import SparseSlices
from .sparse_weighted import SparseWeightedSlices
from .weighted import WeightedSlices

__all__ = [
    "CompressedSlices",
    "DenseSlices",
    "MaskedSlices",
    "Product",
    "RowTerms",
    "Slices",
    "SparseSlices",
    "SparseWeightedSlices",
    "WeightedSlices",
    "is_worth_compressing",
]
