"""Which component of a start belongs in which place, where constraints tell them apart."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import tensorly as tl

from .._arrays.linalg import squared_norms, total
from .._backend import Tensor, compiled, place, to_host
from .._slices import LowRank
from .._solver.aoadmm.rho import step_sizes
from .._solver.initialisation import state_from_guess
from .._solver.problem import Problem
from .._solver.state import Factors, State
from .calibration import presences


def in_best_places(
    problem: Problem, low_rank: LowRank, guesses: Factors, may_move: np.ndarray
) -> Factors:
    """Each run that `may_move`, in the order in which meeting the constraints costs least."""
    costs = strains_by_place(problem, guesses).sum(axis=1)
    for own, found in zip(costs, presences(problem, low_rank, guesses), strict=True):
        own += sum(presence.handicaps for presence in found)
    orders = [scipy.optimize.linear_sum_assignment(own)[1] for own in costs]
    return _reordered(problem, guesses, np.where(may_move[:, None], orders, range(problem.rank)))


def strains_by_place(problem: Problem, guesses: Factors) -> np.ndarray:
    """What each mode's constraints would cost, ``(runs, modes, places, components)``."""
    places = np.arange(problem.rank)
    strains = np.empty((guesses.amounts.shape[1], 3, problem.rank, problem.rank))
    for shift in places:
        order = np.roll(places, shift)
        state = state_from_guess(problem, _reordered(problem, guesses, order[None]))
        strains[:, :, places, order] = to_host(_strains(problem, state))[..., 0].swapaxes(0, 1)
    return np.nan_to_num(strains, posinf=0)


def _reordered(problem: Problem, factors: Factors, orders: np.ndarray) -> Factors:
    return _mixed(factors, place(np.eye(problem.rank)[orders][None], problem.like))


@compiled
def _mixed(factors: Factors, moves: Tensor) -> Factors:
    amounts, evolving, loadings, blueprint = factors
    return Factors(moves @ amounts, evolving.mixed(moves), moves @ loadings, moves @ blueprint)


@compiled
def _strains(problem: Problem, state: State) -> Tensor:
    """For each mode, run and component, about what its constraints would add to the objective."""
    by_mode = []
    for mode, own in zip(problem.modes, state.model.modes, strict=True):
        strains, value = 0 * state.model.blueprint[..., :1], own.value
        if mode.ridge is not None:
            strains = strains + mode.ridge_penalties(value)
        for term in mode.terms:
            prox = term.operator(step_sizes(mode, own.rho), lambda v=value: v, value)  # type: ignore[misc]
            copy = prox(value, value)[0]
            strains = strains + total(own.rho * (value - copy).per_matrix(squared_norms)) / 2
            if term.traits.degree:
                strains = strains + term.penalties(copy)
        by_mode.append(strains)
    return tl.concatenate(by_mode, axis=0)
