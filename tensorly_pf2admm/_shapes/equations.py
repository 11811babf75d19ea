"""The Gauss-Newton equations of the shape model, and their solution.

The data term is a quadratic in each row's scores, whatever its weights and loss. Every unknown
moves the scores of one component: its amount, centre and stretch in a slice, its shape's
coefficients, and the mixing of its column of C into the others. The first three belong to one slice
and are eliminated, so the time is linear in the slices.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import cross, total
from .._backend import Tensor, all_to_host, column_dot, compiled_hot, gram
from .._slices import SharedEquations
from .._solver.acceleration.correction import semidefinite
from .._solver.acceleration.subspace import Envelope
from .._solver.levenberg_marquardt import DampedSystem
from .._solver.measures import column_norms
from .._solver.problem import Problem
from .._solver.state import Model
from .model import N_KNOTS, Clock, Placements, Shapes, combined, on_device, splines

_N_LOCAL = 3
"""A component has so many unknowns in each slice: its amount, its centre and its log stretch."""
_HOLD = 1e7
"""A change that only trades a shape against its placements gets this many times its curvature."""
_FLOOR = 1e-6
"""An unknown that the data hardly sees is damped as if it had this share of a usual curvature."""


class Equations(NamedTuple):
    """A step d changes the objective by ``dᵀ H d − 2 gᵀ d``. Each block goes by component."""

    local: np.ndarray
    """H for each slice's amounts, centres and stretches, ``(slices, rank, 3, rank, 3)``."""
    links: np.ndarray
    """``(slices, rank, 3, rank, knots + rank)``: H between those and the shared unknowns."""
    shared: np.ndarray
    """H for the coefficients and the mixing, ``(rank, knots + rank, rank, knots + rank)``."""
    local_sides: np.ndarray
    """g for each slice's own unknowns, ``(slices, rank, 3)``."""
    shared_sides: np.ndarray
    """g for the shared unknowns, ``(rank, knots + rank)``."""


class Step(NamedTuple):
    """What a step adds to each unknown, in that unknown's own shape."""

    amounts: np.ndarray
    placements: Placements
    coefficients: np.ndarray
    mixing: np.ndarray
    """C's columns gain this matrix times themselves."""
    gain: float
    """What the equations promise."""


class Freedom(NamedTuple):
    """Which unknowns may move, and the constraints on each shape, as flags ``(rank,)``."""

    amounts: bool
    shapes: bool
    loadings: bool
    non_negative: np.ndarray
    unimodal: np.ndarray


def equations_at(
    problem: Problem, model: Model, clock: Clock, shapes: Shapes, placements: Placements
) -> Equations:
    """The equations at this model. Modes 0 and 2 add the Moreau envelopes of their constraints."""
    placed = on_device(shapes, placements, problem.like)
    *blocks, forces = _on_device(problem, model, clock.times, *placed)
    local, links, shared, local_sides, shared_sides, *forces = (
        part.astype(float) for part in all_to_host([*blocks, *forces])
    )
    pull, stiffness, gradient, hessian, norms = (np.nan_to_num(part[:, 0]) for part in forces)
    hessian, norms = semidefinite(problem.modes[2], hessian[0]), norms.ravel()
    local_sides[..., 0] -= pull[..., 0] / 2
    shared_sides[:, N_KNOTS:] -= gradient[0].T * norms[:, None] / 2
    for r in range(problem.rank):
        local[:, r, 0, r, 0] += np.maximum(stiffness[:, r, 0], 0) / 2
        shared[:, N_KNOTS + r, :, N_KNOTS + r] += hessian[r] * np.outer(norms, norms) / 2
    return Equations(local, links, shared, local_sides, shared_sides)


