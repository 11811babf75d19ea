"""The checks of a finished fit. Each yields its findings, whatever the others have found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays.findings import Finding, listed, subject
from .._arrays.labels import KINDS
from .._solver.problem import Problem
from .._solver.regression import Guess, regressed_on
from .._solver.run import Status
from .components import EQUALLY_GOOD, Components
from .doubt import are_tops_masked, mostly_unobserved, trusted_error
from .ending import explain_ending
from .evidence import Evidence
from .identifiability import UNSETTLED, is_beyond_noise, mixing_deviations
from .places import strains_by_place
from .presence import ambiguous_places, presences

_ALIKE = 0.95
"""From this congruence, two columns count as the same component."""
_CANCELLING = -0.95
"""The congruence below which two components are called degenerate."""
_ANY_MIXTURE = 1
"""From this deviation of a mixture, a column of C is arbitrary, and not merely noisy."""
_ONE_RATIO = 0.9995
"""From this congruence of their amounts, two components keep one ratio."""
_POOR_FIT = 1.1
"""A fit is poor if its squared error is this many times what noise would explain."""
_MANY_ROWS = 0.25
"""The share of undetermined rows from which they sway the components too."""
_SLICES_NEEDED = 3, 5
"""The equations of three whole slices only just fix C and B. Those of five leave no doubt."""
_MOST_LEFT = 0.6
"""In between, lost rows are to blame if no more than this share of the equations is left."""
_NOT_UNIQUE = "so the components are unlikely to be unique."


def findings_of(fit: Evidence, rests_on_parafac2: bool) -> list[Finding]:
    checks = [_ending]
    # New slices are fitted to components that were judged when they were learnt.
    if not fit.problem.modes[1].holds_blueprint:
        checks += _dead, _gaps, _degenerate, _other_starts, _one_slice
        checks += [_unsettled, _few_columns, _rows] * rests_on_parafac2
    else:
        checks.append(_sparse_new_slices)
    return [finding for check in [*checks, _calibration, _padding] for finding in check(fit)]


def _ending(fit: Evidence) -> Iterator[Finding]:
    if fit.status is not Status.CONVERGED:
        is_asked_for = fit.status is Status.STOPPED or fit.tol == 0
        yield Finding(fit.status.value, explain_ending(fit), not is_asked_for)


def _dead(fit: Evidence) -> Iterator[Finding]:
    dead = tuple(fit.components.dead)
    if len(dead) == fit.problem.rank:
        cause = "the penalties are too strong, or the constraints do not suit the data"
        yield Finding("all_dead", f"Every component is zero: {cause}.", True, dead)
    elif dead:
        text = f"{subject(dead)} dead, that is zero: lower the rank or the penalties."
        yield Finding("dead", text, False, dead)


def _gaps(fit: Evidence) -> Iterator[Finding]:
    found = mostly_unobserved(fit.problem, fit.low_rank, fit.factors)
    if not (unseen := tuple(r for r in found if r not in fit.components.dead)):
        return
    if are_tops_masked(fit.problem, fit.factors):
        text = (
            f"{subject(unseen)} mostly above the highest observed value, as when a detector "
            "saturates, so the amounts rest on the peaks' flanks. Pass the clipped values with "
            "loss=Censored(upper=...), which also uses that the tops are above the limit."
        )
        yield Finding("masked_tops", text, True, unseen)
    else:
        text = (
            f"{subject(unseen)} far larger in the gaps than where there is data, so the data "
            "cannot determine the model. A weak Ridge on mode 1 holds it back."
        )
        yield Finding("large_in_gaps", text, True, unseen)


def _triple_cosines(components: Components) -> np.ndarray:
    cosines = np.prod([components.congruences(components, mode) for mode in range(3)], axis=0)
    cosines[components.dead] = cosines[:, components.dead] = 0
    return cosines


def _degenerate(fit: Evidence) -> Iterator[Finding]:
    cosines = np.triu(_triple_cosines(fit.components), 1)
    if cosines.min() < _CANCELLING:
        first, second = divmod(int(cosines.argmin()), fit.problem.rank)
        text = (
            f"Components {first} and {second} largely cancel each other, so the model is "
            "degenerate: lower the rank, or add non-negativity or a ridge penalty."
        )
        yield Finding("degenerate", text, False, (first, second))


def _unsettled(fit: Evidence) -> Iterator[Finding]:
    problem, components = fit.problem, fit.components
    if not fit.tol or len(problem.data.layout.lengths) == 1 or fit.status is Status.STOPPED:
        return
    deviations = mixing_deviations(problem, fit.low_rank, components, fit.factors)
    if not (loose := tuple(np.flatnonzero(deviations.max(axis=1) > UNSETTLED).tolist())):
        return
    # Where amounts keep one ratio, what little curvature there is comes from their noise.
    keep_ratio = np.abs(components.congruences(components, 0)) > _ONE_RATIO
    is_grave = deviations > np.where(keep_ratio, UNSETTLED, _ANY_MIXTURE)
    # A pair that cancels to imitate what the model forbids is the model's fault, not the data's.
    if fit.history[-1].error ** 2 > _POOR_FIT * trusted_error(problem, fit.low_rank) ** 2:
        is_grave &= _triple_cosines(components) > _CANCELLING
    text = (
        f"{subject(loose)} not settled by the data: other mixtures of the columns of C fit as "
        "well, within the noise. That happens when the amounts keep one ratio, as in a "
        "dilution series, or when one component is very weak beside another. Add slices with "
        "other ratios, or a known spectrum or selective columns by Known or Support on mode 2."
    )
    yield Finding("unsettled", text, bool(is_grave.any()) and fit.status is Status.CONVERGED, loose)


def _other_starts(fit: Evidence) -> Iterator[Finding]:
    components, low_rank = fit.components, fit.low_rank
    if fit.rivalry.is_unsearched:
        yield Finding(
            "single_start",
            "The data is large, so only one start was tried, and others may fit a little better. "
            "Raise n_init to compare them.",
        )
    # A fit that noise explains needs no other start to bear it out.
    if fit.rivalry.is_lone and fit.history[-1].error > trusted_error(fit.problem, low_rank):
        yield Finding(
            "lone_minimum",
            f"At most one other start came within {EQUALLY_GOOD:.0%} of this fit, so a lower "
            "minimum may have been missed. Try other values of random_state, or a lower rank.",
        )
    if (agreements := fit.rivalry.agreements(components)) is None or components.dead:
        return
    # A component that does not stand out from the noise has no true column to agree on.
    is_real = is_beyond_noise(fit.problem, low_rank, components.energies * low_rank.unit_weight)
    if differ := np.flatnonzero(is_real & (agreements < _ALIKE)).tolist():
        text = (
            f"Starts that fit within {EQUALLY_GOOD:.0%} of this one found different components in "
            f"place of {differ} (congruence {agreements[differ].min():.2f}), so the data does not "
            "settle them all."
        )
        yield Finding("starts_disagree", text, False, tuple(differ))


def _calibration(fit: Evidence) -> Iterator[Finding]:
    """Only known amounts are a calibration. In the other modes the same doubts are remarks."""
    problem, low_rank, factors = fit.problem, fit.low_rank, fit.factors
    if all(mode.known is None for mode in problem.modes):
        return
    for presence in presences(problem, low_rank, factors)[0]:
        if faint := tuple(np.flatnonzero(np.diag(presence.is_faint)).tolist()):
            text = (
                f"{subject(faint)} all but absent from the {KINDS[presence.mode]}s where Known "
                "gives values, so the scale rests on a trace or on noise. Check those values, or "
                "add a standard that holds more of the compound."
            )
            yield Finding("known_is_a_trace", text, presence.mode == 0, faint)
    # A given model says which component goes where.
    if fit.has_init or problem.rank == 1 or fit.status is not Status.CONVERGED:
        return
    free = regressed_on(problem, low_rank, [Guess.of(problem, factors)])
    strains = strains_by_place(problem, free)[0]
    for presence in presences(problem, low_rank, free)[0]:
        if pairs := ambiguous_places(presence, strains):
            text = (
                f"The values that Known gives for component {pairs[0][0]} suit component "
                f"{pairs[0][1]} as well, so the data cannot tell which compound they belong to. "
                "A blank, a standard in which the two are in another ratio, or the compound's "
                "spectrum as Known on mode 2 would settle it."
            )
            yield Finding("known_is_ambiguous", text, presence.mode == 0, pairs[0])


def _padding(fit: Evidence) -> Iterator[Finding]:
    if fit.has_padding:
        text = "Rows missing at a slice's ends count as missing data: a list would drop them."
        yield Finding("padding_kept", text)


def _could_be_ambiguous(problem: Problem) -> bool:
    return problem.rank > 1 and not any(mode.fixed for mode in problem.modes)


def _few_columns(fit: Evidence) -> Iterator[Finding]:
    data = fit.problem.data
    if _could_be_ambiguous(fit.problem) and fit.problem.rank > data.n_columns:
        text = f"rank exceeds the number of columns, {data.n_columns}, {_NOT_UNIQUE}"
        yield Finding("rank_over_columns", text, True)


def _one_slice(fit: Evidence) -> Iterator[Finding]:
    if _could_be_ambiguous(fit.problem) and len(fit.problem.data.layout.lengths) == 1:
        yield Finding("one_slice", f"There is only one slice, {_NOT_UNIQUE}", True)


def _rows(fit: Evidence) -> Iterator[Finding]:
    problem, row_counts = fit.problem, fit.problem.data.row_counts()
    if not _could_be_ambiguous(problem):
        return
    if (share := _underdetermined_share(problem, row_counts)) > _MANY_ROWS:
        text = (
            f"{share:.0%} of the rows have fewer entries than the rank, so the data cannot "
            "determine the model in them, nor its values in their gaps. Lower the rank, or tie "
            "the rows together with Smooth on mode 1."
        )
        yield Finding("sparse_rows", text, True)
    lost = np.array([np.sum(counts == 0) for counts in row_counts], int)
    if not problem.modes[1].has("ties_rows") and _leaves_doubt(lost, problem.rank):
        text = (
            f"{np.count_nonzero(lost)} of {len(lost)} slices have rows that are missing whole. "
            f"Each such row is free to make up for a wrong C, {_NOT_UNIQUE} Interpolate those "
            "rows from their neighbours."
        )
        slices = tuple(fit.labels.slices.values[i] for i in np.flatnonzero(lost).tolist())
        yield Finding("lost_rows", text, True, slices=slices)


def _sparse_new_slices(fit: Evidence) -> Iterator[Finding]:
    """A new slice is fitted by itself, so the other slices' entries cannot make up for its own."""
    by_slice = zip(fit.labels.slices.values, fit.problem.data.row_counts(), strict=False)
    if names := [n for n, rows in by_slice if _underdetermined_share(fit.problem, [rows]) > 1 / 2]:
        text = (
            f"Most rows of slice {listed(names)} have fewer entries than the rank, so the data "
            "cannot determine the amounts there."
        )
        yield Finding("sparse_rows", text, True, slices=tuple(names))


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
