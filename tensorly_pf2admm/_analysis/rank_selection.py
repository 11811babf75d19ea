"""Choosing the rank by whether the components come back in other samples."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.checks import MOST_REPEATS, check_integer, check_random_state, warn
from .._arrays.labels import Labels
from .._arrays.public import PickledByPublicName
from .._backend import place, to_host
from .._fit.comparison import Comparison, explained_shares, for_data
from .._fit.progress_bar import say_below_bar
from .._fit.wrapping import make_tensor
from .._inputs.init import HostModel, read_model
from .._inspection.components import unit_rows
from .._inspection.identifiability import noise_energy
from .._slices.losses import Loss, parse_loss
from ..constraints._resolve import for_some_slices, matched_to, parse_constraints
from .batch import Study, check_ranks, read_for_study, remark_on_edge, run_jobs, warn_of_unconverged
from .metrics import consistency_of

REPLICATES = 0.9
"""The congruence from which two fits have found the same component."""
_INDISTINCT = 0.99
"""The congruence from which two columns of C in one model are one component split in two."""
_LIKE_NOISE = 1.15
"""A direction with less than this many times the energy of pure noise cannot replicate."""
_FEWEST_IN_HALF = 4
"""Fewer slices do not settle C."""
_DRAWS = 20
"""For each split, of which the first whose halves both see every column is taken."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RankSelection(metaclass=PickledByPublicName):
    """The result of `select_rank`. The arrays and lists have an item for each rank.

    Attributes
    ----------
    ranks : list of int
    explained_variance : ndarray
        The share of the data's sum of squares, or of its loss, that the model explains.
    core_consistency : ndarray
    replicability : ndarray
        The congruence of the worst-matched column of C between two halves of the slices, as the
        median over the splits.
    models : list of Parafac2Tensor
        The fits of all the data.
    converged : ndarray of bool
        Whether those did.
    faults : list of str
        Why a rank cannot be recommended, or "".
    best_rank : int
        The highest rank without a fault. If all have one, the most replicable.
    message : str
        Any reason to doubt the choice, such as that it is at the edge of the range.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> result = select_rank(slices, [1, 2], "non_negative", n_splits=1, random_state=0)
    >>> result.best_rank, result.best_model.rank
    (2, 2)
    """

    ranks: list[int]
    explained_variance: np.ndarray
    core_consistency: np.ndarray
    replicability: np.ndarray
    models: list[Parafac2Tensor]
    converged: np.ndarray
    faults: list[str]
    best_rank: int
    message: str

    @property
    def best_model(self) -> Parafac2Tensor:
        """The model of the best rank."""
        return self.models[self.ranks.index(self.best_rank)]

    def __repr__(self) -> str:
        lines = ["rank  explained  core consistency  replicability"]
        for i, rank in enumerate(self.ranks):
            remarks = ["<- best"] * (rank == self.best_rank) + [self.faults[i]]
            remarks += ["not converged"] * (not self.converged[i])
            consistency = self.core_consistency[i]
            lines.append(
                f"{rank:4d}  {self.explained_variance[i]:9.3%}  "
                f"{f'{consistency:.1f}' if consistency > -100 else '< -100':>16}  "
                f"{self.replicability[i]:13.3f}  {', '.join(filter(None, remarks))}".rstrip()
            )
        return "\n".join([*lines, self.message]).rstrip()


