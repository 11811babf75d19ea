"""From an exact fit to one under a finite coupling, and which coupling the data calls for."""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorly as tl

from .._arrays.batches import taken_runs
from .._arrays.linalg import SOLVABLE, diagonal, eps, run_sum, tiny
from .._backend import Tensor, column_dot, compiled, place, read
from .._inspection.coupling import MOST, NEAR
from .._inspection.doubt import trusted_error
from .._slices import LowRank
from .._solver.acceleration.momentum import restarted
from .._solver.aoadmm.rho import initial_schedule
from .._solver.driver import advance
from .._solver.problem import Problem
from .._solver.run import Run
from .._solver.state import Model, State
from .._solver.work import batch_width

_COUPLINGS = [3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.001]
"""The last of these stands for the free model."""
_TRIAL_STEPS = 40
"""The loss settles within so many steps, long before the components do."""
_PROOF_STEPS = 6
"""Most of what the loss can gain comes in so many."""


def relaxed(exact: Run, couplings: list[float]) -> list[Run]:
    """A batch that starts from an exact run, with a run for each coupling."""
    problem = exact.problem.coupled(couplings[0])
    state = taken_runs(exact.state, [0] * len(couplings), problem.like)
    coupling = place(np.reshape(couplings, (1, -1, 1, 1)), problem.like)
    state = _with_new_schedule(restarted(state, state.model)._replace(coupling=coupling))
    return [dataclasses.replace(run, measures=exact.measures) for run in Run.all_of(problem, state)]


@compiled
def _with_new_schedule(state: State) -> State:
    """The multiplier that held a run to exact PARAFAC2 would only slow it now."""
    return state._replace(schedule=initial_schedule(0 * state.n_flat))


def automatic_coupling(exact: Run, low_rank: LowRank) -> tuple[float | None, Run]:
    """The strongest coupling that fits nearly as well as the weakest, and a run under it."""
    problem, width = exact.problem, batch_width(exact.problem)
    loss, negligible = read(_loss_and_floor(problem, exact.state.model))
    if loss <= _allowance(problem) * low_rank.squared_error * low_rank.is_bound + negligible:
        return None, exact
    trials: list[Run] = []
    for first in range(0, len(_COUPLINGS), width):
        trials += advance(relaxed(exact, _COUPLINGS[first : first + width]), _TRIAL_STEPS)
    losses = read([_loss_and_floor(problem, trial.state.model)[0] for trial in trials])
    least = np.nanmin([*losses, loss])
    if loss <= _allowance(problem) * least + negligible:
        return None, exact
    limit = NEAR * least + negligible
    best = next(k for k, trial_loss in enumerate(losses) if trial_loss <= limit)
    return _COUPLINGS[best], trials[best]


def _allowance(problem: Problem) -> float:
    """How many times the loss of free profiles an exact fit may have, and still be the better.

    The misfit of real data is systematic, so its independent observations are the slices rather
    than the entries. As in Akaike's final prediction error, each freed component gains its share.
    """
    return NEAR * (1 + problem.rank / len(problem.data.layout.lengths))


@compiled
def _loss_and_floor(problem: Problem, model: Model) -> list[Tensor]:
    return [problem.data.total_misfits(problem.product(model))[1], problem.exact_objective]


def share_held_by_parafac2(problem: Problem, low_rank: LowRank, run: Run) -> float:
    """About what share of an exact fit's loss would go if each ``B_i`` were free.

    It is 0 unless that is more than noise explains, and more than any added freedom would gain.
    """
    now = run.measures
    is_exact = run.state.coupling is None and not problem.modes[1].fixed
    # With no more columns than components, free profiles fit any data, noise included.
    if problem.rank >= problem.data.n_columns:
        return 0
    if not (is_exact and now.has_passed and now.error > trusted_error(problem, low_rank)):
        return 0
    loss, gain = read(_loss_and_gain(problem, run.state.model))
    free = max(loss - gain, low_rank.squared_error * low_rank.is_bound)
    # That is only a bound, and a share that calls for a warning must be shown by a real fit.
    if free < (1 - MOST) * loss:
        (trial,) = advance(relaxed(run, _COUPLINGS[-1:]), _PROOF_STEPS)
        free, negligible = read(_loss_and_floor(problem, trial.state.model))
        free += negligible
    return 1 - free / loss if loss > _allowance(problem) * free else 0


@compiled
def _loss_and_gain(problem: Problem, model: Model) -> list[Tensor]:
    """At a minimum, only PARAFAC2 balances the force of the data and the splits on mode 1.

    By duality, a Newton step along that force gains at least as much as a free mode 1 could.
    """
    mode, variables, product = problem.modes[1], model.modes[1], problem.product(model)
    equations = problem.data.near(product).score_equations(product).for_profiles(product.amounts)
    if mode.ridge is not None:
        equations = equations.pulled(mode.ridge, mode.layout.virtual_rows(variables.value))
    force = equations.times(variables.value) - equations.rhs
    for dual in variables.duals:
        force = force + dual.scaled(variables.rho / 2)
    curvature = diagonal(equations.curvatures(mode.layout).typical)
    damping = SOLVABLE * eps(curvature) ** 0.5 * (curvature + tl.mean(curvature, axis=0))
    move = equations._replace(rhs=force).pulled(damping + tiny(curvature), None).solved()
    return [problem.data.total_misfits(product)[1], run_sum(force.per_matrix(column_dot, move))]
