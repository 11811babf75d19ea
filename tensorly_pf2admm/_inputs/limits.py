"""The limits of a `Censored` loss, lined up with the data's entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.labels import Labels, taken
from .._arrays.layout import Stack
from .._backend import Tensor, as_float, compiled, host_dtype
from .._slices.losses import Censored
from .arrangement import Arranged, densified, squared_norm
from .companions import Companion
from .containers import Opened
from .weights import broadcast_matrices, in_buckets

_ROUNDING = 2.0**-23


class Limits(NamedTuple):
    """For each slice, matrices that broadcast against it. An open side is infinite."""

    lower: list[np.ndarray]
    upper: list[np.ndarray]

    @classmethod
    def of(cls, loss: Any, labels: Labels) -> Limits | None:
        if not isinstance(loss, Censored):
            return None
        lower = _matrices(loss.lower, -np.inf, "Censored's lower", labels)
        upper = _matrices(loss.upper, np.inf, "Censored's upper", labels)
        if any((low >= high).any() for low, high in zip(lower, upper, strict=True)):
            raise ValueError("Censored's lower must be under its upper for every entry.")
        return cls(lower, upper)

    def as_loss(self, members: Sequence[int] | None = None) -> Censored:
        """The loss with a plain matrix for each slice, or for each of these."""
        return Censored(*[side if members is None else [side[i] for i in members] for side in self])

    def of_rows(self, kept: list[slice]) -> Limits:
        def cut(matrix: np.ndarray, rows: slice) -> np.ndarray:
            return matrix[rows] if len(matrix) > 1 else matrix

        return Limits(*[list(map(cut, side, kept)) for side in self])

    def censor(self, values: np.ndarray, i: int, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Rows of slice i on the host, clipped, and their `sides` as `censored` gives them."""
        lower, upper = (side[i][rows] if len(side[i]) > 1 else side[i] for side in self)
        # A limit may have been rounded to float32 with the data that it clipped.
        margins = (
            _ROUNDING * np.abs(np.nan_to_num(side, posinf=0, neginf=0)) for side in (lower, upper)
        )
        is_low, is_high = values <= lower + next(margins), values >= upper - next(margins)
        return np.clip(values, lower, upper), 1.0 * is_high - is_low


def _matrices(limit: Any, otherwise: float, name: str, labels: Labels) -> list[np.ndarray]:
    shapes = [(len(rows), len(labels.columns)) for rows in labels.rows]
    companion = Companion(
        name, Opened([], np.dtype(float)), labels.as_passed(), [None] * len(shapes)
    )
    matrices = broadcast_matrices(
        companion.matched(otherwise if limit is None else limit), shapes, name
    )
    return [
        taken(
            np.where(np.isnan(matrix), otherwise, matrix),
            labels.row_order(i) if len(matrix) > 1 else None,
        )
        for i, matrix in enumerate(matrices)
    ]


def censored(data: Arranged, limits: Limits) -> Arranged:
    """The data, dense and clipped, with its sides: 1 at the upper limit, -1 at the lower, or 0."""
    data = data if data.sparse is None else densified(data)
    assert data.values is not None
    # A limit must be rounded like the data, and be finite for a compiler's sake.
    largest = np.finfo(host_dtype(data.like)).max
    lower, upper = (
        in_buckets([np.clip(matrix, -largest, largest) for matrix in side], data.layout, data.like)
        for side in limits
    )
    values, sides = _censored(data.values, lower, upper, Stack(data.layout.buckets))
    return data._replace(values=values, sides=sides, squared_norm=squared_norm(values))


@compiled
def _censored(values: Stack, lower: Stack, upper: Stack, buckets: Stack) -> tuple[Stack, Stack]:
    def of_block(block: Tensor, low: Tensor, high: Tensor, rows: Any) -> tuple[Tensor, Tensor]:
        is_real = tl.transpose(rows.mask(block), (0, 2, 1)) > 0
        is_low, is_high = (block <= low) & is_real, (block >= high) & is_real
        clipped = tl.where(is_low, low, tl.where(is_high, high, block))
        return clipped, as_float(is_high, block) - as_float(is_low, block)

    clipped, sides = zip(*values.map(of_block, lower, upper, buckets).blocks, strict=True)
    return Stack(clipped), Stack(sides)
