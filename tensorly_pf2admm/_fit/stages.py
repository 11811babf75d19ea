"""A fit from end to end. Data passes through its five stages once, in one direction."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import numerical_context
from .._inputs.arrangement import Arranged, arrange
from .._inputs.options import Options
from .._inputs.reading import read_data, with_common_rows
from .refining import refine
from .reporting import Fit, report
from .searching import loadings_of_random_starts, search
from .task import Learnt, reduce
from .watching import watching


def read(
    tensor_slices: Any, mask: Any, entry_weights: Any, options: Options
) -> tuple[Arranged, Options]:
    """The first stage: the data on its device, and the options lined up with it by their labels."""
    data = with_common_rows(
        read_data(tensor_slices, mask, entry_weights, model=options.init_labels)
    )
    return arrange(data, options.rank), options.matched_to(data.labels)


def fit(data: Arranged, options: Options, learnt: Learnt | None = None) -> Fit:
    """The other four stages, for what `read` has returned. With `learnt`, the slices are new."""
    # Overflow in a trial step is caught by its objective, and in the data by a clear error.
    with np.errstate(all="ignore"), numerical_context(data.like), watching(options) as display:
        task = reduce(data, options, learnt)
        found = search(task, options, display)
        refined = refine(task, options, found, display)
        return report(task, options, refined)


def loadings_from_each_start(data: Arranged, options: Options) -> list[np.ndarray]:
    """The columns of C that each random start ends with, when none of them meets a rival."""
    with np.errstate(all="ignore"), numerical_context(data.like):
        task = reduce(data, options, None)
        return [
            own / task.scales.of_rows.get(2, 1) for own in loadings_of_random_starts(task, options)
        ]
