"""One outer iteration, as a pure function from state to state."""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from .._backend import as_float, branch, select
from .acceleration.balance import best_scales, rescaled
from .acceleration.momentum import extrapolate, next_momentum_age, trail
from .aoadmm.projection import is_ill_conditioned
from .aoadmm.rho import misfit_of, record_gaps
from .aoadmm.stopping import judge, needs_residuals, next_inner_count, passes_inner_test, resolution
from .aoadmm.subproblem import Context
from .aoadmm.updates import Sweep, sweep, total_misfits
from .measures import ModeMeasures, measure_mode
from .problem import Problem
from .state import Measures, Model, PenaltySlope, Plan, State


class _Trial(NamedTuple):
    """A model, with what follows from it."""

    model: Model
    slopes: tuple[PenaltySlope | None, ...]
    measures: Measures
    plan: Plan


def step(problem: Problem, state: State, plan: Plan) -> State:
    """Rebalance, extrapolate, update every mode, and keep the result unless it is worse.

    `plan` is the state's: as it is in compiled code, and otherwise read by the host.
    """
    before = state.measures
    scales = best_scales(problem, state.model, state.slopes, before.objective)
    current = rescaled(state.model, scales)
    start = extrapolate(problem, current, rescaled(state.previous, scales), state.momentum_age)
    misfit = misfit_of(problem, before.objective)
    result = sweep(
        problem, start, Context(plan, current, state.schedule.boost, state.sizes, misfit)
    )
    trial, by_mode = _assess(problem, state, plan, result)
    after = trial.measures

    noise = resolution(problem, after.objective)
    worse = ~(after.merit <= before.merit + noise)
    rejected = worse & (state.momentum_age > 0)
    verdict = judge(problem, before, after, noise, state.n_passed)
    n_flat = tl.where(verdict.is_flat, state.n_flat + 1, 0.0)
    after = after._replace(change=verdict.change, converged=as_float(verdict.converged, noise))

    kept = select(
        rejected,
        lambda: _Trial(state.model, state.slopes, before, state.plan),
        lambda: trial._replace(measures=after),
    )
    gaps = tl.where(rejected, 0.0, tl.stack([own.gap for own in by_mode]))
    costs = tl.abs(tl.stack([own.penalty - own.merit for own in by_mode]))
    return State(
        model=kept.model,
        previous=trail(current),
        slopes=kept.slopes,
        sizes=state.sizes,
        schedule=record_gaps(
            state.schedule, problem, kept.measures.merit, gaps, costs, verdict.is_slow & ~rejected
        ),
        momentum_age=next_momentum_age(state.momentum_age, worse | state.schedule.paused, n_flat),
        n_flat=n_flat,
        n_passed=tl.where(rejected, state.n_passed, verdict.n_passed),
        measures=kept.measures,
        plan=kept.plan,
    )


def _assess(
    problem: Problem, state: State, plan: Plan, result: Sweep
) -> tuple[_Trial, list[ModeMeasures]]:
    """Measure a sweep's model, and plan the next step. Also return each mode's measures."""
    data, model = problem.data, result.model
    squared_error, loss = branch(
        data.needs_residuals or (data.has_residuals and plan.use_residuals > 0),
        lambda: total_misfits(problem, model),
        lambda: (tl.abs(data.squared_norm - result.fit),) * 2,
    )
    primals = [None if end is None else end.primal for end in result.iterates]
    by_mode = list(map(measure_mode, problem.modes, model.factors, primals, state.sizes))
    penalties, merits, mode_gaps, slopes = zip(*by_mode, strict=True)
    gaps, error = tl.stack(list(mode_gaps)), tl.sqrt(squared_error / data.squared_norm)
    measures = state.measures._replace(
        objective=sum(penalties, loss),
        error=error,
        gap=tl.max(gaps),
        merit=sum(merits, loss),
    )

    counts = [state.plan.inner(index) for index in range(3)]
    for index, end in enumerate(result.iterates):
        if end is not None:
            passed = passes_inner_test(
                problem.modes[index], end, gaps[index], state.schedule.paused
            )
            counts[index] = next_inner_count(problem, counts[index], passed)
    flags = (
        needs_residuals(problem, error),
        is_ill_conditioned(result.conditioning, gaps[1], problem.settings.feasibility_tol),
    )
    next_plan = Plan._make([*counts, *[as_float(flag, error) for flag in flags]])
    return _Trial(model, slopes, measures, next_plan), by_mode
