"""The last stage: the model in the user's terms, with its diagnostics and warnings."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import read
from .._inputs.options import Options
from .._inputs.padding import Padding
from .._inspection.components import Components
from .._inspection.doubt import lacks_digits
from .._inspection.verdict import Evidence, Verdict, verdict
from .._slices.losses import Loss, as_public
from .._solver.run import Run, Status
from .diagnostics import Diagnostics
from .relaxing import share_held_by_parafac2
from .result import Result, result_of
from .searching import Losers
from .task import Task


class Fit(NamedTuple):
    decomposition: Parafac2Tensor
    diagnostics: Diagnostics
    verdict: Verdict
    task: Task
    run: Run
    result: Result
    components: Components
    loss: Loss
    """The loss with its final number."""


def report(task: Task, options: Options, run: Run, coupling: float | None, losers: Losers) -> Fit:
    problem, low_rank, unit, loss = run.problem, task.low_rank, task.loss_unit, task.loss
    result = result_of(task, options, run) if math.isfinite(run.measures.objective) else None
    if result is None or not math.isfinite(result.solution.measures.objective):
        raise FloatingPointError(
            "The objective became NaN or infinite. Check that your own prox and penalty return "
            "finite values, and that the strengths suit the scale and dtype of the data."
        )
    if loss._number is None:
        loss = loss._with_number(read([problem.data.loss_parameter])[0] * task.scales.unit)
    # The user gets the model with explicit projections, so its measures end the history.
    last, factors = result.solution.measures, result.solution.model.factors
    if len(losers.starts) > 1 or run.problem is task.searched:
        # Ordering the components changes the objective by rounding, which would break ties.
        last = last._replace(objective=run.solution.measures.objective)
    is_unresolved = bool(last.has_passed) and lacks_digits(problem, low_rank, last.error)
    history = [*run.history[:-1], last._replace(has_passed=last.has_passed and not is_unresolved)]
    components = Components.of(problem, factors)
    agreement = _agreement(components, losers.components)
    seen_rows = [counts > 0 for counts in problem.data.row_counts()]
    said = verdict(
        Evidence(
            low_rank=low_rank._replace(data=problem.data) if task.shortcuts else low_rank,
            tol=options.tol,
            has_init=any(task.given),
            has_padding=Padding.around(seen_rows, problem.rank) is not None,
            problem=problem,
            factors=factors,
            components=components,
            history=history,
            is_stopped=run.status is Status.STOPPED,
            is_unresolved=is_unresolved,
            agreement=agreement,
            held_share=0 if options.coupling else share_held_by_parafac2(problem, low_rank, run),
        )
    )
    bound = math.sqrt(low_rank.squared_error / low_rank.squared_norm)
    diagnostics = Diagnostics(
        converged=bool(history[-1].has_passed),
        message=said.message,
        n_iter=len(history),
        objective=last.objective * unit,
        objectives=[step.objective * unit for step in history],
        errors=[step.error for step in history],
        feasibility_gaps=[step.gap for step in history],
        start_objectives=[
            objective * unit for objective in _start_objectives(run, last.objective, losers)
        ],
        constraints=task.applied.shown,
        evolving_factors=result.evolving_factors,
        error_bound=min(bound, last.error) if low_rank.is_bound else None,
        agreement=agreement,
        loss=as_public(loss),
        coupling=coupling,
    )
    return Fit(result.decomposition, diagnostics, said, task, run, result, components, loss)


def _start_objectives(winner: Run, objective: float, losers: Losers) -> list[float]:
    """Each start's objective, under the threshold that the winner ended with."""

    def objective_of(ended: Run | float) -> float:
        if not isinstance(ended, Run):
            return ended
        return dataclasses.replace(ended, problem=winner.problem).solution.measures.objective

    ends = losers.starts | {winner.start or 0: objective}
    return [objective_of(ends[start]) for start in sorted(ends)]


def _agreement(winner: Components, others: list[Components]) -> float | None:
    """The least congruence of a column of C with its match in a run that is about as good."""
    return float(np.abs([winner.matched(other)[1] for other in others]).min()) if others else None
