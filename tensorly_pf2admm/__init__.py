"""PARAFAC2 with any proximable constraint on any mode, by AO-ADMM."""

from ._analysis.cross_validation import CrossValidation, cross_validate
from ._analysis.metrics import (
    core_consistency,
    factor_match_score,
    huber_weights,
    slice_explained_variance,
    slice_residuals,
)
from ._analysis.plots import plot_components, plot_convergence, plot_cross_validation
from ._analysis.simulation import simulate
from ._decomposition import parafac2_aoadmm
from ._estimator import Parafac2AOADMM
from ._fit.diagnostics import ConvergenceWarning, Diagnostics
from ._slices.losses import Huber, Poisson
from .constraints import (
    L0,
    L1,
    Box,
    Constraint,
    GraphLaplacian,
    GroupLasso,
    L1Ball,
    L2Ball,
    MaxNonzeros,
    Monotone,
    NonNegative,
    Orthonormal,
    Proximal,
    Ridge,
    Simplex,
    Smooth,
    Spline,
    Subspace,
    Support,
    TemporalSmoothness,
    TotalVariation,
    Unimodal,
    UnitNorm,
)

__version__ = "0.1.0"

__all__ = [
    "L0",
    "L1",
    "Box",
    "Constraint",
    "ConvergenceWarning",
    "CrossValidation",
    "Diagnostics",
    "GraphLaplacian",
    "GroupLasso",
    "Huber",
    "L1Ball",
    "L2Ball",
    "MaxNonzeros",
    "Monotone",
    "NonNegative",
    "Orthonormal",
    "Parafac2AOADMM",
    "Poisson",
    "Proximal",
    "Ridge",
    "Simplex",
    "Smooth",
    "Spline",
    "Subspace",
    "Support",
    "TemporalSmoothness",
    "TotalVariation",
    "Unimodal",
    "UnitNorm",
    "core_consistency",
    "cross_validate",
    "factor_match_score",
    "huber_weights",
    "parafac2_aoadmm",
    "plot_components",
    "plot_convergence",
    "plot_cross_validation",
    "simulate",
    "slice_explained_variance",
    "slice_residuals",
]

# Pickles name classes by their module. The public one lets the private files move.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name
