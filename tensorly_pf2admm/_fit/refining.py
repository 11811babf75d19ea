"""The Refine stage, in which a fit converges. No later stage takes a step.

1. The starts that Search has prepared converge on its problem, one batch after another.
2. If that problem was compressed, the best start converges again on the data itself.
3. A model of mode 1 other than exact PARAFAC2 starts from there, and converges by its own test.
4. If Huber's threshold is automatic, it is renewed from the residuals until it stays.
5. Any other starts of `n_init` are compared with the winner under that model and threshold.

Runs are compared by three numbers. The *objective* is the loss plus the penalties. The *merit* is
the augmented Lagrangian, which tells where the objective is heading while the feasibility gaps are
open. The *score* is the objective plus a charge for components that sit where `Known` describes
another (`race.penalties`), which is zero without `Known`.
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
    """Whether the starts agreed in step 1. It stays a statement about the search's own model."""


def refine(task: Task, asked_for: Coupling, found: Found, display: Display) -> Refined:
    n_iter_max, follows_search = task.options.n_iter_max, asked_for.follows_search(task)
    has_automatic_threshold = task.original.has_automatic_threshold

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

    # Each other start becomes a rival under the winner's model and threshold.
    objectives = {start: end for start, end in beaten.items() if not isinstance(end, Run)}
    losers = []
    for rival in (
        _on_data_of(run, task.lifted(end)) for end in beaten.values() if isinstance(end, Run)
    ):
        if follows_search:
            rival, to_beat = coupling.start(task, rival)[1], run.solution.measures.objective
        if follows_search and not _is_stopped(run):
            (rival,) = race.raced(
                [rival], task.low_rank, to_beat, n_iter_max, algorithm=coupling.stepper
            )
        if _is_stopped(run) or _standing(rival, task.low_rank) >= _standing(run, task.low_rank):
            losers.append(rival)
        else:
            # The rival has won. It takes the winner's place, and must converge as that one did.
            losers.append(run)
            run = converged(rival.restarted_on(rival.problem), coupling)
    # A new winner may have moved the threshold, so the losers are measured only now.
    objectives |= {end.start: _on_data_of(run, end).solution.measures.objective for end in losers}
    has_ended = run.status not in (Status.STOPPED, Status.DIVERGED)
    doubts = list(coupling.doubts(task, run)) if has_ended else []
    return Refined(run, coupling, doubts, objectives, rivalry)


def _on_data_of(winner: Run, run: Run) -> Run:
    """The run with the winner's data term, which holds the threshold."""
    if run.problem.data is winner.problem.data:
        return run
    return dataclasses.replace(run, problem=run.problem.with_data(winner.problem.data))


def _is_stopped(run: Run) -> bool:
    return run.status is Status.STOPPED


def _best_start(found: Found, keeps_runs: bool) -> tuple[Run | None, dict[Any, Run | float]]:
    """Race each batch against the best start so far, and converge whichever might beat it.

    The second result has each other start's objective, or with `keeps_runs` its whole run.
    """
    search, low_rank = found.search, found.search.starts.low_rank
    best, best_standing, is_stopped = None, _Standing(True, math.inf), False
    beaten: dict[Any, Run | float] = {}
    for runs in found.batches:
        if best is not None:
            to_beat = math.inf if best_standing.is_infeasible else best_standing.score
            runs = race.raced(runs, low_rank, to_beat, search.n_iter_max, search.observer)
        # Each run is taken out of its list, so that its first state does not stay in memory.
        runs.sort(key=search.score)
        while runs:
            # The race may have dropped a run while its gaps were open. Its objective may then be
            # too high, so the run is also converged if its merit would beat the best.
            hoped = runs[0].measures.merit + race.penalties(runs[:1], low_rank)[0]
            may_win = best_standing.is_infeasible or (
                min(_standing(runs[0], low_rank).score, hoped) < best_standing.score
            )
            run = search.converged(runs.pop(0)) if may_win else runs.pop(0)
            is_stopped |= _is_stopped(run)
            standing, loser = _standing(run, low_rank), run
            if best is None or standing < best_standing:
                best, best_standing, loser = run, standing, best
            if loser is not None:
                search.losers.append((race.reached(loser), Components.of_runs([loser])[0]))
                beaten[loser.start] = loser if keeps_runs else loser.solution.measures.objective
        if is_stopped:
            break
    return best.with_status(Status.STOPPED) if best and is_stopped else best, beaten


class _Standing(NamedTuple):
    """The lesser is the better: feasible models come first, and among them the lowest score."""

    is_infeasible: bool
    score: float


def _standing(run: Run, low_rank: LowRank) -> _Standing:
    score = run.solution.measures.objective + race.penalties([run], low_rank)[0]
    return _Standing(not run.solution.is_feasible, score if math.isfinite(score) else math.inf)
