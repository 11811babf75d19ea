"""Constraints and penalties, each known by its proximal operator."""

from ._base import Constraint
from ._bounds import Box, NonNegative
from ._components import OnComponents
from ._custom import Proximal
from ._entries import Known, Support
from ._norms import L1Ball, L2Ball, Orthonormal, Ridge, Simplex, UnitNorm
from ._rank_one import RankOne
from ._resolve import CATALOGUE as _CATALOGUE
from ._shape import Monotone, TotalVariation, Unimodal
from ._side_data.constraint import SideData
from ._smoothness import GraphLaplacian, Smooth, TemporalSmoothness
from ._sparsity import L0, L1, GroupLasso, MaxNonzeros
from ._subspace import Spline, Subspace

__all__ = [
    "L0",
    "L1",
    "Box",
    "Constraint",
    "GraphLaplacian",
    "GroupLasso",
    "Known",
    "L1Ball",
    "L2Ball",
    "MaxNonzeros",
    "Monotone",
    "NonNegative",
    "OnComponents",
    "Orthonormal",
    "Proximal",
    "RankOne",
    "Ridge",
    "SideData",
    "Simplex",
    "Smooth",
    "Spline",
    "Subspace",
    "Support",
    "TemporalSmoothness",
    "TotalVariation",
    "Unimodal",
    "UnitNorm",
]

_CATALOGUE.update({name: globals()[name] for name in __all__ if name != "Constraint"})
