"""One outer iteration, as a pure function from state to state."""

from __future__ import annotations

import math
from typing import NamedTuple

import tensorly as tl

from .._arrays.linalg import at_most, eps
from .._backend import Tensor, as_float, branch, select
from .acceleration.balance import best_scales, rescaled
from .acceleration.momentum import extrapolate, next_streak, trail
from .aoadmm.rho import initial_tuning, squeezed, tune
from .aoadmm.stopping import judge, needs_residuals, next_inner_count, passes_inner_test, resolution
from .aoadmm.subproblem import Context
from .aoadmm.updates import Sweep, product_of, sweep
from .measures import component_sizes, standing, tensions_of
from .problem import Problem
from .state import Model, Report, State, Tension


class _Trial(NamedTuple):
    """A model with its measurements."""

    model: Model
    tensions: tuple[Tension | None, ...]
    report: Report


def initial_state(problem: Problem, model: Model) -> State:
    zero = problem.settings.tol * 0
    unknown, inner = zero + math.inf, problem.settings.n_iter_inner
    sizes = [tl.sum(component_sizes(factor.value)) / problem.rank for factor in model.factors]
    one = zero + 1
    plan = inner, inner, inner, as_float(needs_residuals(problem, one), one), one
    return State(
        model=model,
        previous=trail(model),
        tensions=tensions_of(problem, model),
        sizes=tuple(tl.where(size > 0, size, 1) for size in sizes),
        tuning=initial_tuning(zero),
        streak=zero,
        flat=zero,
        calm=zero,
        report=Report._make([*[unknown] * 5, zero, *plan]),
    )


def step(problem: Problem, state: State, plan: Report) -> State:
    """Rebalance, extrapolate, update every mode, and keep the result unless it is worse.

    `plan` is the state's report: as it is in compiled code, and otherwise read by the host.
    """
    before = state.report
    scales = best_scales(problem, state.model, state.tensions, before.objective)
    current = rescaled(state.model, scales)
    start = extrapolate(problem, current, rescaled(state.previous, scales), state.streak)
    misfit = tl.sqrt(at_most(before.objective / problem.data.squared_norm, 0.25))
    result = sweep(problem, start, Context(plan, current, state.tuning.boost, state.sizes, misfit))
    trial, gaps = _assess(problem, state, plan, result)
    after = trial.report

    noise = resolution(problem, after.objective)
    worse = ~(after.merit <= before.merit + noise)
    rejected = worse & (state.streak > 0)
    verdict = judge(problem, before, after, noise, state.calm)
    flat = tl.where(verdict.is_flat, state.flat + 1, 0)
    after = after._replace(change=verdict.change, converged=as_float(verdict.converged, noise))

    kept = select(
        rejected,
        lambda: _Trial(state.model, state.tensions, before),
        lambda: trial._replace(report=after),
    )
    tuning = squeezed(state.tuning, problem, verdict.only_gap_left & ~rejected)
    return State(
        model=kept.model,
        previous=trail(current),
        tensions=kept.tensions,
        sizes=state.sizes,
        tuning=tune(tuning, problem, kept.report, tl.where(rejected, 0, gaps)),
        streak=next_streak(state.streak, worse | state.tuning.paused, flat),
        flat=flat,
        calm=tl.where(rejected, state.calm, verdict.calm),
        report=kept.report,
    )


def _assess(problem: Problem, state: State, plan: Report, result: Sweep) -> tuple[_Trial, Tensor]:
    """Measure a sweep's model, and plan the next step. Also return each mode's gap."""
    data, model, before = problem.data, result.model, state.report
    squared_error = branch(
        data.has_gaps or (data.has_residuals and plan.use_residuals > 0),
        lambda: tl.sum(data.squared_errors(product_of(problem, model))),
        lambda: tl.abs(data.squared_norm - result.fit),
    )
    primals = [None if end is None else end.primal for end in result.iterates]
    standings = map(standing, problem.modes, model.factors, primals, state.sizes)
    penalties, merits, mode_gaps, tensions = zip(*standings, strict=True)
    gaps = tl.stack(list(mode_gaps))
    counts = [before.inner(mode) for mode in range(3)]
    for mode, end in enumerate(result.iterates):
        if end is not None:
            passed = passes_inner_test(
                model.factors[mode], end, mode_gaps[mode], state.tuning.paused
            )
            counts[mode] = next_inner_count(problem, counts[mode], passed)
    error = tl.sqrt(squared_error / data.squared_norm)
    # The projection must be far more accurate than the gap that it is closing.
    goal = at_most(problem.settings.feasibility_tol, 1e-5)
    accuracy = tl.maximum(goal, at_most(gaps[1], 1e-2)) / 100
    report = before._replace(
        objective=sum(penalties, squared_error),
        error=error,
        gap=tl.max(gaps),
        merit=sum(merits, squared_error),
        inner_0=counts[0],
        inner_1=counts[1],
        inner_2=counts[2],
        use_residuals=as_float(needs_residuals(problem, error), error),
        ill_conditioned=as_float(~(result.conditioning * accuracy > eps(error)), error),
    )
    return _Trial(model, tensions, report), gaps
