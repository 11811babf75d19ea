"""The Report stage: the model in the user's terms, with its diagnostics. It takes no step.

The solver works on scaled and perhaps compressed data, and holds the ``B_i`` but no ``P_i``. This
stage gets the user's A, B, C and ``P_i`` from `result_of`, measures that model afresh, decides
whether it has converged, and runs the checks of `_inspection` on it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.findings import Finding, message_of, warnings_first
from .._backend import read
from .._inputs.padding import Padding
from .._inspection.checks import findings_of
from .._inspection.components import Components
from .._inspection.doubt import lacks_digits
from .._inspection.ending import explain_ending
from .._inspection.evidence import Evidence
from .._slices.losses import Loss, as_public
from .._solver.run import Status
from .couplings import Coupling
from .diagnostics import Diagnostics
from .refining import Refined
from .result import Result, result_of, with_doubts
from .side_data.renewing import Renewed
from .side_data.reporting import side_fits
from .task import Task


class Fit(NamedTuple):
    """A finished fit. Users get the first two fields, and the rest serve the package itself."""

    decomposition: Parafac2Tensor
    diagnostics: Diagnostics
    task: Task
    coupling: Coupling
    result: Result
    components: Components
    loss: Loss
    """The loss, with any automatic threshold or background filled in."""
    doubts_of_data: tuple[Finding, ...]
    """The findings of Read and Reduce, which hold whatever the rank or the start."""


def report(
    task: Task, refined: Refined, tables: Renewed, doubts_of_data: tuple[Finding, ...]
) -> Fit:
    """The fit that ends at `refined`. `tables` is its side data, and may hold no table."""
    run, coupling, low_rank, original = refined.run, refined.coupling, task.low_rank, task.original
    is_finite, objective_before_ordering = math.isfinite(run.measures.objective), None
    if is_finite and (refined.other_objectives or run.problem is task.searched or tables.ends):
        objective_before_ordering = run.solution.measures.objective
    # The result gets a solution of its own, and this cached one is twice the size of mode 1.
    vars(run).pop("solution", None)
    result = result_of(task, coupling, run) if is_finite else None
    if result is None or not math.isfinite(result.run.solution.measures.objective):
        raise FloatingPointError(
            "The objective became NaN or infinite. Check that your own prox and penalty return "
            "finite values, and that the strengths suit the scale and dtype of the data."
        )
    # The solver's objectives are multiplied by `unit` to give those of the unscaled data.
    problem, loss, unit = (
        task.problem.with_data(run.problem.data),
        original.loss,
        original.loss_unit,
    )
    if loss._number is None:
        loss = loss._with_number(read([problem.data.loss_parameter])[0] * original.scales.unit)
    # The user gets the model with explicit projections, so its measures end the history.
    last, factors = result.run.solution.measures, result.run.solution.model.factors
    if objective_before_ordering is not None:
        # Ordering the components changes the objective by rounding. Starts that ended at the very
        # same objective, in this call or in another, would then no longer tie. Side data needs the
        # earlier value too, as a table's own factors follow the components in the run's order.
        last = last._replace(objective=objective_before_ordering)
    history, objectives = [*run.history[:-1], last], refined.other_objectives

    # A fit has converged only if the model that the user gets is the one that passed the test.
    status = run.status if run.is_finished else Status.OUT_OF_ITERATIONS
    if status is Status.CONVERGED and lacks_digits(run.problem, low_rank, last.error):
        status = Status.STALLED
    elif status is Status.CONVERGED and not last.has_passed:
        status = Status.OUT_OF_ITERATIONS

    components = Components.of(problem, factors)
    has_padding = Padding.around(original.is_measured or [], problem.rank) is not None
    evidence = Evidence(
        problem=problem,
        low_rank=low_rank._replace(data=problem.data) if task.shortcuts else low_rank,
        labels=original.labels,
        tol=task.options.tol,
        coupling=coupling.value,
        status=status,
        has_iteration_converged=run.status is Status.CONVERGED,
        history=history,
        factors=factors,
        evolving_factors=result.evolving_factors,
        components=components,
        rivalry=refined.rivalry,
        has_init=task.given.has_model,
        has_padding=has_padding and not original.padding,
    )
    side_data, of_tables = side_fits(tables, result, original.labels, last.objective * unit)
    of_fit = findings_of(evidence, coupling.rests_on_parafac2, [*refined.doubts, *of_tables])
    findings = warnings_first([*doubts_of_data, *of_fit])
    message = message_of(findings)
    if status is Status.CONVERGED:
        # Any other ending is a finding, and so is in the message already.
        message = f"{message} {explain_ending(evidence)}".lstrip()
    objectives = objectives | {run.start or 0: last.objective}
    bound = math.sqrt(low_rank.squared_error / low_rank.squared_norm)
    agreements = refined.rivalry.agreements(components)
    diagnostics = Diagnostics(
        converged=status is Status.CONVERGED,
        message=message,
        n_iter=len(history),
        objective=last.objective * unit,
        objectives=[step.objective * unit for step in history],
        errors=[step.error for step in history],
        feasibility_gaps=[step.gap for step in history],
        start_objectives=[objectives[start] * unit for start in sorted(objectives)],
        constraints=task.applied.shown,
        evolving_factors=result.evolving_factors,
        error_bound=min(bound, last.error) if low_rank.is_bound else None,
        agreement=None if agreements is None else float(agreements.min()),
        loss=as_public(loss),
        coupling=coupling.value,
        status=status.value,
        findings=findings,
        n_censored=original.labels.record.n_censored,
        side_data=side_data,
        **coupling.diagnostics(task, result.run),
    )
    decomposition = with_doubts(result.decomposition, findings)
    return Fit(decomposition, diagnostics, task, coupling, result, components, loss, doubts_of_data)
