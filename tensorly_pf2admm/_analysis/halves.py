"""Fits of disjoint halves of the slices, from whose loadings `select_rank` judges each rank.

A *split* divides the slices into two halves. The halves never start from the model of all the
slices, nor from each other's: a half would then stay in that minimum, and agree for that reason.

Most of the time would go to the ranks that are too high, as they have the most minima and converge
the slowest. So the splits are fitted in rounds. A rank that has clearly failed gets no more of
them, and they end once the remaining ones could not change the choice.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import to_host
from .._fit.comparison import seen_columns
from .._inspection.components import unit_rows
from .._search.peaks import best_in_each_slice
from .._search.strategy import Strategy
from ..constraints._resolve import for_some_slices, parse_constraints
from .batch import JobRunner, Study
from .soundness import NEAR_MISS, Judged

ROUGH_TOLERANCES = {"tol": 1e-5, "feasibility_tol": 1e-2}
"""The halves' defaults. Their loadings are needed only for congruences, to about two digits."""
_FEWEST_IN_HALF = 4
"""Fewer slices do not settle C."""
_DRAWS = 20
"""The number of attempts to draw two halves that both observe every column."""
_SHORTER_SEARCH = Strategy(further=(best_in_each_slice,))
"""A half has the starts of all its lower ranks behind it, so it spares the last batch of starts."""

Judge = Callable[[Sequence[np.ndarray]], Judged]
"""Judges one rank's model by the unit loadings ``(rank, columns)`` of each split's two halves."""


def drawn_halves(
    study: Study, n_splits: int, rng: np.random.RandomState
) -> tuple[list[Study], str]:
    """Both halves of each split, or none and a sentence on why."""
    count, halves = len(study.slices), []
    instead = "so replicability is only the agreement between starts, which favours high ranks."
    if count < 2 * _FEWEST_IN_HALF:
        return [], f"There are too few slices to halve, {instead}"
    seen = np.array(list(map(seen_columns, study.slices, study.weights or [np.ones(1)] * count)))
    parsed = parse_constraints(study.options["constraints"])
    for _ in range(n_splits):
        draws = (np.array_split(rng.permutation(count), 2) for _ in range(_DRAWS))
        whole = (pair for pair in draws if all((seen[h].any(0) == seen.any(0)).all() for h in pair))
        if (pair := next(whole, None)) is None:
            return [], f"Some columns are observed in too few slices to halve them, {instead}"
        for members in map(sorted, pair):
            if (constraints := for_some_slices(parsed, members)) is None:
                return [], f"A constraint needs all the slices, {instead}"
            halves.append(study.part(members).with_options(constraints=constraints))
    return halves, ""


def loadings_of_halves(
    halves: list[Study], ranks: list[int], seeds: list[int], judges: Sequence[Judge], run: JobRunner
) -> list[list[np.ndarray]]:
    """For each rank, the unit loadings of the halves at which it was fitted, in their order.

    The rounds end after the first split, the second, a majority of the splits, and the last.
    """
    rising, n_splits = sorted(set(ranks)), len(halves) // 2
    found: dict[int, list[np.ndarray]] = {rank: [] for rank in rising}
    ends = sorted({0, 1, min(2, n_splits), n_splits // 2 + 1, n_splits})
    for first, end in itertools.pairwise(ends):
        if first:
            of_each_split = {
                rank: [judges[ranks.index(rank)](found[rank][2 * k :][:2]) for k in range(first)]
                for rank in rising
            }
            if not (rising := _ranks_to_go_on(of_each_split, has_majority=2 * first > n_splits)):
                break
        numbers = range(2 * first, 2 * end)
        jobs = [functools.partial(_of_half, halves[k], rising, seeds[k]) for k in numbers]
        for loadings in run(jobs):
            for rank, columns in zip(rising, loadings, strict=True):
                found[rank].append(columns)
    return [found[rank] for rank in ranks]


def _ranks_to_go_on(verdicts: dict[int, list[Judged]], has_majority: bool) -> list[int]:
    """The ranks that the next splits are fitted at, from each split's own verdict on each rank.

    A rank is given up when it has clearly failed in two splits, or in one if the two ranks below
    it have too. Failures below are no reason by themselves: too few components can mix the true
    ones differently in each half, so the true rank often comes after several that fail.
    """
    ranks, n_done = list(verdicts), len(next(iter(verdicts.values())))
    fails = [_fails_clearly(verdicts[rank]) for rank in ranks]
    for k in reversed(range(len(ranks))):
        # A component is judged by its median over the splits, which a majority of them settles.
        weak_in_each = [set(verdict.weak) for verdict in verdicts[ranks[k]]]
        if has_majority and not set.union(*weak_in_each):
            return []
        always_weak = set.intersection(*weak_in_each)
        is_outvoted = has_majority and _is_unsound_by(always_weak, verdicts[ranks[k]][0])
        is_given_up = fails[k] and (n_done > 1 or (k >= 2 and fails[k - 1] and fails[k - 2]))
        if not (is_outvoted or is_given_up):
            # The lower ranks cost little, and each one's fit shortens the search at the next.
            return ranks[: k + 1]
    # No rank is sound. The most replicable one has to be named, so all of them go on.
    return ranks


def _fails_clearly(verdicts: list[Judged]) -> bool:
    """Whether a rank is unsound by the components that are far from replicating in every split."""
    congruences = np.max([verdict.replicability for verdict in verdicts], axis=0)
    return _is_unsound_by(set(np.flatnonzero(congruences < NEAR_MISS)), verdicts[0])


def _is_unsound_by(components: set[int], verdict: Judged) -> bool:
    """Whether the faults of these components alone are more than a rank may have."""
    faults = [fault if r in components else "" for r, fault in enumerate(verdict.faults)]
    return bool(verdict._replace(faults=faults).fault)


def _of_half(half: Study, rising: list[int], seed: int) -> list[np.ndarray]:
    """The loadings at each rank. A half's fits help each other, but never the other half's."""
    fits = half.fits(({"rank": r, "random_state": seed} for r in rising), strategy=_SHORTER_SEARCH)
    return [unit_loadings(half, fit.decomposition) for fit in fits]


def loadings_of_starts(study: Study, count: int, seed: int, rank: int) -> list[np.ndarray]:
    """The unit loadings of random starts on all the slices, which stand in for too few halves."""
    found = study.loadings_from_each_start(
        rank=rank, init="random", n_init=count, random_state=seed
    )
    return [unit_rows(loadings * study.column_scales) for loadings in found]


def unit_loadings(study: Study, model: Parafac2Tensor) -> np.ndarray:
    """C as ``(rank, columns)``, in the units in which columns are compared, with unit norms."""
    return unit_rows(to_host(model.factors[2]).T * study.column_scales)
