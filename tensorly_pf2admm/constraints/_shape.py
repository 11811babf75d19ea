"""Constraints and penalties on where a column rises and falls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.checks import check_flag
from .._arrays.layout import Rows
from .._arrays.linalg import absolute_sums, positive_part
from .._backend import Tensor, as_float, place, positions
from ._base import Constraint, FirstCall, Operator, Penalty, Site, Traits, then
from ._kernels.peak import best_peak
from ._kernels.taut_string import plateaus, taut_string


class _Ends(NamedTuple):
    lengths: Tensor
    cuts: Tensor
    """True at each matrix's last row, and at the last row of its padding."""


class _Sequential(Constraint):
    """A constraint that must know where each matrix ends."""

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> _Ends:
        lengths = np.reshape(rows.broadcast_lengths, (-1, 1, 1))
        counts = np.arange(1, rows.padded_length + 1)
        cuts = (counts == lengths) | (counts == rows.padded_length)
        return _Ends(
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
        (origin, hint), cuts = first(), site.tensors.cuts
        solution = taut_string(origin, cuts, hint, self.strength * step)
        runs = plateaus(solution, cuts)
        return lambda columns, hint: (solution + runs.mean(columns - origin), hint)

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
    """

    _traits = Traits(clips="after", signed=True, ties_rows=True)

    def __init__(self, decreasing: bool = False) -> None:
        self.decreasing = check_flag("decreasing", decreasing)

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        return _isotonic(site, -1 if self.decreasing else 1, None)


class Unimodal(_Sequential):
    """Each column rises to one peak and then falls. Not convex.

    Examples
    --------
    >>> Unimodal().prox(tl.tensor([[1.0], [5.0], [1.0], [3.0]]), 1)[:, 0]
    array([1., 5., 2., 2.])
    """

    _traits = Traits(convex=False, clips="after", signed=True, ties_rows=True)

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        return _around_peak(site, first()[0], non_negative=False)

    def _non_negative_operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        return then(_around_peak(site, first()[0], non_negative=True), positive_part)


def _around_peak(site: Site, near: Tensor, non_negative: bool) -> Operator:
    """The projection with the peak where it is best for `near`: exact there, and convex."""
    peak = best_peak(near, site.tensors.lengths, non_negative)
    index = positions(near)
    return _isotonic(site, 2 * as_float(index < peak, near) - 1, index == peak - 1)


def _isotonic(site: Site, direction: Tensor, turn: Tensor | None) -> Operator:
    cuts = site.tensors.cuts if turn is None else site.tensors.cuts | turn

    def operator(columns: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
        result = taut_string(columns * direction, cuts, hint * direction, None) * direction
        return result, result

    return operator
