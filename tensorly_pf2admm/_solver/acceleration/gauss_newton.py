"""Damped Gauss-Newton steps for a PARAFAC2 model of tiny slices, on the host in float64.

The slices are ``Y_i ≈ U_i B diag(a_i) Cᵀ`` with a square orthogonal ``U_i``. As in bundle
adjustment, each slice's own unknowns, a rotation and ``a_i``, are eliminated, which leaves a
system in B and C alone. All matrices are held as columns, like the solver's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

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


def n_stored(n_slices: int, rank: int) -> int:
    """About how many numbers a step holds at once."""
    return 6 * n_slices * rank**4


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
    system = _System(_normal_matrix(start, forces, turns, freedom.held), is_free, damping)

    steps = np.zeros((count, sum(sizes[:2]))), np.zeros(sum(sizes[2:]))
    moved, longest = start, np.inf
    for _ in range(1 + _CHORD_STEPS):
        before, steps = steps, system.solve(_gradient(slices, start, moved, forces, turns), steps)
        length = sum(np.sum((new - old) ** 2) for new, old in zip(steps, before, strict=True))
        if not length < longest:
            break
        own, shared, longest = steps[0] * system.own_scales, steps[1] * system.shared_scales, length
        skew = np.tensordot(np.clip(own[:, :-rank], -2, 2), generators, 1) / 2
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


def _generators(rank: int) -> np.ndarray:
    """A basis of the skew-symmetric matrices."""
    first, second = np.triu_indices(rank, 1)
    halves = np.eye(rank)[first, :, None] * np.eye(rank)[second, None]
    return halves - halves.mT


def _normal_matrix(
    point: Point, forces: Forces, turns: np.ndarray, held: list[int]
) -> tuple[np.ndarray, ...]:
    """The blocks of ``JᵀJ``: each slice's own, those that link it to the shared, and the shared.

    The shared unknowns end with a multiplier for each column of the forces' `coupling`.
    """
    a, b, c, _ = point
    (count, rank), identity = a.shape, np.eye(len(b))
    pairs, b_gram, c_gram = a[:, :, None] * a[:, None], b @ b.T, c @ c.T

    bb = (pairs * c_gram)[:, :, None, :, None] * identity[:, None]
    bb[:, np.arange(rank), :, np.arange(rank)] += forces.evolving.hessian.swapaxes(0, 1)
    bb = bb.reshape(count, rank * rank, -1)
    ba = (a[:, :, None, None] * (c_gram[:, None] * b.T)).reshape(count, -1, rank)
    bc = pairs[:, :, None, :, None] * (b.T[:, :, None] * c[:, None, None])
    bc = bc.reshape(count, rank * rank, -1)
    aa = b_gram * c_gram + forces.weights.hessian[..., 0] * identity
    ac = ((a[:, None] * b_gram)[..., None] * c[:, None]).reshape(count, rank, -1)
    cc = (pairs.sum(0) * b_gram)[:, None, :, None] * np.eye(c.shape[1])[:, None]
    cc[np.arange(rank), :, np.arange(rank)] += forces.loadings.hessian[0]

    tb, ta, sum_bc = turns @ bb, turns @ ba, bc.sum(0)
    sum_bb, coupling, columns = bb.sum(0), forces.coupling, np.arange(rank)
    # Holding a norm costs what changing it would, with the other modes fixed.
    energies = np.diag(pairs.sum(0) * b_gram * c_gram)[:, None]
    holds = [f * np.sqrt(energies) / (np.vecdot(f, f)[:, None] + 1e-300) for f in (a.T, b, c)]
    if 0 in held:
        coupling = holds[0].T
    if 1 in held:
        sum_bb.reshape((rank,) * 4)[columns, :, columns] += holds[1][:, :, None] * holds[1][:, None]
    if 2 in held:
        cc[columns, :, columns] += holds[2][:, :, None] * holds[2][:, None]
    own = np.block([[tb @ turns.T, ta], [ta.mT, aa]])
    links = np.block([[tb, turns @ bc, 0 * ta], [ba.mT, ac, coupling[..., None] * identity]])
    shared = np.block([[sum_bb, sum_bc], [sum_bc.T, cc.reshape(c.size, -1)]])
    shared = np.pad(shared, (0, rank))
    shared[-rank:, -rank:] = -identity
    return own, links, shared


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
    """The damped normal equations, with each slice's own unknowns eliminated."""

    def __init__(self, blocks: tuple[np.ndarray, ...], is_free: np.ndarray, damping: float) -> None:
        own, links, shared = blocks
        size = own.shape[-1]
        # Marquardt's scaling. An unknown that is fixed, or has no effect, gets a scale of zero.
        self.own_scales = _scales(own) * is_free[:size]
        self.shared_scales = _scales(shared) * is_free[size:]
        self.damping = damping
        own *= self.own_scales[:, :, None] * self.own_scales[:, None]
        links *= self.own_scales[:, :, None] * self.shared_scales
        shared *= self.shared_scales[:, None] * self.shared_scales
        self.inverse = np.linalg.inv(own + damping * np.eye(size))
        self.responses = self.inverse @ links
        schur = shared - np.tensordot(links, self.responses, ((0, 1), (0, 1)))
        self.factors = scipy.linalg.lu_factor(schur + damping * np.eye(len(schur)), True, False)

    def solve(
        self, gradients: tuple[np.ndarray, np.ndarray], steps: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scaled steps so far, improved by the gradients where they led."""
        own = self.own_scales * gradients[0] + self.damping * steps[0]
        shared = self.shared_scales * gradients[1] + self.damping * steps[1]
        shared -= np.tensordot(own, self.responses, 2)
        shared = scipy.linalg.lu_solve(self.factors, shared, check_finite=False)
        own = (self.inverse @ own[..., None])[..., 0] - self.responses @ shared
        return steps[0] - own, steps[1] - shared


def _scales(matrices: np.ndarray) -> np.ndarray:
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    return np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
