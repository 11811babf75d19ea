"""The interface of a model of mode 1. Its methods come in the order in which a fit calls them.

Every model describes slice i as ``B_i diag(a_i) Cᵀ``, and says what ties the ``B_i`` together.
The search always looks for minima with AO-ADMM, nearly always under exact PARAFAC2, which has the
fewest. Another model then takes over from the search's winner.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from ..._arrays.findings import Finding
from ..._arrays.labels import Labels
from ..._inputs.init import HostModel
from ..._inputs.options import Options
from ..._solver.driver import AOADMM, Stepper
from ..._solver.problem import Problem
from ..._solver.run import Run
from ..given import Given, Learnt
from ..ordering import in_order
from ..task import Task
from .resuming import memory_of


class Coupling:
    value: float | str | None = None
    """What `Diagnostics.coupling` shows. Passed as `coupling`, it gives this model again."""
    needs_rows = False
    """Whether the model looks at the rows themselves, which then may not be compressed."""
    is_orthonormal = False
    """Whether each ``B_i`` is an orthonormal projection of one B."""
    rests_on_parafac2 = True
    """Whether PARAFAC2 is what makes the components unique, so that its conditions are checked."""
    stepper: Callable[[list[Run]], Stepper] = AOADMM
    """The algorithm that steps this model's runs, and says when they have converged."""

    def check(self, options: Options, labels: Labels, init: HostModel | None) -> None:
        """Refuse arguments that have no meaning under this model."""
        if 1 in options.fixed_modes and isinstance(self.value, str):
            raise ValueError(
                f"coupling={self.value!r} has nothing to choose if mode 1 is fixed. Pass a number."
            )

    def posed(self, problem: Problem, given: Given, options: Options) -> Problem:
        """The problem for the search, from the exact one."""
        return problem

    def follows_search(self, task: Task) -> bool:
        """Whether the search runs under another model, from which this one has to `start`."""
        return True

    def resumed(self, task: Task) -> Run | None:
        """A run at the user's `init`, if the search's model could not hold that as it is."""
        return None

    def start(self, task: Task, exact: Run) -> tuple[Coupling, Run]:
        """A run that goes on from an exact one, and the model that it is under."""
        return self, exact

    def doubts(self, task: Task, run: Run) -> Iterator[Finding]:
        """Whether this model suits the data. Finding out may take a few trial steps."""
        return iter(())

    def tidied(self, task: Task, run: Run) -> Run:
        """The run with its components as the user gets them. A given model keeps its own order."""
        return run if any(task.given) else run.with_model(in_order(run.problem, run.state.model))

    def diagnostics(self, task: Task, run: Run) -> dict[str, Any]:
        """The fields of `Diagnostics` that only this model fills."""
        return {}

    def parameters(self, task: Task, run: Run) -> tuple[Any, Any] | None:
        """What the result must remember in order to be resumed: see `HostModel.profiles`."""
        return memory_of(task, run)

    def remembered(self, task: Task, run: Run) -> dict[str, Any]:
        """What an estimator must store for `for_new_slices`, in plain containers."""
        return {}

    def for_new_slices(self, learnt: Learnt, stored: dict[str, Any]) -> Learnt:
        """The training model as new slices start from it, with what was `remembered`."""
        return learnt
