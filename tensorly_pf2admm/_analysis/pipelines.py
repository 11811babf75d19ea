"""What a pipeline of many fits needs: to read its data as a fit does, and to spread its work."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import tensorly as tl

from .._arrays.findings import Finding, collecting, warn_of
from .._arrays.public import PickledByPublicName
from .._inputs.arrangement import like_for, refuse_infinities
from .._inputs.containers import dense
from .._inputs.reading import read_data
from .._inputs.slips import inspected
from .batch import run_jobs


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Slices(metaclass=PickledByPublicName):
    """The result of `read_slices`.

    Attributes
    ----------
    matrices : list of ndarray
        The slices, dense and on the host, with NaN for missing entries and with their columns in
        one order. They may share memory with the input, and so cannot be written to.
    names, columns : list
        The labels of the slices and of the columns, or their numbers.
    index_names : tuple
        The names of those two axes, such as ``("sample", "m/z")``. An axis may have None.
    times : list of ndarray, or None
        The times of each slice's rows, or None if the rows are counted.
    time_unit : str
        Such as "min", or "" if it is not known.
    context : dict
        The dtype of the input, and its device if it was a tensor. ``tensorly.tensor(part,
        **context)`` puts a part of a matrix there.
    findings : tuple of Finding
        The doubts about the data and its times.

    Examples
    --------
    >>> read_slices({"blank": [[0, 1], [2, 3]], "tea": [[4, 5]]}).names
    ['blank', 'tea']
    """

    matrices: list[np.ndarray]
    names: list[Any]
    columns: list[Any]
    index_names: tuple[Any, Any]
    times: list[np.ndarray] | None
    time_unit: str
    context: dict[str, Any]
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        lengths = sorted({len(matrix) for matrix in self.matrices})
        rows = " to ".join(map(str, dict.fromkeys([lengths[0], lengths[-1]])))
        timed = "counted" if self.times is None else f"timed {self.time_unit}".strip()
        return f"{len(self.names)} slices of {rows} rows ({timed}) and {len(self.columns)} columns"


def read_slices(tensor_slices: Any, *, mask: Any = None, times: Any = None) -> Slices:
    """Read any container that a fit accepts into plain matrices, with their labels and times.

    Use it to check how your data is understood, or to cut the data into parts for several fits.

    Parameters
    ----------
    tensor_slices, mask, times
        As in `parafac2_aoadmm`.

    Returns
    -------
    Slices

    Warns
    -----
    UserWarning
        If the data seems to hold a slip, or its times are in doubt.

    Examples
    --------
    >>> read_slices(simulate(1)[0], times=range(100, 130))
    20 slices of 30 rows (timed) and 20 columns
    """
    with collecting() as noted:
        data = inspected(read_data(tensor_slices, mask, None, times), None)
    labels, record, matrices = data.labels, data.labels.record, []
    for i in range(len(labels.slices)):
        matrix = np.asarray(dense(data.observed(i)), data.values.dtype)
        matrices.append(matrix.view() if record.means is None else matrix - record.means)
        matrices[-1].flags.writeable = False
    refuse_infinities([np.isinf(matrix).any() for matrix in matrices], data.name)
    warn_of(findings := (*noted, *record.doubts))
    return Slices(
        matrices=matrices,
        names=list(labels.slices.values),
        columns=list(labels.columns.values),
        index_names=(labels.slices.name, labels.columns.name),
        times=record.times,
        time_unit=(record.unit or "") if record.times else "",
        context=tl.context(like_for(data.values, data.name)),
        findings=findings,
    )


def map_fits(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    *,
    n_jobs: int | None = None,
    verbose: bool = True,
    description: str = "Fitting",
) -> list[Any]:
    """Call a function on each item, on joblib's workers and under the active backend.

    A plain `joblib.Parallel` would run the fits on NumPy, since a new process knows nothing of
    `tensorly.set_backend`.

    Parameters
    ----------
    function : callable
        It takes one item. Give each of its fits a `random_state`, so that `n_jobs` changes nothing.
    items : iterable
        If it has a length, an item is only taken from it when a worker is about to be free.
    n_jobs : int, optional
        How many calls run at once, or -1 for one on each core.
    verbose : bool, default True
        Whether to draw a progress bar.
    description : str, default "Fitting"
        The text beside that bar.

    Returns
    -------
    list
        The results, in the order of the items.

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, random_state=0)
    >>> def fit(rank):
    ...     return parafac2_aoadmm(slices, rank, "non_negative", random_state=0)
    >>> [model.rank for model in map_fits(fit, [1, 2], verbose=False)]
    [1, 2]
    """
    items = items if hasattr(items, "__len__") else list(items)
    jobs: Any = _Calls(function, items)
    return run_jobs(jobs, n_jobs, verbose, description)


@dataclasses.dataclass(frozen=True)
class _Calls:
    """The jobs for `run_jobs`. Each is made when it is needed, as its item may be large."""

    function: Callable[[Any], Any]
    items: Any

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Any:
        return (functools.partial(self.function, item) for item in self.items)
