"""The checks of a finished fit, which turn its `Evidence` into `Finding`s.

Each check is a generator, and none looks at what another has found. Each text says what is wrong
and what to do. It uses the words of chromatography only if `are_peaks` finds such profiles.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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
from .peaks import are_peaks
from .places import strains_by_place
from .presence import ambiguous_places, presences

_ALIKE = 0.95
"""From this congruence, two columns count as the same component."""
_CANCELLING = -0.95
"""The congruence below which two components are called degenerate."""
_ANY_MIXTURE = 1
"""If noise may have mixed this much of another unit column into a column of C, that column is
arbitrary, and not merely noisy."""
_ONE_RATIO = 0.9995
"""From this congruence of their amounts, two components keep one ratio."""
_POOR_FIT = 1.1
"""A fit is poor if its squared error is this many times what noise would explain."""
_MANY_ROWS = 0.25
"""From this share of rows with fewer entries than the rank, those rows sway the components too."""
_MANY_ROWS_OF_NEW_SLICE = 0.5
"""The same share for one new slice. It is higher, as only that slice's amounts are at stake."""
_FEWEST_WHOLE_SLICES = 3
"""The equations of so many slices without lost rows only just fix C and B."""
_AMPLE_WHOLE_SLICES = 5
"""The equations of so many slices without lost rows leave no doubt about C and B."""
_MOST_LEFT = 0.6
"""Between those two counts, lost rows are to blame if under this share of the equations is left."""
_NOT_UNIQUE = "so the components are unlikely to be unique."


def findings_of(
    fit: Evidence, rests_on_parafac2: bool, doubts_of_model: Sequence[Finding]
) -> Iterator[Finding]:
    """The fit's findings, with possible causes before their effects.

    `rests_on_parafac2` is False if something else, such as a peak shape, makes the components
    unique. `doubts_of_model` are the findings about the coupling and the side data.
    """
    # New slices are fitted to components that were judged when they were learnt.
    are_slices_new = fit.problem.modes[1].holds_blueprint

    # Too little data can cause any of the later findings.
    if are_slices_new:
        yield from _sparse_new_slices(fit)
    else:
        yield from _one_slice(fit)
        if rests_on_parafac2:
            yield from _few_columns(fit)
            yield from _rows(fit)
    # A fit that ended early, or a model that does not suit the data, can spoil the components.
    yield from _ending(fit)
    yield from doubts_of_model
    if not are_slices_new:
        yield from _dead(fit)
        yield from _gaps(fit)
        yield from _degenerate(fit)
        if rests_on_parafac2:
            yield from _unsettled(fit)
        yield from _other_starts(fit)
    yield from _calibration(fit)
    yield from _padding(fit)


def _ending(fit: Evidence) -> Iterator[Finding]:
    """Any ending but convergence. It is only a remark if the user asked for it."""
    if fit.status is not Status.CONVERGED:
        is_asked_for = fit.status is Status.STOPPED or fit.tol == 0
        yield Finding(fit.status.value, explain_ending(fit), not is_asked_for)


def _dead(fit: Evidence) -> Iterator[Finding]:
    dead = tuple(fit.components.dead)
    if len(dead) == fit.problem.rank:
        text = (
            "Every component is zero. Lower the penalties, or check that the constraints suit the "
            "sign and the scale of the data."
        )
        yield Finding("all_dead", text, is_warning=True, components=dead)
    elif dead:
        text = f"{subject(dead)} dead, that is zero: lower the rank or the penalties."
        yield Finding("dead", text, components=dead)


def _gaps(fit: Evidence) -> Iterator[Finding]:
    """Components that lie mostly in the missing entries, where no data holds them back."""
    found = mostly_unobserved(fit.problem, fit.low_rank, fit.factors)
    if not (unseen := tuple(r for r in found if r not in fit.components.dead)):
        return
    if are_tops_masked(fit.problem, fit.factors):
        text = (
            f"{subject(unseen)} mostly above the highest observed value, as when a detector "
            "saturates, so the amounts rest on the low values alone. Pass the clipped values with "
            "loss=Censored(upper=...), which also uses that the tops are above the limit."
        )
        yield Finding("masked_tops", text, is_warning=True, components=unseen)
    else:
        text = (
            f"{subject(unseen)} far larger in the gaps than where there is data, so the data "
            "cannot determine the model. Put a weak Ridge on mode 1 to hold it back."
        )
        yield Finding("large_in_gaps", text, is_warning=True, components=unseen)


