"""A start that takes each slice from whichever of several alike fits does best on it.

Given B and C, slices are nearly independent, and each has local minima of its own, such as which
of two peaks a unimodal column takes. With many slices, no one start gets them all right.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .._arrays.linalg import squared_norms
from .._backend import Tensor, compiled, place, sum_over, to_host
from .._solver.initialisation import state_from_model
from .._solver.measures import column_norms
from .._solver.problem import Problem
from .._solver.state import Factors, State
from .components import ALIKE, Components


def crossed(
    problem: Problem,
    fits: Factors,
    components: Sequence[Components],
    leader: int,
    least_gain: float,
) -> State | None:
    """The cross of the leader with the other fits of a batch, or None if it gains too little."""
    own, rank = components[leader], problem.rank
    moves, is_alike = np.zeros((2, 1, len(components), rank, rank)), []
    for run, theirs in enumerate(components):
        order, congruences = own.matched(theirs)
        of_amounts = np.where(np.diag(own.congruences(theirs, 0)[:, order]) < 0, -1, 1)
        moves[:, 0, run, range(rank), order] = of_amounts, of_amounts * np.sign(congruences)
        is_alike.append(run == leader or np.abs(congruences).min() >= ALIKE)
    losses = to_host(_losses(problem, fits))[..., 0, 0]
    losses = np.where(np.isfinite(losses) & is_alike, losses, np.inf)
    if not np.sum(losses[:, leader] - losses.min(axis=1)) > least_gain:
        return None
    choices, like = np.eye(len(components))[..., None, None], problem.like
    is_taken = place(choices[losses.argmin(axis=1)], like, slice_axis=0)
    return state_from_model(
        problem,
        _crossed(problem, fits, place(moves, like), is_taken, place(choices[[leader]], like)),
    )


@compiled
def _losses(problem: Problem, fits: Factors) -> Tensor:
    return problem.data.misfits(fits.product(problem.data.layout))[1]


@compiled
def _crossed(
    problem: Problem, fits: Factors, moves: Tensor, is_taken: Tensor, is_leader: Tensor
) -> Factors:
    """`moves` are signed permutations, which line up each fit's modes 0 and 1 with the leader's."""

    def picked(values: Tensor, flags: Tensor) -> Tensor:
        return sum_over(tl.where(flags > 0, values, 0.0), (1,))

    blueprint, loadings = picked(fits.blueprint, is_leader), picked(fits.loadings, is_leader)
    own, theirs = (column_norms(each) for each in (blueprint, fits.blueprint))
    amounts = tl.matmul(moves[0], fits.amounts * theirs * tl.sqrt(squared_norms(fits.loadings)))
    amounts = picked(amounts, problem.data.layout.collect(is_taken)) / (
        own * column_norms(loadings)
    )
    evolving = fits.evolving.scaled(1 / theirs).mixed(moves[1]).scaled(own)
    evolving = evolving._replace(
        blocks=tuple(map(picked, evolving.blocks, evolving.split(is_taken)))
    )
    return Factors(amounts, evolving, loadings, blueprint)
