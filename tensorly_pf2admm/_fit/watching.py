"""What the user sees of a fit while it runs: the bar, the callback, and the model at Ctrl-C."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import numerical_context
from .._inputs.options import Options
from .._search.race import reached
from .._solver.driver import Observer
from .._solver.run import Run
from .diagnostics import FitInterrupted, Progress
from .progress_bar import progress_bar
from .reductions import effective_tol
from .result import lifted, result_of
from .task import Task

_BAR_INTERVAL = 10
"""The bar moves only after so many iterations, as each update ends a compiled loop."""


@dataclasses.dataclass
class Display:
    options: Options
    bar: Any
    best: tuple[Task, Run] | None = None

    def observer(self, task: Task) -> Observer:
        interval = 1 if self.options.callback else None if self.bar is None else _BAR_INTERVAL
        return Observer(lambda run, n_new: self._see(task, run, n_new), interval)

    def _see(self, task: Task, run: Run, n_new: int) -> bool:
        options, last, best = self.options, run.measures, self.best and self.best[1]
        # A run on another problem belongs to a later stage.
        if not best or best.problem is not run.problem or _key(run) <= _key(best):
            self.best = task, run
        if self.bar is not None:
            self.bar.set_postfix_str(self._describe(task, run), refresh=False)
            self.bar.update(n_new)
        if options.callback is None or run.start is None:
            return False
        objective = last.objective * task.loss_unit
        progress = Progress(
            run.start,
            len(run.history),
            last.error,
            objective,
            last.gap,
            lambda: _model(task, options, run),
        )
        return bool(options.callback(progress))

    def _describe(self, task: Task, run: Run) -> str:
        stage = "searching" if run.start is None else f"start {run.start + 1}/{self.options.n_init}"
        if run.problem is not task.searched:
            stage = "refining"
        elif task.shortcuts:
            stage += ", compressed"
        last, tol = run.measures, effective_tol(self.options, run.problem.data)
        change = f"{last.change / tol:.2g} x tol" if tol else f"{last.change:.1e}"
        return f"{stage}, error {last.error:.4g}, change {change}, gap {last.gap:.1e}"


def _key(run: Run) -> tuple[float, float]:
    return reached(run), run.measures.merit


def _model(task: Task, options: Options, run: Run) -> Parafac2Tensor:
    # The caller may keep the progress, and ask for its model after the fit.
    with np.errstate(all="ignore"), numerical_context(run.problem.like):
        return result_of(task, options, lifted(task, run)).decomposition


@contextlib.contextmanager
def watching(options: Options) -> Iterator[Display]:
    # Nobody knows how many steps a fit will take, so the bar promises no end until it is there.
    with progress_bar(options.verbose, None, "PARAFAC2") as bar:
        display = Display(options, bar)
        try:
            yield display
        except KeyboardInterrupt:
            interruption = FitInterrupted(
                "The best model so far is this exception's decomposition."
            )
            if display.best is not None:
                task, run = display.best
                interruption.decomposition = _model(task, options, run)
            raise interruption from None
        if bar is not None:
            bar.total = bar.n
