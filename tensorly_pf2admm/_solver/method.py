"""A switch for each mechanism that the solver adds to the paper's algorithm. A fit has all on."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class Method:
    """The tests and the ablation benchmark turn a mechanism off to show what it is worth."""

    rebalancing: bool = True
    """Whether each step moves scale between the modes to lower the penalties: `balance.py`."""
    momentum: bool = True
    """Whether each step starts from an extrapolation of the last one: `momentum.py`."""
    corrections: bool = True
    """Whether joint Gauss-Newton steps come between the steps: `correction.py`."""
    correction_at_start: bool = True
    """Whether a start is corrected before its first step, if the data has next to no noise."""
    schur_curvature: bool = True
    """Whether mode 1's rho follows the curvature that is left when the other columns adapt."""
    weak_slice_floor: bool = True
    """Whether rho is kept up in the slices where a component is weak."""
    doubled_evolving_rho: bool = True
    """Whether mode 1's rho is twice its curvature, as its splits also act on a non-convex set."""
    short_duals: bool = True
    """Whether rho rises until the scaled dual of a non-convex split is short."""
    adaptive_rho: bool = True
    """Whether rho is multiplied up while a gap stays open, and down while it slows the fit."""
    rho_under_curvature: bool = True
    """Whether the multiplier of `adaptive_rho` may fall under 1."""
