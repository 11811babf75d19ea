"""The best order of a start's components, if the constraints tell the components apart.

A *place* is a column number of A, B and C. Under `OnComponents`, `Known` or `Support` each place
has constraints of its own, while a start finds its components in any order. The *strain* of a
component in a place is about what that place's constraints would add to the objective. A linear
assignment then gives the order with the least strain.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.optimize
import tensorly as tl

from .._arrays.linalg import run_sum, squared_norms, total
from .._backend import Tensor, compiled, place, to_host
from .._slices import LowRank
from .._solver.aoadmm.rho import step_sizes
from .._solver.initialisation import state_from_guess
from .._solver.problem import Problem
from .._solver.state import Factors, State
from .presence import presences

_WORTH_A_MOVE = 1e-4
"""Components move only for this relative gain, so that rounding cannot choose their order."""


def in_best_places(
    problem: Problem, low_rank: LowRank, factors: Factors, may_move: np.ndarray
) -> Factors:
    """The batch, with each run's components in the order in which the constraints cost least.

    `may_move` is ``(runs,)``, and a run for which it is False keeps its order.
    """
    costs = strains_by_place(problem, factors).sum(axis=1)
    for run_costs, found in zip(costs, presences(problem, low_rank, factors), strict=True):
        run_costs += sum(presence.penalties for presence in found)
    orders = [scipy.optimize.linear_sum_assignment(run_costs)[1] for run_costs in costs]
    moves = np.tile(np.eye(problem.rank)[np.array(orders)], (3, 1, 1, 1))
    if any(mode.has("ties_components") for mode in problem.modes):
        moves = _improved(problem, factors, moves, costs)
    moves = np.where(may_move[:, None, None], moves, np.eye(problem.rank))
    return _mixed(factors, place(moves[:, None], problem.like))


def _improved(
    problem: Problem, factors: Factors, moves: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """Better `moves`, which are signed permutation matrices, ``(modes, runs, rank, rank)``.

    `costs` is ``(runs, places, components)``, and has the strains of all other constraints.

    A penalty that ties its components has no cost for each place, so no assignment can minimise it.
    Exchanges of two components, and changes of sign, are tried one by one while any of them gains.
    """

    def totals(moves: np.ndarray) -> np.ndarray:
        state = state_from_guess(problem, _mixed(factors, place(moves[:, None], problem.like)))
        joint = to_host(_joint_penalties(problem, state)).ravel()
        return joint + np.sum(np.abs(moves[0]) * costs, axis=(1, 2))

    rank, unit = problem.rank, np.eye(problem.rank)
    # A component stays the same if its sign changes in two modes at once. That is worth trying if
    # both modes allow it, and a constraint on one of them depends on the sign.
    signed = [i for i, mode in enumerate(problem.modes) if mode.has("signed")]
    flippable = [i for i, mode in enumerate(problem.modes) if not mode.is_non_negative]
    pairs = [pair for pair in itertools.combinations(flippable, 2) if set(pair) & set(signed)]
    changes = []
    for first, second in itertools.combinations_with_replacement(range(rank), 2):
        order = np.arange(rank)
        order[[first, second]] = second, first
        exchange = np.tile(unit[order], (3, 1, 1, 1))
        changes += [exchange] * (first != second)
        for pair, r in itertools.product(pairs, {first, second}):
            changes.append(exchange.copy())
            changes[-1][list(pair), :, r] *= -1

    best = totals(moves)
    for _ in range(rank):
        before = best
        for change in changes:
            trial = totals(change @ moves)
            is_better = trial < (1 - _WORTH_A_MOVE) * best
            moves = np.where(is_better[:, None, None], change @ moves, moves)
            best = np.where(is_better, trial, best)
        if (best == before).all():
            break
    return moves


def strains_by_place(problem: Problem, factors: Factors) -> np.ndarray:
    """What each mode's constraints would cost, ``(runs, modes, places, components)``."""
    places = np.arange(problem.rank)
    strains = np.empty((factors.amounts.shape[1], 3, problem.rank, problem.rank))
    # The cyclic shifts of the order put each component in each place once.
    for shift in places:
        order = np.roll(places, shift)
        state = state_from_guess(problem, _reordered(problem, factors, order[None]))
        strains[:, :, places, order] = to_host(_strains(problem, state))[..., 0].swapaxes(0, 1)
    return np.nan_to_num(strains, posinf=0)


def _reordered(problem: Problem, factors: Factors, orders: np.ndarray) -> Factors:
    moves = np.tile(np.eye(problem.rank)[orders], (3, 1, 1, 1, 1))
    return _mixed(factors, place(moves, problem.like))


@compiled
def _mixed(factors: Factors, moves: Tensor) -> Factors:
    """The factors after the signed permutations `moves`, ``(modes, 1, runs, rank, rank)``."""
    amounts, evolving, loadings, blueprint = factors
    of_a, of_b, of_c = moves[0], moves[1], moves[2]
    return Factors(of_a @ amounts, evolving.mixed(of_b), of_c @ loadings, of_b @ blueprint)


@compiled
def _joint_penalties(problem: Problem, state: State) -> Tensor:
    """Each run's sum of the penalties that tie their components."""
    return sum(
        run_sum(term.penalties(variables.value))
        for mode, variables in zip(problem.modes, state.model.modes, strict=True)
        for term in mode.terms
        if term.traits.ties_components
    )


@compiled
def _strains(problem: Problem, state: State) -> Tensor:
    """For each mode, run and component, about what its constraints would add to the objective."""
    by_mode = []
    for mode, variables in zip(problem.modes, state.model.modes, strict=True):
        strains, value = 0 * state.model.blueprint[..., :1], variables.value
        if mode.ridge is not None:
            strains = strains + mode.ridge_penalties(value)
        for term in mode.terms:
            prox = term.operator(step_sizes(mode, variables.rho), lambda v=value: v, value)  # type: ignore[misc]
            auxiliary = prox(value, value)[0]
            distances = (value - auxiliary).per_matrix(squared_norms)
            strains = strains + total(variables.rho * distances) / 2
            if term.traits.degree:
                strains = strains + term.penalties(auxiliary)
        by_mode.append(strains)
    return tl.concatenate(by_mode, axis=0)
