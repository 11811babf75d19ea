"""The third stage: the starts that the options ask for, raced to one winner."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from .._inputs.options import Options
from .._search import kinds
from .._search.candidates import Candidates, Guess
from .._search.components import Components
from .._search.search import Found, Search
from .._search.strategy import Strategy
from .._search.warm import WarmStart
from .._solver.driver import advance
from .._solver.record import Record
from .._solver.state import State
from .task import Task
from .watching import Display

STRATEGY = Strategy()
"""The search's mechanisms. The ablation benchmark puts others in their place."""


def search(task: Task, options: Options, display: Display) -> Found:
    given = task.given.shared or task.given.whole
    candidates = Candidates(task.searched, task.low_rank, options.rng, given, STRATEGY.stiff)
    racing = Search(
        candidates,
        STRATEGY,
        options.n_iter_max,
        display.watcher(task, task.searched, task.shortcuts),
        options.related,
    )
    # A threshold that follows the residuals changes later, and all starts are then scored anew.
    keeps_states = task.loss._number is None
    return racing.best_of(_starts(task, options, racing), options.init == "auto", keeps_states)


def _starts(task: Task, options: Options, racing: Search) -> Iterator[State]:
    """The first start alone, and then the others in batches."""
    problem, candidates, (whole, shared) = task.searched, racing.candidates, task.given

    def drawn(count: int) -> State:
        if options.init == "auto":
            return candidates.from_guesses(list(itertools.islice(racing.fresh, count)))
        return candidates.at_random(count)

    # A component that a new slice nearly lacks has many local optima. So a learnt model is a start
    # too if it suits the slices, which keeps the fit of the training slices.
    if whole is not None:
        yield WarmStart().at(problem, whole)
    if shared is not None:
        yield candidates.from_guesses([Guess.of(problem, shared)])
    if options.init == "svd":
        yield candidates.from_guesses([next(kinds.from_svd(candidates))])
    elif whole is None and shared is None:
        yield drawn(1)
    # A callback sees one start after another.
    width = 1 if options.callback else STRATEGY.width(problem)
    for first in range(1, options.n_init, width):
        yield drawn(min(width, options.n_init - first))


def loadings_of_random_starts(task: Task, options: Options) -> list[np.ndarray]:
    """The solver's unit loadings at which each of `n_init` random starts converges."""
    problem, width, found = task.searched, STRATEGY.width(task.searched), []
    candidates = Candidates(problem, task.low_rank, options.rng)
    for first in range(0, options.n_init, width):
        state = candidates.at_random(min(width, options.n_init - first))
        for run in advance(problem, state, [Record()] * state.n_runs, options.n_iter_max):
            found.append(Components.of(problem, run.state.model.factors).columns[2])
    return found
