"""Damped Gauss-Newton steps for a PARAFAC2 model of tiny slices, on the host in float64.

The slices are ``Y_i ≈ U_i B diag(a_i) Cᵀ`` with a square orthogonal ``U_i``. As in bundle
adjustment, each slice's own unknowns, a rotation and ``a_i``, are eliminated, which leaves a
system in B and C alone. All matrices are held as columns, like the solver's.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

_TINY = np.finfo(float).tiny
_CHUNK_ENTRIES = 2**16
"""The size of a temporary, so that it stays in the cache."""
_CHORD_STEPS = 3
"""Further solves with the same matrix. They bend a step to follow a narrow, curved valley."""


class Point(NamedTuple):
    weights: np.ndarray
    """``(slices, rank)``."""
    blueprint: np.ndarray
    loadings: np.ndarray
    rotations: np.ndarray
    """``U_iᵀ``."""

    @property
    def evolving(self) -> np.ndarray:
        return self.blueprint @ self.rotations

    def residuals(self, slices: np.ndarray) -> np.ndarray:
        return (self.evolving * self.weights[..., None]).mT @ self.loadings - slices


class Quadratic(NamedTuple):
    """Half of what a mode's constraints add to the squared error, to second order."""

    gradient: np.ndarray
    """``(matrices, rank, size)``."""
    hessian: np.ndarray
    """``(matrices, rank, size, size)``: one for each column."""

    def gradient_at(self, move: np.ndarray) -> np.ndarray:
        return self.gradient + (self.hessian @ move[..., None])[..., 0]


class Forces(NamedTuple):
    """The constraints of all modes near a point. Mode 0 has a matrix of size 1 for each slice."""

    weights: Quadratic
    evolving: Quadratic
    loadings: Quadratic
    coupling: np.ndarray
    """Each column h of these ``(slices, rank)`` adds ``h hᵀ`` to the Hessian of A's column."""


class Freedom(NamedTuple):
    modes: list[int]
    """Those that may move. The first takes up any change of scale."""
    held: list[int]
    """Those whose columns keep their norms: a factor that shrank would escape its constraints."""
    rotates: bool


def step(
    slices: np.ndarray, point: Point, forces: Forces, damping: float, freedom: Freedom
) -> Point:
    """One Levenberg-Marquardt step."""
    count, rank = point.weights.shape
    # In each slice's own frame, all slices share B and the directions in which it can turn.
    frames = point.rotations
    hessian = frames[:, None] @ forces.evolving.hessian @ frames[:, None].mT
    forces = forces._replace(evolving=Quadratic(forces.evolving.gradient @ frames.mT, hessian))
    slices = frames @ slices
    start = point._replace(rotations=np.broadcast_to(np.eye(rank), frames.shape))

    generators = _generators(rank)
    turns = (start.blueprint @ generators).reshape(len(generators), rank * rank)
    sizes = len(turns), rank, rank * rank, start.loadings.size, rank
    is_free = np.repeat(
        [freedom.rotates, *(mode in freedom.modes for mode in range(3)), True], sizes
    )
    blocks = _normal_blocks(start, forces, turns, freedom.held)
    system = _System(blocks, count, np.split(is_free, [sum(sizes[:2])]), damping)

    steps = np.zeros((count, sum(sizes[:2]))), np.zeros(sum(sizes[2:]))
    moved, longest = start, np.inf
    for _ in range(1 + _CHORD_STEPS):
        before, steps = steps, system.solve(_gradient(slices, start, moved, forces, turns), steps)
        length = sum(np.sum((new - old) ** 2) for new, old in zip(steps, before, strict=True))
        if not length < longest:
            break
        own, shared, longest = steps[0] * system.own_scales, steps[1] * system.shared_scales, length
        skew = np.einsum("it,trs->irs", own[:, :-rank].clip(-2, 2) / 2, generators)
        moved = Point(
            start.weights + own[:, -rank:],
            start.blueprint + shared[: rank * rank].reshape(rank, rank),
            start.loadings + shared[rank * rank : -rank].reshape(rank, -1),
            np.linalg.solve(np.eye(rank) - skew, np.eye(rank) + skew),  # Cayley's transform
        )
        moved = _with_norms_of(start, moved, freedom)
    return moved._replace(rotations=moved.rotations @ frames)


def _with_norms_of(start: Point, moved: Point, freedom: Freedom) -> Point:
    """The same model, with the norms that are held exactly as at the start."""
    old, new = ([point.weights.T, point.blueprint, point.loadings] for point in (start, moved))
    for mode in freedom.held:
        before, after = (np.linalg.norm(f[mode], axis=1, keepdims=True) for f in (old, new))
        scales = np.where(before * after > 0, before / after, 1)
        new[mode], new[freedom.modes[0]] = new[mode] * scales, new[freedom.modes[0]] / scales
    return Point(new[0].T, new[1], new[2], moved.rotations)


@functools.cache
def _generators(rank: int) -> np.ndarray:
    """A basis of the skew-symmetric matrices."""
    first, second = np.triu_indices(rank, 1)
    halves = np.eye(rank)[first, :, None] * np.eye(rank)[second, None]
    return halves - halves.mT


