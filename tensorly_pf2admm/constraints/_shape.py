"""Constraints and penalties on where a column rises and falls."""

from __future__ import annotations

import numpy as np

from .._arrays.checks import check_flag
from .._arrays.layout import Rows
from .._arrays.linalg import absolute_sums
from .._backend import Tensor, place, positive_part
from ._base import Constraint, FirstCall, Operator, Penalty, Site, Traits, then
from ._kernels.peak import best_peak
from ._kernels.taut_string import Ends, isotonic, total_variation


class _Sequential(Constraint):
    """A constraint that must know where each matrix ends."""

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Ends:
        lengths = np.reshape(rows.broadcast_lengths, (-1, 1, 1))
        counts = np.arange(1, rows.padded_length + 1)
        cuts = (counts == lengths) | (counts == rows.padded_length)
        return Ends(
            place(lengths, like, slice_axis=0, dtype=np.int64),
            place(cuts, like, slice_axis=0, dtype=bool),
        )


class TotalVariation(_Sequential, Penalty):
    """``strength * Σ |x[j + 1] − x[j]|``, which favours piecewise constant columns.

    Parameters
    ----------
    strength : float
        Non-negative.

    Examples
    --------
    >>> TotalVariation(1).prox(tl.tensor([[0.0], [0.0], [4.0], [4.0]]), 1)[:, 0]
    array([0.5, 0.5, 3.5, 3.5])
    """

    _traits = Traits(hard=False, degree=1, limits_scale=True, clips="after", ties_rows=True)

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        # Finding the jumps is nearly all the work, and nearby points have nearly the same ones.
        # While they stay, each plateau just follows the mean of its entries.
        origin, hint = first()
        solution, plateau_means = total_variation(origin, site.tensors, hint, self.strength * step)
        return lambda columns, hint: (solution + plateau_means(columns - origin), hint)

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        jumps = columns[..., 1:] - columns[..., :-1]
        if site.rows.real is not None:
            jumps = jumps * site.rows.real[..., 1:]
        return self.strength * absolute_sums(jumps)


class Monotone(_Sequential):
    """Each column never falls, or never rises.

    Parameters
    ----------
    decreasing : bool, default False

    Examples
    --------
    >>> Monotone().prox(tl.tensor([[1.0], [3.0], [2.0]])).T.round(3)
    array([[1. , 2.5, 2.5]])
    """

    _traits = Traits(clips="after", signed=True, ties_rows=True)

    def __init__(self, decreasing: bool = False) -> None:
        self.decreasing = check_flag("decreasing", decreasing)

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        return _isotonic(site, site.tensors.lengths * int(not self.decreasing), step)


class Unimodal(_Sequential):
    """Each column rises to one peak and then falls. Not convex.

    Examples
    --------
    >>> Unimodal().prox(tl.tensor([[1.0], [5.0], [1.0], [3.0]]), 1)[:, 0]
    array([1., 5., 2., 2.])
    """

    _traits = Traits(convex=False, clips="after", signed=True, ties_rows=True)

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        # The peak stays where it is best for the first point. That is exact there, and convex.
        near = first()[0]
        return _isotonic(site, best_peak(near, site.tensors.lengths, non_negative=False), near)

    def _non_negative_operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        near = first()[0]
        peaks = best_peak(near, site.tensors.lengths, non_negative=True)
        return then(_isotonic(site, peaks, near), positive_part)


def _isotonic(site: Site, peaks: Tensor, like: Tensor) -> Operator:
    project = isotonic(site.tensors, peaks, like)

    def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
        result = project(columns, hint)
        return result, result

    return operator
