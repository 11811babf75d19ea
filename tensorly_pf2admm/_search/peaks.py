"""Rivals in which components move to other peaks.

Under a non-convex constraint such as `Unimodal`, each slice has a local minimum for each choice
of peaks, and with many slices no start gets them all right. While B and C are held, the slices are
independent. So one run tries a move in all of them at once, and each keeps the move that suits it.
A move that needs C to follow is made in all slices, and is then an ordinary rival.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.batches import joined_runs
from .._arrays.layout import Stack
from .._arrays.linalg import squared_norms, tiny
from .._backend import Tensor, compiled, place, positive_part, sum_over, to_host
from .._solver.driver import LAP, advance
from .._solver.initialisation import hard_projection, state_from_model
from .._solver.measures import column_norms
from .._solver.problem import Problem
from .._solver.record import Record
from .._solver.state import Factors, State
from .components import Components
from .guesses import with_given

_SETTLING = 4 * LAP
"""A slice takes about so many steps to settle on its new peaks."""


class _Move(NamedTuple):
    order: np.ndarray
    """The permutation matrix by which components trade their profiles."""
    is_new: np.ndarray
    """A column that flags the profiles that take a new peak."""


def has_peaks_to_choose(problem: Problem) -> bool:
    mode = problem.modes[1]
    return not mode.fixed and any(t.traits.ties_rows and not t.traits.convex for t in mode.terms)


def with_other_peaks(
    problem: Problem, leader: Factors, n_moves: int, width: int
) -> Iterator[State]:
    """The leader after each of `n_moves` moves in all slices, in batches of at most `width`."""
    return _started(problem, leader, _moves(problem, leader, n_moves), width)


def with_best_peaks(
    problem: Problem, leader: Factors, n_moves: int, width: int, least_gain: float
) -> State | None:
    """The leader with each slice's best of those moves, or None if they gain too little."""
    held, like = _with_shared_factors_held(problem), problem.like
    staying = _Move(np.eye(problem.rank), np.zeros((problem.rank, 1)))
    moves, runs = [staying, *_moves(problem, leader, n_moves)], []
    for state in _started(held, leader, moves, width):
        ended = advance(held, state, [Record()] * state.n_runs, _SETTLING)
        runs += [run.state.model.factors for run in ended]
    trials = joined_runs(runs)
    losses = np.nan_to_num(to_host(_slice_losses(problem, trials))[..., 0, 0], nan=np.inf)
    if not losses[:, 0].sum() - losses.min(axis=1).sum() > least_gain:
        return None
    is_taken = np.eye(len(runs))[losses.argmin(axis=1)][..., None, None]
    spliced = _spliced(problem, leader, trials, place(is_taken, like, slice_axis=0))
    # The duals start from zero, and a race would drop the rival before they have caught up.
    return advance(problem, state_from_model(problem, spliced), [Record()], _SETTLING)[0].state


def _with_shared_factors_held(problem: Problem) -> Problem:
    amounts, evolving, loadings = problem.modes
    modes = (
        amounts,
        dataclasses.replace(evolving, holds_blueprint=True),
        dataclasses.replace(loadings, fixed=True),
    )
    method = dataclasses.replace(problem.method, corrections=None)
    return dataclasses.replace(problem, modes=modes, method=method)


def _started(problem: Problem, leader: Factors, moves: list[_Move], width: int) -> Iterator[State]:
    for first in range(0, len(moves), width):
        parts = zip(*moves[first : first + width], strict=True)
        moved = _moved(problem, leader, *[place(np.array([own]), problem.like) for own in parts])
        yield state_from_model(problem, with_given(problem, moved, leader))


def _moves(problem: Problem, leader: Factors, count: int) -> list[_Move]:
    """At most `count` moves: each component takes a new peak, and then as many pairs trade theirs.

    Pairs with alike loadings come first, as they trade most easily.
    """
    identity = np.eye(problem.rank)
    moves = [_Move(identity, flags[:, None]) for flags in identity]
    own, pairs = Components.of(problem, leader), np.triu_indices(problem.rank, 1)
    by_likeness = np.argsort(-np.abs(own.congruences(own, 2)[pairs]))
    for pair in np.transpose(pairs)[by_likeness[: problem.rank]]:
        order = identity.copy()
        order[pair] = identity[pair[::-1]]
        moves.append(_Move(order, np.zeros((problem.rank, 1))))
    return moves[:count]


@compiled
def _moved(problem: Problem, leader: Factors, orders: Tensor, is_new: Tensor) -> Factors:
    """A run for each move. A new peak has the old profile's norm, where the residual is largest."""
    product = leader.product(problem.data.layout)
    residual = problem.data.residual_times(product, product.loadings).scaled(product.amounts)

    def renewed(profile: Tensor, excess: Tensor) -> Tensor:
        excess = positive_part(excess)
        # The fourth power leaves little but the highest peak.
        for _ in range(2):
            excess = excess * excess / (squared_norms(excess) + tiny(excess))
        scale = tl.sqrt(squared_norms(profile) / (squared_norms(excess) + tiny(excess)))
        return tl.where(is_new > 0, scale * excess, profile)

    copies = joined_runs([leader] * orders.shape[1])
    of_b, of_c = column_norms(leader.blueprint), column_norms(leader.loadings)
    traded = copies.evolving.scaled(1 / of_b).mixed(orders).scaled(of_b)
    amounts = tl.matmul(orders, copies.amounts * of_b * of_c) / (of_b * of_c)
    return copies._replace(amounts=amounts, evolving=traded.map(renewed, residual))


@compiled
def _slice_losses(problem: Problem, trials: Factors) -> Tensor:
    """The worse of each slice's losses under PARAFAC2 and under the constraints."""
    feasible = trials._replace(evolving=hard_projection(problem.modes[1].terms, trials.evolving))
    losses = [
        problem.data.misfits(own.product(problem.data.layout))[1] for own in (trials, feasible)
    ]
    return tl.maximum(*losses)


@compiled
def _spliced(problem: Problem, leader: Factors, trials: Factors, is_taken: Tensor) -> Factors:
    def taken(values: Tensor, flags: Tensor) -> Tensor:
        return sum_over(tl.where(flags > 0, values, 0.0), (1,))

    profiles = trials.evolving
    return leader._replace(
        amounts=taken(trials.amounts, problem.data.layout.collect(is_taken)),
        evolving=Stack(tuple(map(taken, profiles.blocks, profiles.split(is_taken)))),
    )