@compiled_hot
def _on_device(
    problem: Problem, model: Model, times: Stack, shapes: Shapes, placements: Placements
) -> tuple[Any, ...]:
    """The fields of `Equations` for the data term alone, followed by the `_forces`."""
    layout, product, rank = problem.data.layout, problem.product(model), problem.rank
    scores = product.scores
    equations = problem.data.near(product).score_equations(product)
    residuals = equations.rhs - equations.times(scores)
    is_shared = isinstance(equations, SharedEquations)
    grams = times.split(equations[0]) if is_shared else equations[0].blocks

    def of_bucket(
        rows: Any,
        at: Tensor,
        centres: Tensor,
        logs: Tensor,
        amounts: Tensor,
        z: Tensor,
        residual: Tensor,
        weights: Tensor,
    ) -> tuple[Tensor, Tensor]:
        offsets = (at - centres) * tl.exp(-logs)
        basis, slopes = splines(shapes, offsets, with_slopes=True)
        of_slice = [
            combined(shapes, basis),
            -amounts * slopes * tl.exp(-logs),
            -amounts * slopes * offsets,
        ]
        # `moves` is the Jacobian of the scores, ``(slices, rank, 3 + knots + rank, rows)``.
        parts = tl.stack(of_slice, axis=3), basis * amounts[..., None], tl.stack([z] * rank, axis=2)
        moves = tl.concatenate(list(parts), axis=3)[:, 0] * rows.mask(at)[:, None]
        count, _, size, length = moves.shape
        shape = count, rank, size, rank, size
        if is_shared:
            products = tl.reshape(gram(tl.reshape(moves, (count, -1, length))), shape)
            matrix = products * weights[:, 0, :, None, :, None]
        else:
            weighted = (moves * weights[:, 0, r, :, None] for r in range(rank))
            flat = (tl.reshape(part, (count, -1, length)) for part in weighted)
            by_component = [cross(moves[:, r], part) for r, part in enumerate(flat)]
            matrix = tl.reshape(tl.stack(by_component, axis=1), shape)
        return matrix, column_dot(moves, residual[:, 0, :, None])[..., 0]

    given = times.blocks, *map(times.split, (*placements, product.amounts)), scores.blocks
    parts = zip(*map(of_bucket, layout.buckets, *given, residuals.blocks, grams), strict=True)
    matrix, sides = (tl.concatenate(list(part), axis=0) for part in parts)
    local, shared = slice(None, _N_LOCAL), slice(_N_LOCAL, None)
    return (
        matrix[:, :, local, :, local],
        matrix[:, :, local, :, shared],
        total(matrix[:, :, shared, :, shared])[0],
        sides[:, :, local],
        total(sides[:, :, shared])[0],
        _forces(problem, model),
    )


def _forces(problem: Problem, model: Model) -> tuple[Tensor, ...]:
    """The envelopes' gradients and curvatures, for the amounts and then for the mixing of C.

    The last result is the norms of C's columns, in which the mixing is measured.
    """
    first, third = (
        Envelope(problem.modes[i], model.modes[i], model.modes[i].value) for i in (0, 2)
    )
    stiffness = first.hessian_times(first.gradient.map(lambda block: tl.zeros_like(block) + 1))
    of_amounts = (problem.data.layout.spread(s.blocks[0]) for s in (first.gradient, stiffness))
    norms = column_norms(model.columns(2))
    return *of_amounts, *third.within(model.modes[2].value.scaled(1 / norms)), norms


def solved(equations: Equations, shapes: Shapes, freedom: Freedom, damping: np.ndarray) -> Step:
    """The Levenberg-Marquardt step that keeps each shape's scale, sign and single peak."""
    count, rank = equations.local.shape[:2]
    is_local = np.tile([freedom.amounts, True, True], rank)
    is_shared = np.c_[
        np.full((rank, N_KNOTS), freedom.shapes), freedom.loadings & ~np.eye(rank, dtype=bool)
    ]
    free, n_local, n_shared = is_shared.ravel(), is_local.size, is_shared.size
    # An unknown that the data hardly sees gets a floor under its curvature, or it would jump.
    usual = np.tile(np.einsum("irara->a", equations.local) / (count * rank), rank)
    sizes = np.einsum("rara->ra", equations.shared)
    largest = np.repeat([sizes[:, :N_KNOTS].max(), sizes[:, N_KNOTS:].max()], [N_KNOTS, rank])
    local_floors, floors = (
        np.diag((_FLOOR * damping + 1e-12) * part + 1e-150)
        for part in (usual, np.tile(largest, rank))
    )
    local = equations.local.reshape(1, count, n_local, n_local) + local_floors
    links = equations.links.reshape(1, count, n_local, n_shared)
    shared = equations.shared.reshape(1, n_shared, n_shared) + floors
    system = DampedSystem([(local, links, shared)], count, [is_local, free], damping)

    def within_constraints(schur: np.ndarray, sides: np.ndarray) -> np.ndarray:
        step, scales = np.zeros_like(sides), system.shared_scales[0, free]
        if free.any():
            matrix = schur[0][free][:, free] / np.outer(scales, scales)
            matrix += _holds(equations.shared, shapes)[free][:, free]
            given = matrix, sides[0, free, 0] / scales, shapes.coefficients
            step[0, free, 0] = _within_cone(*given, freedom, is_shared) / scales
        return step

    sides = equations.local_sides.reshape(1, count, -1), equations.shared_sides.reshape(1, -1)
    moves, step = system.step(*sides, within_constraints)
    if not np.isfinite(gain := np.sum(moves * sides[0]) + np.sum(step * sides[1])):
        raise np.linalg.LinAlgError("The step is not finite.")
    moves, step = moves.reshape(count, rank, _N_LOCAL), step.reshape(rank, -1)
    placements = Placements(moves[..., 1], moves[..., 2])
    return Step(moves[..., 0], placements, step[:, :N_KNOTS], step[:, N_KNOTS:].T, float(gain))


