"""Starts in which components move to other peaks.

Under a non-convex constraint such as `Unimodal`, each slice has a local minimum for each choice
of peaks, and with many slices no start gets them all right. While B and C are held, the slices are
independent. So one run tries a move in all of them at once, and each keeps the move that suits it.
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
from .._inspection.components import Components
from .._solver.driver import advance
from .._solver.initialisation import hard_projection, state_from_model
from .._solver.measures import column_norms
from .._solver.problem import Problem
from .._solver.regression import with_given
from .._solver.run import Run, in_one_batch
from .._solver.state import Factors
from .race import PROGRESS
from .starts import Starts

_SETTLING_STEPS = 16
"""The steps that a start at a finished model needs for its dual variables to catch up."""


class _Move(NamedTuple):
    """A change of the profiles, which every slice tries."""

    order: np.ndarray
    """The permutation matrix ``(rank, rank)`` by which components trade their profiles."""
    is_new: np.ndarray
    """``(rank, 1)``, with 1 for each profile that takes a new peak."""


def best_in_each_slice(starts: Starts, best: Run) -> Iterator[list[Run]]:
    """One start in which each slice has made its best move, unless those gain too little."""
    problem, factors = starts.problem, best.factors
    amounts, evolving, loadings = problem.modes
    has_peaks = any(term.traits.ties_rows and not term.traits.convex for term in evolving.terms)
    if evolving.fixed or not has_peaks:
        return

    # Each move is tried in a run of its own, with B and C held.
    evolving = dataclasses.replace(evolving, holds_blueprint=True)
    loadings = dataclasses.replace(loadings, fixed=True)
    held = dataclasses.replace(problem.without_corrections(), modes=(amounts, evolving, loadings))
    staying = _Move(np.eye(problem.rank), np.zeros((problem.rank, 1)))
    moves = [staying, *_moves(starts, best)]
    batches = []
    for first in range(0, len(moves), starts.width):
        parts = zip(*moves[first : first + starts.width], strict=True)
        moved = _moved(held, factors, *[place(np.array([part]), held.like) for part in parts])
        runs = Run.all_of(held, state_from_model(held, with_given(held, moved, factors)))
        batches.append(in_one_batch(advance(runs, _SETTLING_STEPS))[0].batch.model.factors)
    trials = joined_runs(batches)

    losses = np.nan_to_num(to_host(_slice_losses(problem, trials))[..., 0, 0], nan=np.inf)
    if losses[:, 0].sum() - losses.min(axis=1).sum() > PROGRESS * best.measures.objective:
        is_taken = np.eye(len(moves))[losses.argmin(axis=1)][..., None, None]
        spliced = _spliced(problem, factors, trials, place(is_taken, problem.like, slice_axis=0))
        yield advance([Run(problem, state_from_model(problem, spliced))], _SETTLING_STEPS)


def _moves(starts: Starts, best: Run) -> list[_Move]:
    """Each component takes a new peak, and then as many pairs trade theirs.

    Pairs with alike loadings come first, as they trade most easily.
    """
    problem = starts.problem
    identity = np.eye(problem.rank)
    moves = [_Move(identity, flags[:, None]) for flags in identity]
    components, pairs = Components.of(problem, best.factors), np.triu_indices(problem.rank, 1)
    by_likeness = np.argsort(-np.abs(components.congruences(components, 2)[pairs]))
    for pair in np.transpose(pairs)[by_likeness[: problem.rank]]:
        order = identity.copy()
        order[pair] = identity[pair[::-1]]
        moves.append(_Move(order, np.zeros((problem.rank, 1))))
    return moves[: starts.count]


@compiled
def _moved(problem: Problem, factors: Factors, orders: Tensor, is_new: Tensor) -> Factors:
    """A run for each move. A new peak has the old profile's norm, where the residual is largest."""
    product = factors.product(problem.data.layout)
    residual = problem.data.residual_times(product, product.loadings).scaled(product.amounts)

    def renewed(profile: Tensor, excess: Tensor) -> Tensor:
        excess = positive_part(excess)
        # The fourth power leaves little but the highest peak.
        for _ in range(2):
            excess = excess * excess / (squared_norms(excess) + tiny(excess))
        scale = tl.sqrt(squared_norms(profile) / (squared_norms(excess) + tiny(excess)))
        return tl.where(is_new > 0, scale * excess, profile)

    copies = joined_runs([factors] * orders.shape[1])
    of_b, of_c = column_norms(factors.blueprint), column_norms(factors.loadings)
    traded = copies.evolving.scaled(1 / of_b).mixed(orders).scaled(of_b)
    amounts = tl.matmul(orders, copies.amounts * of_b * of_c) / (of_b * of_c)
    return copies._replace(amounts=amounts, evolving=traded.map(renewed, residual))


@compiled
def _slice_losses(problem: Problem, trials: Factors) -> Tensor:
    """Each slice's loss in each trial, ``(slices, trials, 1, 1)``.

    A trial has not converged, so this is the worse of its losses under PARAFAC2 and under the
    constraints.
    """
    feasible = trials._replace(evolving=hard_projection(problem.modes[1].terms, trials.evolving))
    layout = problem.data.layout
    losses = [problem.data.misfits(model.product(layout))[1] for model in (trials, feasible)]
    return tl.maximum(*losses)


@compiled
def _spliced(problem: Problem, factors: Factors, trials: Factors, is_taken: Tensor) -> Factors:
    """The factors with each slice's amounts and profiles from the trial that `is_taken` flags."""

    def taken(values: Tensor, flags: Tensor) -> Tensor:
        return sum_over(tl.where(flags > 0, values, 0.0), (1,))

    profiles = trials.evolving
    amounts = taken(trials.amounts, problem.data.layout.collect(is_taken))
    evolving = Stack(tuple(map(taken, profiles.blocks, profiles.split(is_taken))))
    return factors._replace(amounts=amounts, evolving=evolving)
