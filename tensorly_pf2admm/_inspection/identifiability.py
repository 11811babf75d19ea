"""Whether the data settles each component, from the fit's curvature and the noise.

Mixing one column of C into another, and unmixing the scores alike, leaves the fitted slices as they
are. Only PARAFAC2 and the constraints resist. PARAFAC2 does not if the amounts keep one ratio, as
in a dilution series, and hardly does if one component is far weaker than another.

A mixture is ``c_r + m_rs c_s``, for unit columns of C. The loss's Gauss-Newton curvature along the
R (R - 1) numbers ``m_rs``, over the noise's variance, is their Fisher information. The diagonal of
its inverse has their variances. A *real* component is one that stands out from the noise.
"""

from __future__ import annotations

import itertools

import numpy as np
import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import cross, run_sum, squared_norms, tiny, total
from .._backend import Tensor, compiled, place, read
from .._slices import LowRank
from .._solver.acceleration.gauss_newton import Point, loading_covariance
from .._solver.initialisation import distances_from_constraints
from .._solver.problem import Problem
from .._solver.state import Factors
from .._solver.work import LARGEST_CORRECTION
from .components import Components

UNSETTLED = 0.15
"""A column of C is unsettled if noise may have mixed this much of another unit column into it."""
_CLEAR = 10
"""An energy or a cost is beyond doubt if it is this many times what noise would give."""
_FEWEST_SLICES = 8
"""The curvature is not taken at a rank so high that fewer slices than this are affordable."""


def noise_energy(problem: Problem, low_rank: LowRank) -> float:
    """The squared norm of a component that fits only noise.

    It is the largest squared singular value of a matrix of noise, ``σ² (√rows + √columns)²``.
    """
    data = problem.data
    return low_rank.noise * (np.sqrt(data.n_rows) + np.sqrt(data.n_columns)) ** 2


def is_beyond_noise(
    problem: Problem, low_rank: LowRank, energies: np.ndarray | float
) -> np.ndarray:
    """Whether components with these squared norms, in the units of the loss, are clearly real."""
    return np.greater(energies, _CLEAR * noise_energy(problem, low_rank))


