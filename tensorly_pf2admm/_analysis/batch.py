"""Many fits of parts of one data set, spread over workers by joblib.

`select_rank`, `cross_validate` and `bootstrap` read their data once, into a `Study`. Each job fits
that study, or some of its slices or entries. A job never warns. It returns its findings, so that
the caller can report them once.
"""

from __future__ import annotations

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays.checks import MOST_COMPONENTS, check_integer
from .._arrays.findings import Finding, collecting
from .._arrays.labels import Labels
from .._backend import Tensor, as_working_tensor, host_dtype, numerical_context, with_active_backend
from .._estimator import Parafac2AOADMM
from .._fit.couplings import Coupling, coupling_for
from .._fit.progress_bar import progress_bar
from .._fit.reducing import reduce
from .._fit.reporting import Fit
from .._fit.stages import fit, weighed
from .._fit.task import Task
from .._inputs.arrangement import Arranged, OnHost, arrange, on_host
from .._inputs.limits import Limits
from .._inputs.options import Options
from .._inputs.reading import Data, read_data, with_common_rows
from .._inputs.slips import inspected
from .._inspection.components import Components
from .._search.starts import Starts
from .._search.strategy import Strategy
from .._slices.losses import Loss, parse_loss
from .._solver.driver import advance
from .._solver.method import Method

T = TypeVar("T")
JobRunner = Callable[[Sequence[Callable[[], Any]]], list[Any]]
"""Runs some jobs, and returns their results in order."""
_WHOLE_SEARCH = Strategy()
"""The search of a default fit, with nothing left out."""


class Study(NamedTuple):
    """The data in a form that pickles, and what its fits have in common."""

    slices: list[Any]
    """Each ``X_i`` on the host, ``(rows, columns)``: sparse, or dense with NaN in its gaps."""
    weights: list[np.ndarray] | None
    """For each slice, entry weights that broadcast to its shape. None if all are 1."""
    like: Tensor
    """A tensor with the backend, device and dtype that the fits are to use."""
    dtype: np.dtype
    """The dtype of `like`, which a worker may lose as it unpickles the tensor."""
    options: dict[str, Any]
    """Every argument of `Parafac2AOADMM`. A single fit may change some."""
    column_scales: np.ndarray
    """The roots of the columns' mean weights, in whose units columns of C are compared."""
    means: np.ndarray | None
    """What is to be subtracted from each column of sparse slices."""
    labels: Labels

    @classmethod
    def of(cls, data: OnHost, options: dict[str, Any], caller: str) -> Study:
        """The study under the user's `options`. `caller` is the function that errors name."""
        defaults = Parafac2AOADMM(1).get_params()
        if taken := {"rank", "constraints", "return_errors", "return_diagnostics"} & set(options):
            raise TypeError(f"{caller} sets {min(taken)} itself.")
        if unknown := set(options) - set(defaults):
            raise TypeError(f"{caller} got an unexpected keyword argument {min(unknown)!r}.")
        init = Options.check(**defaults | options).matched_to(data.labels).init
        options = options if isinstance(init, str) else {**options, "init": init[:3]}
        is_weighted = any(np.any(matrix != 1) for matrix in data.weights)
        weights = data.weights if is_weighted else None
        width = data.slices[0].shape[1]
        means = [np.broadcast_to(matrix.mean(axis=0), width) for matrix in data.weights]
        scales = np.sqrt(np.mean(means, axis=0))
        like = data.like()
        labels = dataclasses.replace(data.labels, row_orders=None)
        options = defaults | options
        return cls(
            data.slices, weights, like, host_dtype(like), options, scales, data.means, labels
        )

    def with_options(self, **changes: Any) -> Study:
        return self._replace(options=self.options | changes)

    def part(self, members: Sequence[int]) -> Study:
        """The study of the slices with these numbers."""
        weights = self.weights and [self.weights[i] for i in members]
        names, rows = self.labels.slices.taken(np.array(members)), self.labels.rows
        labels = Labels(
            names,
            [rows[i] for i in members],
            self.labels.columns,
            None,
            self.labels.record.taken(members),
        )
        slices = [self.slices[i] for i in members]
        return self._replace(slices=slices, weights=weights, labels=labels)

    def fit(self, **changes: Any) -> Fit:
        """A single fit, which never warns."""
        return next(self.fits([changes]))

    def fits(
        self, series: Iterable[dict[str, Any]], mask: Any = None, strategy: Strategy = _WHOLE_SEARCH
    ) -> Iterator[Fit]:
        """Fits of the same entries with these options in turn, in rising order of rank.

        Each fit's search takes a hint from the one before, and so can be much shorter.
        """
        data, related, arranged = read_data(self.slices, mask, self.weights), None, None
        for changes in series:
            options = dataclasses.replace(Options.check(**self.options | changes), related=related)
            # The data goes to the device once, unless the rank calls for virtual rows.
            if arranged is None or options.rank > min(arranged.layout.lengths):
                arranged = self._arranged(data, options)
            found = fit(arranged, options, strategy=strategy)
            related = found.components.columns[2]
            yield found

    @contextlib.contextmanager
    def posed(self, **changes: Any) -> Iterator[tuple[Task, Coupling]]:
        """The solver's problem, for runs that need no search and no report.

        Step them within this block, which has the solver's numerical settings and drops any notes.
        """
        options = Options.check(**self.options | changes)
        data = self._arranged(read_data(self.slices, None, self.weights), options)
        with np.errstate(all="ignore"), numerical_context(data.like), collecting():
            _, options, coupling = weighed(data, options, coupling_for(options.coupling))
            yield reduce(data, options, coupling, None, Method()), coupling

    def loadings_from_each_start(self, **changes: Any) -> list[np.ndarray]:
        """The columns of C at which each of `n_init` random starts converges, with no search."""
        with self.posed(**changes) as (task, _):
            options, found = task.options, []
            starts = Starts(task.searched, task.low_rank, options.rng)
            for first in range(0, options.n_init, starts.width):
                runs = starts.at_random(min(starts.width, options.n_init - first))
                found += Components.of_runs(advance(runs, options.n_iter_max))
        return [each.columns[2] / task.original.scales.of_rows.get(2, 1) for each in found]

    def _arranged(self, data: Data, options: Options) -> Arranged:
        """The data on the device, with the labels and means that the first reading found."""
        data = data._replace(values=data.values._replace(means=self.means), labels=self.labels)
        return arrange(data, options.rank, as_working_tensor(self.like, self.dtype))


