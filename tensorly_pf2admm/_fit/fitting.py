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

from .._backend import numerical_context, read
from .._inputs.arrangement import Arranged, arrange
from .._inputs.init import HostModel, fits_slices
from .._inputs.options import Options
from .._inputs.reading import read_data, with_common_rows
from .._search.candidates import Candidates
from .._search.low_rank import LowRank, with_all_rows
from .._search.outcome import Outcome, best_of
from .._search.search import Search, Watcher
from .._search.threshold import with_threshold
from .._search.warm import warm_start
from .._slices import ProjectedSlices
from .._slices.losses import as_public
from .._solver.driver import Run
from .._solver.initialisation import Factors
from .._solver.result import Solution, solution
from .._solver.state import State
from .diagnostics import Diagnostics, Progress
from .ordering import in_order
from .progress_bar import progress_bar
from .task import Learnt, Task
from .verdict import Verdict, verdict
from .wrapping import in_callers_rows

_BAR_EVERY = 10
"""Iterations between updates of the bar, each of which ends a compiled loop."""


class Fit(NamedTuple):
    decomposition: Parafac2Tensor
    diagnostics: Diagnostics
    task: Task
    outcome: Outcome
    solution: Solution
    verdict: Verdict
    low_rank: LowRank


def read_inputs(
    tensor_slices: Any, mask: Any, entry_weights: Any, options: Options
) -> tuple[Arranged, Options]:
    """The data on its device, and the options lined up with it by their labels."""
    data = read_data(tensor_slices, mask, entry_weights, model=options.init_labels)
    data = with_common_rows(data)
    return arrange(data, options.rank), options.matched_to(data.labels)


def fit(data: Arranged, options: Options) -> Fit:
    init, lengths = options.init, data.layout.lengths
    # Overflow in a trial step is caught by its objective, and in the data by a clear error.
    with np.errstate(all="ignore"), numerical_context(data.like):
        if isinstance(init, str):
            task = Task.build(data, options)
            # The paper's random start, like a given model, is made of the slices' own rows.
            task = task if init == "random" else task.compressed()
            candidates = _candidates(task, options)
            # Without a tolerance, a run would never leave the stand-in.
            if options.tol and candidates.low_rank.stands_in:
                candidates.move_to_stand_in(may_compress=init != "random")
            return _run(task, options, candidates, candidates.starts(init))
        is_complete = fits_slices(init, lengths, data.n_columns, options.rank, options.fixed_modes)
        task = Task.build(data, options)
        factors = task.factors(init if is_complete else _for_new_slices(init, task))
        candidates = _candidates(task, options, factors, is_complete)
        start = warm_start(candidates.problem, factors) if is_complete else candidates.near(factors)
        return _run(task, options, candidates, [start])


def fit_new_slices(data: Arranged, options: Options, learnt: Learnt) -> Fit:
    """Fit weights and projections against the learnt B and C.

    A component that a slice nearly lacks has many local optima. So the learnt model is a start too
    if it has projections, which must suit these slices. That keeps the training slices' fit.
    """
    with np.errstate(all="ignore"), numerical_context(data.like):
        task = Task.build(data, options, learnt)
        factors = task.factors(_for_new_slices(learnt.model, task))
        candidates = _candidates(task, options, factors)
        states = [candidates.near(factors)]
        if learnt.model.projections:
            states.insert(0, warm_start(task.problem, task.factors(learnt.model)))
            options = dataclasses.replace(options, n_init=options.n_init + 1)
        return _run(task, options, candidates, states)


def _candidates(
    task: Task, options: Options, given: Factors | None = None, is_complete: bool = False
) -> Candidates:
    """An automatic threshold starts from the residuals of a given model, or of a low-rank one."""
    candidates = Candidates(task.problem, options.rng, given)
    if task.loss._number is None:
        model = given.product(task.problem) if given and is_complete else candidates.low_rank.model
        candidates.problem = with_threshold(task.problem, model)
    return candidates