def mixing_deviations(
    problem: Problem, low_rank: LowRank, components: Components, factors: Factors | None = None
) -> np.ndarray:
    """For each column of C, the standard deviation of how much of each other one it holds.

    The result is ``(rank, rank)``, with that of ``m_rs`` in row r. Without `factors` only PARAFAC2
    resists the mixing, and with them the hard constraints and side data do too. A component that
    does not stand out from the noise has zeros, as it has no true column to miss.
    """
    result = np.zeros((problem.rank, problem.rank))
    energies = components.energies * low_rank.unit_weight
    real = np.flatnonzero(is_beyond_noise(problem, low_rank, energies))
    n_affordable = LARGEST_CORRECTION // max(len(real), 1) ** 4
    is_open = not any(mode.fixed or mode.holds_blueprint for mode in problem.modes)
    if not (is_open and 1 < len(real) <= problem.data.n_columns and n_affordable >= _FEWEST_SLICES):
        return result
    noise = max(low_rank.noise, read([problem.exact_objective])[0])

    # The information is the curvature along the mixing of each real column into each other, as all
    # else adapts. Of very many slices, an even sample by size stands for them all.
    a, b, c = (columns[real] for columns in components.columns)
    amounts, stride = (a * np.sqrt(energies[real, None])).T, -(-a.shape[1] // n_affordable)
    amounts = np.sqrt(stride) * amounts[np.argsort(np.vecdot(amounts, amounts))[::stride]]
    # Only the angles between columns matter, so B and C are each reduced to a square matrix.
    b, c = (np.linalg.qr(columns.T)[1].T for columns in (b, c))
    covariance = loading_covariance(Point(amounts[None], b[None], c[None], np.empty(0)))
    # A change of C is turned into the numbers m_rs. Those with r = s only scale, and are left out.
    unit = np.eye(len(real))
    to_mixtures = np.kron(unit, np.linalg.pinv(c).T)[unit.ravel() == 0]
    values, vectors = np.linalg.eigh(to_mixtures @ covariance @ to_mixtures.T)
    information = vectors / np.maximum(values, np.finfo(float).eps * values[-1]) @ vectors.T / noise

    # No mixture is far beyond 1, and saying so keeps the inverses well conditioned.
    information += np.eye(len(information)) / _CLEAR**2
    pairs = real[np.argwhere(~np.eye(len(real), dtype=bool))]
    is_free = np.ones(len(pairs), bool)

    def deviations() -> np.ndarray:
        found = np.zeros(len(pairs))
        found[is_free] = np.abs(np.diag(np.linalg.inv(information[np.ix_(is_free, is_free)])))
        return np.sqrt(found)

    # A mixture that a constraint blocks is held at zero, which also narrows the other mixtures.
    if factors is not None and _may_block(problem):
        for k in np.flatnonzero(deviations() > UNSETTLED):
            is_free[k] = not _is_blocked(problem, factors, pairs[k], energies, noise)
    result[tuple(pairs.T)] = deviations()
    return result


def can_mix(problem: Problem, low_rank: LowRank, components: Components, factors: Factors) -> bool:
    """Whether the hard constraints alone would let some real component mix with another."""
    energies = components.energies * low_rank.unit_weight
    real = np.flatnonzero(is_beyond_noise(problem, low_rank, energies))
    return not any(mode.fixed for mode in problem.modes[1:]) and not all(
        _is_blocked(problem, factors, np.array(pair), energies, low_rank.noise)
        for pair in itertools.permutations(real, 2)
    )


def _may_block(problem: Problem) -> bool:
    """Whether any constraint is of a kind that `_is_blocked` gives credit to."""
    _, second, third = problem.modes
    return second.has("hard") or third.has("hard") or third.has("ties_components")


def _is_blocked(
    problem: Problem, factors: Factors, pair: np.ndarray, energies: np.ndarray, noise: float
) -> bool:
    """Whether hard constraints or side data resist mixing the pair's second column into its first.

    They must resist either sign, since a fit at one edge of a feasible range is not settled.
    """
    mixture, data = np.zeros((1, 1, problem.rank, problem.rank)), problem.data
    mixture[0, 0, pair[0], pair[1]] = UNSETTLED
    mixtures = [place(sign * mixture, problem.like) for sign in (1, -1)]
    costs = np.array(read([_violation(problem, factors, each) for each in mixtures]))
    # The noise in the column that is mixed in violates the constraints too.
    by_chance = UNSETTLED**2 * (data.n_rows + data.n_columns * np.divide(*energies[pair]))
    is_resisted = costs > noise * (_CLEAR + by_chance)
    if problem.modes[2].has("ties_components"):
        rises = read([_rise_of_joint_penalties(problem, factors, each) for each in mixtures])
        is_resisted |= np.greater(rises, _CLEAR * noise)
    return bool(is_resisted.all())


@compiled
def _rise_of_joint_penalties(problem: Problem, factors: Factors, mixture: Tensor) -> Tensor:
    """What mixing C's columns by ``m_rs``, ``(1, 1, rank, rank)``, adds to side data's misfit."""
    squares = squared_norms(factors.loadings)
    norms = tl.sqrt(squares + tiny(squares))
    mixed = factors.loadings + (mixture * cross(norms, 1 / norms)) @ factors.loadings
    return sum(
        run_sum(term.penalties(Stack((mixed,))) - term.penalties(Stack((factors.loadings,))))
        for term in problem.modes[2].terms
        if term.traits.ties_components
    )


@compiled
def _violation(problem: Problem, factors: Factors, mixture: Tensor) -> Tensor:
    """How far C and the ``B_i`` are from their constraints after a mixing, as a cost in the loss.

    `mixture` holds the ``m_rs``, ``(1, 1, rank, rank)``. The ``B_i`` are unmixed to match, so that
    the fitted slices stay as they are.
    """
    amounts, squares = problem.data.layout.spread(factors.amounts), squared_norms(factors.loadings)
    norms = tl.sqrt(squares + tiny(squares))
    mixture = mixture * cross(norms, 1 / norms)
    loadings = Stack((factors.loadings + mixture @ factors.loadings,))
    inverses = amounts / (amounts * amounts + tiny(amounts) ** 0.5)
    unmixing = tl.transpose(mixture, (0, 1, 3, 2)) * cross(inverses, amounts)
    evolving = factors.evolving - factors.evolving.mixed(unmixing)
    of_b, of_c = map(distances_from_constraints, problem.modes[1:], (evolving, loadings))
    scores = total(amounts * amounts * factors.evolving.per_matrix(squared_norms))
    cost = run_sum(of_b * amounts * amounts * squares) + run_sum(of_c * scores)
    return cost * problem.data.unit_weight
