"""The profiles ``b_ir(t) = f_r((t − s_ir) / w_ir)``, and their derivatives.

Each shape f is a cubic spline with even knots in ``asinh(u / width)``, so that they are close at
the peak and far apart in its tails. Beyond its last knots a shape is constant.

A *placement* is the centre s and the log stretch ``log w`` of one shape in one slice. Slices of
like lengths are stored together, so arrays over the slices are in that *bucket order*, which is
`Layout.members`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import squared_norms, total
from .._backend import (
    Tensor,
    as_float,
    at_least,
    at_most,
    compiled,
    place,
    positions,
    positive_part,
    to_host,
)

N_KNOTS = 29
"""So many knots follow a Gaussian peak to about 0.1%."""
_FINE = 64
"""Apexes and widths are read off so many points between two rows."""
_STRETCH_WEIGHT = 4.0
"""In the pull, a log stretch that is off by a half costs as much as a centre off by a width."""
_COMMON_WEIGHT = 1e-3
"""The share of the pull that is left for a move which all of a slice's peaks make together."""


class Shapes(NamedTuple):
    """The shapes, on the host. Each array has the components on its first axis."""

    coefficients: Any
    """The weights of the B-splines, ``(rank, N_KNOTS)``."""
    widths: Any
    """About each peak's width at half height, in steps of time."""
    first_knots: Any
    """Where the knots begin in ``asinh(u / width)``, ``(rank,)``."""
    spacings: Any
    """The distance between two knots on that scale, ``(rank,)``."""


class Placements(NamedTuple):
    """Where each slice has each shape, as ``(slices, rank)`` on the host, in bucket order."""

    centres: Any
    """``s_ir``, in steps of time from the slice's first row."""
    log_stretches: Any
    """``log w_ir``, which is 0 where the peak has its shape's own width."""


def pull_forms(widths: np.ndarray) -> np.ndarray:
    """The matrices Q ``(2, rank, rank)`` of the pull, for the centres and for the log stretches.

    The *pull* is a weak penalty ``strength · dᵀ Q d`` on each slice, where d is how far its
    placements lie from the mean ones. It keeps the slice's peaks in their usual pattern, but leaves
    them nearly free to move together.
    """
    weights = np.array([1 / widths**2, np.full(len(widths), _STRETCH_WEIGHT)])
    together = weights[:, :, None] * weights[:, None] / weights.sum(axis=1)[:, None, None]
    return weights[:, :, None] * np.eye(len(widths)) - (1 - _COMMON_WEIGHT) * together


class Clock(NamedTuple):
    """The rows' times, counted in steps from each slice's origin, so that float32 holds them."""

    layout: Layout
    like: Tensor
    times: Stack
    """``(slices, 1, 1, rows)``."""
    on_host: list[np.ndarray]
    """The same times. Like `origins`, they are in bucket order."""
    origins: np.ndarray
    """Each slice's earliest time, in the user's unit."""
    step: float
    """The length of a step, in the user's unit."""

    @classmethod
    def of(cls, times: list[np.ndarray], layout: Layout, like: Tensor, step: float | None) -> Clock:
        """The step is the median one, unless it is given."""
        if step is None:
            step = float(np.median(np.concatenate([np.diff(np.unique(at)) for at in times])))
        counted = [(at - at.min()) / step for at in times]
        packed = layout.pack([at[:, None] for at in counted], like)
        origins = np.array([times[i].min() for i in layout.members])
        on_host = [counted[i] for i in layout.members]
        return cls(layout, like, packed, on_host, origins, step)

    @property
    def spans(self) -> np.ndarray:
        return np.array([at.max() for at in self.on_host])

    def profiles(self, shapes: Shapes, placements: Placements) -> Stack:
        """The ``B_i``, as ``(slices, 1, rank, rows)``."""
        placed = on_device(shapes, placements, self.like)
        return _profiles(self.layout, self.times, *placed)


def on_device(shapes: Shapes, placements: Placements, like: Tensor) -> tuple[Shapes, Placements]:
    """Both with the solver's axes ``(slices or 1, 1, rank, knots or 1)``."""
    rank = len(shapes.widths)
    return (
        Shapes(*[place(part.reshape(1, 1, rank, -1), like) for part in shapes]),
        Placements(*[place(part[:, None, :, None], like, slice_axis=0) for part in placements]),
    )


