"""Choosing the rank by whether the components come back in other samples.

Each rank is fitted to all the slices, which gives the model that the user gets, and to disjoint
halves of them (`halves`). `soundness` judges each component by how well the halves agree on its
column of C. Among the ranks that pass, the one with the most sound components is chosen.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.checks import MOST_REPEATS, check_integer, check_random_state
from .._arrays.findings import (
    Finding,
    collecting,
    listed,
    message_of,
    subject,
    warn_of,
    warnings_first,
)
from .._arrays.labels import Axis, Labels
from .._arrays.linalg import SOLVABLE, eps
from .._arrays.public import PickledByPublicName
from .._backend import place
from .._fit.comparison import Comparison, explained_shares, for_data
from .._fit.progress_bar import say_below_bar
from .._fit.result import make_tensor, with_doubts
from .._fit.tables import as_table
from .._inputs.arrangement import OnHost
from .._inputs.init import HostModel, read_model
from .._inspection.identifiability import noise_energy
from .._inspection.peaks import are_peaks
from .._slices.losses import Loss, parse_loss
from ..constraints._resolve import matched_to, parse_constraints
from .batch import Study, check_ranks, job_runner, read_for_study, remark_on_edge, unconverged
from .description import ComponentDescription, description_of, remark_on_twins
from .halves import (
    ROUGH_TOLERANCES,
    drawn_halves,
    loadings_of_halves,
    loadings_of_starts,
    unit_loadings,
)
from .metrics import consistency_of
from .soundness import Judged, better_ranks, judged, rare_components, unmodelled, worst_match


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RankSelection(metaclass=PickledByPublicName):
    """The result of `select_rank`. The arrays and lists have an item for each rank.

    Attributes
    ----------
    ranks : list of int
    explained_variance : ndarray
        The share of the data's sum of squares, or of its loss, that the model explains.
    core_consistency : ndarray
        As `core_consistency` gives it, in percent.
    replicability : ndarray
        The congruence of the worst-matched column of C between two halves of the slices, as the
        median over the splits.
    models : list of Parafac2Tensor
        The fits of all the data.
    converged : ndarray of bool
        Whether each of those fits converged.
    faults : list of str
        Why a rank cannot be recommended, or "".
    best_rank : int
        Of the ranks without a fault, that with the most sound components. If all have one, the
        most replicable.
    message : str
        The texts of the `findings`, of which the first matters most. It is empty without any.
    findings : tuple of Finding
        Every reason to doubt the choice, such as that it is at the edge of the range. Warnings
        come before remarks.
    component_replicability : tuple of ndarray
        For each component of each model, the congruence of its counterparts in two halves.
    n_splits : tuple of int
        The number of splits by which each rank was judged.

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
    # Earlier releases' pickles lack these, and so get the defaults.
    findings: tuple[Finding, ...] = ()
    component_replicability: tuple[np.ndarray, ...] = ()
    n_splits: tuple[int, ...] = ()

    @property
    def best_model(self) -> Parafac2Tensor:
        """The model of the best rank."""
        return self.models[self.ranks.index(self.best_rank)]

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each rank."""
        names = "explained_variance", "core_consistency", "replicability", "converged", "faults"
        return as_table(
            {name: getattr(self, name) for name in names}, Axis(tuple(self.ranks), "rank")
        )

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
        if self.component_replicability:
            each = self.component_replicability[self.ranks.index(self.best_rank)]
            figures = " ".join(f"{congruence:.2f}" for congruence in each)
            lines.append(f"Replicability of each component at rank {self.best_rank}: {figures}")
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

    Each rank is fitted to all the slices, and to both halves of `n_splits` random splits. A
    component is sound if its columns of C in the two halves have a congruence of 0.9, or if it
    stands far above the noise in a few slices. A rank may have one unsound component in ten. With
    fewer than 8 slices, pairs of random starts on all of them stand in for the halves, which is
    a weaker test.

    The splits end once a majority of them has settled the choice. The highest ranks get no further
    splits once they have clearly failed: in the first two, or in the first alone if the two ranks
    below them have failed there too.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
    ranks : int or iterable of int
    constraints : optional
        As in `parafac2_aoadmm`. They must suit every rank, as they do within `OnComponents`.
    n_splits : int, default 5
        The most splits by which a rank is judged.
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`.
    n_jobs : int, optional
        How many fits joblib runs at once, or -1 for one on each core.
    random_state : int, numpy RandomState or Generator, optional
        Seeds the splits and the fits.
    verbose : bool, default True
        Whether to draw a progress bar.
    **options
        For `parafac2_aoadmm`. The halves need few digits, so for them `tol` defaults to 1e-5
        and `feasibility_tol` to 1e-2.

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
    if not isinstance(options.get("init", ""), str):
        raise TypeError("init must be a name here, as a model would make all the fits agree.")
    with collecting() as noted:
        data = read_for_study(tensor_slices, mask, entry_weights, loss, options.pop("times", None))
        parsed, loss = matched_to(parsed, data.labels), for_data(parse_loss(loss), data)
        study = Study.of(data, {**options, "loss": loss}, "select_rank")
    for constraint in (constraint for mode in parsed for constraint in mode):
        for rank in ranks:
            constraint._placed_on(tuple(range(rank)))
    study = study.with_options(constraints=dict(enumerate(parsed)))

    rough = study.with_options(**{**ROUGH_TOLERANCES, **options})
    parts, remark = drawn_halves(rough, n_splits, rng)
    seeds = rng.randint(2**31, size=1 + 2 * n_splits).tolist()
    n_fits = len(ranks) + len(parts or ranks)
    with job_runner(n_fits, n_jobs, verbose, "Selecting the rank") as run:
        wholes = run([functools.partial(_whole, study, rank, seeds[0]) for rank in ranks])
        comparisons = _comparisons(data, wholes, loss)
        descriptions = list(map(description_of, comparisons))
        # Each of these judges one rank, once it is given the loadings of that rank's halves.
        judges = [
            functools.partial(
                judged,
                whole.columns,
                whole.dead,
                whole.weakest,
                description,
                dict(rare_components(whole.model, description)),
                by_starts=not parts,
            )
            for whole, description in zip(wholes, descriptions, strict=True)
        ]
        if parts:
            by_rank = loadings_of_halves(parts, ranks, seeds[1:], judges, run)
        else:
            of_starts = functools.partial(loadings_of_starts, rough, 2 * n_splits, seeds[1])
            by_rank = run([functools.partial(of_starts, rank) for rank in ranks])

    verdicts = [judge(fits) for judge, fits in zip(judges, by_rank, strict=True)]
    replicability = np.array(
        [np.median(list(map(worst_match, fits[::2], fits[1::2]))) for fits in by_rank]
    )
    sound = [k for k, verdict in enumerate(verdicts) if not verdict.fault]
    best = max(
        sound, key=lambda k: (verdicts[k].n_sound, -ranks[k]), default=int(np.argmax(replicability))
    )
    consistencies = np.array(list(map(consistency_of, comparisons)))
    converged = np.array([whole.converged for whole in wholes])
    # Each row has one rank's loss, and the loss that the explained share is measured against.
    sums = np.array([comparison.losses().sum(axis=1) for comparison in comparisons])

    # Possible causes come before their effects: the data, the fits, the choice, the components.
    doubts = [*noted, *wholes[best].doubts_of_data]
    if remark:
        doubts.append(Finding("few_slices", f"{remark} Look at the next lower rank too."))
    if study.options["tol"] and not converged[best]:
        doubts += unconverged(ranks, converged)
    if sound:
        doubts += _doubts(ranks[best], wholes[best], verdicts[best], consistencies[best])
        shape = sum(matrix.shape[0] for matrix in data.slices), len(data.labels.columns)
        doubts += better_ranks(ranks, best, verdicts, sums, shape)
        if text := remark_on_edge(ranks[best], ranks):
            doubts.append(Finding("edge_of_range", text))
    else:
        text = (
            f"No rank on offer is sound. Rank {ranks[best]} is only the most replicable. Add "
            f"slices or constraints{', or offer lower ranks' if min(ranks) > 1 else ''}."
        )
        weak = tuple(verdicts[best].weak)
        doubts.append(Finding("no_sound_rank", text, is_warning=True, components=weak))
    doubts += _on_components(ranks, best, verdicts, descriptions[best])
    doubts += unmodelled(comparisons[best], are_peaks(wholes[best].model.evolving))
    findings = warnings_first(doubts)
    warn_of(findings)
    say_below_bar(verbose, message_of(findings))
    return RankSelection(
        ranks=ranks,
        explained_variance=explained_shares(*sums.T),
        core_consistency=consistencies,
        replicability=replicability,
        models=[_as_tensor(whole, study, data.labels) for whole in wholes],
        converged=converged,
        faults=[verdict.fault for verdict in verdicts],
        best_rank=ranks[best],
        message=message_of(findings),
        findings=findings,
        component_replicability=tuple(verdict.replicability for verdict in verdicts),
        n_splits=tuple(len(fits) // 2 for fits in by_rank),
    )


class _Whole(NamedTuple):
    """What is kept of one rank's fit to all the slices."""

    model: HostModel
    """On the host, since a tensor may lose its dtype on its way back from a worker."""
    converged: bool
    loss: Loss
    columns: np.ndarray
    """The unit columns of C, ``(rank, columns)``, in the units in which they are compared."""
    dead: list[int]
    weakest: float
    """The data's energy along the last direction of this rank, over that of pure noise."""
    findings: tuple[Finding, ...]
    doubts_of_data: tuple[Finding, ...]


