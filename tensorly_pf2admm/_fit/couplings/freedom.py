"""What would be gained if each ``B_i`` were free, by which every model of mode 1 is judged.

If free profiles would lower the loss by much more than the noise that they can fit, then the model
of mode 1 does not suit the data. `Exact` and `Shape` report that, and ``"auto"`` chooses by it.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorly as tl

from ..._arrays.batches import taken_runs
from ..._arrays.linalg import SOLVABLE, diagonal, eps, run_sum, tiny
from ..._backend import Tensor, column_dot, compiled, place
from ..._solver.acceleration.momentum import restarted
from ..._solver.aoadmm.rho import initial_schedule
from ..._solver.problem import Problem
from ..._solver.run import Run
from ..._solver.state import Model, State
from ..task import Task

NEARLY_FREE = 0.001
"""The λ that stands for free profiles. At 0 the projections and B would be undetermined."""
NEAR = 1.1
"""A loss is about as good as another if it is at most this many times as large."""
MOST = 0.5
"""A model of mode 1 that causes more than this share of the loss gets a warning."""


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


def allowance(problem: Problem) -> float:
    """The largest ratio ``exact loss / free loss`` at which exact PARAFAC2 is still preferred.

    Free profiles have more unknowns, and so always fit somewhat better, whatever the truth.
    The misfit of real data is systematic, so its independent observations are the slices rather
    than the entries. As in Akaike's final prediction error, each freed component gains its share.
    """
    return NEAR * (1 + problem.rank / len(problem.data.layout.lengths))


def loss_of_spikes(task: Task, run: Run, left: float) -> float:
    """The part of the loss `left` by free profiles that is due to spikes, under a robust loss.

    Spikes cost the same under every model, and would hide what share of the rest a model causes.
    Ordinary noise costs less than if every residual were at Huber's automatic threshold.
    """
    if not task.original.loss._deviations:
        return 0
    _, automatic, used = run.problem.data.with_threshold_for(run.problem.product(run.state.model))
    return max(left - task.low_rank.n_observed * max(automatic, used) ** 2, 0)


@compiled
def loss_and_floor(problem: Problem, model: Model) -> list[Tensor]:
    """The loss, and the loss under which a fit counts as exact."""
    product = problem.data.admissible(problem.product(model))
    return [problem.data.total_misfits(product)[1], problem.exact_objective]


@compiled
def loss_and_gain(problem: Problem, model: Model) -> list[Tensor]:
    """The loss, and a bound on what free profiles would gain.

    At a minimum, only the coupling balances the force of the data and the splits on mode 1. By
    duality, a Newton step along that force gains at least as much as a free mode 1 could.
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
