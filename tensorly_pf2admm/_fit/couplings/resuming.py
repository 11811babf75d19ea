"""What the result of AO-ADMM remembers, so that a fit with ``init=result`` stops almost at once.

A fit converges under multipliers of ρ that it has raised on its way, on real chromatograms by up to
a million. A warm start that begins from 1 opens the feasibility gaps again, and needs hundreds of
steps to raise them once more. The result therefore keeps the three multipliers. The dual variables
are as large as the factors, and `warm_start` finds them again in a few steps.

So large a ρ all but freezes the factors. On any other problem it would let a model that is no
minimum pass the stopping test. The multipliers are thus used only if the options are the same, and
the model still has the objective with which it ended, which vouches for the data and the weights.
"""

from __future__ import annotations

import hashlib
import io
import pickle
from typing import Any

import numpy as np

from ..._backend import to_host
from ..._search.warm import Ending
from ..._solver.run import Run, Status
from ..task import Task

_MODEL = "aoadmm"
"""The name by which this memory is told from that of the shape model. Users' pickles hold it."""


def memory_of(task: Task, run: Run) -> tuple[dict[str, Any], np.ndarray] | None:
    """The `HostModel.profiles` of a converged run. Its part for each slice is empty."""
    if run.status is not Status.CONVERGED or (digest := _digest(task)) is None:
        return None
    shared = {
        "model": _MODEL,
        "options": digest,
        "objective": run.solution.measures.objective * task.original.loss_unit,
        "rho_multipliers": to_host(run.state.schedule.multiplier).ravel().tolist(),
    }
    return shared, np.empty((len(task.original.layout.lengths), 0))


def ending_of_init(task: Task) -> Ending | None:
    """How the fit that gave `init` ended, if that fit converged under the present options."""
    init = task.options.init
    if isinstance(init, str) or not init.profiles or task.given.learnt:
        return None
    shared = init.profiles[0]
    if shared["model"] != _MODEL or shared["options"] != _digest(task):
        return None
    return Ending(shared["objective"] / task.original.loss_unit, shared["rho_multipliers"])


def _digest(task: Task) -> str | None:
    """A checksum of the options that decide where a fit stops, or None if they cannot be compared.

    A user's own prox may change its behaviour without changing its pickle.
    """
    options = task.options
    if task.applied.has_custom:
        return None
    tolerances = options.tol, options.feasibility_tol
    model = options.constraints, options.loss, options.coupling, sorted(options.fixed_modes)
    pickler = pickle.Pickler(stream := io.BytesIO(), protocol=4)
    # An ordinary pickle also records which of its equal parts are one object, and that is chance.
    pickler.fast = True
    try:
        pickler.dump((model, tolerances))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()
