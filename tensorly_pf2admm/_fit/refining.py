"""The Refine stage, in which a fit converges. No later stage takes a step.

The starts that Search has prepared converge on its problem, one batch after another. The best
of them then converges on the data itself, under the model of mode 1, and under any automatic
threshold that its own residuals call for.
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


def refine(task: Task, asked_for: Coupling, found: Found, display: Display) -> Refined:
    n_iter_max, follows_search = task.options.n_iter_max, asked_for.follows_search(task)
    has_automatic_threshold = task.original.loss._number is None

    def converged(run: Run, coupling: Coupling) -> Run:
        """The run at its end, and again under each new threshold that its residuals call for."""
        observer = display.observer(task, coupling)
        (run,) = advance([run], n_iter_max, observer, algorithm=coupling.stepper)
        for _ in range(_MOST_THRESHOLDS * has_automatic_threshold):
            if run.status is not Status.CONVERGED or len(run.history) >= n_iter_max:
                break
            problem = run.problem
            data, new, old = problem.data.with_threshold_for(problem.product(run.state.model))
            if abs(new - old) <= _SAME_THRESHOLD * old:
                break
            run = run.restarted_on(problem.with_data(data))
            (run,) = advance([run], n_iter_max, observer, algorithm=coupling.stepper)
        return run

    coupling = asked_for
    if found.resumed is not None:
        run, rivalry = converged(found.resumed, coupling), Rivalry()
        best, beaten = (None, {}) if _is_stopped(run) else _best_start(found, keeps_runs=True)
        if best is not None:
            beaten[best.start] = best
            run = run.with_status(Status.STOPPED) if _is_stopped(best) else run
    else:
        best, beaten = _best_start(found, keeps_runs=follows_search or has_automatic_threshold)
        assert best is not None
        run, rivalry = best, found.search.rivalry(best, task.options.n_init)
        if task.shortcuts:
            # No name may refer to the old run while it is stepped, or its factors stay in memory.
            waiting = [task.lifted(run).restarted_on(task.problem)]
            del run, best
            observer = display.observer(task, Exact())
            (run,) = advance([waiting.pop()], found.search.n_iter_max, observer)
        if follows_search and (_is_stopped(run) or not math.isfinite(run.measures.objective)):
            coupling, follows_search = Exact(), False
        elif follows_search:
            # Here "auto" gives way to the model that it chooses.
            coupling, run = asked_for.start(task, run)
        run = converged(run, coupling)

    # The other starts are compared with the winner under its own model and threshold.
    objectives = {start: end for start, end in beaten.items() if not isinstance(end, Run)}
    for rival in (task.lifted(end) for end in beaten.values() if isinstance(end, Run)):
        rival = dataclasses.replace(rival, problem=rival.problem.with_data(run.problem.data))
        if follows_search:
            rival, to_beat = coupling.start(task, rival)[1], run.solution.measures.objective
        if follows_search and not _is_stopped(run):
            (rival,) = race.raced(
                [rival], task.low_rank, to_beat, n_iter_max, algorithm=coupling.stepper
            )
        if not _is_stopped(run) and _key(rival, task.low_rank) < _key(run, task.low_rank):
            rival, run = run, converged(rival.restarted_on(rival.problem), coupling)
        objectives[rival.start] = rival.solution.measures.objective
    has_ended = run.status not in (Status.STOPPED, Status.DIVERGED)
    doubts = list(coupling.doubts(task, run)) if has_ended else []
    return Refined(run, coupling, doubts, objectives, rivalry)


def _is_stopped(run: Run) -> bool:
    return run.status is Status.STOPPED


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
        # Each run is taken out of its list, so that its first state does not stay in memory.
        runs.sort(key=search.score)
        while runs:
            # A run that was dropped with open gaps might still reach its merit.
            merit = runs[0].measures.merit + race.penalties(runs[:1], low_rank)[0]
            may_win = best_key[0] or min(_key(runs[0], low_rank)[1], merit) < best_key[1]
            run = search.converged(runs.pop(0)) if may_win else runs.pop(0)
            is_stopped |= _is_stopped(run)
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
