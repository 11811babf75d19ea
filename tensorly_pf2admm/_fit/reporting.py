"""The last stage: the model in the user's terms, with its diagnostics and warnings."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._inputs.options import Options
from .._search.components import Components
from .._search.doubt import lacks_digits
from .._search.race import EQUALLY_GOOD
from .._slices.losses import Loss, as_public
from .._solver.driver import Run
from .._solver.problem import Problem
from .diagnostics import Diagnostics
from .refining import Refined
from .relaxing import share_held_by_parafac2
from .result import Result, result_of
from .task import Task
from .verdict import Evidence, Verdict, verdict


class Fit(NamedTuple):
    decomposition: Parafac2Tensor
    diagnostics: Diagnostics
    verdict: Verdict
    task: Task
    problem: Problem
    run: Run
    result: Result
    components: Components
    loss: Loss
    """The loss with its final number."""


def report(task: Task, options: Options, refined: Refined) -> Fit:
    problem, run, low_rank, unit = refined.problem, refined.run, task.low_rank, task.loss_unit
    result = (
        result_of(task, options, problem, run)
        if math.isfinite(run.record.current.objective)
        else None
    )
    if result is None or not math.isfinite(result.solution.measures.objective):
        raise FloatingPointError(
            "The objective became NaN or infinite. Check that your own prox and penalty return "
            "finite values, and that the strengths suit the scale and dtype of the data."
        )
    # Putting the components in order changes the objective by rounding, which would break ties.
    last = result.solution.measures._replace(objective=refined.objectives[run.record.start or 0])
    factors = result.solution.model.factors
    is_unresolved = bool(last.converged) and lacks_digits(problem, low_rank, last.error)
    # The user gets the model with explicit projections, so its measures end the history.
    history = [
        *run.record.history[:-1],
        last._replace(converged=last.converged and not is_unresolved),
    ]
    components = Components.of(problem, factors)
    agreement = _agreement(components, refined)
    held = 0 if options.coupling else share_held_by_parafac2(problem, low_rank, run)
    said = verdict(
        Evidence(
            task,
            options,
            problem,
            factors,
            components,
            history,
            run.record.is_stopped,
            is_unresolved,
            agreement,
            held,
        )
    )
    bound = math.sqrt(low_rank.squared_error / low_rank.squared_norm)
    diagnostics = Diagnostics(
        converged=bool(history[-1].converged),
        message=said.message,
        n_iter=len(history),
        objective=last.objective * unit,
        objectives=[step.objective * unit for step in history],
        errors=[step.error for step in history],
        feasibility_gaps=[step.gap for step in history],
        start_objectives=[objective * unit for objective in refined.objectives],
        constraints=task.applied.shown,
        evolving_factors=result.evolving_factors,
        error_bound=min(bound, last.error) if low_rank.is_bound else None,
        agreement=agreement,
        loss=as_public(refined.loss),
        coupling=refined.coupling,
    )
    return Fit(
        result.decomposition,
        diagnostics,
        said,
        task,
        problem,
        run,
        result,
        components,
        refined.loss,
    )


def _agreement(winner: Components, refined: Refined) -> float | None:
    """The least congruence of a column of C with its match in a run that is about as good."""
    limit = (1 + EQUALLY_GOOD) * refined.best_standing
    matches = [winner.matched(own.components)[1] for own in refined.losers if own.standing <= limit]
    return float(np.abs(matches).min()) if matches else None
