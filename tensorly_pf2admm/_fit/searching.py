"""The Search stage: make the starts, and find the best minimum that is in reach.

A start is a guess at C, from which regression gives A and the ``B_i``. Under ``init="auto"``:

1. The first guess comes from a small fit of the data's leading directions, whitened so that weak
   components count as much as strong ones (`_search/whitened_core.py`).
2. AO-ADMM steps that start until noise explains its error, which ends the search, or until its pace
   shows that it will not get there.
3. Other starts are then raced against it: fresh guesses, and its own C with one column replaced.
   A winner takes its place. The search ends when that brings no more progress, or its budget is
   spent (`_search/search.py`).

Any other `init` is taken as it is. The search steps its runs only as far as it must to compare
them, and leaves converging to Refine. An easy run may happen to converge here already.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from .._search.search import Search
from .._search.starts import Starts
from .._search.strategy import Strategy
from .._search.warm import warm_start
from .._solver.regression import Guess
from .._solver.run import Run
from .couplings import Coupling, Exact
from .couplings.resuming import ending_of_init
from .task import Task
from .watching import Display


class Found(NamedTuple):
    search: Search
    """It holds the runs that it has beaten, and looks converging runs over for late faults."""
    resumed: Run | None
    """The user's `init`, if the model of mode 1 goes on from it without a search."""
    batches: Iterator[list[Run]]
    """The other starts that `init` and `n_init` ask for. Each batch is made when it is needed."""


def search(task: Task, coupling: Coupling, strategy: Strategy, display: Display) -> Found:
    options, starts = task.options, starts_for(task, strategy)
    # A model of mode 1 that goes on from the search's winner is left half of the iterations.
    n_iter_max = max(options.n_iter_max // (2 if coupling.follows_search(task) else 1), 1)
    searching = Search(starts, strategy, n_iter_max, display.observer(task, Exact()))

    resumed = coupling.resumed(task)
    batches = _asked_for(task, starts, is_resumed=resumed is not None)
    if options.init == "auto":
        # This is the search proper. Any other `init` is taken as it is.
        batches = itertools.chain([[searching.explored(next(batches)[0])]], batches)
    return Found(searching, resumed, batches)


def starts_for(task: Task, strategy: Strategy) -> Starts:
    return Starts(
        task.searched,
        task.low_rank,
        task.options.rng,
        given=task.given.shared or task.given.whole,
        related=task.options.related,
        sources=strategy.fresh,
        replaces_columns=strategy.replaced_columns,
    )


def _asked_for(task: Task, starts: Starts, is_resumed: bool) -> Iterator[list[Run]]:
    """The first start alone, and then the others in batches, each run with its number."""
    options, whole, shared = task.options, task.given.whole, task.given.shared
    # If the model of mode 1 resumes `init` by itself, that run is start 0, and is not made here.
    numbers = itertools.count(1 if is_resumed else 0)

    def numbered(runs: list[Run]) -> list[Run]:
        return [dataclasses.replace(run, start=next(numbers)) for run in runs]

    def drawn(count: int) -> list[Run]:
        if options.init == "auto":
            return starts.at(list(itertools.islice(starts.fresh, count)))
        return starts.at_random(count)

    # Only `transform` has both of these starts. A component that a new slice nearly lacks has many
    # local minima, so the training profiles are tried as well as a fresh regression on B and C.
    if whole is not None and not is_resumed:
        yield numbered([warm_start(task.searched, whole, ending_of_init(task))])
    if shared is not None:
        yield numbered(starts.at([Guess.of(task.searched, shared)]))
    if not task.given.has_model:
        yield numbered(starts.at([starts.from_svd()]) if options.init == "svd" else drawn(1))
    # A callback sees one start after another.
    width = 1 if options.callback else starts.width
    for first in range(1, options.n_init, width):
        yield numbered(drawn(min(width, options.n_init - first)))
