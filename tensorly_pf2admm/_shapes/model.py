"""The profiles ``b_ir(t) = f_r((t − s_ir) / w_ir)``, and their derivatives.

Each shape f is a cubic spline with even knots in ``asinh(u / width)``, so that they are close at
the peak and far apart in its tails. Beyond its last knots a shape is constant.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._backend import (
    Tensor,
    as_float,
    at_least,
    at_most,
    compiled,
    place,
    positions,
    positive_part,
)

N_KNOTS = 29
"""So many knots follow a Gaussian peak to about 0.1%."""


class Shapes(NamedTuple):
    """The shapes, on the host. Each array has the components on its first axis."""

    coefficients: Any
    widths: Any
    """About each peak's width at half height, in steps of time."""
    first_knots: Any
    spacings: Any


class Placements(NamedTuple):
    """Where each slice has each shape, as ``(slices, rank)`` on the host, in bucket order."""

    centres: Any
    log_stretches: Any


class Clock(NamedTuple):
    """The rows' times, counted in steps from each slice's origin, so that float32 holds them."""

    times: Stack
    """``(slices, 1, 1, rows)``."""
    origins: np.ndarray
    spans: np.ndarray
    """Each slice's last time. Like `origins`, it is in bucket order."""
    step: float

    @classmethod
    def of(cls, times: list[np.ndarray], layout: Layout, like: Tensor, step: float | None) -> Clock:
        """The step is the median one, unless it is given."""
        if step is None:
            steps = np.concatenate([np.diff(np.unique(at)) for at in times])
            step = float(np.median(steps))
        counted = [(at - at.min())[:, None] / step for at in times]
        origins, spans = np.array([(at.min(), np.ptp(at) / step) for at in times])[layout.members].T
        return cls(layout.pack(counted, like), origins, spans, step)


def on_device(shapes: Shapes, placements: Placements, like: Tensor) -> tuple[Shapes, Placements]:
    """Both with the solver's axes ``(slices or 1, 1, rank, knots or 1)``."""
    rank = len(shapes.widths)
    return (
        Shapes(*[place(part.reshape(1, 1, rank, -1), like) for part in shapes]),
        Placements(*[place(part[:, None, :, None], like, slice_axis=0) for part in placements]),
    )


@compiled
def profiles_of(layout: Layout, times: Stack, shapes: Shapes, placements: Placements) -> Stack:
    def of_bucket(rows: Any, at: Tensor, centres: Tensor, logs: Tensor) -> Tensor:
        basis = splines(shapes, (at - centres) * tl.exp(-logs), with_slopes=False)[0]
        return rows.masked(combined(shapes, basis))

    return Stack(tuple(map(of_bucket, layout.buckets, times.blocks, *map(times.split, placements))))


def combined(shapes: Shapes, basis: Tensor) -> Tensor:
    return tl.matmul(shapes.coefficients[..., None, :], basis)[..., 0, :]


def splines(shapes: Shapes, offsets: Tensor, with_slopes: bool) -> tuple[Tensor, Tensor]:
    """The B-splines ``(slices, 1, rank, knots, rows)`` at these offsets, and each shape's slope."""
    scaled = offsets / shapes.widths
    root = tl.sqrt(scaled * scaled + 1)
    warped = (
        tl.sign(scaled) * tl.log(tl.abs(scaled) + root) - shapes.first_knots
    ) / shapes.spacings
    inside = at_most(at_least(warped, 1), N_KNOTS - 2)
    signed = inside[..., None, :] - as_float(positions(shapes.coefficients), offsets)[:, None]
    outer = positive_part(2 - tl.abs(signed))
    inner = positive_part(outer - 1)
    outer_squares, inner_squares = outer * outer, 4 * inner * inner
    basis = (outer_squares * outer - inner_squares * inner) / 6
    if not with_slopes:
        return basis, None
    slopes = combined(shapes, tl.sign(signed) * (inner_squares - outer_squares)) / 2
    return basis, tl.where(inside == warped, slopes, 0.0) / (root * shapes.widths * shapes.spacings)


def apexes_and_widths(shapes: Shapes) -> np.ndarray:
    """Each shape's offset at its apex, and its full width at half height."""
    knots, found = np.arange(-2.0, N_KNOTS + 2), []
    grid = np.linspace(1, N_KNOTS - 2, 200 * N_KNOTS)
    for coefficients, width, first, spacing in zip(*shapes, strict=True):
        values = scipy.interpolate.BSpline(knots, coefficients, 3)(grid)
        offsets, top = width * np.sinh(first + spacing * grid), int(np.abs(values).argmax())
        is_low = np.r_[True, values * np.sign(values[top]) < abs(values[top]) / 2, True]
        before, after = top - is_low[top::-1].argmax(), top + is_low[top + 2 :].argmax()
        found.append((offsets[top], offsets[after] - offsets[before]))
    return np.transpose(found)
