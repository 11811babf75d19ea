"""``coupling=None``: exact PARAFAC2, with ``B_i = P_i B`` and ``P_iᵀ P_i = I``.

This is the paper's model, and the search's own. So the search's winner needs no new start, and
AO-ADMM takes it to convergence.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays.findings import Finding
from ..._arrays.labels import Labels
from ..._backend import read, to_host
from ..._inputs.init import HostModel
from ..._inputs.options import Options
from ..._inspection.doubt import trusted_error
from ..._solver.driver import advance
from ..._solver.run import Run
from ..._solver.state import Factors
from ..task import Task
from .base import Coupling
from .freedom import (
    MOST,
    NEARLY_FREE,
    allowance,
    loss_and_floor,
    loss_and_gain,
    loss_of_spikes,
    relaxed,
)

_PROOF_STEPS = 6
"""Free profiles make most of their gain in so many steps."""


class Exact(Coupling):
    is_orthonormal = True

    def __init__(self, is_chosen: bool = False) -> None:
        self.is_chosen = is_chosen
        """Whether ``"auto"`` has already found this model to suit the data."""

    def check(self, options: Options, labels: Labels, init: HostModel | None) -> None:
        if init and 1 in options.fixed_modes and not init.is_orthonormal:
            raise ValueError(
                "fixed_modes keeps mode 1, but a projection of init is not orthonormal. If init "
                "was fitted with a coupling, pass that coupling here too."
            )

    def follows_search(self, task: Task) -> bool:
        return False

    def doubts(self, task: Task, run: Run) -> Iterator[Finding]:
        """Say if free profiles would gain more than noise, or any added freedom, explains."""
        problem, low_rank, now = run.problem, task.low_rank, run.measures
        has_no_choice = self.is_chosen or task.given.learnt or problem.modes[1].fixed
        # With no more columns than components, free profiles fit any data, noise included.
        if has_no_choice or problem.rank >= problem.data.n_columns:
            return
        if not (now.has_passed and now.error > trusted_error(problem, low_rank)):
            return
        loss, gain = read(loss_and_gain(problem, run.state.model))
        free = max(loss - gain, low_rank.squared_error * low_rank.is_bound)
        spikes = loss_of_spikes(task, run, free)
        loss, free = loss - spikes, free - spikes
        # That is only a bound, and a share that calls for a warning must be shown by a real fit.
        if free < (1 - MOST) * loss:
            (trial,) = advance(relaxed(run, [NEARLY_FREE]), _PROOF_STEPS)
            free = sum(read(loss_and_floor(problem, trial.state.model))) - spikes
        if loss > allowance(problem) * free:
            cause, advice = (
                "the profiles overlap differently from slice to slice",
                "Try coupling='auto'.",
            )
            if task.original.labels.record.means is not None:
                advice = (
                    "Centring can cause that, as it adds a constant to each profile. Fit the data "
                    "without centring, or with one more component, before you try coupling='auto'."
                )
            elif _are_peaks(run.factors):
                cause = "peaks shift apart or change their width"
                advice = (
                    "The profiles are single peaks, so try coupling='shape', or coupling='auto' if "
                    "their form varies too."
                )
            text = (
                f"PARAFAC2 itself causes about {1 - free / loss:.0%} of the loss, as when {cause}, "
                f"and that biases the amounts. {advice}"
            )
            yield Finding("strained", text, is_warning=1 - free / loss > MOST)


def _are_peaks(factors: Factors) -> bool:
    """Whether most profiles rise over a third of their height only once, and not for long."""
    verdicts = []
    for profiles in factors.evolving.blocks:
        heights = np.abs(to_host(profiles))
        is_high = heights > heights.max(axis=-1, keepdims=True) / 3
        n_rises = np.sum(np.diff(is_high.astype(int), prepend=0) > 0, axis=-1)
        verdicts += list(((n_rises <= 1) & (is_high.mean(axis=-1) < 1 / 2)).ravel())
    return bool(np.mean(verdicts) > 1 / 2)
