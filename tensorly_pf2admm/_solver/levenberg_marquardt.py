"""Levenberg-Marquardt for problems in which each slice has unknowns of its own.

The corrections and the shape model both minimise a sum of squares over a few *shared* unknowns,
and a block of *local* unknowns for each slice. With the Gauss-Newton matrix H, the gradient g and a
damping λ, a step d solves ``(H + λ diag(H)) d = −g``. No slice's block meets another's, so, as in
bundle adjustment, the blocks are eliminated one by one. The time is then linear in the slices.

Everything here is on the host in float64, and has the runs of a batch on its first axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

_DAMPING_FACTOR = 4
"""The damping λ is divided by this after a trial that gains, and multiplied by it after any other.
"""


def attempt(
    trial_with: Callable[[Any], Any], to_beat: Any, damping: Any, least_damping: float
) -> tuple[Any, Any, Any]:
    """Make one trial, and return it, each run's gain, and the damping for the next trial.

    `trial_with` takes the damping, and returns an object whose `merit` is compared with `to_beat`.
    The trial is None if its equations could not be solved, which more damping may cure.
    """
    damping = np.maximum(damping, least_damping)
    try:
        trial = trial_with(damping)
    except np.linalg.LinAlgError:
        return None, to_beat - math.inf, damping * _DAMPING_FACTOR
    gain = to_beat - trial.merit
    return trial, gain, np.where(gain > 0, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR)


class DampedSystem:
    """The damped normal equations, with each slice's local unknowns eliminated.

    Each unknown is divided by its *scale*, which gives H a unit diagonal. An unknown that is not
    free, or that has no effect, has a scale of zero, and so does not move.
    """

    def __init__(
        self,
        blocks: Iterable[tuple[np.ndarray, ...]],
        count: int,
        is_free: list[np.ndarray],
        damping: np.ndarray,
    ) -> None:
        """`blocks` gives H for a few of the `count` slices at a time, in three parts.

        They are ``(runs, slices, local, local)``, the links ``(runs, slices, local, shared)``, and
        those slices' sum ``(runs, shared, shared)``. `is_free` flags the local and shared unknowns.
        """
        n_runs, (n_local, n_shared) = len(damping), map(len, is_free)
        self.local_scales = np.empty((n_runs, count, n_local))
        self.inverse = np.empty((n_runs, count, n_local, n_local))
        self.responses = np.empty((n_runs, count, n_local, n_shared))
        whole, eliminated = np.zeros((2, n_runs, n_shared, n_shared))
        # With a slice's damped block L and its links K, its response is L⁻¹ K, and it takes
        # Kᵀ L⁻¹ K off the shared block. What is left of that block is the Schur complement.
        chunk, damping = slice(0, 0), damping[:, None, None]
        for local, links, shared in blocks:
            chunk = slice(chunk.stop, chunk.stop + local.shape[1])
            self.local_scales[:, chunk] = scales = _scales(local) * is_free[0]
            links = links * scales[..., None]
            local = scales[..., None] * local * scales[:, :, None]
            self.inverse[:, chunk] = np.linalg.inv(local + damping[..., None] * np.eye(n_local))
            self.responses[:, chunk] = responses = self.inverse[:, chunk] @ links
            stacked = n_runs, -1, n_shared
            eliminated += links.reshape(stacked).mT @ responses.reshape(stacked)
            whole += shared
        self.shared_scales = scales = _scales(whole) * is_free[1]
        self.responses *= scales[:, None, None]
        self.schur = scales[..., None] * (whole - eliminated) * scales[:, None]
        self.schur += damping * np.eye(n_shared)

    def step(
        self, local: np.ndarray, shared: np.ndarray, solve: Callable[..., Any] = np.linalg.solve
    ) -> tuple[np.ndarray, np.ndarray]:
        """The local step ``(runs, slices, local)`` and the shared step ``(runs, shared)``.

        `local` and `shared` are the parts of −g, in those shapes. `solve` finds the scaled shared
        step from the Schur complement and a column of right sides.
        """
        local, shared = self.local_scales * local, self.shared_scales * shared
        responses = self.responses.reshape(len(local), local[0].size, -1)
        sides = shared[..., None] - responses.mT @ local.reshape(len(local), -1, 1)
        shared = solve(self.schur, sides)
        local = np.squeeze(self.inverse @ local[..., None], -1)
        local -= (responses @ shared).reshape(local.shape)
        return local * self.local_scales, shared[..., 0] * self.shared_scales


def _scales(matrices: np.ndarray) -> np.ndarray:
    """One over the root of each diagonal entry, or 0 where that entry is 0."""
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    return np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
