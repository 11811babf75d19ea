"""What the user sees during a fit: the progress bar and the callback."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import numerical_context
from .._inputs.options import Options
from .._solver.driver import Observer
from .._solver.run import Run
from .diagnostics import Progress
from .progress_bar import progress_bar
from .result import lifted, result_of
from .task import Task

_BAR_EVERY = 10
"""The bar moves only after so many iterations, as each look ends a compiled loop."""


class Display(NamedTuple):
    options: Options
    bar: Any

    def observer(self, task: Task) -> Observer | None:
        options, bar = self

        def see(run: Run, n_new: int) -> bool:
            last = run.history[-1]
            if bar is not None:
                name = (
                    "searching" if run.start is None else f"start {run.start + 1}/{options.n_init}"
                )
                bar.set_postfix_str(
                    f"{name}, error {last.error:.4g}, gap {last.gap:.1e}", refresh=False
                )
                bar.update(n_new)
            if options.callback is None or run.start is None:
                return False

            def build() -> Parafac2Tensor:
                # The caller may keep the progress, and ask for its model after the fit.
                with np.errstate(all="ignore"), numerical_context(run.problem.like):
                    return result_of(task, options, lifted(task, run)).decomposition

            objective = last.objective * task.loss_unit
            progress = Progress(run.start, len(run.history), last.error, objective, last.gap, build)
            return bool(options.callback(progress))

        if options.callback is None and bar is None:
            return None
        return Observer(see, 1 if options.callback else _BAR_EVERY)


@contextlib.contextmanager
def watching(options: Options) -> Iterator[Display]:
    # Nobody knows how many steps a fit will take, so the bar promises no end until it is there.
    with progress_bar(options.verbose, None, "PARAFAC2") as bar:
        yield Display(options, bar)
        if bar is not None:
            bar.total = bar.n