def _normal_blocks(
    point: Point, forces: Forces, turns: np.ndarray, held: list[int]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """``JᵀJ`` for a few slices at a time: their own block, its links to the shared, and the shared.

    The shared unknowns end with a multiplier for each column of the forces' `coupling`.
    """
    weights, b, c, _ = point
    rank, identity, columns = len(b), np.eye(len(b)), np.arange(len(b))
    b_gram, c_gram = b @ b.T, c @ c.T
    # Holding a norm costs what changing it would, with the other modes fixed.
    norms = np.sqrt(np.sum(weights**2, axis=0) * np.diag(b_gram * c_gram))[:, None]
    holds = [norms * f / (np.vecdot(f, f)[:, None] + _TINY) for f in (weights.T, b, c)]
    coupling = holds[0].T if 0 in held else forces.coupling
    of_b, of_c = (
        (mode in held) * holds[mode][:, :, None] * holds[mode][:, None] for mode in (1, 2)
    )

    size = max(1, _CHUNK_ENTRIES // rank**4)
    for first in range(0, len(weights), size):
        chunk = slice(first, first + size)
        a = weights[chunk]
        count, pairs, is_first = len(a), a[:, :, None] * a[:, None], first == 0
        bb = (pairs * c_gram)[:, :, None, :, None] * identity[:, None]
        bb[:, columns, :, columns] += forces.evolving.hessian[chunk].swapaxes(0, 1)
        ba = (a[:, :, None, None] * (c_gram[:, None] * b.T)).reshape(count, -1, rank)
        bc = pairs[:, :, None, :, None] * (b.T[:, :, None] * c[:, None, None])
        bc = bc.reshape(count, b.size, -1)
        aa = b_gram * c_gram + forces.weights.hessian[chunk, ..., 0] * identity
        ac = ((a[:, None] * b_gram)[..., None] * c[:, None]).reshape(count, rank, -1)
        tb, ta = turns @ bb.reshape(count, b.size, -1), turns @ ba
        own = _joined([tb @ turns.T, ta], [ta.mT, aa])
        links = _joined([tb, turns @ bc, 0 * ta], [ba.mT, ac, coupling[chunk, :, None] * identity])

        bb, bc = bb.sum(0), bc.sum(0)
        cc = (pairs.sum(0) * b_gram)[:, None, :, None] * np.eye(c.shape[1])[:, None]
        bb[columns, :, columns] += is_first * of_b
        cc[columns, :, columns] += is_first * (of_c + forces.loadings.hessian[0])
        shared = np.zeros((links.shape[-1],) * 2)
        shared[:-rank, :-rank] = _joined(
            [bb.reshape(b.size, -1), bc], [bc.T, cc.reshape(c.size, -1)]
        )
        shared[-rank:, -rank:] -= is_first * identity
        yield own, links, shared


def _joined(*rows: list[np.ndarray]) -> np.ndarray:
    """Like `np.block`, whose checks take longer than the copy."""
    return np.concatenate([np.concatenate(row, axis=-1) for row in rows], axis=-2)


def _gradient(
    slices: np.ndarray, start: Point, moved: Point, forces: Forces, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``Jᵀ r``, with the Jacobian at `start` and the residuals at `moved`."""
    a, b, c, _ = start
    residuals, move = moved.residuals(slices), moved.weights - a
    along_c = c @ residuals.mT
    of_b = along_c * a[..., None] + forces.evolving.gradient_at(moved.evolving - b)
    of_a = np.vecdot(along_c, b) + forces.weights.gradient_at(move[..., None])[..., 0]
    of_a += forces.coupling * np.sum(forces.coupling * move, axis=0)
    of_c = np.sum(a[..., None] * (b @ residuals), axis=0)
    of_c += forces.loadings.gradient_at(moved.loadings - c)[0]
    own = np.hstack([of_b.reshape(len(a), -1) @ turns.T, of_a])
    return own, np.concatenate([of_b.sum(0).ravel(), of_c.ravel(), np.zeros(len(b))])


class _System:
    """The damped normal equations, with each slice's own unknowns eliminated.

    Unknowns are in Marquardt's scaling. One that is fixed, or has no effect, has a scale of zero.
    """

    def __init__(
        self,
        blocks: Iterable[tuple[np.ndarray, ...]],
        count: int,
        is_free: list[np.ndarray],
        damping: float,
    ) -> None:
        n_own, n_shared = map(len, is_free)
        self.damping, self.own_scales = damping, np.empty((count, n_own))
        self.inverse, self.responses = (np.empty((count, n_own, n)) for n in (n_own, n_shared))
        whole, eliminated = np.zeros((2, n_shared, n_shared))
        chunk = slice(0, 0)
        for own, links, shared in blocks:
            chunk = slice(chunk.stop, chunk.stop + len(own))
            self.own_scales[chunk] = scales = _scales(own) * is_free[0]
            links *= scales[:, :, None]
            own = scales[:, :, None] * own * scales[:, None] + damping * np.eye(n_own)
            self.inverse[chunk] = np.linalg.inv(own)
            self.responses[chunk] = self.inverse[chunk] @ links
            eliminated += links.reshape(-1, n_shared).T @ self.responses[chunk].reshape(
                -1, n_shared
            )
            whole += shared
        self.shared_scales = scales = _scales(whole) * is_free[1]
        self.responses *= scales
        self.schur = scales[:, None] * (whole - eliminated) * scales + damping * np.eye(n_shared)

    def solve(
        self, gradients: tuple[np.ndarray, np.ndarray], steps: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scaled steps so far, improved by the gradients where they led."""
        own = self.own_scales * gradients[0] + self.damping * steps[0]
        shared = self.shared_scales * gradients[1] + self.damping * steps[1]
        responses = self.responses.reshape(own.size, -1)
        # SciPy could keep the factors, but its BLAS's threads fight NumPy's, at far greater cost.
        shared = np.linalg.solve(self.schur, shared - own.ravel() @ responses)
        own = (self.inverse @ own[..., None])[..., 0] - (responses @ shared).reshape(own.shape)
        return steps[0] - own, steps[1] - shared


def _scales(matrices: np.ndarray) -> np.ndarray:
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    return np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
