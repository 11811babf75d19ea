"""The checks of whether the coupling between the slices suits the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._backend import to_host
from .._solver.run import Status
from .._solver.state import Factors
from .evidence import Evidence
from .findings import Finding
from .identifiability import can_mix

NEAR = 1.1
"""A loss is about as good as another if it is at most this many times as large."""
MOST = 0.5
"""A cause of more than this share of the loss gets a warning."""
_CLEARLY = 0.2
"""The share of the loss from which a fit of shapes is clearly worse than a free one."""
_RESOLVED = 1e-6
"""A spline misses a smooth peak by about this share of its energy, even without noise."""


def check_coupling(fit: Evidence) -> Iterator[Finding]:
    problem = fit.problem
    if problem.coupling is not None and can_mix(problem, fit.low_rank, fit.components, fit.factors):
        yield Finding(
            "coupling_allows_mixing",
            "No constraint keeps the columns of C from mixing, and a finite coupling hardly does. "
            "Check the spectra: where they overlap much, exact PARAFAC2 can be nearer the truth.",
        )
    if fit.strained_share:
        advice = (
            "The profiles are single peaks, so try coupling='shape', or coupling='auto' if their "
            "form varies too."
            if _are_peaks(fit.factors)
            else "Try coupling='auto'."
        )
        text = (
            f"PARAFAC2 itself causes about {fit.strained_share:.0%} of the loss, as when peaks "
            f"shift apart or change their width, and that biases the amounts. {advice}"
        )
        yield Finding("strained", text, fit.strained_share > MOST)
    if not problem.is_parafac2 and fit.status is Status.CONVERGED:
        yield from _misshapen(fit)


def _are_peaks(factors: Factors) -> bool:
    """Whether most profiles rise over a third of their height only once, and not for long."""
    verdicts = []
    for profiles in factors.evolving.blocks:
        heights = np.abs(to_host(profiles))
        is_high = heights > heights.max(axis=-1, keepdims=True) / 3
        n_rises = np.sum(np.diff(is_high.astype(int), prepend=0) > 0, axis=-1)
        verdicts += list(((n_rises <= 1) & (is_high.mean(axis=-1) < 1 / 2)).ravel())
    return bool(np.mean(verdicts) > 1 / 2)


def _misshapen(fit: Evidence) -> Iterator[Finding]:
    """Free profiles fit some of the noise too: a variance for each of their entries."""
    problem, low_rank, last = fit.problem, fit.low_rank, fit.history[-1]
    spared = problem.data.n_rows * problem.rank * low_rank.noise
    loss = last.error**2 * low_rank.squared_norm
    free = low_rank.squared_error + spared + _RESOLVED * low_rank.squared_norm
    if (share := 1 - free / max(loss, free)) > _CLEARLY:
        is_worse = last.objective > NEAR * (fit.exact_objective + spared * low_rank.is_bound)
        text = (
            f"One shape for each component causes up to {share:.0%} of the loss"
            f"{', and fits worse than exact PARAFAC2' * is_worse}, as when tails vary or a "
            "component is no single peak. Compare the amounts with those under coupling='auto'."
        )
        yield Finding("shapes_do_not_hold", text, is_worse and share > MOST)
