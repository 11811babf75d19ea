"""How a fit ended, in words, with a warning if the user should not trust it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.checks import warn
from .._arrays.labels import KINDS
from .._arrays.linalg import is_single
from .._backend import read
from .._slices import LowRank
from .._solver.problem import Problem
from .._solver.regression import Guess, regressed_on
from .._solver.state import Factors, Measures
from .components import EQUALLY_GOOD, Components
from .doubt import mostly_unobserved
from .identifiability import can_mix, noise_energy, unsettled
from .places import strains_by_place
from .presence import ambiguous_places, presences
from .warnings import ConvergenceWarning

_ALIKE = 0.95
"""From this congruence, two columns count as the same component."""
_CANCELLING = -0.95
"""The congruence below which two components are called degenerate."""
_ANY_MIXTURE = 1
"""From this deviation of a mixture, a column of C is arbitrary, and not merely noisy."""
_MANY_MISSING = 0.1
"""The share of missing entries from which they are a likely cause of a slow fit."""
_MANY_ROWS = 0.25
"""The share of undetermined rows from which they sway the components too."""
_LIKE_NOISE = 2
"""A direction is like noise if it has less than this many times the energy of pure noise."""
_SLICES_NEEDED = 3, 5
"""The equations of three whole slices only just fix C and B. Those of five leave no doubt."""
_MOST_LEFT = 0.6
"""In between, lost rows are to blame if no more than this share of the equations is left."""
_NOT_UNIQUE = "so the components are unlikely to be unique."


class Evidence(NamedTuple):
    """What the verdict is drawn from."""

    low_rank: LowRank
    tol: float
    has_init: bool
    has_padding: bool
    problem: Problem
    factors: Factors
    components: Components
    history: list[Measures]
    is_stopped: bool
    is_unresolved: bool
    """Whether the fit passed the stopping test, but with too few digits for that to count."""
    agreement: float | None
    held_share: float
    """The share of the loss that is owed to exact PARAFAC2, if that is worth a remark."""


class Verdict(NamedTuple):
    message: str
    alarms: list[tuple[str, type[Warning]]]
    """The sentences that deserve a warning."""

    def sound_alarms(self) -> None:
        for sentence, category in self.alarms:
            warn(sentence, category)


def verdict(fit: Evidence) -> Verdict:
    stop = _explain_stop(fit)
    remarks = [*_on_components(fit), *_on_calibration(fit), *_on_data(fit)]
    alarms = [(sentence, UserWarning) for sentence, is_grave in remarks if is_grave]
    if not (fit.history[-1].has_passed or fit.is_stopped or fit.tol == 0):
        alarms.insert(0, (stop, ConvergenceWarning))
    return Verdict(" ".join([stop, *(sentence for sentence, _ in remarks)]), list(alarms))


def _explain_stop(fit: Evidence) -> str:
    last, count, tol = fit.history[-1], len(fit.history), fit.tol
    if last.has_passed:
        return f"Converged after {count} iterations."
    if fit.is_unresolved:
        cure = "Pass float64 data, or scale" if is_single(fit.problem.like) else "Scale"
        return (
            f"Not converged: the fit stalled after {count} iterations, as the data's large and "
            f"small parts differ by more than its dtype resolves. {cure} the largest slices or "
            "columns down."
        )
    if fit.is_stopped:
        return f"Stopped by the callback after {count} iterations."
    if tol == 0:
        return f"Ran all {count} iterations, as tol=0 asks. The feasibility gap is {last.gap:.1e}."
    (feasibility_tol,) = read([fit.problem.settings.feasibility_tol])
    failures, advice = [], "Raise n_iter_max, or pass the result as init to go on."
    change = max(step.change for step in fit.history[-3:])
    if change > tol or last.gap <= feasibility_tol:
        failures.append(
            f"the objective has not settled (relative change {change:.1e}, tol={tol:g})"
        )
        advice += _why_slow(fit)
    if last.gap > feasibility_tol:
        failures.append(
            f"the constraints are not met (feasibility gap {last.gap:.1e}, "
            f"feasibility_tol={feasibility_tol:g})"
        )
        advice += " If the gap stays, check that the constraints can all hold together."
    return f"Not converged after {count} iterations: {', and '.join(failures)}. {advice}"


def _why_slow(fit: Evidence) -> str:
    problem, low_rank = fit.problem, fit.low_rank
    missing = 1 - low_rank.n_observed / (problem.data.n_rows * problem.data.n_columns)
    if missing > _MANY_MISSING:
        return (
            f" {missing:.0%} of the entries are missing, and the fit is slow where little is "
            "observed. Smooth on the rows or the columns carries information into a gap."
        )
    if problem.rank > 1 and low_rank.weakest < _LIKE_NOISE * noise_energy(problem, low_rank):
        return " The data has fewer directions above its noise, so the rank may be too high."
    return ""


def _on_components(fit: Evidence) -> Iterator[tuple[str, bool]]:
    """Sentences, and whether each deserves a warning."""
    problem, components = fit.problem, fit.components
    if problem.modes[1].holds_blueprint:
        return
    zeros = components.dead
    if len(zeros) == problem.rank:
        cause = "the penalties are too strong, or the constraints do not suit the data"
        yield f"Every component is zero: {cause}.", True
        return
    if zeros:
        yield f"{_named(zeros)} dead, that is zero: lower the rank or the penalties.", False
    unseen = mostly_unobserved(problem, fit.low_rank, fit.factors)
    if unseen := [r for r in unseen if r not in zeros]:
        yield (
            f"{_named(unseen)} far larger in the gaps than where there is data, so the data cannot "
            "determine the model. A weak Ridge on mode 1 holds it back.",
            True,
        )
    cosines = np.triu(np.prod([components.congruences(components, i) for i in range(3)], 0), 1)
    cosines[zeros] = cosines[:, zeros] = 0
    is_judged = fit.history[-1].has_passed and len(problem.data.layout.lengths) > 1
    if cosines.min() < _CANCELLING:
        first, second = divmod(int(cosines.argmin()), problem.rank)
        cure = "lower the rank, or add non-negativity or a ridge penalty"
        yield (
            f"Components {first} and {second} largely cancel each other, so the model is "
            f"degenerate: {cure}.",
            False,
        )
    elif loose := is_judged and unsettled(problem, fit.low_rank, components, fit.factors):
        yield (
            f"{_named(loose)} not settled by the data: other mixtures of the columns of C fit as "
            "well, within the noise. That happens when the amounts keep one ratio, as in a "
            "dilution series, or when one component is very weak beside another. Add slices with "
            "other ratios, or a known spectrum or selective columns by Known or Support on mode 2.",
            bool(unsettled(problem, fit.low_rank, components, fit.factors, _ANY_MIXTURE)),
        )
    if problem.coupling is not None and can_mix(problem, fit.low_rank, components, fit.factors):
        yield (
            "No constraint keeps the columns of C from mixing, and a finite coupling hardly does. "
            "Check the spectra: where they overlap much, exact PARAFAC2 can be nearer the truth.",
            False,
        )
    if fit.held_share:
        yield (
            f"PARAFAC2 itself causes up to {fit.held_share:.0%} of the loss, as when peaks shift "
            "apart or change their width, and that biases the amounts. Try coupling='auto'.",
            False,
        )
    if fit.agreement is not None and fit.agreement < _ALIKE and not zeros:
        yield (
            f"Starts that fit within {EQUALLY_GOOD:.0%} of this one found different components "
            f"(congruence {fit.agreement:.2f}), so the data does not settle them all.",
            False,
        )


def _on_calibration(fit: Evidence) -> Iterator[tuple[str, bool]]:
    """Only known amounts are a calibration. In the other modes the same doubts are remarks."""
    problem, low_rank, factors = fit.problem, fit.low_rank, fit.factors
    if all(mode.known is None for mode in problem.modes):
        return
    for presence in presences(problem, low_rank, factors)[0]:
        if faint := np.flatnonzero(np.diag(presence.is_faint)).tolist():
            yield (
                f"{_named(faint)} all but absent from the {KINDS[presence.mode]}s where Known "
                "gives values, so the scale rests on a trace or on noise. Check those values, or "
                "add a standard that holds more of the compound.",
                presence.mode == 0,
            )
    # A given model says which component goes where.
    if fit.has_init or problem.rank == 1 or not fit.history[-1].has_passed:
        return
    free = regressed_on(problem, low_rank, [Guess.of(problem, factors)])
    strains = strains_by_place(problem, free)[0]
    for presence in presences(problem, low_rank, free)[0]:
        if pairs := ambiguous_places(presence, strains):
            yield (
                f"The values that Known gives for component {pairs[0][0]} suit component "
                f"{pairs[0][1]} as well, so the data cannot tell which compound they belong to. "
                "A blank, a standard in which the two are in another ratio, or the compound's "
                "spectrum as Known on mode 2 would settle it.",
                presence.mode == 0,
            )


def _on_data(fit: Evidence) -> Iterator[tuple[str, bool]]:
    problem = fit.problem
    data, rank, row_counts = problem.data, problem.rank, problem.data.row_counts()
    if fit.has_padding:
        yield (
            "Rows missing at a slice's ends count as missing data: a list would drop them.",
            False,
        )
    if rank == 1 or any(mode.fixed for mode in problem.modes):
        return
    if rank > data.n_columns:
        yield f"rank exceeds the number of columns, {data.n_columns}, {_NOT_UNIQUE}", True
    if len(data.layout.lengths) == 1:
        yield f"There is only one slice, {_NOT_UNIQUE}", True
    if (share := _underdetermined_share(problem, row_counts)) > _MANY_ROWS:
        yield (
            f"{share:.0%} of the rows have fewer entries than the rank, so the data cannot "
            "determine the model in them, nor its values in their gaps. Lower the rank, or tie "
            "the rows together with Smooth on mode 1.",
            True,
        )
    lost = np.array([np.sum(counts == 0) for counts in row_counts], int)
    if not problem.modes[1].has("ties_rows") and _leaves_doubt(lost, rank):
        yield (
            f"{np.count_nonzero(lost)} of {len(lost)} slices have rows that are missing whole. "
            f"Each such row is free to make up for a wrong C, {_NOT_UNIQUE} Interpolate those "
            "rows from their neighbours.",
            True,
        )


def _underdetermined_share(problem: Problem, row_counts: list[np.ndarray]) -> float:
    """The share of the rows with any entry at all that have fewer entries than the rank."""
    mode = problem.modes[1]
    if not row_counts or mode.has("ties_rows") or mode.ridge is not None:
        return 0
    counts = np.concatenate(row_counts)
    return float(np.mean(counts[counts > 0] < min(problem.rank, problem.data.n_columns)))


def _leaves_doubt(lost: np.ndarray, rank: int) -> bool:
    """Whether the lost rows leave too few of the equations that fix C.

    Beyond its amounts, a slice gives one equation for each pair of components. Its first lost row
    takes `rank` of them, its second one fewer, and so on.
    """
    pairs, lost = rank * (rank - 1) // 2, np.minimum(lost, rank)
    left = np.maximum(pairs - lost * rank + lost * (lost - 1) // 2, 0).sum() / pairs
    return bool(lost.any() and left < np.clip(_MOST_LEFT * len(lost), *_SLICES_NEEDED))


def _named(components: list[int]) -> str:
    return (
        f"Component {components[0]} is" if len(components) == 1 else f"Components {components} are"
    )
