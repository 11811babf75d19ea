"""A fit from end to end: A, the B_i and C that minimise the loss of ``X_i ≈ B_i diag(a_i) Cᵀ``.

Data passes through five stages once, in one direction.

1. Read (`read`) lines the arguments up by their labels, and puts the data on its device.
2. Reduce (`reducing.py`) poses the solver's problem, as small and as well scaled as it can be.
3. Search (`searching.py`) makes a first start, and races others against it if its fit is in doubt.
4. Refine (`refining.py`) converges: first the starts, and then the best under the model of mode 1.
5. Report (`reporting.py`) judges the model and puts it in the user's terms. It takes no step.

A *default fit* starts in Search, from a guess at C that a small, whitened copy of the data gives.
It converges in Refine, by the paper's AO-ADMM. It stops when the objective's relative change has
been under `tol`, and every feasibility gap under `feasibility_tol`, for three steps in a row, and
a Gauss-Newton correction finds no gain that lasts (`_solver/aoadmm/stopping.py`).

A *shape fit* is first such a default fit, with at most half of `n_iter_max`. Refine then starts
the shapes as Gaussians at that fit's peaks (`couplings/shape.py`), and converges them by
Levenberg-Marquardt steps. It stops when the gaps are under `feasibility_tol`, and the steps gain
next to nothing (`_shapes/fitting.py`).

Either fit also stops at `n_iter_max`, or when the user's callback says so.
With `SideData`, the slices first pass through the last four stages alone: see `side_data/`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arrays.findings import Finding, collecting, note
from .._backend import numerical_context
from .._inputs.arrangement import Arranged, arrange
from .._inputs.limits import Limits
from .._inputs.options import Options
from .._inputs.reading import Data, read_data, with_common_rows
from .._inputs.slips import inspected
from .._search.strategy import Strategy
from .._slices.losses import Loss
from .._solver.method import Method
from .couplings import Coupling, coupling_for
from .given import Learnt
from .inheritance import read_like_init
from .reducing import reduce
from .refining import refine
from .reporting import Fit, report
from .searching import search
from .side_data.preparing import Alone, Fusion, options_for_slices_alone, started_from
from .side_data.renewing import renewed
from .watching import watching


def read(
    tensor_slices: Any, mask: Any, entry_weights: Any, options: Options, times: Any = None
) -> tuple[Data, Arranged, Options]:
    """The data as it was opened and on its device, and the options lined up with it."""
    data = read_data(tensor_slices, mask, entry_weights, times, model=options.init_labels)
    data = with_common_rows(data)
    options = options.matched_to(data.labels)
    if options.init_labels:
        data = read_like_init(data, options.init_labels, 2 in options.fixed_modes)
    is_squared = type(options.loss) is Loss
    data = inspected(data, Limits.of(options.loss, data.labels), is_squared=is_squared)
    return data, arrange(data, options.rank), options


def fit(
    data: Arranged,
    options: Options,
    noted: Iterable[Finding] = (),
    learnt: Learnt | None = None,
    method: Method = Method(),  # noqa: B008
    strategy: Strategy = Strategy(),  # noqa: B008
) -> Fit:
    """The other four stages. `noted` are the doubts of reading. With `learnt`, the slices are new.

    A fit never warns. All its doubts are in its diagnostics, for the caller to warn of.
    """
    coupling = coupling_for(options.coupling)
    # Overflow in a trial step is caught by its objective, and in the data by a clear error.
    with np.errstate(all="ignore"), numerical_context(data.like):
        with collecting() as of_tables:
            fusion, options, coupling = weighed(data, options, coupling, method, strategy)
        noted = [*noted, *of_tables]
        return _stages(data, options, coupling, fusion, noted, learnt, method, strategy)


def weighed(
    data: Arranged,
    options: Options,
    coupling: Coupling,
    method: Method = Method(),  # noqa: B008
    strategy: Strategy = Strategy(),  # noqa: B008
) -> tuple[Fusion, Options, Coupling]:
    """Any tables of side data with their weights, and the options that hold them as penalties."""
    fusion = Fusion.of(data, options)
    if fusion.needs_slices_alone(options):
        rough = options_for_slices_alone(options)
        alone = _stages(data, rough, coupling, Fusion(), (), None, method, strategy)
        fusion = fusion.weighed_against(Alone.of(alone.task, alone.result))
        if fusion.penalties:
            # The slices alone choose an automatic coupling or threshold, so that a table cannot
            # sway those, and the two fits can be compared.
            coupling = alone.coupling if options.coupling == "auto" else coupling
            options = dataclasses.replace(options, loss=alone.loss)
    penalties = *options.side_penalties, *fusion.penalties
    return fusion, dataclasses.replace(options, side_penalties=penalties), coupling


def _stages(
    data: Arranged,
    options: Options,
    coupling: Coupling,
    fusion: Fusion,
    noted: Iterable[Finding],
    learnt: Learnt | None,
    method: Method,
    strategy: Strategy,
) -> Fit:
    """Reduce, Search, Refine and Report. `renewed` does nothing without side data."""
    with watching(options) as display:
        with collecting() as of_data:
            note(*noted)
            task = reduce(data, options, coupling, learnt, method)
        if fusion.alone and fusion.penalties and options.init == "auto":
            task, strategy = started_from(fusion, task, strategy)
        found = search(task, coupling, strategy, display)
        refined = refine(task, coupling, found, display)
        tables, refined = renewed(task, fusion, refined, display)
        return report(task, refined, tables, tuple(of_data))
