"""The system ``(I + weight DᵀD) x = y`` for a difference operator D, on ragged columns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._arrays.layout import Rows
from ..._arrays.linalg import eps, shifted, tiny
from ..._backend import Tensor, as_float, at_least, column_dot, identity, kernel, place
from .banded import factorise, factorise_on_host, inverted, times


class Differences(NamedTuple):
    """D for each matrix of a bucket."""

    inside: Tensor
    """1 where a difference that starts at this row stays within the matrix."""
    diagonal: Tensor
    below: Tensor
    """The blocks of DᵀD, without the rows that wrap around."""
    bands: Tensor
    """The same by rows, ``(matrices, length, order + 1)``, from the diagonal leftwards."""
    wrapping: tuple[Tensor, ...]
    """The rows of a periodic D that wrap around."""
    stencils: tuple[Tensor, ...]
    """If the rows are unevenly spaced, each difference's weight for its first row, and so on."""

    @classmethod
    def build(
        cls, rows: Rows, order: int, periodic: bool, positions: list[np.ndarray], like: Tensor
    ) -> Differences:
        """`positions` is empty for rows that are evenly spaced."""
        lengths = np.array(list(map(len, positions)) or rows.broadcast_lengths)
        stencil = [(-1) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
        n_blocks = -(-rows.padded_length // order)
        inside = np.arange(n_blocks * order) + order < lengths[:, None]
        stencils = np.multiply.outer(np.array(stencil, float), inside)
        for i, places in enumerate(positions):
            stencils[:, i, inside[i]] = _divided_differences(places, order)

        # bands[k][j] is the entry of DᵀD in row j and column j - k.
        bands = np.zeros((2 * order, *inside.shape))
        for last in range(order + 1):
            for first in range(last + 1):
                bands[last - first] += np.roll(stencils[first] * stencils[last], last, axis=1)
        diagonal, below = np.zeros((2, order, order, len(lengths), 1, n_blocks))
        for row, column in np.ndindex(order, order):
            diagonal[row, column, :, 0] = bands[abs(row - column), :, max(row, column) :: order]
            below[row, column, :, 0] = bands[order + row - column, :, row::order]

        wrapping = np.zeros((order * periodic, len(lengths), 1, rows.padded_length))
        for back, difference in enumerate(wrapping, start=1):
            for k, weight in enumerate(stencil):
                where = np.arange(len(lengths)), 0, (k - back) % lengths
                difference[where] += weight * (back <= lengths)
        return cls(
            place(inside[:, None, : rows.padded_length], like, slice_axis=0),
            place(diagonal, like, slice_axis=2),
            place(below, like, slice_axis=2),
            place(
                np.moveaxis(bands[: order + 1, :, : rows.padded_length], 0, 2), like, slice_axis=0
            ),
            tuple(place(difference, like, slice_axis=0) for difference in wrapping),
            tuple(
                place(stencil[:, None, : rows.padded_length], like, slice_axis=0)
                for stencil in (stencils if positions else ())
            ),
        )

    @property
    def order(self) -> int:
        return self.diagonal.shape[0]

    def squared_norms(self, columns: Tensor) -> Tensor:
        """``‖D x‖²`` for each column."""
        inner = self._inner(columns)
        wrapped = [column_dot(columns, difference) ** 2 for difference in self.wrapping]
        return sum(wrapped, column_dot(inner, inner))

    def normal(self, columns: Tensor) -> Tensor:
        """``DᵀD x`` for each column."""
        result = self._inner(columns)
        if self.stencils:
            parts = [stencil * result for stencil in reversed(self.stencils)]
            return functools.reduce(lambda later, part: shifted(later) + part, parts)
        for _ in range(self.order):
            result = shifted(result) - result
        return sum((column_dot(columns, row) * row for row in self.wrapping), result)

    def solver(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Solve the system, with more damping if the weight would swamp I in this dtype."""
        solve_open = self._open_solver(weight)
        if not self.wrapping:
            return solve_open

        # Woodbury's identity adds the few rows that wrap around.
        responses = tl.stack([solve_open(difference) for difference in self.wrapping])[None]
        wrapping = tl.stack(list(self.wrapping))[:, None]
        gain = weight * inverted(self._identity(weight) + weight * column_dot(wrapping, responses))

        def solve(columns: Tensor) -> Tensor:
            solution = solve_open(columns)
            return solution - times(responses, times(gain, column_dot(wrapping, solution)))[0, 0]

        return solve

    def solver_by_slopes(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """On the host, for first differences that do not wrap around.

        It solves for ``weight D x``, whose system no weight makes singular.
        """
        diagonal = 2 + 1 / (weight.astype(float) + tiny(weight))
        if fast := kernel("slope_solver", weight):
            return fast(self.inside, diagonal)
        solve_slopes = factorise_on_host(diagonal, -self.inside * shifted(self.inside, -1))

        def solve(columns: Tensor) -> Tensor:
            slopes = solve_slopes(self._inner(columns))
            slopes -= shifted(slopes)
            slopes += columns
            return slopes if slopes.dtype == columns.dtype else as_float(slopes, columns)

        return solve

    def _open_solver(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Without the rows that wrap around."""
        order = self.order
        largest = (order + 1) * tl.max(self.bands) if self.stencils else 4**order
        damping = at_least(weight * (8 * largest * eps(weight)), 1)
        if fast := kernel("banded_solver", weight):
            return fast(self.bands, weight, damping)
        diagonal = damping * self._identity(weight) + weight * self.diagonal
        solve_blocks = factorise(diagonal, weight * self.below)

        def solve(columns: Tensor) -> Tensor:
            count, rank, length = columns.shape
            zeros = [tl.zeros_like(columns[..., :1])] * (-length % order)
            columns = tl.concatenate([columns, *zeros], axis=-1) if zeros else columns
            blocks = tl.transpose(tl.reshape(columns, (count, rank, -1, order)), (3, 0, 1, 2))
            solution = tl.transpose(solve_blocks(blocks[:, None])[:, 0], (1, 2, 3, 0))
            return tl.reshape(solution, (*solution.shape[:2], -1))[..., :length]

        return solve

    def _identity(self, like: Tensor) -> Tensor:
        return identity(self.order, like)[:, :, None, None, None]

    def _inner(self, columns: Tensor) -> Tensor:
        if self.stencils:
            result = self.stencils[0] * columns
            for stencil in self.stencils[1:]:
                columns = shifted(columns, -1)
                result += stencil * columns
            return result
        for _ in range(self.order):
            following = shifted(columns, -1)
            following -= columns
            columns = following
        columns *= self.inside
        return columns


def _divided_differences(positions: np.ndarray, order: int) -> np.ndarray:
    """Weights ``(order + 1, differences)`` for a derivative, times the root of its share of length.

    The squares of these differences add up to the integral of the squared derivative.
    """
    if len(positions) <= order:
        return np.empty((order + 1, 0))
    windows = np.lib.stride_tricks.sliding_window_view(positions, order + 1).T
    distances = windows[:, None] - windows + np.eye(order + 1)[..., None]
    shares = np.abs(windows[-1] - windows[0]) / order
    return float(math.factorial(order)) * np.sqrt(shares) / distances.prod(axis=1)
