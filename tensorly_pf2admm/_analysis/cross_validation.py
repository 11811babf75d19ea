"""Choosing a rank and constraints by how well they predict held-out entries.

Each observed entry of each ``X_i`` is dealt to one split. A model is fitted with that split's
entries masked, and scored by ``‖X − X̂‖ / ‖X‖`` over them. Single entries are held out, and not
rows or slices, since a row of ``B_i`` can be estimated only from its own row of data.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.checks import MOST_REPEATS, check_integer, check_random_state
from .._arrays.findings import Finding, collecting, message_of, warn_of, warnings_first
from .._arrays.public import PickledByPublicName
from .._fit.comparison import Comparison, dense_rows, for_data
from .._fit.progress_bar import say_below_bar
from .._inputs.init import HostModel, read_model
from .._slices.losses import Loss, as_public, parse_loss
from ..constraints._base import Penalty
from ..constraints._resolve import matched_to, parse_constraints
from ..constraints._side_data.constraint import tables_in
from .batch import Study, check_ranks, read_for_study, remark_on_edge, run_jobs, unconverged

_NOT_HELD_OUT = -1
"""In place of a split's number, this marks an entry that every fit sees."""
_MISSING = -2
"""In place of a split's number, this marks an entry that was never observed."""
_ROUGH_TOLERANCES = {"tol": 1e-6, "feasibility_tol": 1e-4}
"""The fits' defaults. Held-out errors are compared to only about three digits."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(metaclass=PickledByPublicName):
    """The result of `cross_validate`.

    Attributes
    ----------
    ranks : list of int
    candidates : list
        The constraints that were tried, as given.
    errors : ndarray of shape (ranks, candidates, splits)
        ``‖X − X̂‖ / ‖X‖`` over each split's held-out entries. With weights or another loss,
        the root of their loss over that of a model of zeros.
    converged : ndarray of bool, of the same shape
    loss : "squared", Huber or Poisson
        What all fits were scored by. An automatic threshold is the least that any fit found.
    findings : tuple of Finding
        Every reason to doubt the choice, such as that it is at the edge of what was on offer.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> result = cross_validate(slices, [1, 2], "non_negative", n_splits=2, random_state=0)
    >>> result.best_rank, result.errors.shape
    (2, (2, 1, 2))
    """

    ranks: list[int]
    candidates: list[Any]
    errors: np.ndarray
    converged: np.ndarray
    # Earlier releases' pickles lack these, and so get the defaults.
    loss: Any = "squared"
    findings: tuple[Finding, ...] = ()

    @property
    def mean(self) -> np.ndarray:
        """The mean error over the splits, of shape (ranks, candidates)."""
        return self.errors.mean(axis=-1)

    @property
    def std(self) -> np.ndarray:
        """The errors' standard deviation over the splits, of shape (ranks, candidates)."""
        return self.errors.std(axis=-1, ddof=1)

    @property
    def best_rank(self) -> int:
        """The rank of the pair with the lowest mean error."""
        return self.ranks[self._best[0]]

    @property
    def best_constraints(self) -> Any:
        """The candidate of the pair with the lowest mean error."""
        return self.candidates[self._best[1]]

    @property
    def message(self) -> str:
        """The texts of the findings, of which the first matters most."""
        # Results that earlier releases stored have no findings, so their edges are found here.
        return message_of(dict.fromkeys([*self.findings, *self._edges()]))

    def _edges(self) -> list[Finding]:
        """The remarks that the best rank, or a best strength, is at an end of those on offer."""
        remarks = [remark_on_edge(self.best_rank, self.ranks)] * (len(set(self.ranks)) > 1)
        remarks += _remarks_on_strengths(self.best_constraints, self.candidates)
        return [Finding("edge_of_range", text) for text in remarks if text]

    @property
    def _best(self) -> tuple[int, int]:
        """The positions of the best pair in `ranks` and in `candidates`."""
        return divmod(int(np.argmin(self.mean)), len(self.candidates))

    def __repr__(self) -> str:
        lines = [f"CrossValidation over {self.errors.shape[-1]} splits", "rank  held-out error"]
        for i, j in np.ndindex(*self.mean.shape):
            line = f"{self.ranks[i]:4d}  {self.mean[i, j]:#.4g} ± {self.std[i, j]:.1e}"
            lines.append(f"{line}  {self.candidates[j]!r}" + "  <- best" * ((i, j) == self._best))
        return "\n".join([*lines, self.message]).rstrip()


