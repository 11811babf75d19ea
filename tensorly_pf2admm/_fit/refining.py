"""The Refine stage, in which a fit converges. No later stage takes a step.

The starts converge on the search's problem. The best of them then converges on the data itself,
under the model of mode 1, and under the threshold that its own residuals call for.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

from .._arrays.findings import Finding
from .._inspection.components import Components
from .._inspection.evidence import Rivalry
from .._search import race
from .._slices import LowRank
from .._solver.driver import advance
from .._solver.run import Run, Status
from .couplings import Coupling, Exact
from .searching import Found
from .task import Task
from .watching import Display

_SAME_THRESHOLD = 1e-2
"""A smaller change of the threshold is well within the sampling error of a median."""
_MOST_THRESHOLDS = 8
"""Only on data without noise does the threshold keep falling for longer."""


class Refined(NamedTuple):
    run: Run
    coupling: Coupling
    """The model of mode 1 that the run is under."""
    doubts: list[Finding]
    """Whether that model suits the data."""
    other_objectives: dict[int, float]
    """The objective at which each other start ended, under the same model and threshold."""
    rivalry: Rivalry


def refine(task: Task, coupling: Coupling, found: Found, display: Display) -> Refined:
    n_iter_max, follows = task.options.n_iter_max, coupling.follows_search(task)
    has_threshold = task.original.loss._number is None

    def converged(run: Run, model: Coupling) -> Run:
        return advance([run], n_iter_max, display.observer(task, model), None, model.stepper)[0]

    best, beaten = _best_start(found, keeps_runs=follows or has_threshold)
    rivalry = found.search.rivalry(best, task.options.n_init) if best else Rivalry()
    if found.resumed is not None:
        run, beaten = found.resumed, beaten | ({best.start: best} if best else {})
    else:
        assert best is not None
        run = best
        if task.shortcuts:
            run = run.continued_from(task.lifted(run))
            (run,) = advance([run], found.search.n_iter_max, display.observer(task, Exact()))
        if not math.isfinite(run.measures.objective):
            return Refined(run, Exact(), [], {}, rivalry)
        if follows and run.status is Status.STOPPED:
            coupling, follows = Exact(), False
        elif follows:
            coupling, run = coupling.start(task, run)
    run = converged(run, coupling)

    for _ in range(_MOST_THRESHOLDS * has_threshold):
        if run.status is not Status.CONVERGED or len(run.history) >= n_iter_max:
            break
        data, new, old = run.problem.data.with_threshold_for(run.problem.product(run.state.model))
        if abs(new - old) <= _SAME_THRESHOLD * old:
            break
        rescaled = dataclasses.replace(run, problem=run.problem.with_data(data))
        run = converged(run.continued_from(rescaled), coupling)

    # The other starts are compared with the winner under its own model and threshold.
    objectives = {}
    for start, rival in beaten.items():
        if isinstance(rival, Run):
            rival = task.lifted(rival)
            rival = dataclasses.replace(rival, problem=rival.problem.with_data(run.problem.data))
            if follows and run.status is not Status.STOPPED:
                rival, to_beat = coupling.start(task, rival)[1], run.solution.measures.objective
                (rival,) = race.raced(
                    [rival], task.low_rank, to_beat, n_iter_max, None, coupling.stepper
                )
            if (
                _key(rival, task.low_rank) < _key(run, task.low_rank)
                and run.status is not Status.STOPPED
            ):
                start, rival, run = run.start, run, converged(rival.continued_from(rival), coupling)
            rival = rival.solution.measures.objective
        objectives[start] = rival
    return Refined(run, coupling, list(coupling.doubts(task, run)), objectives, rivalry)


def _best_start(found: Found, keeps_runs: bool) -> tuple[Run | None, dict[Any, Run | float]]:
    """Race each batch against the best start so far, and converge whichever might beat it.

    The second result has each other start's objective, or with `keeps_runs` its whole run.
    """
    search, low_rank = found.search, found.search.starts.low_rank
    best, best_key, is_stopped = None, (True, math.inf), False
    beaten: dict[Any, Run | float] = {}
    for runs in found.batches:
        if best is not None:
            to_beat = math.inf if best_key[0] else best_key[1]
            runs = race.raced(runs, low_rank, to_beat, search.n_iter_max, search.observer)
        for run in sorted(runs, key=search.score):
            # A run that was dropped with open gaps might still reach its merit.
            merit = run.measures.merit + race.penalties([run], low_rank)[0]
            if best_key[0] or min(_key(run, low_rank)[1], merit) < best_key[1]:
                run = search.converged(run)
            is_stopped |= run.status is Status.STOPPED
            key, loser = _key(run, low_rank), run
            if best is None or key < best_key:
                best, best_key, loser = run, key, best
            if loser is not None:
                search.losers.append((race.reached(loser), Components.of_runs([loser])[0]))
                beaten[loser.start] = loser if keeps_runs else loser.solution.measures.objective
        if is_stopped:
            break
    return best.with_status(Status.STOPPED) if best and is_stopped else best, beaten


def _key(run: Run, low_rank: LowRank) -> tuple[bool, float]:
    """Feasible models sort first, and among them the lowest score."""
    score = run.solution.measures.objective + race.penalties([run], low_rank)[0]
    return not run.solution.is_feasible, score if math.isfinite(score) else math.inf
