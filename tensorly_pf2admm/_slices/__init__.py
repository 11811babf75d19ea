"""The data term: dense, sparse, compressed or projected data, with gaps, weights and a loss."""

from .base import Product, RowTerms, Slices
from .compressed import CompressedSlices, is_worth_compressing
from .dense import DenseSlices
from .masked import MaskedSlices
from .projected import ProjectedSlices, is_worth_projecting
from .sparse import SparseSlices
from .sparse_weighted import SparseWeightedSlices
from .weighted import WeightedSlices

__all__ = [
    "CompressedSlices",
    "DenseSlices",
    "MaskedSlices",
    "Product",
    "ProjectedSlices",
    "RowTerms",
    "Slices",
    "SparseSlices",
    "SparseWeightedSlices",
    "WeightedSlices",
    "is_worth_compressing",
    "is_worth_projecting",
]
