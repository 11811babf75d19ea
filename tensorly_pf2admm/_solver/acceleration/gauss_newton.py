"""Damped Gauss-Newton steps for PARAFAC2 models of tiny slices, on the host in float64.

The slices are ``Y_i ≈ U_i B diag(a_i) Cᵀ`` with a square orthogonal ``U_i``. In the frame where
``U_i`` is the identity, a skew-symmetric ``S_i`` turns it, and the model's first-order change is

    Σ_r (δb_r + S_i b_r) a_ir c_rᵀ  +  δa_ir b_r c_rᵀ  +  a_ir b_r δc_rᵀ.

Inner products of these terms give slice i's share of ``JᵀJ``. With ``<x, y>`` a dot product,

    δb_r with δb_s:  a_ir a_is <c_r, c_s> I         δa_ir with δa_is:  <b_r, b_s> <c_r, c_s>
    δb_r with δa_is: a_ir <c_r, c_s> b_s            δa_ir with δc_s:   a_is <b_r, b_s> c_rᵀ
    δb_r with δc_s:  a_ir a_is b_s c_rᵀ             δc_r with δc_s:    a_ir a_is <b_r, b_s> I

A turn is a change of B, by ``S_i B``, so its blocks are those of B times the matrix `turns`. The
constraints add their Hessians to the diagonal blocks. For the residual ``R_i``, the gradient
``Jᵀ r`` has the parts ``a_ir R_i c_r``, ``b_rᵀ R_i c_r`` and ``a_ir R_iᵀ b_r``.

A slice's local unknowns, which `DampedSystem` eliminates, are its turn and ``a_i``.

Matrices are held as columns, like the solver's. Every array has a batch of runs on its first axis.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..levenberg_marquardt import DampedSystem

_TINY = np.finfo(float).tiny
"""The smallest positive float64, which keeps a divisor from being zero."""
_ROUNDING = 50 * np.finfo(float).eps
"""A few times float64's precision. This share of a diagonal makes a singular matrix solvable."""
_LARGEST_TURN = 2
"""The largest entry of ``S_i``, which Cayley's transform makes a right angle."""
_CHUNK_ENTRIES = 2**16
"""About how many entries a temporary array has, so that it stays in the processor's cache."""


class Point(NamedTuple):
    """A model of the tiny slices."""

    amounts: np.ndarray
    """``(runs, slices, rank)``."""
    blueprint: np.ndarray
    """B as columns, ``(runs, rank, rank)``."""
    loadings: np.ndarray
    """C as columns, ``(runs, rank, width)``. The width is the rank, unless the data is narrower."""
    rotations: np.ndarray
    """``U_iᵀ``, ``(runs, slices, rank, rank)``."""

    @property
    def evolving(self) -> np.ndarray:
        return self.blueprint[:, None] @ self.rotations

    @property
    def fitted(self) -> np.ndarray:
        return (self.evolving * self.amounts[..., None]).mT @ self.loadings[:, None]


class Quadratic(NamedTuple):
    """Half of what a mode's constraints add to the squared error, to second order."""

    gradient: np.ndarray
    """``(runs, matrices, rank, size)``."""
    hessian: np.ndarray
    """``(runs, matrices, rank, size, size)``, with one matrix for each column."""


class Forces(NamedTuple):
    """The constraints of all modes near a point. Mode 0 has a matrix of size 1 for each slice."""

    amounts: Quadratic
    evolving: Quadratic
    loadings: Quadratic
    rank_one: np.ndarray
    """Each column h of these ``(runs, slices, rank)`` adds ``h hᵀ`` to its Hessian in mode 0."""


class Freedom(NamedTuple):
    """Which parts of the model a step may change."""

    modes: list[int]
    """The modes that may move. The first takes up any change of scale."""
    held: list[int]
    """The modes whose columns keep their norms, as one that shrank would escape its constraints."""
    rotates: bool
    """Whether the ``U_i`` may turn."""