def _holds(shared: np.ndarray, shapes: Shapes) -> np.ndarray:
    """The curvature that holds each shape's scale, place and width, as the slices set those."""
    matrix = np.zeros_like(shared)
    for r, (coefficients, _, first, spacing) in enumerate(zip(*shapes, strict=True)):
        knots, slopes = first + spacing * np.arange(N_KNOTS), np.gradient(coefficients)
        for held in coefficients, slopes / np.cosh(knots), slopes * np.tanh(knots):
            image = shared[r, :N_KNOTS, r, :N_KNOTS] @ held
            matrix[r, :N_KNOTS, r, :N_KNOTS] += np.outer(image, image) / (held @ image + 1e-300)
    return _HOLD * matrix.reshape(shared[..., 0, 0].size, -1)


def _within_cone(
    matrix: np.ndarray,
    sides: np.ndarray,
    coefficients: np.ndarray,
    freedom: Freedom,
    is_shared: np.ndarray,
) -> np.ndarray:
    """Minimise the quadratic over the steps after which the shapes meet their constraints.

    A spline is non-negative, or unimodal, if its coefficients are. A unimodal sequence is a sum of
    non-negative rises towards its peak, so both cases are non-negative least squares.
    """
    blocks, is_bounded, present = [], [], []
    for r, flags in enumerate(is_shared):
        basis, bounds = (
            np.eye(len(flags)),
            np.arange(len(flags)) < N_KNOTS * (freedom.non_negative[r] or freedom.unimodal[r]),
        )
        if freedom.unimodal[r]:
            top = 1 + int(np.argmax(coefficients[r, 1:] + coefficients[r, :-1]))
            basis[:N_KNOTS, :N_KNOTS] = scipy.linalg.block_diag(
                np.tri(top), np.tri(N_KNOTS - top).T
            )
            bounds[[0, N_KNOTS - 1]] = freedom.non_negative[r]
        blocks.append(basis[flags][:, flags])
        is_bounded.append(bounds[flags])
        present.append(np.r_[coefficients[r], np.zeros(len(flags) - N_KNOTS)][flags])
    basis, bounded, now = (
        scipy.linalg.block_diag(*blocks),
        np.concatenate(is_bounded),
        np.concatenate(present),
    )

    # With the free unknowns first, the Cholesky factor's last block is the problem for the rest.
    basis, n_free = basis[:, np.argsort(bounded, kind="stable")], int(np.sum(~bounded))
    matrix, sides = basis.T @ matrix @ basis, basis.T @ (sides + matrix @ now)
    scales = 1 / np.sqrt(np.abs(np.diag(matrix)))
    root = np.linalg.cholesky(matrix * np.outer(scales, scales) + 1e-14 * np.eye(len(matrix))).T
    target, values = np.linalg.solve(root.T, sides * scales), np.zeros(len(sides))
    if bounded.any():
        try:
            given = root[n_free:, n_free:], target[n_free:]
            values[n_free:] = scipy.optimize.nnls(*given, maxiter=30 * len(sides))[0]
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("The step within the constraints was not found.") from error
    values[:n_free] = np.linalg.solve(root[:n_free, :n_free], (target - root @ values)[:n_free])
    return basis @ (values * scales) - now
