"""PARAFAC2 with any proximable constraint on any mode, by AO-ADMM."""

from ._analysis.alignment import align_components
from ._analysis.areas import amounts_per_row, profile_areas
from ._analysis.calibration import Calibration, calibrate
from ._analysis.cross_validation import CrossValidation, cross_validate
from ._analysis.description import ComponentDescription, describe_components
from ._analysis.frames import to_frames
from ._analysis.metrics import (
    core_consistency,
    factor_match_score,
    huber_weights,
    slice_explained_variance,
    slice_residuals,
)
from ._analysis.outliers import Outliers, find_outliers
from ._analysis.pipelines import Slices, map_fits, read_slices
from ._analysis.plots.calibration import plot_calibration
from ._analysis.plots.choices import plot_convergence, plot_cross_validation, plot_rank_selection
from ._analysis.plots.components import plot_components
from ._analysis.plots.fit import plot_fit
from ._analysis.plots.outliers import plot_outliers
from ._analysis.plots.side_data import plot_side_data
from ._analysis.rank_selection import RankSelection, select_rank
from ._analysis.resampling import Bootstrap, bootstrap
from ._analysis.simulation import simulate
from ._arrays.findings import ConvergenceWarning, Finding, withhold_warnings
from ._decomposition import parafac2_aoadmm
from ._estimator import Parafac2AOADMM
from ._fit.diagnostics import Diagnostics, FitInterrupted
from ._fit.side_data.result import SideDataFit
from ._inputs.splitting import SplitSlices, split_slices
from ._slices.losses import Bernoulli, Censored, FlooredPoisson, Huber, Poisson
from .constraints import (
    L0,
    L1,
    Box,
    Constraint,
    GraphLaplacian,
    GroupLasso,
    Known,
    L1Ball,
    L2Ball,
    MaxNonzeros,
    Monotone,
    NonNegative,
    OnComponents,
    Orthonormal,
    Proximal,
    RankOne,
    Ridge,
    SideData,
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
    "Bernoulli",
    "Bootstrap",
    "Box",
    "Calibration",
    "Censored",
    "ComponentDescription",
    "Constraint",
    "ConvergenceWarning",
    "CrossValidation",
    "Diagnostics",
    "Finding",
    "FitInterrupted",
    "FlooredPoisson",
    "GraphLaplacian",
    "GroupLasso",
    "Huber",
    "Known",
    "L1Ball",
    "L2Ball",
    "MaxNonzeros",
    "Monotone",
    "NonNegative",
    "OnComponents",
    "Orthonormal",
    "Outliers",
    "Parafac2AOADMM",
    "Poisson",
    "Proximal",
    "RankOne",
    "RankSelection",
    "Ridge",
    "SideData",
    "SideDataFit",
    "Simplex",
    "Slices",
    "Smooth",
    "Spline",
    "SplitSlices",
    "Subspace",
    "Support",
    "TemporalSmoothness",
    "TotalVariation",
    "Unimodal",
    "UnitNorm",
    "align_components",
    "amounts_per_row",
    "bootstrap",
    "calibrate",
    "core_consistency",
    "cross_validate",
    "describe_components",
    "factor_match_score",
    "find_outliers",
    "huber_weights",
    "map_fits",
    "parafac2_aoadmm",
    "plot_calibration",
    "plot_components",
    "plot_convergence",
    "plot_cross_validation",
    "plot_fit",
    "plot_outliers",
    "plot_rank_selection",
    "plot_side_data",
    "profile_areas",
    "read_slices",
    "select_rank",
    "simulate",
    "slice_explained_variance",
    "slice_residuals",
    "split_slices",
    "to_frames",
    "withhold_warnings",
]

# Pickles name a function by its module, and the public one lets the private files move. Classes
# get the same from their metaclass.
for _name in __all__:
    if not isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
del _name
