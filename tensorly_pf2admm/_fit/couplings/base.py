"""The interface of a model of mode 1. Its methods come in the order in which a fit calls them.

Every model describes slice i as ``B_i diag(a_i) Cᵀ``, and says what ties the ``B_i`` together.
The search always looks for minima with AO-ADMM, nearly always under exact PARAFAC2, which has the
fewest. Another model then takes over from the search's winner, by `start`.

A model that has unknowns of its own keeps them in a subclass of `Run`, as `ShapeRun` does. Such a
run must always hold its present ``B_i`` in mode 1 of its state, since the rest of the fit reads
them there. It must be a frozen dataclass, since others copy it by `dataclasses.replace`. And its
`solution` must give the ``B_i`` as projections of one B, which need not be orthonormal.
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
    """Makes the algorithm for a batch of this model's runs. That needs two methods: `step`, which
    adds each step's measures to the run's history, and `terminate`, which sets a run's status when
    it has converged or stalled. See `_solver.driver.Stepper`."""

    def check(self, options: Options, labels: Labels, init: HostModel | None) -> None:
        """Refuse arguments that have no meaning under this model.

        Only this method may `note` a doubt about the data. Later doubts must come from `doubts`,
        or they would be warned of but not be among the fit's findings.
        """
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
        return (
            run if task.given.has_model else run.with_model(in_order(run.problem, run.state.model))
        )

    def diagnostics(self, task: Task, run: Run) -> dict[str, Any]:
        """The fields of `Diagnostics` that only this model fills."""
        return {}

    def stored_in_result(self, task: Task, run: Run) -> tuple[Any, Any] | None:
        """What the result keeps, as `HostModel.profiles`, so that it can be resumed as `init`.

        The first half is a dict of what all slices share, whose "model" names its owner. The second
        is an array with the slices on its first axis, which is reordered whenever they are.
        """
        return memory_of(task, run)

    def rearranged(self, stored: tuple[Any, Any], order: Any, signs: Any) -> tuple[Any, Any]:
        """`stored_in_result`, once the profiles are in this order and then have these signs."""
        return stored

    def stored_in_estimator(self, task: Task, run: Run) -> dict[str, Any]:
        """What an estimator keeps for `transform`, in plain containers."""
        return {}

    def for_new_slices(self, learnt: Learnt, stored: dict[str, Any]) -> Learnt:
        """The training model as new slices start from it. `stored` is from the method above."""
        return learnt
