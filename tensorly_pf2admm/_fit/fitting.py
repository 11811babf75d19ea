"""Running a task: its starts, what the user sees meanwhile, and the verdict."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import numerical_context
from .._inputs.arrangement import Arranged
from .._inputs.init import HostModel, fits_slices
from .._inputs.options import Options
from .._search.candidates import Candidates
from .._search.outcome import Outcome, best_of
from .._search.search import Search, Watcher
from .._search.warm import warm_start
from .._solver.driver import Run
from .._solver.result import Solution, solution
from .._solver.state import State
from .diagnostics import (
    Diagnostics,
    Progress,
)
from .ordering import in_order
from .progress_bar import progress_bar
from .task import Task
from .verdict import verdict

_BAR_EVERY = 10
"""Iterations between updates of the bar, each of which ends a compiled loop."""


class Fit(NamedTuple):
    decomposition: Parafac2Tensor
    diagnostics: Diagnostics
    task: Task
    outcome: Outcome
    solution: Solution


def fit(data: Arranged, options: Options) -> Fit:
    init, lengths = options.init, data.layout.lengths
    # Overflow in a trial step is caught by its objective, and in the data by a clear error.
    with np.errstate(all="ignore"), numerical_context():
        if isinstance(init, str):
            task = Task.build(data, options)
            # The paper's random start, like a given model, is made of the slices' own rows.
            task = task if init == "random" else task.compressed()
            candidates = Candidates(task.problem, options.rng)
            return _run(task, options, candidates, candidates.starts(init))
        is_complete = fits_slices(init, lengths, data.n_columns, options.rank, options.fixed_modes)
        task = Task.build(data, options)
        factors = task.factors(init if is_complete else _for_new_slices(init, task))
        candidates = Candidates(task.problem, options.rng, factors)
        start = warm_start(task.problem, factors) if is_complete else candidates.near(factors)
        return _run(task, options, candidates, [start])


def fit_new_slices(
    data: Arranged, options: Options, learnt: HostModel, ridge: np.ndarray | None
) -> Fit:
    """Fit weights and projections against the B and C of `learnt`.

    A component that a slice nearly lacks has many local optima. So `learnt` is a start too if
    it has projections, which must suit these slices. That leads the training slices to their fit.
    """
    with np.errstate(all="ignore"), numerical_context():
        task = Task.build(data, options, fixed_blueprint=True)
        task = task if ridge is None else task.with_ridge_on_mode_0(ridge)
        factors = task.factors(_for_new_slices(learnt, task))
        candidates = Candidates(task.problem, options.rng, factors)
        states = [candidates.near(factors)]
        if learnt.projections:
            states.insert(0, warm_start(task.problem, task.factors(learnt)))
            options = dataclasses.replace(options, n_init=options.n_init + 1)
        return _run(task, options, candidates, states)


def _for_new_slices(model: HostModel, task: Task) -> HostModel:
    """The model's B and C, with typical weights and arbitrary projections for other slices."""
    first, rank, lengths = model.factors[0], len(model.weights), task.problem.data.layout.lengths
    typical = np.sqrt(np.mean(first**2, axis=0)) * np.where(first.sum(axis=0) < 0, -1, 1)
    factors = [np.tile(typical, (len(lengths), 1)), *model.factors[1:]]
    return HostModel(model.weights, factors, [np.eye(length, rank) for length in lengths])


def _run(task: Task, options: Options, candidates: Candidates, first: Iterable[State]) -> Fit:
    # Nobody knows how many steps a fit will take, so the bar promises no end.
    with progress_bar(options.verbose, None, "PARAFAC2") as bar:
        every = 1 if options.callback else _BAR_EVERY if options.verbose else options.n_iter_max
        look = functools.partial(_show, task, options, bar)
        watcher = Watcher(look, every, functools.partial(_tick, bar, "a rival start"))
        states = itertools.chain(first, iter(candidates.at_random, None))
        search = Search(candidates, options.n_iter_max, watcher, explores=options.init == "auto")
        outcome = best_of(search, itertools.islice(states, options.n_init))
        if bar is not None:
            bar.total = bar.n
    if not math.isfinite(outcome.run.last.objective):
        raise FloatingPointError(
            "The objective became NaN or infinite. Check that your own prox and penalty return "
            "finite values, and that the strengths suit the scale and dtype of the data."
        )
    outcome.run.state = _ordered(task, options, outcome.run.state)
    found = solution(task.problem, outcome.run.state)
    result = task.in_user_terms(found, options.normalize_factors)
    history, squared_unit = outcome.run.history, task.unit * task.unit
    bound = math.sqrt(candidates.low_rank.squared_error / candidates.low_rank.squared_norm)
    diagnostics = Diagnostics(
        converged=bool(history[-1].converged),
        message=verdict(task, options, outcome, candidates),
        n_iter=len(history),
        objective=history[-1].objective * squared_unit,
        objectives=[step.objective * squared_unit for step in history],
        errors=[step.error for step in history],
        feasibility_gaps=[step.gap for step in history],
        start_objectives=[objective * squared_unit for objective in outcome.objectives],
        constraints=task.constraints,
        evolving_factors=task.per_slice(result.evolving),
        error_bound=min(bound, history[-1].error),
        agreement=outcome.agreement,
    )
    return Fit(task.decomposition(result), diagnostics, task, outcome, found)


def _tick(bar: Any, name: str, run: Run) -> None:
    if bar is not None:
        status = f"{name}, error {run.last.error:.4g}, gap {run.last.gap:.1e}"
        bar.set_postfix_str(status, refresh=False)
        bar.update(run.n_latest)


def _show(task: Task, options: Options, bar: Any, start: int, run: Run) -> bool:
    """Update the bar and call the callback. True stops the fit."""
    last, state = run.last, run.state
    _tick(bar, f"start {start + 1}/{options.n_init}", run)
    if options.callback is None:
        return False

    def build() -> Parafac2Tensor:
        # The caller may keep the progress, and ask for its model after the fit.
        with numerical_context():
            result = solution(task.problem, _ordered(task, options, state))
            return task.decomposition(task.in_user_terms(result, options.normalize_factors))

    objective = last.objective * task.unit * task.unit
    progress = Progress(start, len(run.history), last.error, objective, last.gap, build)
    return bool(options.callback(progress))


def _ordered(task: Task, options: Options, state: State) -> State:
    """A given model, which fixed modes need too, keeps its own order."""
    if not isinstance(options.init, str) or task.problem.fixed_blueprint:
        return state
    return state._replace(model=in_order(task.problem, state.model))
