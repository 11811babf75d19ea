"""A fit from end to end. Data passes through its five stages once, in one direction."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import numerical_context
from .._inputs.arrangement import Arranged, arrange
from .._inputs.options import Options
from .._inputs.reading import Data, read_data, with_common_rows
from .._search.strategy import Strategy
from .._solver.method import Method
from .refining import refine
from .reporting import Fit, report
from .searching import loadings_of_random_starts, search
from .task import Learnt, reduce
from .watching import watching


def read(
    tensor_slices: Any, mask: Any, entry_weights: Any, options: Options
) -> tuple[Arranged, Options]:
    """The first stage: the data on its device, and the options lined up with it by their labels."""
    return arranged(opened(tensor_slices, mask, entry_weights, options), options)


def opened(tensor_slices: Any, mask: Any, entry_weights: Any, options: Options) -> Data:
    """The first half of `read`. A generator of slices can be opened only once."""
    return with_common_rows(
        read_data(tensor_slices, mask, entry_weights, model=options.init_labels)
    )


def arranged(data: Data, options: Options) -> tuple[Arranged, Options]:
    return arrange(data, options.rank), options.matched_to(data.labels)


def fit(
    data: Arranged,
    options: Options,
    learnt: Learnt | None = None,
    method: Method = Method(),  # noqa: B008
    strategy: Strategy = Strategy(),  # noqa: B008
) -> Fit:
    """The other four stages, for what `read` has returned. With `learnt`, the slices are new."""
    # Overflow in a trial step is caught by its objective, and in the data by a clear error.
    with np.errstate(all="ignore"), numerical_context(data.like), watching(options) as display:
        task = reduce(data, options, learnt, method)
        run, losers = search(task, options, strategy, display)
        run, coupling = refine(task, options, run, display)
        return report(task, options, run, coupling, losers)


def loadings_from_each_start(data: Arranged, options: Options) -> list[np.ndarray]:
    """The columns of C that each random start ends with, without any search."""
    with np.errstate(all="ignore"), numerical_context(data.like):
        task = reduce(data, options, None, Method())
        return [
            loadings / task.scales.of_rows.get(2, 1)
            for loadings in loadings_of_random_starts(task, options)
        ]
