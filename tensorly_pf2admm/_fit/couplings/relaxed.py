"""``coupling=λ`` and ``"auto"``: each ``B_i`` is free, and only pulled towards ``P_i B``.

The objective gains ``λ Σ (a_ir ‖c_r‖)² ‖b_ir − P_i b_r‖²``. AO-ADMM takes the steps, with the
update of mode 1 in `_solver/aoadmm/coupling.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays.findings import Finding
from ..._backend import read, to_host
from ..._inputs.options import Options
from ..._inspection.components import Components
from ..._inspection.identifiability import can_mix
from ..._solver.driver import advance
from ..._solver.problem import Problem
from ..._solver.run import Run
from ..._solver.work import batch_width
from ..given import Given, Learnt
from ..task import Task
from .base import Coupling
from .exact import Exact
from .freedom import NEAR, NEARLY_FREE, allowance, loss_and_floor, relaxed

_CANDIDATES = [3.0, 1.0, 0.3, 0.1, 0.03, 0.01, NEARLY_FREE]
"""The values of λ that ``"auto"`` tries, strongest first."""
_TRIAL_STEPS = 40
"""The loss settles within so many steps, long before the components do."""


class Relaxed(Coupling):
    value: float

    def __init__(self, strength: float) -> None:
        self.value = strength

    def posed(self, problem: Problem, given: Given, options: Options) -> Problem:
        """The search is exact, and only its winner is relaxed, but for two cases.

        A given model goes on under λ at once. So does every start under ``tol=0``, where an exact
        fit would never converge and hand over.
        """
        is_direct = given.whole or given.learnt or not options.tol
        return problem.coupled(self.value) if is_direct else problem

    def follows_search(self, task: Task) -> bool:
        return task.problem.coupling is None

    def start(self, task: Task, exact: Run) -> tuple[Coupling, Run]:
        return self, exact.continued_from(relaxed(exact, [self.value])[0])

    def doubts(self, task: Task, run: Run) -> Iterator[Finding]:
        components = Components.of(run.problem, run.factors)
        if can_mix(run.problem, task.low_rank, components, run.factors):
            yield Finding(
                "coupling_allows_mixing",
                "No constraint keeps the columns of C from mixing, and a finite coupling hardly "
                "does. Compare C with that under coupling=None: where its columns are much alike, "
                "exact PARAFAC2 can be nearer the truth.",
            )

    def stored_in_estimator(self, task: Task, run: Run) -> dict[str, Any]:
        """The matrix T of `for_new_slices`, and the components that the scale rule has bounded.

        The scale rule puts a ball ``‖b‖ ≤ 1`` on a mode's columns where a penalty could otherwise
        be evaded by rescaling. New slices need the balls on mode 1 too, to be penalised alike.
        """
        balls = task.applied.added_balls
        return {
            "to_target": to_host(run.solution.to_target)[0, 0].astype(float),
            "balls": {1: balls[1]} if 1 in balls else {},
        }

    def for_new_slices(self, learnt: Learnt, stored: dict[str, Any]) -> Learnt:
        """New slices must be pulled towards the same B as the training slices were.

        The penalty's B is ``Tᵀ B_result``, where ``B_result`` is the one that the user gets, which
        has the mean of the ``B_iᵀ B_i``. T is stored as "to_target". The projections get the
        inverse, so that each ``B_i`` stays as it is.
        """
        amounts, blueprint, loadings = learnt.model.factors
        turn = stored.get("to_target", np.eye(len(blueprint))).T
        undoing = np.linalg.pinv(turn)
        model = learnt.model._replace(
            factors=[amounts, turn @ blueprint, loadings],
            projections=[projection @ undoing for projection in learnt.model.projections],
        )
        return learnt._replace(model=model, balls=stored.get("balls", {}))


class Automatic(Coupling):
    """Not a model, but a choice: the strongest λ that fits nearly as well as the weakest."""

    value = "auto"

    def start(self, task: Task, exact: Run) -> tuple[Coupling, Run]:
        problem, low_rank, width = exact.problem, task.low_rank, batch_width(exact.problem)
        loss, negligible = read(loss_and_floor(problem, exact.state.model))
        # No trial is needed if even the bound on the loss is not low enough to give up exactness.
        if loss <= allowance(problem) * low_rank.squared_error * low_rank.is_bound + negligible:
            return Exact(is_chosen=True), exact
        trials: list[Run] = []
        for first in range(0, len(_CANDIDATES), width):
            trials += advance(relaxed(exact, _CANDIDATES[first : first + width]), _TRIAL_STEPS)
        losses = read([loss_and_floor(problem, trial.state.model)[0] for trial in trials])
        least = np.nanmin([*losses, loss])
        if loss <= allowance(problem) * least + negligible:
            return Exact(is_chosen=True), exact
        best = next(k for k, each in enumerate(losses) if each <= NEAR * least + negligible)
        return Relaxed(_CANDIDATES[best]), exact.continued_from(trials[best])