def _triple_cosines(components: Components) -> np.ndarray:
    """The product of two components' congruences in A, B and C, ``(rank, rank)``.

    It is near -1 for a pair that cancels.
    """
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
        yield Finding("degenerate", text, components=(first, second))


def _unsettled(fit: Evidence) -> Iterator[Finding]:
    """Columns of C that could be mixed with others at no cost beyond the noise."""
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
    if are_peaks(fit.evolving_factors):
        example, knowledge = "as in a dilution series", "a known spectrum or selective columns"
    else:
        example, knowledge = "as in slices that are all alike", "loadings that are known or zero"
    text = (
        f"{subject(loose)} not settled by the data: other mixtures of the columns of C fit as "
        f"well, within the noise. That happens when the amounts keep one ratio, {example}, or "
        "when one component is very weak beside another. The fitted slices are not affected, but "
        "do not interpret such a component alone. To settle it, add slices with other ratios, "
        f"give {knowledge} by Known or Support on mode 2, or add other hard constraints that hold "
        "on modes 1 and 2, or SideData on mode 2. If it is only noise, lower the rank."
    )
    is_warning = bool(is_grave.any()) and fit.status is Status.CONVERGED
    yield Finding("unsettled", text, is_warning, components=loose)


def _other_starts(fit: Evidence) -> Iterator[Finding]:
    """Whether other starts were tried, reached this minimum, and found the same components."""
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
    if (agreements := fit.rivalry.agreements(components)) is None:
        return
    # A component that does not stand out from the noise has no true column to agree on.
    is_real = is_beyond_noise(fit.problem, low_rank, components.energies * low_rank.unit_weight)
    is_real[components.dead] = False
    if differ := np.flatnonzero(is_real & (agreements < _ALIKE)).tolist():
        text = (
            f"Starts that fit within {EQUALLY_GOOD:.0%} of this one found different components in "
            f"place of {differ} (congruence {agreements[differ].min():.2f}), so the data does not "
            "settle them all. Lower the rank, or add constraints."
        )
        yield Finding("starts_disagree", text, components=tuple(differ))


def _calibration(fit: Evidence) -> Iterator[Finding]:
    """Whether the values of `Known` set the scale of the component that they are meant for.

    Known amounts, on mode 0, calibrate all the other amounts, so a doubt about them is a warning.
    In the other modes the same doubt is a remark.
    """
    problem, low_rank, factors = fit.problem, fit.low_rank, fit.factors
    if all(mode.known is None for mode in problem.modes):
        return
    if are_peaks(fit.evolving_factors):
        thing, loadings = "compound", "spectrum"
    else:
        thing, loadings = "component", "loadings"
    for presence in presences(problem, low_rank, factors)[0]:
        if faint := tuple(np.flatnonzero(np.diag(presence.is_faint)).tolist()):
            text = (
                f"{subject(faint)} all but absent from the {KINDS[presence.mode]}s where Known "
                "gives values, so the scale rests on a trace or on noise. Check those values, or "
                f"add a standard that holds more of the {thing}."
            )
            yield Finding("known_is_a_trace", text, presence.mode == 0, components=faint)
    # A given model says which component goes where.
    if fit.has_init or problem.rank == 1 or fit.status is not Status.CONVERGED:
        return
    # The fitted model meets the known values by force. A regression without constraints does not,
    # so in it every component can be tried against them on equal terms.
    free = regressed_on(problem, low_rank, [Guess.of(problem, factors)])
    strains = strains_by_place(problem, free)[0]
    for presence in presences(problem, low_rank, free)[0]:
        if pairs := ambiguous_places(presence, strains):
            text = (
                f"The values that Known gives for component {pairs[0][0]} suit component "
                f"{pairs[0][1]} as well, so the data cannot tell which {thing} they belong to. "
                "Add a blank, or a standard in which the two are in another ratio, or give the "
                f"{thing}'s {loadings} by Known on mode 2."
            )
            yield Finding("known_is_ambiguous", text, presence.mode == 0, components=pairs[0])


def _padding(fit: Evidence) -> Iterator[Finding]:
    if fit.has_padding:
        text = (
            "Rows missing at a slice's ends count as missing data. If they are only padding, pass "
            "each slice at its own length: a list would drop them."
        )
        yield Finding("padding_kept", text)