def of_runs(arrays: Any, flags: np.ndarray) -> Any:
    """The flagged runs of nested tuples of arrays."""
    if flags.all():
        return arrays
    return (
        arrays._make(of_runs(part, flags) for part in arrays)
        if not isinstance(arrays, np.ndarray)
        else arrays[flags]
    )


def with_runs(arrays: Any, flags: np.ndarray, new: Any) -> Any:
    """Nested tuples of arrays, with `new` in place of the flagged runs."""
    if flags.all() or not flags.any():
        return new if flags.all() else arrays
    if not isinstance(arrays, np.ndarray):
        return arrays._make(
            with_runs(old, flags, part) for old, part in zip(arrays, new, strict=True)
        )
    result = arrays.copy()
    result[flags] = new
    return result


def step(
    slices: np.ndarray,
    point: Point,
    forces: Forces,
    damping: np.ndarray,
    freedom: Freedom,
) -> Point:
    """One Levenberg-Marquardt step for each run, towards `slices` ``(runs, slices, rank, width)``.

    A slice's local unknowns are the ``rank (rank − 1) / 2`` angles of its turn, and then its
    amounts. The shared unknowns are B, then C, and then a multiplier for each column of
    `Forces.rank_one`.
    """
    n_runs, count, rank = point.amounts.shape
    # In each slice's own frame, all slices share B and the directions in which it can turn.
    frames = point.rotations
    hessian = frames[:, :, None] @ forces.evolving.hessian @ frames[:, :, None].mT
    forces = forces._replace(evolving=Quadratic(forces.evolving.gradient @ frames.mT, hessian))
    slices, identity = frames @ slices, np.eye(rank)
    start = point._replace(rotations=np.broadcast_to(identity, frames.shape))

    generators = _generators(rank)
    turns = (start.blueprint[:, None] @ generators).reshape(n_runs, len(generators), rank * rank)
    sizes = len(generators), rank, rank * rank, start.loadings[0].size, rank
    is_free = np.repeat(
        [freedom.rotates, *(mode in freedom.modes for mode in range(3)), True], sizes
    )
    blocks = _normal_blocks(start, forces, turns, freedom.held)
    system = DampedSystem(blocks, count, np.split(is_free, [sum(sizes[:2])]), damping)

    local, shared = system.step(*_descent(slices, start, forces, turns))
    halves = local[..., :-rank].clip(-_LARGEST_TURN, _LARGEST_TURN) / 2
    skew = (halves @ generators.reshape(-1, rank * rank)).reshape(frames.shape)
    moved = Point(
        start.amounts + local[..., -rank:],
        start.blueprint + shared[:, : rank * rank].reshape(n_runs, rank, rank),
        start.loadings + shared[:, rank * rank : -rank].reshape(n_runs, rank, -1),
        np.linalg.solve(identity - skew, identity + skew),  # This is Cayley's transform.
    )
    if 2 in freedom.modes:
        moved = _with_best_loadings(slices, start, moved, forces.loadings)
    moved = _with_norms_of(start, moved, freedom)
    return moved._replace(rotations=moved.rotations @ frames)


def loading_covariance(point: Point) -> np.ndarray:
    """The covariance of one run's C under noise of unit variance, if no constraint resists."""
    _, count, rank = point.amounts.shape

    def none(count: int, size: int) -> Quadratic:
        return Quadratic(np.empty(0), np.broadcast_to(0.0, (1, count, rank, size, size)))

    forces = Forces(none(count, 1), none(count, rank), none(1, rank), 0 * point.amounts)
    turns = (point.blueprint[:, None] @ _generators(rank)).reshape(1, -1, rank * rank)
    is_free = [np.ones(turns.shape[1] + rank, bool), np.ones(2 * rank * rank + rank, bool)]
    blocks = _normal_blocks(point, forces, turns, held=[1, 2])
    system = DampedSystem(blocks, count, is_free, np.array([_ROUNDING]))
    values, vectors = np.linalg.eigh(system.schur[0, :-rank, :-rank])
    of_c = (system.shared_scales[0, :-rank, None] * vectors)[rank * rank :]
    return of_c / np.maximum(np.abs(values), _ROUNDING) @ of_c.T


