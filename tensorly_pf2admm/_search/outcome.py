"""The best of several starts, and how far the others bear it out."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._backend import read
from .._solver.driver import Run
from .._solver.problem import Problem
from .._solver.result import solution
from .._solver.state import State
from .doubt import lacks_digits
from .search import Search

EQUALLY_GOOD = 1e-2
"""The share by which a start may be behind the best, and still count as about as good."""


class Outcome(NamedTuple):
    run: Run
    """The winner. Its last measures are those of the model that the user gets."""
    objectives: list[float]
    agreement: float | None
    """The least congruence of a component with its match in a start that is about as good."""
    is_unresolved: bool
    """Whether it passed the stopping test, but with too few digits for that to count."""


def best_of(search: Search, states: Iterable[State]) -> Outcome:
    """The feasible start with the lowest objective."""
    best, best_key, objectives, states_under_first = None, (True, math.inf), [], []
    for number, run in enumerate(map(Run, states)):
        has_converged = best is not None and best.last.converged
        search.finish(number, run, best_key[1] if has_converged else math.inf)
        is_feasible, objective = _measure_afresh(search.problem, run), run.last.objective
        objectives.append(objective)
        states_under_first += [run.state] * search.adapts
        key = (
            not is_feasible,
            objective + search.handicap(run) if math.isfinite(objective) else math.inf,
        )
        if best is None or key < best_key:
            best, best_key, winner, place = run, key, search.finishes[-1], number
        if run.stopped:
            break
    assert best is not None
    best.stopped |= run.stopped and search.exact is not None
    if search.exact or (search.adapts and not run.stopped):
        (search.finish_on_data if search.exact else search.settle)(place, best)
        _measure_afresh(search.problem, best)
        if search.adapts:
            # Objectives under two thresholds could not be compared.
            objectives = read([solution(search.problem, s).objective for s in states_under_first])
        objectives[place] = best.last.objective
    low_rank = search.candidates.low_rank
    squared_error = best.last.error**2 * low_rank.squared_norm
    is_unresolved = bool(best.last.converged) and lacks_digits(
        search.problem, low_rank, squared_error
    )
    if is_unresolved:
        best.history[-1] = best.last._replace(converged=0.0)
    limit = (1 + EQUALLY_GOOD) * best_key[1]
    others = [each for each in search.finishes if each is not winner and each.standing <= limit]
    matches = [winner.components.matched(other.components)[1] for other in others]
    agreement = float(np.abs(matches).min()) if matches else None
    return Outcome(best, objectives, agreement, is_unresolved)


def _measure_afresh(problem: Problem, run: Run) -> bool:
    """Put the measures of the explicit model on record, and tell whether it is feasible."""
    result, last = solution(problem, run.state), run.last
    objective, error, gap, tolerance = read(
        [result.objective, result.error, result.gap, problem.settings.feasibility_tol]
    )
    gap = max(gap, last.gap)
    converged = last.converged * (gap <= tolerance)
    run.history[-1] = last._replace(objective=objective, error=error, gap=gap, converged=converged)
    return gap <= tolerance