def cross_validate(
    tensor_slices: Any,
    ranks: int | Iterable[int],
    candidates: Any = None,
    *,
    n_splits: int = 5,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = "squared",
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = True,
    **options: Any,
) -> CrossValidation:
    """Compare ranks and constraints by their error on entries that the fit did not see.

    The observed entries are dealt at random into `n_splits` parts. Every pair of a rank and
    a candidate is fitted once without each part, and scored on it.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
        As in `parafac2_aoadmm`. Sparse slices are made dense.
    ranks : int or iterable of int
    candidates : list, optional
        Values for the `constraints` argument of `parafac2_aoadmm`. Anything but a list or
        tuple is the only candidate.
    n_splits : int, default 5
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. Held-out entries are scored by the same weights and loss.
    n_jobs : int, optional
        How many splits joblib works on at once, or -1 for one on each core.
    random_state : int, numpy RandomState or Generator, optional
        Seeds the splits and the fits.
    verbose : bool, default True
        Whether to draw a progress bar.
    **options
        For `parafac2_aoadmm`. Held-out errors need few digits, so `tol` defaults to 1e-6
        and `feasibility_tol` to 1e-4.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.2, rank=2, random_state=1)
    >>> cross_validate(slices, [1, 2], n_splits=3, random_state=0, verbose=False).best_rank
    2
    """
    ranks = check_ranks(ranks)
    candidates = list(candidates) if isinstance(candidates, list | tuple) else [candidates]
    if not candidates:
        raise ValueError("candidates must not be empty.")
    parsed = list(map(parse_constraints, candidates))
    n_splits, rng = (
        check_integer("n_splits", n_splits, 2, MOST_REPEATS),
        check_random_state(random_state),
    )
    with collecting() as noted:
        data = read_for_study(tensor_slices, mask, entry_weights, loss, options.pop("times", None))
        matched = [dict(enumerate(matched_to(candidate, data.labels))) for candidate in parsed]
        if scipy.sparse.issparse(data.slices[0]):
            dense = (dense_rows(data, i, slice(None)) for i in range(len(data.slices)))
            data = data._replace(slices=[np.where(w > 0, m, np.nan) for m, w in dense], means=None)
        loss = for_data(parse_loss(loss), data, will_have_gaps=True)
        splits = _deal(data.slices, n_splits, rng)
        rough = {**_ROUGH_TOLERANCES, "random_state": rng.randint(2**31)}
        study = Study.of(data, {**rough, **options, "loss": loss}, "cross_validate")

    shape = len(ranks), len(candidates), n_splits
    # Fits without the same entries can help each other, as none has seen what it is scored on.
    order = [(i, j) for i in np.argsort(ranks).tolist() for j in range(len(candidates))]
    series = [{"rank": ranks[i], "constraints": matched[j]} for i, j in order]
    jobs = [functools.partial(_fits_without, study, splits, k, series) for k in range(n_splits)]
    by_split = run_jobs(jobs, n_jobs, verbose, "Cross-validation")
    results = [by_split[k][order.index((i, j))] for i, j, k in np.ndindex(*shape)]
    models, flags, losses, doubts = zip(*results, strict=True)
    # Errors under different thresholds could not be compared.
    loss = min(losses, key=lambda fitted: fitted._number) if loss._number is None else loss
    errors, converged = np.empty(shape), np.reshape(flags, shape)
    for index, model in zip(np.ndindex(*shape), models, strict=True):
        weights = [
            matrix * (s == index[-1]) for matrix, s in zip(data.weights, splits, strict=True)
        ]
        left, total = (
            Comparison.of(data._replace(weights=weights), model, loss).losses().sum(axis=1)
        )
        errors[index] = np.sqrt(left / total)
    result = CrossValidation(ranks, candidates, errors, converged, as_public(loss))
    # The doubts about the data are those that the best candidate met, in its first split.
    noted += doubts[np.ravel_multi_index((*result._best, 0), shape)]
    noted += unconverged(ranks, converged) if study.options["tol"] else ()
    result = dataclasses.replace(result, findings=warnings_first([*noted, *result._edges()]))
    warn_of(result.findings)
    say_below_bar(verbose, result.message)
    return result


def _fits_without(
    study: Study, splits: list[np.ndarray], split: int, series: list[dict[str, Any]]
) -> list[tuple[HostModel, bool, Loss, tuple[Finding, ...]]]:
    """Fit each set of options in `series` with one split's entries masked.

    Each fit gives its model, whether it converged, its loss, and its findings about the data.
    """
    return [
        (read_model(f.decomposition, "model"), f.diagnostics.converged, f.loss, f.doubts_of_data)
        for f in study.fits(series, mask=[dealt != split for dealt in splits])
    ]


def _remarks_on_strengths(best: Any, candidates: list[Any]) -> Iterator[str]:
    """A sentence for each penalty whose best strength is the highest or lowest that was tried."""

    def strengths(candidate: Any) -> dict[tuple[int, str], float]:
        found = {}
        for mode, constraints in enumerate(parse_constraints(candidate)):
            for constraint in constraints:
                if isinstance(constraint, Penalty):
                    found[mode, type(constraint).__name__] = constraint.strength
            for k, (table, _) in enumerate(tables_in(constraints)):
                if isinstance(table.weight, int | float):
                    found[mode, f"SideData number {k}" if k else "SideData"] = table.weight
        return found

    tried = list(map(strengths, candidates))
    for (mode, name), chosen in strengths(best).items():
        offered = {
            strengths_of[mode, name] for strengths_of in tried if (mode, name) in strengths_of
        }
        # If a candidate lacks the penalty, then a strength of 0 has been tried too.
        is_ever_off = any(not strengths_of.get((mode, name)) for strengths_of in tried)
        is_weakest = chosen == min(offered) and not is_ever_off
        if len(offered) > 1 and (chosen == max(offered) or is_weakest):
            end, beyond = ("weakest", "weaker") if is_weakest else ("strongest", "stronger")
            yield (
                f"{name} on mode {mode} is the {end} on offer, at the edge of the range: try a "
                f"{beyond} one."
            )


def _deal(slices: list[np.ndarray], n_splits: int, rng: np.random.RandomState) -> list[np.ndarray]:
    """For each slice, the number of each entry's split, ``(rows, columns)``.

    No split takes all that a slice or a column has observed, as a fit could not model the rest.
    """
    values = np.concatenate(slices)
    observed = ~np.isnan(values)
    splits = np.full(values.shape, _MISSING)
    splits[observed] = rng.permutation(observed.sum()) % n_splits
    by_slice = np.split(splits, np.cumsum([len(matrix) for matrix in slices])[:-1])
    for group in [*by_slice, *splits.T]:
        dealt = group[group != _MISSING]
        if dealt.size and dealt.min() == dealt.max():
            group[group != _MISSING] = _NOT_HELD_OUT
    if len(np.unique(splits[(splits >= 0) & (values != 0)])) < n_splits:
        raise ValueError(f"tensor_slices has too few non-zero entries for n_splits={n_splits}.")
    return by_slice