def read_for_study(
    tensor_slices: Any, mask: Any, entry_weights: Any, loss: Any, times: Any
) -> OnHost:
    """The data is read and looked over once, for all the fits."""
    data = with_common_rows(read_data(tensor_slices, mask, entry_weights, times))
    is_squared = type(parse_loss(loss)) is Loss
    return on_host(inspected(data, Limits.of(loss, data.labels), is_squared=is_squared))


def check_ranks(ranks: int | Iterable[int]) -> list[int]:
    listed = ranks if isinstance(ranks, Iterable) else [ranks]
    if not (checked := [check_integer("ranks", rank, 1, MOST_COMPONENTS) for rank in listed]):
        raise ValueError("ranks must not be empty.")
    return checked


def run_jobs(
    jobs: Sequence[Callable[[], T]], n_jobs: int | None, verbose: bool, description: str
) -> list[T]:
    """The results, in order. Each job must bring its own seed."""
    with job_runner(len(jobs), n_jobs, verbose, description) as run:
        return run(jobs)


@contextlib.contextmanager
def job_runner(
    total: int, n_jobs: int | None, verbose: bool, description: str
) -> Iterator[JobRunner]:
    """For up to `total` jobs under one progress bar, in rounds that depend on earlier results."""
    is_integer = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (is_integer and n_jobs != 0):
        raise (ValueError if is_integer else TypeError)(
            f"n_jobs must be None, a positive integer, or -1 for all cores, got {n_jobs!r}."
        )
    # All rounds ask for the same number of workers, since joblib would otherwise start new ones.
    n_workers = n_jobs and min(n_jobs, total)
    with progress_bar(verbose, total, description) as bar:

        def run(jobs: Sequence[Callable[[], T]]) -> list[T]:
            results = []
            for result in _results(jobs, n_workers):
                results.append(result)
                if bar is not None:
                    bar.update()
            return results

        yield run
        if bar is not None:
            # Any jobs that are left have proved unnecessary.
            bar.update(total - bar.n)


def _results(jobs: Sequence[Callable[[], T]], n_jobs: int | None) -> Iterator[T]:
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # Some of its backends give their results only at the end.
        parallel = joblib.Parallel(n_jobs)
    return parallel(joblib.delayed(with_active_backend(job))() for job in jobs)


def unconverged(ranks: Sequence[int], converged: np.ndarray) -> Iterator[Finding]:
    """One finding for all the fits, whose flags have the ranks on their first axis."""
    if slow := [rank for rank, fits in zip(ranks, converged, strict=True) if not fits.all()]:
        text = (
            f"{np.sum(~converged)} of {converged.size} fits did not converge, at ranks {slow}. "
            "That is usual for a rank that is too high. Otherwise raise n_iter_max."
        )
        yield Finding("unconverged_fits", text, is_warning=True)


def remark_on_edge(rank: int, ranks: Sequence[int]) -> str:
    """A sentence if a better rank may lie beyond those on offer, and otherwise nothing."""
    if rank == max(ranks):
        return f"Rank {rank} is the highest on offer, at the edge of the range: try higher ones."
    if rank == min(ranks) > 1:
        return f"Rank {rank} is the lowest on offer, at the edge of the range: try lower ones."
    return ""