@compiled
def _profiles(layout: Layout, times: Stack, shapes: Shapes, placements: Placements) -> Stack:
    def of_bucket(rows: Any, at: Tensor, centres: Tensor, logs: Tensor) -> Tensor:
        basis = splines(shapes, (at - centres) * tl.exp(-logs), with_slopes=False)[0]
        return rows.masked(combined(shapes, basis))

    return Stack(tuple(map(of_bucket, layout.buckets, times.blocks, *map(times.split, placements))))


def combined(shapes: Shapes, basis: Tensor) -> Tensor:
    """The sum of the B-splines under each shape's coefficients, ``(slices, 1, rank, rows)``."""
    return tl.matmul(shapes.coefficients[..., None, :], basis)[..., 0, :]


def splines(shapes: Shapes, offsets: Tensor, with_slopes: bool) -> tuple[Tensor, Tensor]:
    """The B-splines ``(slices, 1, rank, knots, rows)`` at these offsets, and each shape's slope."""
    scaled = offsets / shapes.widths
    root = tl.sqrt(scaled * scaled + 1)
    # This is asinh, which TensorLy lacks, counted in knots from the first.
    warped = (
        tl.sign(scaled) * tl.log(tl.abs(scaled) + root) - shapes.first_knots
    ) / shapes.spacings
    inside = at_most(at_least(warped, 1), N_KNOTS - 2)
    signed = inside[..., None, :] - as_float(positions(shapes.coefficients), offsets)[:, None]
    # At d knots from its middle, a cubic B-spline is ((2 - d)₊³ - 4 (1 - d)₊³) / 6.
    outer = positive_part(2 - tl.abs(signed))
    inner = positive_part(outer - 1)
    outer_squares, inner_squares = outer * outer, 4 * inner * inner
    basis = (outer_squares * outer - inner_squares * inner) / 6
    if not with_slopes:
        return basis, None
    slopes = combined(shapes, tl.sign(signed) * (inner_squares - outer_squares)) / 2
    return basis, tl.where(inside == warped, slopes, 0.0) / (root * shapes.widths * shapes.spacings)


def mean_norms(profiles: Stack) -> np.ndarray:
    """Each component's root mean square norm over the slices."""
    return np.sqrt(to_host(_mean_squares(profiles)).astype(float).ravel())


@compiled
def _mean_squares(profiles: Stack) -> Tensor:
    squares = profiles.per_matrix(squared_norms)
    return total(squares) / squares.shape[0]


def apexes_and_widths(profiles: Stack, clock: Clock) -> np.ndarray:
    """Each profile's time at its apex and its full width at half height, ``(2, slices, rank)``.

    They are read off a curve through the slice's own rows, since the shape itself may be higher
    between them, or beyond them.
    """
    columns = [matrix[0] for block in profiles.blocks for matrix in to_host(block)]
    found = np.zeros((2, len(columns), len(columns[0])))
    for i, matrix, at, origin in zip(
        clock.layout.members, columns, clock.on_host, clock.origins, strict=True
    ):
        at, rows = np.unique(at, return_index=True)
        times = np.interp(np.arange(_FINE * (len(at) - 1) + 1) / _FINE, range(len(at)), at)
        curves = matrix[:, rows]
        if len(at) > 1:
            curves = scipy.interpolate.CubicSpline(at, curves, axis=1)(times)
        for r, values in enumerate(curves):
            # The apex lies between the neighbours of the highest row.
            row = _FINE * int(np.abs(values[::_FINE]).argmax())
            values, nearby = values * np.sign(values[row]), max(row - _FINE, 0)
            top = nearby + int(values[nearby : row + _FINE].argmax())
            is_low = np.r_[True, values < values[top] / 2, True]
            before, after = top - is_low[top::-1].argmax(), top + is_low[top + 2 :].argmax()
            found[0, i, r] = origin + clock.step * times[top]
            found[1, i, r] = clock.step * (times[after] - times[before])
    return found