def _with_best_loadings(slices: np.ndarray, start: Point, moved: Point, forces: Quadratic) -> Point:
    """The moved point with C fitted anew to its scores, as in variable projection.

    Mixing the scores calls for unmixing C by the inverse matrix. The step gets that inverse only to
    first order, and would leave the valley by more than it gains along it.
    """
    n_runs, rank, width = start.loadings.shape
    scores, hessian = moved.evolving * moved.amounts[..., None], forces.hessian[:, 0]
    gram, columns = (scores @ scores.mT).sum(1), np.arange(rank)
    gradient = gram @ moved.loadings - (scores @ slices).sum(1) + forces.gradient[:, 0]
    gradient += np.vecdot(hessian, (moved.loadings - start.loadings)[:, :, None])
    gram[:, columns, columns] += _ROUNDING * gram[:, columns, columns] + _TINY
    system = gram[:, :, None, :, None] * np.eye(width)[:, None]
    system[:, columns, :, columns] += hessian.swapaxes(0, 1)
    change = np.linalg.solve(
        system.reshape(n_runs, rank * width, -1), gradient.reshape(n_runs, -1, 1)
    )
    return moved._replace(loadings=moved.loadings - change.reshape(gradient.shape))


def _with_norms_of(start: Point, moved: Point, freedom: Freedom) -> Point:
    """The same model, with the norms that are held exactly as at the start."""
    old, new = ([point.amounts.mT, point.blueprint, point.loadings] for point in (start, moved))
    for mode in freedom.held:
        before, after = (
            np.vecdot(factors[mode], factors[mode])[..., None] for factors in (old, new)
        )
        scales = np.where(before * after > 0, np.sqrt(before / after), 1)
        new[mode], new[freedom.modes[0]] = new[mode] * scales, new[freedom.modes[0]] / scales
    return Point(new[0].mT, new[1], new[2], moved.rotations)


@functools.cache
def _generators(rank: int) -> np.ndarray:
    """A basis of the skew-symmetric matrices, ``(rank (rank − 1) / 2, rank, rank)``."""
    first, second = np.triu_indices(rank, 1)
    halves = np.eye(rank)[first, :, None] * np.eye(rank)[second, None]
    return halves - halves.mT


