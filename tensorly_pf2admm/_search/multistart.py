"""The best of the starts that the user has asked for by `init` and `n_init`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable

from .._inspection.components import Components
from .._solver.run import Run, Status
from . import race
from .search import Search


def best_of(
    search: Search, batches: Iterable[list[Run]], explores: bool, on_end: Callable[[Run], None]
) -> Run:
    """Race each batch against the best start so far, and converge whichever might beat it.

    If the search `explores`, it does so from the first start. `on_end` gets every start as it ends.
    """
    best, best_key, count, is_stopped = None, (True, math.inf), 0, False
    for batch in batches:
        runs = [dataclasses.replace(run, start=count + k) for k, run in enumerate(batch)]
        count += len(runs)
        if best is not None:
            to_beat, low_rank = math.inf if best_key[0] else best_key[1], search.starts.low_rank
            runs = race.raced(runs, low_rank, to_beat, search.n_iter_max, search.observer)
        elif explores:
            runs = [search.explored(runs[0])]
        for run in sorted(runs, key=search.score):
            if best is None or best_key[0] or _hope(search, run) < best_key[1]:
                run = search.converged(run)
            on_end(run)
            is_stopped |= run.status is Status.STOPPED
            key, loser = _key(search, run), run
            if best is None or key < best_key:
                best, best_key, loser = run, key, best
            if loser is not None:
                search.losers.append((race.reached(loser), Components.of_runs([loser])[0]))
        if is_stopped:
            break
    assert best is not None
    return best.with_status(Status.STOPPED) if is_stopped else best


def _key(search: Search, run: Run) -> tuple[bool, float]:
    """Feasible models sort first, and among them the lowest score."""
    solution = run.solution
    score = solution.measures.objective + race.penalties([run], search.starts.low_rank)[0]
    return not solution.is_feasible, score if math.isfinite(score) else math.inf


def _hope(search: Search, run: Run) -> float:
    """The least score that a dropped run might reach, were it taken to its end."""
    merit = run.measures.merit + race.penalties([run], search.starts.low_rank)[0]
    return min(_key(search, run)[1], merit)
