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
from .presence import presences


def in_best_places(
    problem: Problem, low_rank: LowRank, factors: Factors, may_move: np.ndarray
) -> Factors:
    """Each run that `may_move`, in the order in which meeting the constraints costs least."""
    costs = strains_by_place(problem, factors).sum(axis=1)
    for run_costs, found in zip(costs, presences(problem, low_rank, factors), strict=True):
        run_costs += sum(presence.penalties for presence in found)
    orders = [scipy.optimize.linear_sum_assignment(run_costs)[1] for run_costs in costs]
    return _reordered(problem, factors, np.where(may_move[:, None], orders, range(problem.rank)))


def strains_by_place(problem: Problem, factors: Factors) -> np.ndarray:
    """What each mode's constraints would cost, ``(runs, modes, places, components)``."""
    places = np.arange(problem.rank)
    strains = np.empty((factors.amounts.shape[1], 3, problem.rank, problem.rank))
    for shift in places:
        order = np.roll(places, shift)
        state = state_from_guess(problem, _reordered(problem, factors, order[None]))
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
