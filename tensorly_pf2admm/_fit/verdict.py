"""How a fit ended, in words, with a warning if the user should not trust it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.checks import warn
from .._arrays.labels import KINDS
from .._arrays.linalg import is_single
from .._inputs.options import Options
from .._inputs.padding import find_padding
from .._search.calibration import presences, rivals_for_places
from .._search.candidates import Candidates
from .._search.components import ALIKE, Components
from .._search.doubt import LEAKY, leakage, mostly_in_gaps, noise_energy
from .._search.outcome import EQUALLY_GOOD, Outcome
from .._search.places import strains_by_place
from .._solver.initialisation import Factors, model_from
from .diagnostics import ConvergenceWarning
from .task import Task

_CANCELLING = -0.95
"""The congruence below which two components are called degenerate."""
_SWAMPED = 3
"""The leakage from which not even hard constraints can be trusted to settle a column."""
_MANY_GAPS = 0.1
"""The share of missing entries from which they are a likely cause of a slow fit."""
_MANY_ROWS = 0.25
"""The share of undetermined rows from which they sway the components too."""
_LIKE_NOISE = 2
"""In units of the energy that a component would find in pure noise."""
_SLICES_NEEDED = 3, 5
"""The equations of three whole slices only just fix C and B. Those of five leave no doubt."""
_MOST_LEFT = 0.6
"""In between, lost rows are to blame if no more than this share of the equations is left."""
_NOT_UNIQUE = "so the components are unlikely to be unique."


class Verdict(NamedTuple):
    message: str
    alarms: list[tuple[str, type[Warning]]]
    """The sentences that deserve a warning."""

    def sound_alarms(self) -> None:
        for sentence, category in self.alarms:
            warn(sentence, category)


def verdict(task: Task, options: Options, outcome: Outcome, candidates: Candidates) -> Verdict:
    run, stop = outcome.run, _explain_stop(task, options, outcome, candidates)
    remarks = [
        *_on_components(task, outcome, candidates),
        *_on_calibration(task, outcome, candidates),
        *_on_data(task, options),
    ]
    alarms = [(sentence, UserWarning) for sentence, is_grave in remarks if is_grave]
    if not (run.last.converged or run.stopped or options.tol == 0):
        alarms.insert(0, (stop, ConvergenceWarning))
    return Verdict(" ".join([stop, *(sentence for sentence, _ in remarks)]), list(alarms))


def _explain_stop(task: Task, options: Options, outcome: Outcome, candidates: Candidates) -> str:
    run = outcome.run
    last, count, tol = run.last, len(run.history), options.tol
    if last.converged:
        return f"Converged after {count} iterations."
    if outcome.is_unresolved:
        cure = "Pass float64 data, or scale" if is_single(task.problem.like) else "Scale"
        return (
            f"Not converged: the fit stalled after {count} iterations, as the data's large and "
            f"small parts differ by more than its dtype resolves. {cure} the largest slices or "
            "columns down."
        )
    if run.stopped:
        return f"Stopped by the callback after {count} iterations."
    if tol == 0:
        return f"Ran all {count} iterations, as tol=0 asks. The feasibility gap is {last.gap:.1e}."
    failures, advice = [], "Raise n_iter_max, or pass the result as init to go on."
    change = max(step.change for step in run.history[-3:])
    if change > tol or last.gap <= task.feasibility_tol:
        failures.append(
            f"the objective has not settled (relative change {change:.1e}, tol={tol:g})"
        )
        advice += _why_slow(task, candidates)
    if last.gap > task.feasibility_tol:
        failures.append(
            f"the constraints are not met (feasibility gap {last.gap:.1e}, "
            f"feasibility_tol={task.feasibility_tol:g})"
        )
        advice += " If the gap stays, check that the constraints can all hold together."
    return f"Not converged after {count} iterations: {', and '.join(failures)}. {advice}"


def _why_slow(task: Task, candidates: Candidates) -> str:
    problem, low_rank = task.problem, candidates.low_rank
    missing = 1 - low_rank.n_observed / (problem.data.n_rows * problem.data.n_columns)
    if missing > _MANY_GAPS:
        return (
            f" {missing:.0%} of the entries are missing, and the fit is slow where little is "
            "observed. Smooth on the rows or the columns carries information into a gap."
        )
    if problem.rank > 1 and low_rank.weakest < _LIKE_NOISE * noise_energy(problem, low_rank):
        return " The data has fewer directions above its noise, so the rank may be too high."
    return ""


def _on_components(
    task: Task, outcome: Outcome, candidates: Candidates
) -> Iterator[tuple[str, bool]]:
    """Sentences, and whether each deserves a warning."""
    problem = task.problem
    if problem.fixed_blueprint:
        return
    components = Components.of(problem, outcome.run.state.model)
    zeros = components.dead
    if len(zeros) == problem.rank:
        cause = "the penalties are too strong, or the constraints do not suit the data"
        yield f"Every component is zero: {cause}.", True
        return
    if zeros:
        yield f"{_named(zeros)} dead, that is zero: lower the rank or the penalties.", False
    unseen = mostly_in_gaps(problem, candidates.low_rank, outcome.run.state.model)
    if unseen := [r for r in unseen if r not in zeros]:
        yield (
            f"{_named(unseen)} far larger in the gaps than where there is data, so the data cannot "
            "determine the model. A weak Ridge on mode 1 holds it back.",
            True,
        )
    cosines = np.triu(np.prod([components.congruences(components, i) for i in range(3)], 0), 1)
    cosines[zeros] = cosines[:, zeros] = 0
    if cosines.min() < _CANCELLING:
        first, second = divmod(int(cosines.argmin()), problem.rank)
        cure = "lower the rank, or add non-negativity or a ridge penalty"
        yield (
            f"Components {first} and {second} largely cancel each other, so the model is "
            f"degenerate: {cure}.",
            False,
        )
    elif outcome.run.last.converged and not problem.modes[2].fixed:
        is_helped = any(term.traits.hard for mode in problem.modes[1:] for term in mode.terms)
        leaks = leakage(problem, candidates.low_rank, components)
        swamped = np.flatnonzero(leaks > (_SWAMPED if is_helped else LEAKY)).tolist()
        if swamped:
            yield (
                f"{_named(swamped)} so weak beside the strongest that noise hides how much of "
                "the strong column of C is mixed in. Do not trust a weak column where that one is "
                "large.",
                True,
            )
    if outcome.agreement is not None and outcome.agreement < ALIKE and not zeros:
        yield (
            f"Starts that fit within {EQUALLY_GOOD:.0%} of this one found different components "
            f"(congruence {outcome.agreement:.2f}), so the data does not settle them all.",
            False,
        )


def _on_calibration(
    task: Task, outcome: Outcome, candidates: Candidates
) -> Iterator[tuple[str, bool]]:
    problem, low_rank, model = task.problem, candidates.low_rank, outcome.run.state.model
    if all(mode.anchor is None for mode in problem.modes):
        return
    for presence in presences(problem, low_rank, model):
        if faint := np.flatnonzero(np.diag(presence.is_faint)).tolist():
            yield (
                f"{_named(faint)} all but absent from the {KINDS[presence.mode]}s where Known "
                "gives values, so the scale rests on a trace or on noise. Check those values, or "
                "add a standard that holds more of the compound.",
                True,
            )
    # A given model says which component goes where.
    if not (candidates.has_places and outcome.run.last.converged):
        return
    free = candidates.refitted(Factors.of(model))
    strains = strains_by_place(problem, free)
    for presence in presences(problem, low_rank, model_from(problem, free)):
        if pairs := rivals_for_places(presence, strains):
            yield (
                f"The values that Known gives for component {pairs[0][0]} suit component "
                f"{pairs[0][1]} as well, so the data cannot tell which compound they belong to. "
                "A blank, a standard in which the two are in another ratio, or the compound's "
                "spectrum as Known on mode 2 would settle it.",
                True,
            )


def _on_data(task: Task, options: Options) -> Iterator[tuple[str, bool]]:
    data, rank = task.problem.data, options.rank
    if find_padding(task.row_counts, rank):
        yield (
            "Rows missing at a slice's ends count as missing data: a list would drop them.",
            False,
        )
    if rank == 1 or options.fixed_modes:
        return
    if rank > data.n_columns:
        yield f"rank exceeds the number of columns, {data.n_columns}, {_NOT_UNIQUE}", True
    if len(data.layout.lengths) == 1:
        yield f"There is only one slice, {_NOT_UNIQUE}", True
    if (share := _underdetermined_share(task)) > _MANY_ROWS:
        yield (
            f"{share:.0%} of the rows have fewer entries than the rank, so the data cannot "
            "determine the model in them, nor its values in their gaps. Lower the rank, or tie "
            "the rows together with Smooth on mode 1.",
            True,
        )
    lost = np.array([np.sum(counts == 0) for counts in task.row_counts], int)
    if not task.problem.modes[1].has("ties_rows") and _leaves_doubt(lost, rank):
        yield (
            f"{np.count_nonzero(lost)} of {len(lost)} slices have rows that are missing whole. "
            f"Each such row is free to make up for a wrong C, {_NOT_UNIQUE} Interpolate those "
            "rows from their neighbours.",
            True,
        )


def _underdetermined_share(task: Task) -> float:
    """Of the rows that have any entry, and that gaps leave with too few."""
    problem, mode = task.problem, task.problem.modes[1]
    if not task.row_counts or mode.has("ties_rows") or mode.ridge is not None:
        return 0
    counts = np.concatenate(task.row_counts)
    return float(np.mean(counts[counts > 0] < min(problem.rank, problem.data.n_columns)))


def _leaves_doubt(lost: np.ndarray, rank: int) -> bool:
    """Whether the lost rows leave too few of the equations that fix C.

    Beyond its weights, a slice gives one equation for each pair of components. Its first lost row
    takes `rank` of them, its second one fewer, and so on.
    """
    pairs, lost = rank * (rank - 1) // 2, np.minimum(lost, rank)
    left = np.maximum(pairs - lost * rank + lost * (lost - 1) // 2, 0).sum() / pairs
    return bool(lost.any() and left < np.clip(_MOST_LEFT * len(lost), *_SLICES_NEEDED))


def _named(components: list[int]) -> str:
    return (
        f"Component {components[0]} is" if len(components) == 1 else f"Components {components} are"
    )
