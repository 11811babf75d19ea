"""What the solver adds to the paper's algorithm."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class Method:
    """A switch for each mechanism, by which the tests and the ablation benchmark leave it out."""

    rebalancing: bool = True
    momentum: bool = True
    corrections: bool = True
    correction_at_start: bool = True
    """Whether a start gets one before its first step, if the data has next to no noise."""
    schur_curvature: bool = True
    """Whether mode 1's rho follows the curvature that is left when the other columns adapt."""
    weak_slice_floor: bool = True
    """Whether rho is kept up in the slices where a component is weak."""
    short_duals: bool = True
    """Whether rho rises until the scaled dual of a non-convex split is short."""
    adaptive_rho: bool = True
    """Whether rho is multiplied up while a gap stays open, and down while it slows the fit."""
    rho_under_curvature: bool = True
    """Whether that multiplier may fall under 1."""