def select_rank(
    tensor_slices: Any,
    ranks: int | Iterable[int],
    constraints: Any = None,
    *,
    n_splits: int = 5,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = "squared",
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = True,
    **options: Any,
) -> RankSelection:
    """Find the highest rank whose components come back in disjoint halves of the slices.

    Each rank is fitted to all the slices, and to both halves of `n_splits` random splits. It
    replicates if every column of C has a match in the other half, with a congruence of 0.9. With
    fewer than 8 slices, pairs of random starts on all of them stand in for the halves, which is
    a weaker test.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
    ranks : int or iterable of int
    constraints : optional
        As in `parafac2_aoadmm`. They must suit every rank, as they do within `OnComponents`.
    n_splits : int, default 5
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`.
    n_jobs : int, optional
        How many fits joblib runs at once, or -1 for one on each core.
    random_state : int, numpy RandomState or Generator, optional
        Seeds the splits and the fits.
    verbose : bool, default True
        Whether to draw a progress bar.
    **options
        For `parafac2_aoadmm`. The halves need few digits, so for them `tol` defaults to 1e-6
        and `feasibility_tol` to 1e-4.

    Returns
    -------
    RankSelection

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.2, rank=2, random_state=1)
    >>> select_rank(slices, [1, 2, 3], "non_negative", n_splits=1, random_state=0).best_rank
    2
    """
    ranks, n_splits = check_ranks(ranks), check_integer("n_splits", n_splits, 1, MOST_REPEATS)
    parsed, rng = parse_constraints(constraints), check_random_state(random_state)
    data = read_for_study(tensor_slices, mask, entry_weights)
    parsed = matched_to(parsed, data.labels)
    for constraint in (constraint for mode in parsed for constraint in mode):
        for rank in ranks:
            constraint._placed_on(tuple(range(rank)))
    if not isinstance(options.get("init", ""), str):
        raise TypeError("init must be a name here, as a model would make all the fits agree.")
    given = {"constraints": dict(enumerate(parsed)), "loss": for_data(parse_loss(loss), data)}
    study = Study.of(data, options, "select_rank").with_options(**given)

    rough = study.with_options(**{"tol": 1e-6, "feasibility_tol": 1e-4, **options})
    parts, remark = _halves(rough, n_splits, rng)
    seeds = rng.randint(2**31, size=1 + 2 * n_splits).tolist()
    jobs: list[Callable[[], Any]] = [functools.partial(_whole, study, r, seeds[0]) for r in ranks]
    jobs += [
        functools.partial(_of_half, part, ranks, seed)
        for part, seed in zip(parts, seeds[1:], strict=False)
    ]
    jobs += [
        functools.partial(_of_starts, rough, r, 2 * n_splits, seeds[1]) for r in ranks if not parts
    ]
    results = run_jobs(jobs, n_jobs, verbose, "Selecting the rank")
    wholes, others = results[: len(ranks)], results[len(ranks) :]
    by_rank = list(zip(*others, strict=True)) if parts else others
    replicability = np.median(
        [list(map(_worst_match, fits[::2], fits[1::2])) for fits in by_rank], 1
    )

    # Shares under different thresholds could not be compared.
    common = min((whole.loss for whole in wholes), key=lambda fitted: fitted._number)
    comparisons = [Comparison.of(data, whole.model, common) for whole in wholes]
    consistencies = np.array(list(map(consistency_of, comparisons)))
    faults = [
        _fault(*pair, by_starts=bool(remark)) for pair in zip(wholes, replicability, strict=True)
    ]
    if sound := [rank for rank, fault in zip(ranks, faults, strict=True) if not fault]:
        best = max(sound)
        doubt = _doubt(best, wholes[ranks.index(best)].agreement, consistencies[ranks.index(best)])
        verdict = f"{doubt} {remark_on_edge(best, ranks)}".strip()
    else:
        best = ranks[int(np.argmax(replicability))]
        verdict = f"No rank on offer is sound. Rank {best} is only the most replicable."
        warn(verdict, UserWarning)
    converged = np.array([whole.converged for whole in wholes])
    if study.options["tol"] and not converged[ranks.index(best)]:
        warn_of_unconverged(ranks, converged)

    sums = np.array([comparison.losses().sum(axis=1) for comparison in comparisons])
    message = f"{remark} {verdict}".strip()
    say_below_bar(verbose, message)
    return RankSelection(
        ranks=ranks,
        explained_variance=explained_shares(*sums.T),
        core_consistency=consistencies,
        replicability=replicability,
        models=[_as_tensor(whole.model, study, data.labels) for whole in wholes],
        converged=converged,
        faults=faults,
        best_rank=best,
        message=message,
    )


def _halves(study: Study, n_splits: int, rng: np.random.RandomState) -> tuple[list[Study], str]:
    """Both halves of each split, or none and a sentence on why."""
    count, halves = len(study.slices), []
    instead = "so replicability is only the agreement between starts, which favours high ranks."
    if count < 2 * _FEWEST_IN_HALF:
        return [], f"There are too few slices to halve, {instead}"
    seen = np.array(list(map(_seen_columns, study.slices, study.weights or [np.ones(1)] * count)))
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