def _whole(study: Study, rank: int, seed: int) -> _Whole:
    fit = study.fit(rank=rank, random_state=seed)
    low_rank, problem = fit.task.low_rank, fit.task.problem
    has_noise = low_rank.is_bound and rank < problem.data.n_columns
    # On exact data the noise is rounding, which is far from even.
    rounding = (SOLVABLE * eps(problem.like)) ** 2 * low_rank.squared_norm
    noise = max(noise_energy(problem, low_rank), rounding)
    return _Whole(
        model=read_model(fit.decomposition, "model"),
        converged=fit.diagnostics.converged,
        loss=fit.loss,
        columns=unit_loadings(study, fit.decomposition),
        dead=fit.components.dead,
        weakest=low_rank.weakest / noise if has_noise else np.inf,
        findings=fit.diagnostics.findings,
        doubts_of_data=fit.doubts_of_data,
    )


def _comparisons(data: OnHost, wholes: list[_Whole], loss: Loss) -> list[Comparison]:
    """Each model beside the data, under one loss, as shares under different thresholds differ."""
    if loss._number is None:
        loss = min((whole.loss for whole in wholes), key=lambda fitted: fitted._number or 0)
    return [Comparison.of(data, whole.model._replace(labels=data.labels), loss) for whole in wholes]