def _could_be_ambiguous(problem: Problem) -> bool:
    """Whether components could mix at all, which takes two of them and no fixed factor."""
    return problem.rank > 1 and not any(mode.fixed for mode in problem.modes)


def _few_columns(fit: Evidence) -> Iterator[Finding]:
    data = fit.problem.data
    if _could_be_ambiguous(fit.problem) and fit.problem.rank > data.n_columns:
        text = (
            f"rank exceeds the number of columns, {data.n_columns}, {_NOT_UNIQUE} Lower the rank."
        )
        yield Finding("rank_over_columns", text, is_warning=True)


def _one_slice(fit: Evidence) -> Iterator[Finding]:
    if _could_be_ambiguous(fit.problem) and len(fit.problem.data.layout.lengths) == 1:
        text = f"There is only one slice, {_NOT_UNIQUE} Fit several slices together."
        yield Finding("one_slice", text, is_warning=True)


def _rows(fit: Evidence) -> Iterator[Finding]:
    """Rows of the data with too few observed entries to determine their row of ``B_i``."""
    problem, row_counts = fit.problem, fit.problem.data.row_counts()
    if not _could_be_ambiguous(problem):
        return
    if (share := _underdetermined_share(problem, row_counts)) > _MANY_ROWS:
        text = (
            f"{share:.0%} of the rows have fewer entries than the rank, so the data cannot "
            "determine the model in them, nor its values in their gaps. Lower the rank, or tie "
            "the rows together with Smooth on mode 1."
        )
        yield Finding("sparse_rows", text, is_warning=True)
    lost = np.array([np.sum(counts == 0) for counts in row_counts], int)
    if not problem.modes[1].has("ties_rows") and _leaves_doubt(lost, problem.rank):
        text = (
            f"{np.count_nonzero(lost)} of {len(lost)} slices have rows that are missing whole. "
            f"Each such row is free to make up for a wrong C, {_NOT_UNIQUE} Interpolate those "
            "rows from their neighbours."
        )
        slices = tuple(fit.labels.slices.values[i] for i in np.flatnonzero(lost).tolist())
        yield Finding("lost_rows", text, is_warning=True, slices=slices)


def _sparse_new_slices(fit: Evidence) -> Iterator[Finding]:
    """A new slice is fitted by itself, so the other slices' entries cannot make up for its own."""
    by_slice = zip(fit.labels.slices.values, fit.problem.data.row_counts(), strict=False)
    names = [
        name
        for name, counts in by_slice
        if _underdetermined_share(fit.problem, [counts]) > _MANY_ROWS_OF_NEW_SLICE
    ]
    if names:
        text = (
            f"Most rows of slice {listed(names)} have fewer entries than the rank, so the data "
            "cannot determine the amounts there. Do not use them, or train a model of lower rank."
        )
        yield Finding("sparse_rows", text, is_warning=True, slices=tuple(names))


def _underdetermined_share(problem: Problem, row_counts: list[np.ndarray]) -> float:
    """Among the rows with any observed entry, the share that have fewer entries than the rank.

    `row_counts` has each slice's counts, ``(rows,)``. The share is 0 under a ridge or a constraint
    that ties rows together, as either determines such rows.
    """
    mode = problem.modes[1]
    if not row_counts or mode.has("ties_rows") or mode.ridge is not None:
        return 0
    counts = np.concatenate(row_counts)
    return float(np.mean(counts[counts > 0] < min(problem.rank, problem.data.n_columns)))


def _leaves_doubt(lost: np.ndarray, rank: int) -> bool:
    """Whether the lost rows leave too few of the equations that fix C.

    Beyond its amounts, a slice gives one equation for each pair of components. Its first lost row
    takes `rank` of them, its second one fewer, and so on. `lost` is each slice's number of lost
    rows, and `left` counts the remaining equations in units of one whole slice.
    """
    pairs, lost = rank * (rank - 1) // 2, np.minimum(lost, rank)
    left = np.maximum(pairs - lost * rank + lost * (lost - 1) // 2, 0).sum() / pairs
    needed = np.clip(_MOST_LEFT * len(lost), _FEWEST_WHOLE_SLICES, _AMPLE_WHOLE_SLICES)
    return bool(lost.any() and left < needed)
