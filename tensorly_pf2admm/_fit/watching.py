"""What the user sees during a fit: the progress bar and the callback."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import numerical_context
from .._inputs.options import Options
from .._solver.driver import Run, Watcher
from .._solver.problem import Problem
from .._solver.record import Record
from .._solver.state import State
from .diagnostics import Progress
from .progress_bar import progress_bar
from .reductions import Reduction
from .result import lifted, result_of
from .task import Task

_BAR_EVERY = 10
"""The bar moves only after so many iterations, as each look ends a compiled loop."""


class Display(NamedTuple):
    options: Options
    bar: Any

    def watcher(
        self, task: Task, problem: Problem, shortcuts: Sequence[Reduction]
    ) -> Watcher | None:
        """A watcher for runs on this problem, which these shortcuts have made of the task's."""
        options, bar = self

        def look(record: Record, n_new: int, state_of: Callable[[], State]) -> bool:
            last = record.history[-1]
            if bar is not None:
                name = (
                    "a rival start"
                    if record.start is None
                    else f"start {record.start + 1}/{options.n_init}"
                )
                bar.set_postfix_str(
                    f"{name}, error {last.error:.4g}, gap {last.gap:.1e}", refresh=False
                )
                bar.update(n_new)
            if options.callback is None or record.start is None:
                return False

            def build() -> Parafac2Tensor:
                # The caller may keep the progress, and ask for its model after the fit.
                with np.errstate(all="ignore"), numerical_context(problem.like):
                    state = state_of()
                    run = Run(state._replace(model=lifted(state.model, shortcuts)), record)
                    return result_of(task, options, task.problem, run).decomposition

            objective = last.objective * task.loss_unit
            progress = Progress(
                record.start, len(record.history), last.error, objective, last.gap, build
            )
            return bool(options.callback(progress))

        if options.callback is None and bar is None:
            return None
        return Watcher(look, 1 if options.callback else _BAR_EVERY)


@contextlib.contextmanager
def watching(options: Options) -> Iterator[Display]:
    # Nobody knows how many steps a fit will take, so the bar promises no end until it is there.
    with progress_bar(options.verbose, None, "PARAFAC2") as bar:
        yield Display(options, bar)
        if bar is not None:
            bar.total = bar.n