def _normal_blocks(
    point: Point, forces: Forces, turns: np.ndarray, held: list[int]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """``JᵀJ`` for a few slices at a time: their own block, its links to the shared, and the shared.

    `turns` is ``(runs, angles, rank²)``: the change of B that each angle makes. With ``local`` =
    angles + rank, and ``shared`` = rank² + rank · width + rank, the three results are ``(runs,
    slices, local, local)``, ``(runs, slices, local, shared)`` and ``(runs, shared, shared)``.

    A term ``h hᵀ`` in the amounts' Hessian would link every slice with every other. So it gets a
    shared unknown of its own, the *multiplier* ``t = hᵀ δa``, with the equations ``[[H, h], [hᵀ,
    −1]]``. Eliminating t from those gives ``H + h hᵀ``.
    """
    amounts, b, c, _ = point
    n_runs, rank, width = c.shape
    identity, columns, turns = np.eye(rank), np.arange(rank), turns[:, None]
    b_gram, c_gram = b @ b.mT, c @ c.mT
    # Scale can move between modes for free, which would make the matrix singular. So a change of a
    # held column's norm is charged what it would cost if the other modes did not make up for it.
    # That charge is ``h hᵀ`` for each column h of `holds`, which are ``(runs, rank, length)``. In
    # mode 0 it takes the place of the forces' own such term, which only resists a change of norm.
    norms = np.sqrt(np.sum(amounts**2, axis=1) * np.diagonal(b_gram * c_gram, 0, 1, 2))[..., None]
    holds = [norms * f / (np.vecdot(f, f)[..., None] + _TINY) for f in (amounts.mT, b, c)]
    rank_one = holds[0].mT if 0 in held else forces.rank_one
    of_b, of_c = (
        (mode in held) * holds[mode][..., None] * holds[mode][:, :, None] for mode in (1, 2)
    )
    of_c = of_c + forces.loadings.hessian[:, 0]
    # These are the blocks of B with a and with C, less the amounts. They are ``(runs, r, entry of
    # b_r, s)`` and ``(runs, r, entry of b_r, s, entry of c_s)``.
    b_by_a = c_gram[:, :, None] * b.mT[:, None]
    b_by_c = b.mT[:, None, :, :, None] * c[:, :, None, None]

    size = max(1, _CHUNK_ENTRIES // (n_runs * rank**4))
    for first in range(0, amounts.shape[1], size):
        chunk = slice(first, first + size)
        a = amounts[:, chunk]
        # Each block is named by its two kinds of unknown: a, b, c, or t for the turn. Its formula
        # is in the table at the top of this file.
        leading, pairs = a.shape[:2], a[..., None] * a[:, :, None]
        bb = (pairs * c_gram[:, None])[..., None, :, None] * identity[:, None]
        bb[:, :, columns, :, columns] += np.moveaxis(forces.evolving.hessian[:, chunk], 2, 0)
        ba = (a[..., None, None] * b_by_a[:, None]).reshape(*leading, -1, rank)
        bc = (pairs[..., None, :, None] * b_by_c[:, None]).reshape(*leading, rank * rank, -1)
        aa = (b_gram * c_gram)[:, None] + forces.amounts.hessian[:, chunk, ..., 0] * identity
        ac = ((a[:, :, None] * b_gram[:, None])[..., None] * c[:, None, :, None]).reshape(
            *leading, rank, -1
        )
        tb, ta = turns @ bb.reshape(*leading, rank * rank, -1), turns @ ba
        local = _joined([tb @ turns.mT, ta], [ta.mT, aa])
        links = _joined(
            [tb, turns @ bc, 0 * ta], [ba.mT, ac, rank_one[:, chunk, :, None] * identity]
        )

        bb, bc = bb.sum(1), bc.sum(1)
        cc = (pairs.sum(1) * b_gram)[:, :, None, :, None] * np.eye(width)[:, None]
        shared = np.zeros((n_runs, links.shape[-1], links.shape[-1]))
        if first == 0:
            # The chunks' shared blocks are added up, so what belongs to no slice enters only once.
            bb[:, columns, :, columns] += of_b.swapaxes(0, 1)
            cc[:, columns, :, columns] += of_c.swapaxes(0, 1)
            shared[:, -rank:, -rank:] = -identity
        bb, cc = bb.reshape(n_runs, rank * rank, -1), cc.reshape(n_runs, rank * width, -1)
        shared[:, :-rank, :-rank] = _joined([bb, bc], [bc.mT, cc])
        yield local, links, shared


def _joined(*rows: list[np.ndarray]) -> np.ndarray:
    """Like `np.block`, whose checks take longer than the copy."""
    return np.concatenate([np.concatenate(row, axis=-1) for row in rows], axis=-2)


def _descent(
    slices: np.ndarray, point: Point, forces: Forces, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``−Jᵀ r``, for each slice's unknowns and for the shared ones."""
    a, b, c = point.amounts, point.blueprint[:, None], point.loadings[:, None]
    residuals = point.fitted - slices
    along_c = c @ residuals.mT
    of_b = along_c * a[..., None] + forces.evolving.gradient
    of_a = np.vecdot(along_c, b) + forces.amounts.gradient[..., 0]
    of_c = (a[..., None] * (b @ residuals)).sum(1) + forces.loadings.gradient[:, 0]
    of_b = of_b.reshape(*a.shape[:2], -1)
    shared = [of_b.sum(1), of_c.reshape(len(a), -1), np.zeros_like(a[:, 0])]
    return -np.concatenate([of_b @ turns.mT, of_a], axis=-1), -np.concatenate(shared, axis=-1)