def _seen_columns(matrix: Any, weights: Any) -> np.ndarray:
    """Which columns are observed, and last whether any entry is more than zero."""
    if scipy.sparse.issparse(matrix):
        seen = np.broadcast_to(np.atleast_2d(weights).any(axis=0), matrix.shape[1])
        return np.append(seen, matrix.data.any())
    return np.append(~np.isnan(matrix).all(axis=0), np.nan_to_num(matrix).any())


class _Whole(NamedTuple):
    model: HostModel
    """On the host, since a tensor may lose its dtype on its way back from a worker."""
    converged: bool
    loss: Loss
    has_dead: bool
    weakest: float
    """The data's energy along the last direction of this rank, over that of pure noise."""
    likeness: float
    """The largest congruence between two of its columns of C."""
    agreement: float | None


def _whole(study: Study, rank: int, seed: int) -> _Whole:
    fit = study.fit(rank=rank, random_state=seed)
    low_rank, columns = fit.task.low_rank, _unit_loadings(study, fit.decomposition)
    has_noise = low_rank.is_bound and rank < fit.run.problem.data.n_columns
    return _Whole(
        read_model(fit.decomposition, "model"),
        fit.diagnostics.converged,
        fit.loss,
        bool(fit.components.dead),
        low_rank.weakest / noise_energy(fit.run.problem, low_rank) if has_noise else np.inf,
        np.abs(np.triu(columns @ columns.T, 1)).max(),
        fit.diagnostics.agreement,
    )


def _as_tensor(model: HostModel, study: Study, labels: Labels) -> Parafac2Tensor:
    weights, *parts = (
        place(part, study.like) for part in (model.weights, *model.factors, *model.projections)
    )
    return make_tensor(weights, parts[:3], parts[3:], labels, model.is_measured)


def _of_half(half: Study, ranks: list[int], seed: int) -> list[np.ndarray]:
    """The loadings at each rank. A half's fits help each other, but never the other half's."""
    rising = sorted(set(ranks))
    fits = half.fits({"rank": rank, "random_state": seed} for rank in rising)
    found = [_unit_loadings(half, fit.decomposition) for fit in fits]
    return [found[rising.index(rank)] for rank in ranks]


def _of_starts(study: Study, rank: int, count: int, seed: int) -> list[np.ndarray]:
    found = study.loadings_from_each_start(
        rank=rank, init="random", n_init=count, random_state=seed
    )
    return [unit_rows(loadings * study.column_scales) for loadings in found]


def _unit_loadings(study: Study, model: Parafac2Tensor) -> np.ndarray:
    return unit_rows(to_host(model.factors[2]).T * study.column_scales)


def _worst_match(first: np.ndarray, second: np.ndarray) -> float:
    congruences = np.abs(first @ second.T)
    return congruences[scipy.optimize.linear_sum_assignment(congruences, maximize=True)].min()


def _doubt(rank: int, agreement: float | None, consistency: float) -> str:
    """A sentence on why a rank that replicates may still be too high, or nothing."""
    if agreement is not None and agreement < REPLICATES:
        reason = "starts that fit about as well found different components"
    elif consistency < 0:
        reason = "the core consistency is negative"
    else:
        return ""
    return f"At rank {rank}, {reason}, so consider a lower rank too."


def _fault(whole: _Whole, replicability: float, by_starts: bool) -> str:
    if whole.has_dead:
        return "a component is dead"
    if replicability < REPLICATES:
        return "does not replicate"
    # A column must be more like its match in the other half than like another component's.
    if whole.likeness > min(replicability, _INDISTINCT):
        return "two components are alike"
    # Such a column of C is a mixture of the others, and comes back if their shapes need mending.
    if whole.weakest < _LIKE_NOISE and not by_starts:
        return "a component only mends the others' shapes: try coupling='auto'"
    # Starts on the same slices agree about their noise too.
    return "a component is no more than noise" if whole.weakest < _LIKE_NOISE else ""
