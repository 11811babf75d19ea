"""The third stage: the starts that the options ask for, raced to one winner."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from .._inputs.options import Options
from .._inspection.components import Components
from .._search.multistart import best_of
from .._search.search import Search
from .._search.starts import Starts
from .._search.strategy import Strategy
from .._search.warm import warm_start
from .._solver.driver import advance
from .._solver.regression import Guess
from .._solver.run import Run
from .result import lifted
from .task import Task
from .watching import Display


@dataclasses.dataclass
class Losers:
    """What the report needs of the runs that did not win."""

    starts: dict[int, Run | float] = dataclasses.field(default_factory=dict)
    """Each start's objective, or the run itself if the loss will change under it."""
    components: list[Components] = dataclasses.field(default_factory=list)
    """The components of the runs that fit about as well as the winner."""
    were_unaffordable: bool = False
    """Whether the winner was in doubt, but the data too large for other starts."""
    are_far_off: bool = False
    """Whether the search met several minima, and hardly any loser came near the winner."""


def search(
    task: Task, options: Options, strategy: Strategy, display: Display
) -> tuple[Run, Losers]:
    given, losers = task.given.shared or task.given.whole, Losers()
    starts = Starts(
        task.searched,
        task.low_rank,
        options.rng,
        given,
        task.convex,
        options.related,
        strategy.fresh,
        strategy.replaced_columns,
    )
    searching = Search(starts, strategy, options.n_iter_max, display.observer(task))

    def on_end(run: Run) -> None:
        assert run.start is not None
        has_threshold = task.loss._number is not None
        losers.starts[run.start] = (
            run.solution.measures.objective if has_threshold else lifted(task, run)
        )

    best = best_of(searching, _asked_for(task, options, starts), options.init == "auto", on_end)
    losers.components = searching.as_good_as(best)
    losers.were_unaffordable = searching.was_unaffordable and options.n_init == 1
    losers.are_far_off = searching.is_lone(best)
    return best, losers


def _asked_for(task: Task, options: Options, starts: Starts) -> Iterator[list[Run]]:
    """The first start alone, and then the others in batches."""
    whole, shared = task.given

    def drawn(count: int) -> list[Run]:
        if options.init == "auto":
            return starts.at(list(itertools.islice(starts.fresh, count)))
        return starts.at_random(count)

    # A component that a new slice nearly lacks has many local optima. So a learnt model is a start
    # too if it suits the slices, which keeps the fit of the training slices.
    if whole is not None:
        yield [warm_start(task.searched, whole)]
    if shared is not None:
        yield starts.at([Guess.of(task.searched, shared)])
    if options.init == "svd":
        yield starts.at([starts.from_svd()])
    elif whole is None and shared is None:
        yield drawn(1)
    # A callback sees one start after another.
    width = 1 if options.callback else starts.width
    for first in range(1, options.n_init, width):
        yield drawn(min(width, options.n_init - first))


def loadings_of_random_starts(task: Task, options: Options) -> list[np.ndarray]:
    """The solver's unit loadings at which each of `n_init` random starts converges."""
    starts, found = Starts(task.searched, task.low_rank, options.rng), []
    for first in range(0, options.n_init, starts.width):
        runs = starts.at_random(min(starts.width, options.n_init - first))
        found += Components.of_runs(advance(runs, options.n_iter_max))
    return [components.columns[2] for components in found]
