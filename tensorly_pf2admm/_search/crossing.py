"""A start that takes each slice from whichever of two alike fits does better on it.

Given B and C, slices are nearly independent, and each has local minima of its own, such as which
of two peaks a unimodal column takes. With many slices, no one start gets them all right.
"""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .._backend import Tensor, compiled, place, to_host
from .._solver.aoadmm.updates import product_of
from .._solver.initialisation import Factors, state_from_model
from .._solver.measures import column_norms
from .._solver.problem import Problem
from .._solver.state import Model, State
from .components import ALIKE, Components


def crossed(problem: Problem, model: Model, other: Model, least_gain: float) -> State | None:
    """None if the two differ in their components, or `other` has too little to add."""
    own, theirs = (Components.of(problem, each) for each in (model, other))
    order, congruences = own.matched(theirs)
    if np.abs(congruences).min() < ALIKE:
        return None
    gains = to_host(_gains(problem, model, other))
    if not gains[gains > 0].sum() > least_gain:
        return None
    of_weights = np.where(np.diag(own.congruences(theirs, 0)[:, order]) < 0, -1, 1)
    signs = np.array([of_weights, of_weights * np.sign(congruences)])
    moves = place((np.eye(problem.rank)[order] * signs[..., None])[:, None], problem.like)
    is_taken = place(gains[:, None, None] > 0, problem.like, slice_axis=0)
    return state_from_model(problem, _crossed(problem, model, other, moves, is_taken))


@compiled
def _gains(problem: Problem, model: Model, other: Model) -> Tensor:
    errors = [problem.data.misfits(product_of(problem, each))[1] for each in (model, other)]
    return errors[0] - errors[1]


@compiled
def _crossed(
    problem: Problem, model: Model, other: Model, moves: Tensor, is_taken: Tensor
) -> Factors:
    """`moves` are the signed permutations that line up modes 0 and 1 of `other`."""
    own, theirs = ([column_norms(each, mode) for mode in (1, 2)] for each in (model, other))
    weights = tl.matmul(moves[0], other.columns(0) * theirs[0] * theirs[1]) / (own[0] * own[1])
    evolving = (
        other.factors[1].value.scaled(1 / theirs[0][None]).mixed(moves[1]).scaled(own[0][None])
    )
    factors, is_taken_weight = Factors.of(model), problem.data.layout.collect(is_taken)
    return factors._replace(
        weights=tl.where(is_taken_weight > 0, weights, factors.weights),
        evolving=evolving.scaled(is_taken) + factors.evolving.scaled(1 - is_taken),
    )
