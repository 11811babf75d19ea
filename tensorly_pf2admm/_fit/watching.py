"""What the user sees of a fit while it runs: the bar, the callback, and the model at Ctrl-C."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import numerical_context
from .._inputs.options import Options
from .._search.race import reached
from .._solver.driver import Observer
from .._solver.run import Run
from .._solver.work import size_factor
from .couplings import Coupling
from .diagnostics import FitInterrupted, Progress
from .progress_bar import progress_bar
from .result import result_of
from .task import Task

_BAR_INTERVAL = 10
"""The bar moves only after so many iterations, as each update ends a compiled loop."""


@dataclasses.dataclass
class Display:
    options: Options
    bar: Any
    best: tuple[Task, Coupling, Run] | None = None

    def observer(self, task: Task, coupling: Coupling) -> Observer:
        """An observer for runs under this model of mode 1."""
        interval = 1 if self.options.callback else None if self.bar is None else _BAR_INTERVAL
        return Observer(functools.partial(self._see, task, coupling), interval)

    def _see(self, task: Task, coupling: Coupling, run: Run, n_new: int) -> bool:
        options, last, best = self.options, run.measures, self.best and self.best[2]
        # The best run so far is kept for Ctrl-C.
        # A run on another problem belongs to a later stage.
        is_later = not best or best.problem is not run.problem
        if is_later or (
            best and (reached(run), last.merit) <= (reached(best), best.measures.merit)
        ):
            self.best = task, coupling, run.without_momentum()
        if self.bar is not None:
            stage = "searching" if run.start is None else f"start {run.start + 1}/{options.n_init}"
            if run.problem is not task.searched:
                stage = "refining"
            elif task.shortcuts:
                stage += ", compressed"
            tol = options.tol * size_factor(run.problem.data, options.rank)
            change = f"{last.change / tol:.2g} x tol" if tol else f"{last.change:.1e}"
            text = f"{stage}, error {last.error:.4g}, change {change}, gap {last.gap:.1e}"
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(n_new)
        if options.callback is None or run.start is None:
            return False
        objective = last.objective * task.original.loss_unit
        model = functools.partial(_model, task, coupling, run)
        progress = Progress(run.start, len(run.history), last.error, objective, last.gap, model)
        return bool(options.callback(progress))


def _model(task: Task, coupling: Coupling, run: Run) -> Parafac2Tensor:
    # The caller may keep the progress, and ask for its model after the fit.
    with np.errstate(all="ignore"), numerical_context(run.problem.like):
        return result_of(task, coupling, task.lifted(run)).decomposition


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
                interruption.decomposition = _model(*display.best)
            raise interruption from None
        if bar is not None:
            # The last figures may be those of a start that lost, and would mislead.
            bar.total = bar.n
            bar.set_postfix_str("done", refresh=False)
