"""Rivals in which some slices choose a component's peak again, and all else stays as it is.

Under a non-convex constraint such as `Unimodal`, each slice and component has a local minimum for
each peak that it could take. A fresh regression would lose the good choices along with the bad.
"""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .._arrays.batches import joined_runs
from .._arrays.linalg import squared_norms, tiny
from .._backend import Tensor, compiled, place, positive_part
from .._solver.acceleration.momentum import restarted
from .._solver.problem import Problem
from .._solver.state import State


def has_peaks_to_choose(problem: Problem) -> bool:
    mode = problem.modes[1]
    return not mode.fixed and any(t.traits.ties_rows and not t.traits.convex for t in mode.terms)


def with_other_peaks(
    problem: Problem, leader: State, count: int, rng: np.random.RandomState
) -> State:
    """`count` copies of the leader, in each of which one component moves in one group of slices."""
    rank, n_slices = problem.rank, len(problem.data.layout.lengths)
    n_groups = min(-(-count // rank), n_slices)
    groups = rng.permutation(n_slices) % n_groups
    flags = np.zeros((1, count, rank, n_slices))
    for run, move in enumerate(np.resize(rng.permutation(rank * n_groups), count)):
        flags[0, run, move % rank] = groups == move // rank
    return _moved(problem, leader, place(flags, problem.like, slice_axis=3))


@compiled
def _moved(problem: Problem, leader: State, flags: Tensor) -> State:
    """Each flagged profile gains a peak of its own size, where its residual is largest."""
    product, own = problem.product(leader.model), leader.model.modes[1]
    residual = problem.data.residual_times(product, product.loadings).scaled(product.amounts)

    def peak(excess: Tensor, profile: Tensor) -> Tensor:
        excess = positive_part(excess)
        for _ in range(2):
            excess = excess * excess / (squared_norms(excess) + tiny(excess))
        return excess * tl.sqrt(squared_norms(profile) / (squared_norms(excess) + tiny(excess)))

    peaks = residual.map(peak, own.value).scaled(problem.data.layout.spread(flags))
    state = joined_runs([leader] * flags.shape[1])
    return restarted(state, state.model.with_mode(1, state.model.modes[1].moved(peaks.__add__)))
