"""Which component of a start belongs in which place, where constraints tell them apart."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import tensorly as tl

from .._arrays.linalg import squared_norms, total
from .._backend import Tensor, compiled, place, to_host
from .._solver.aoadmm.rho import step_sizes
from .._solver.initialisation import Factors, model_from, state_from_guess
from .._solver.problem import Problem
from .._solver.state import State
from .calibration import presences
from .low_rank import LowRank


def in_best_places(problem: Problem, low_rank: LowRank, guess: Factors) -> Factors:
    """The order of the components in which meeting the constraints costs least."""
    costs = strains_by_place(problem, guess).sum(axis=0)
    for presence in presences(problem, low_rank, model_from(problem, guess)):
        costs += presence.handicaps
    return reordered(problem, guess, scipy.optimize.linear_sum_assignment(costs)[1])


def strains_by_place(problem: Problem, guess: Factors) -> np.ndarray:
    """What each mode's constraints would cost, ``(modes, places, components)``."""
    places = np.arange(problem.rank)
    strains = np.empty((3, problem.rank, problem.rank))
    for shift in places:
        order = np.roll(places, shift)
        state = state_from_guess(problem, reordered(problem, guess, order))
        strains[:, places, order] = to_host(_strains(problem, state))
    return np.nan_to_num(strains, posinf=0)


def reordered(problem: Problem, factors: Factors, order: np.ndarray) -> Factors:
    return _mixed(factors, place(np.eye(problem.rank)[order][None], problem.like))


@compiled
def _mixed(factors: Factors, moves: Tensor) -> Factors:
    weights, evolving, loadings, blueprint = factors
    return Factors(moves @ weights, evolving.mixed(moves), moves @ loadings, moves @ blueprint)


@compiled
def _strains(problem: Problem, state: State) -> Tensor:
    """For each mode and component, about what its constraints would add to the objective."""
    by_mode = []
    for mode, factor in zip(problem.modes, state.model.factors, strict=True):
        strains = 0 * state.model.blueprint[0, :, :1]
        value, steps = factor.value, step_sizes(mode, factor.rho) if mode.terms else None
        if mode.ridge is not None:
            strains = strains + mode.ridge_penalties(value)
        for term in mode.terms:
            copy = term.operator(steps, lambda v=value: v, value)(value, value)[0]  # type: ignore[misc]
            strains = strains + total(factor.rho * (value - copy).per_matrix(squared_norms)) / 2
            if term.traits.degree:
                strains = strains + term.penalties(copy)
        by_mode.append(strains[:, 0])
    return tl.stack(by_mode)