def _for_new_slices(model: HostModel, task: Task) -> HostModel:
    """The model's B and C, with typical weights and arbitrary projections for other slices."""
    first, rank, lengths = model.factors[0], len(model.weights), task.problem.data.layout.lengths
    typical = np.sqrt(np.mean(first**2, axis=0)) * np.where(first.sum(axis=0) < 0, -1, 1)
    factors = [np.tile(typical, (len(lengths), 1)), *model.factors[1:]]
    return model._replace(factors=factors, projections=[np.eye(n, rank) for n in lengths])


def _run(task: Task, options: Options, candidates: Candidates, first: Iterable[State]) -> Fit:
    # Nobody knows how many steps a fit will take, so the bar promises no end.
    with progress_bar(options.verbose, None, "PARAFAC2") as bar:
        every = 1 if options.callback else _BAR_EVERY if options.verbose else options.n_iter_max
        look = functools.partial(_show, task, options, candidates, bar)
        watcher = Watcher(look, every, functools.partial(_tick, bar, "a rival start"))
        states = itertools.chain(first, iter(candidates.at_random, None))
        explores, adapts = options.init == "auto", task.loss._number is None
        exact = task.problem if isinstance(candidates.problem.data, ProjectedSlices) else None
        search = Search(candidates, options.n_iter_max, watcher, explores, adapts, exact)
        outcome = best_of(search, itertools.islice(states, options.n_init))
        if bar is not None:
            bar.total = bar.n
    if not math.isfinite(outcome.run.last.objective):
        raise FloatingPointError(
            "The objective became NaN or infinite. Check that your own prox and penalty return "
            "finite values, and that the strengths suit the scale and dtype of the data."
        )
    if adapts:
        threshold = read([search.problem.data.number])[0] * task.unit  # type: ignore[attr-defined]
        task = dataclasses.replace(
            task, problem=search.problem, loss=task.loss._with_number(threshold)
        )
    outcome.run.state = _ordered(task, options, outcome.run.state)
    found = solution(task.problem, outcome.run.state)
    result = task.in_user_terms(found, options.normalize_factors)
    history, unit = outcome.run.history, task.loss_unit
    bound = math.sqrt(candidates.low_rank.squared_error / candidates.low_rank.squared_norm)
    said = verdict(task, options, outcome, candidates)
    diagnostics = Diagnostics(
        converged=bool(history[-1].converged),
        message=said.message,
        n_iter=len(history),
        objective=history[-1].objective * unit,
        objectives=[step.objective * unit for step in history],
        errors=[step.error for step in history],
        feasibility_gaps=[step.gap for step in history],
        start_objectives=[objective * unit for objective in outcome.objectives],
        constraints=task.constraints,
        evolving_factors=in_callers_rows(task.per_slice(result.evolving), task.labels),
        error_bound=min(bound, history[-1].error) if task.problem.data.is_squared else None,
        agreement=outcome.agreement,
        loss=as_public(task.loss),
    )
    return Fit(
        task.decomposition(result), diagnostics, task, outcome, found, said, candidates.low_rank
    )


def _tick(bar: Any, name: str, run: Run) -> None:
    if bar is not None:
        status = f"{name}, error {run.last.error:.4g}, gap {run.last.gap:.1e}"
        bar.set_postfix_str(status, refresh=False)
        bar.update(run.n_latest)


def _show(
    task: Task, options: Options, candidates: Candidates, bar: Any, start: int, run: Run
) -> bool:
    """Update the bar and call the callback. True stops the fit."""
    last, state, problem = run.last, run.state, candidates.problem
    _tick(bar, f"start {start + 1}/{options.n_init}", run)
    if options.callback is None:
        return False

    def build() -> Parafac2Tensor:
        # The caller may keep the progress, and ask for its model after the fit.
        with numerical_context(problem.like):
            result = solution(task.problem, _ordered(task, options, with_all_rows(problem, state)))
            return task.decomposition(task.in_user_terms(result, options.normalize_factors))

    objective = last.objective * task.loss_unit
    progress = Progress(start, len(run.history), last.error, objective, last.gap, build)
    return bool(options.callback(progress))


def _ordered(task: Task, options: Options, state: State) -> State:
    """A given model, which fixed modes need too, keeps its own order."""
    if not isinstance(options.init, str) or task.problem.fixed_blueprint:
        return state
    return state._replace(model=in_order(task.problem, state.model))
