"""Running a task: its starts, what the user sees meanwhile, and the verdict."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.checks import warn
from .._backend import numerical_context, to_host
from .._inputs.arrangement import Arranged
from .._inputs.init import HostModel, fits_slices
from .._inputs.options import Options
from .._search.search import Outcome, Search, Watcher
from .._search.starts import starts, starts_around, warm_start
from .._solver.driver import Run
from .._solver.result import congruences, solution
from .._solver.state import State
from .diagnostics import (
    ConvergenceWarning,
    Diagnostics,
    Progress,
    explain_cancelling,
    explain_dead,
    explain_stop,
)
from .progress_bar import progress_bar
from .task import Task

_NOT_UNIQUE = "so the components are unlikely to be unique."
_CANCELLING = -0.95
"""The congruence below which two components are called degenerate."""
_BAR_EVERY = 10
"""Iterations between updates of the bar, each of which ends a compiled loop."""


class Fit(NamedTuple):
    decomposition: Parafac2Tensor
    diagnostics: Diagnostics
    task: Task
    outcome: Outcome


def fit(data: Arranged, options: Options) -> Fit:
    init, lengths = options.init, data.layout.lengths
    # Overflow in a trial step is caught by its objective, and in the data by a clear error.
    with np.errstate(all="ignore"), numerical_context():
        if isinstance(init, str):
            task = Task.build(data, options)
            return _run(task, options, starts(task.problem, init, options.rng))
        is_complete = fits_slices(init, lengths, data.n_columns, options.rank, options.fixed_modes)
        task = Task.build(data, options)
        factors = task.factors(init if is_complete else _for_new_slices(init, lengths))
        return _run(task, options, starts_around(task.problem, factors, is_complete, options.rng))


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
        factors = task.factors(_for_new_slices(learnt, data.layout.lengths))
        states = starts_around(task.problem, factors, False, options.rng)
        if learnt.projections:
            states = itertools.chain([warm_start(task.problem, task.factors(learnt))], states)
            options = dataclasses.replace(options, n_init=options.n_init + 1)
        return _run(task, options, states)


def _for_new_slices(model: HostModel, lengths: list[int]) -> HostModel:
    """The model's B and C, with typical weights and arbitrary projections for other slices."""
    first, rank = model.factors[0], len(model.weights)
    typical = np.sqrt(np.mean(first**2, axis=0)) * np.where(first.sum(axis=0) < 0, -1, 1)
    factors = [np.tile(typical, (len(lengths), 1)), *model.factors[1:]]
    return HostModel(model.weights, factors, [np.eye(length, rank) for length in lengths])


def _run(task: Task, options: Options, states: Iterator[State]) -> Fit:
    total = options.n_init * options.n_iter_max
    with progress_bar(options.verbose, total, "PARAFAC2") as bar:
        every = 1 if options.callback else _BAR_EVERY if options.verbose else options.n_iter_max
        watcher = Watcher(lambda start, run: _show(task, options, bar, start, run), every)
        states = itertools.islice(states, options.n_init)
        second_opinion = options.init == "auto"
        search = Search(task.problem, options.n_iter_max, options.rng, watcher, second_opinion)
        outcome, objectives = search.best_of(states)
        if bar is not None:
            bar.total = bar.n
    if not math.isfinite(outcome.run.last.objective):
        raise FloatingPointError(
            "The objective became NaN or infinite. Check that your own prox and penalty return "
            "finite values, and that the strengths suit the scale and dtype of the data."
        )
    result = task.in_user_terms(outcome.solution, options.normalize_factors)
    history, squared_unit = outcome.run.history, task.unit * task.unit
    diagnostics = Diagnostics(
        converged=bool(history[-1].converged),
        message=_verdict(task, options, outcome),
        n_iter=len(history),
        objective=history[-1].objective * squared_unit,
        objectives=[step.objective * squared_unit for step in history],
        errors=[step.error for step in history],
        feasibility_gaps=[step.gap for step in history],
        start_objectives=[objective * squared_unit for objective in objectives],
        constraints=task.constraints,
        evolving_factors=task.problem.data.layout.unpack(result.evolving),
    )
    return Fit(task.decomposition(result), diagnostics, task, outcome)


def _show(task: Task, options: Options, bar: Any, start: int, run: Run) -> bool:
    """Update the bar and call the callback. True stops the fit."""
    last, state = run.last, run.state
    if bar is not None:
        status = f"start {start + 1}/{options.n_init}, error {last.error:.4g}, gap {last.gap:.1e}"
        bar.set_postfix_str(status, refresh=False)
        bar.update(start * options.n_iter_max + len(run.history) - bar.n)
    if options.callback is None:
        return False

    def build() -> Parafac2Tensor:
        result = solution(task.problem, state)
        return task.decomposition(task.in_user_terms(result, options.normalize_factors))

    objective = last.objective * task.unit * task.unit
    progress = Progress(start, len(run.history), last.error, objective, last.gap, build)
    return bool(options.callback(progress))


def _verdict(task: Task, options: Options, outcome: Outcome) -> str:
    """Say how the fit ended, and warn if the user should not trust it."""
    run = outcome.run
    message = explain_stop(run.history, run.stopped, options.tol, task.feasibility_tol)
    if not (run.last.converged or run.stopped or options.tol == 0):
        warn(message, ConvergenceWarning)
    if outcome.dead and not task.problem.fixed_blueprint:
        note = explain_dead(outcome.dead, options.rank)
        if len(outcome.dead) == options.rank:
            warn(note, UserWarning)
        message = f"{message} {note}"
    cosines = np.triu(to_host(congruences(run.state.model)), 1)
    cosines[outcome.dead] = cosines[:, outcome.dead] = 0
    if cosines.min() < _CANCELLING:
        message += " " + explain_cancelling(divmod(int(cosines.argmin()), options.rank))
    if options.rank > 1 and not options.fixed_modes:
        data = task.problem.data
        if options.rank > data.n_columns:
            warn(
                f"rank exceeds the number of columns, {data.n_columns}, {_NOT_UNIQUE}", UserWarning
            )
        if len(data.layout.lengths) == 1:
            warn(f"There is only one slice, {_NOT_UNIQUE}", UserWarning)
    return message
