"""The last stage: the model in the user's terms, with its diagnostics and warnings."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import read
from .._inputs.options import Options
from .._inputs.padding import Padding
from .._inspection.checks import findings_of
from .._inspection.components import Components
from .._inspection.doubt import lacks_digits
from .._inspection.ending import explain_ending
from .._inspection.evidence import Evidence
from .._slices.losses import Loss, as_public
from .._solver.run import Run, Status
from .._solver.state import Measures
from .diagnostics import Diagnostics
from .refining import Coupling
from .relaxing import share_held_by_parafac2
from .result import Result, result_of
from .searching import Losers
from .shaping import shifts_and_stretches
from .task import Task
from .wrapping import with_doubts


class Fit(NamedTuple):
    decomposition: Parafac2Tensor
    diagnostics: Diagnostics
    task: Task
    run: Run
    result: Result
    components: Components
    loss: Loss
    """The loss with its final number."""
    coupling: Coupling


def report(task: Task, options: Options, run: Run, coupling: Coupling, losers: Losers) -> Fit:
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
    status = _status(task, run, last)
    history = [*run.history[:-1], last]
    components = Components.of(problem, factors)
    evidence = Evidence(
        problem=problem,
        low_rank=low_rank._replace(data=problem.data) if task.shortcuts else low_rank,
        labels=task.labels,
        tol=options.tol,
        status=status,
        history=history,
        factors=factors,
        components=components,
        as_good=losers.components,
        has_init=any(task.given),
        has_padding=not task.padding and bool(Padding.around(task.is_measured or [], problem.rank)),
        strained_share=0 if options.coupling else share_held_by_parafac2(problem, low_rank, run),
        exact_objective=coupling.exact_objective,
        is_unsearched=losers.were_unaffordable,
        is_lone=losers.are_far_off,
    )
    findings = (*findings_of(evidence), *task.slips)
    ending = [explain_ending(evidence)] * (status is Status.CONVERGED)
    shifts, stretches = shifts_and_stretches(coupling.shapes) if coupling.shapes else (None, None)
    bound = math.sqrt(low_rank.squared_error / low_rank.squared_norm)
    diagnostics = Diagnostics(
        converged=status is Status.CONVERGED,
        message=" ".join([*ending, *(finding.text for finding in findings)]),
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
        agreement=float(components.agreements(losers.components).min())
        if losers.components
        else None,
        loss=as_public(loss),
        coupling=coupling.value,
        shifts=shifts,
        stretches=stretches,
        status=status.value,
        findings=findings,
    )
    return Fit(
        with_doubts(result.decomposition, findings),
        diagnostics,
        task,
        run,
        result,
        components,
        loss,
        coupling,
    )


def _start_objectives(winner: Run, objective: float, losers: Losers) -> list[float]:
    """Each start's objective, under the threshold that the winner ended with."""

    def objective_of(ended: Run | float) -> float:
        if not isinstance(ended, Run):
            return ended
        return dataclasses.replace(ended, problem=winner.problem).solution.measures.objective

    ends = losers.starts | {winner.start or 0: objective}
    return [objective_of(ends[start]) for start in sorted(ends)]


def _status(task: Task, run: Run, last: Measures) -> Status:
    """A fit has converged only if the model that the user gets is the one that passed the test."""
    if run.status is not Status.CONVERGED:
        return Status.STOPPED if run.status is Status.STOPPED else Status.OUT_OF_ITERATIONS
    if lacks_digits(run.problem, task.low_rank, last.error):
        return Status.STALLED
    return Status.CONVERGED if last.has_passed else Status.OUT_OF_ITERATIONS
