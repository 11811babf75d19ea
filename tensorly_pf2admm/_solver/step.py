"""One outer iteration of a batch of runs, as a pure function from state to state.

The paper's iteration is the call of `sweep`. Around it, a step

1. reviews the multipliers of ρ, rebalances the scales, and extrapolates the factors,
2. measures the objective, the merit and the gaps of the result, and applies the stopping test,
3. rejects the result if it was extrapolated and has raised the merit, and
4. writes the `Plan` for the next step.

Each constraint that ADMM splits off has its own copy Z of the factor F, and F = Z holds only at
convergence. Four figures say how far a run has come, and `measures.py` has their formulas:

- The *objective* is the loss plus the penalties. A hard constraint counts as zero in it, so a model
  can lower it by being infeasible.
- The *merit* is the augmented Lagrangian: the loss, the penalties at Z, and for each split
  ``ρ <μ, F − Z> + ρ/2 ‖F − Z‖²``. It equals the objective once F = Z, and falls more steadily until
  then. So it is the merit that decides whether a step has made progress.
- A mode's *gap* is its largest ``‖F − Z‖ / ‖F‖``, over its splits and its components. It is a
  relative distance between factors, and not a difference of objectives.
- The *cost* of a mode's gap is such a difference: that between the mode's shares of the objective
  and of the merit.

No tensor is read by the host here, so that JAX can compile the step and a GPU never waits. Each run
takes its own decisions, through `tl.where` and `select`.
"""

from __future__ import annotations

import tensorly as tl

from .._arrays.linalg import run_max, total
from .._backend import Tensor, as_float, at_most, branch, select
from .acceleration.balance import rebalanced
from .acceleration.momentum import extrapolated
from .aoadmm.projection import is_ill_conditioned
from .aoadmm.rho import WINDOW, reviewed
from .aoadmm.stopping import inner_counts, judge, needs_residuals
from .aoadmm.subproblem import Context
from .aoadmm.sweep import sweep
from .measures import measure_mode
from .problem import Problem
from .state import Measures, Plan, State

_LARGEST_MISFIT = 0.5
"""The cap on `misfit_of`. A start explains little yet, which says nothing about the noise."""


def step(problem: Problem, state: State, plan: Plan) -> State:
    """Accelerate, update every mode, and keep the result unless extrapolation made it worse."""
    # 1. Prepare. The sweep begins at `start`, and `prepared.model` is the same without momentum.
    method, before = problem.method, state.measures
    reviews_rho = method.adaptive_rho and plan.reviews_rho > 0
    schedule = branch(reviews_rho, lambda: reviewed(problem, state), lambda: state.schedule)
    prepared = state._replace(schedule=schedule)
    prepared = rebalanced(problem, prepared) if method.rebalancing else prepared
    start = prepared.model
    if method.momentum:
        prepared, start = extrapolated(problem, prepared)
    misfit, multiplier = misfit_of(problem, before.objective), schedule.multiplier
    context = Context(plan, prepared.model, multiplier, state.sizes, misfit, state.coupling)
    result = sweep(problem, start, context)
    # This is the part that the objective and the merit have in common.
    unsplit = result.loss if state.coupling is None else result.loss + result.coupling_penalty

    # 2. Measure. `penalties` and `merits` are each mode's shares of the objective and of the merit.
    # Like the gaps, they become (modes, runs, 1, 1).
    by_mode = map(measure_mode, problem.modes, result.model.modes, result.primals, state.sizes)
    penalties, merits, mode_gaps, slopes = zip(*by_mode, strict=True)
    penalties, merits, gaps = (
        tl.concatenate(list(parts), 0) for parts in (penalties, merits, mode_gaps)
    )
    objective = unsplit + total(penalties)
    error = tl.sqrt(result.squared_error / problem.data.squared_norm)
    merit = unsplit + total(merits)
    after = Measures(objective, error, gap=run_max(gaps), change=None, merit=merit, has_passed=None)
    after, progress = judge(problem, state, after)

    # 3. Keep or reject. A rejected step leaves the model, its measures and the costs of its gaps as
    # they were. It adds no gaps to the schedule's record, and the next step has no momentum.
    is_rejected = progress.has_worsened & (prepared.momentum_age > 0)
    costs = tl.abs(penalties - merits)
    old = state.model, state.slopes, before, state.n_passed, state.streak_merit, schedule.costs
    new = result.model, slopes, after, progress.n_passed, progress.streak_merit, costs
    model, slopes, after, n_passed, streak_merit, costs, gaps = select(
        is_rejected, lambda: (*old, 0 * schedule.multiplier), lambda: (*new, gaps)
    )

    # 4. Plan. Rho is due for a review once a window of gaps is on record, or at once if the merit
    # has all but stopped falling.
    age, worst_gaps = schedule.age + 1, tl.maximum(schedule.worst_gaps, gaps)
    schedule = schedule._replace(age=age, worst_gaps=worst_gaps, costs=costs)
    is_due = (age >= WINDOW) | (progress.is_slow & ~is_rejected)
    counts = inner_counts(problem, model, gaps, schedule.is_stalled)
    feasibility_tol = problem.settings.feasibility_tol
    is_sensitive = is_ill_conditioned(result.conditioning, gaps[1:2], feasibility_tol)
    next_plan = Plan(
        inner_0=counts[:1],
        inner_1=counts[1:2],
        inner_2=counts[2:],
        needs_residuals=as_float(needs_residuals(problem, after.error), error),
        is_ill_conditioned=as_float(is_sensitive, error),
        reviews_rho=as_float(is_due, error),
    )
    return State(
        model=model,
        previous=prepared.previous,
        momentum_age=prepared.momentum_age,
        has_worsened=progress.has_worsened,
        n_passed=n_passed,
        streak_merit=streak_merit,
        n_flat=progress.n_flat,
        schedule=schedule,
        slopes=slopes,
        sizes=state.sizes,
        measures=after,
        plan=next_plan,
        coupling=state.coupling,
    )


def misfit_of(problem: Problem, objective: Tensor) -> Tensor:
    """The square root of the objective over the data's norm, which estimates the relative noise."""
    return tl.sqrt(at_most(objective / problem.data.energy, _LARGEST_MISFIT**2))