def _as_tensor(whole: _Whole, study: Study, labels: Labels) -> Parafac2Tensor:
    """The model back on the caller's backend, as `parafac2_aoadmm` would have returned it."""
    model = whole.model
    weights, *parts = (
        place(part, study.like) for part in (model.weights, *model.factors, *model.projections)
    )
    tensor = make_tensor(weights, parts[:3], parts[3:], labels, model.is_measured, model.profiles)
    return with_doubts(tensor, whole.findings)


def _doubts(rank: int, whole: _Whole, verdict: Judged, consistency: float) -> Iterator[Finding]:
    """Why a rank that is sound may still be too high."""
    if any(finding.code == "starts_disagree" for finding in whole.findings):
        reason = "starts that fit about as well found different components"
    else:
        reason = "the core consistency is negative" if consistency < 0 else ""
    if reason:
        yield Finding("maybe_too_high", f"At rank {rank}, {reason}, so consider a lower rank too.")
    if weak := tuple(verdict.weak):
        text = (
            f"{subject(weak)} in doubt ({verdict.faults[weak[0]]}), but the others are sound. "
            "Interpret only the others."
        )
        yield Finding("weak_components", text, components=weak)


def _on_components(
    ranks: list[int], best: int, verdicts: list[Judged], description: ComponentDescription
) -> Iterator[Finding]:
    """The rare components of the chosen rank and of higher ones, and the chosen rank's twins."""
    for r, slices in verdicts[best].rare.items():
        text = (
            f"Component {r} stands far above the noise only in slice {listed(slices)}, so it is "
            "kept whether or not it replicates. Check that it is no fault of the measurement."
        )
        yield Finding("rare_component", text, components=(r,), slices=slices)
    named = set(verdicts[best].rare.values())
    for rank, verdict in sorted(zip(ranks, verdicts, strict=True), key=lambda pair: pair[0]):
        for r, slices in verdict.rare.items() if rank > ranks[best] else ():
            if not any(set(slices) <= set(earlier) for earlier in named):
                text = (
                    f"At rank {rank}, component {r} stands far above the noise in slice "
                    f"{listed(slices)} alone. If that matters, look at the model of that rank."
                )
                yield Finding("rare_at_higher_rank", text, slices=slices)
            named.add(slices)
    yield from map(remark_on_twins, description.twins)
