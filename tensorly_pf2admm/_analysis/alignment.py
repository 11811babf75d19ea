"""Putting one model's components in the order and the signs of another's.

PARAFAC2 fixes neither the order of its components nor their signs, so two fits of like data must be
aligned before they can be compared. Components are paired by their columns of C, which all slices
share. Modes 0 and 1 only decide between components whose columns of C are nearly the same.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.optimize
import tensorly as tl
from scipy.spatial.distance import cdist
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.findings import Finding, note, subject
from .._arrays.labels import Matcher
from .._backend import place
from .._fit.couplings import coupling_for
from .._fit.result import make_tensor
from .._inputs.init import PROFILES, UNSETTLED, HostModel, read_model
from .._inspection.components import unit_rows

_TIE_BREAK = 0.05
"""The weight of a distance in mode 0 or 1, where a distance in mode 2 has the weight 1. It lets
those modes tell isomers apart, whose columns of C differ only by noise, and do little else."""
_LEAST_CONGRUENCE = 0.8
"""Two columns of C with a lower cosine than this are hardly the same component."""


def align_components(reference: Any, decomposition: Any) -> Parafac2Tensor:
    """Put a model's components in the order and the signs of another model's.

    Components are paired by their columns of ``C``, so the two models need the same columns, but
    may describe different slices. The slices that the result rebuilds are those of `decomposition`.

    Parameters
    ----------
    reference : Parafac2Tensor or CPTensor
        The model whose order and signs count.
    decomposition : Parafac2Tensor or CPTensor
        The model to align. If it has more components than `reference`, the extra ones come last.

    Returns
    -------
    Parafac2Tensor
        A copy of `decomposition` with its labels, in which each component keeps its scale. The
        fit's `Diagnostics`, with any shifts and factors of side data, stay in the old order.

    Warns
    -----
    UserWarning
        If a component of `reference` has no counterpart with a congruence of at least 0.8.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, random_state=0)
    >>> half = parafac2_aoadmm(slices[:10], 3, "non_negative", random_state=0)
    >>> aligned = align_components(truth, half)
    >>> (truth.factors[2].T @ aligned.factors[2]).argmax(axis=1)
    array([0, 1, 2])
    """
    wanted, model = read_model(reference, "reference"), read_model(decomposition, "decomposition")
    are_same_slices = wanted.labels.describes(model.labels)
    matcher = Matcher("reference", "decomposition")
    wanted = wanted.matched_to(model.labels, matcher, (0, 1, 2) if are_same_slices else (2,))
    (width, n_wanted), (own_width, rank) = wanted.factors[2].shape, model.factors[2].shape
    if width != own_width:
        raise ValueError(
            f"reference models {width} columns and decomposition {own_width}, but their components "
            "can be paired only over the same columns."
        )
    if rank < n_wanted:
        raise ValueError(
            f"decomposition has {rank} components, too few to take the order of the {n_wanted} in "
            "reference. Swap the two arguments."
        )

    # Each of these is (components, length), with rows of unit norm.
    loadings, amounts = (
        [unit_rows(factor.T) for factor in factors]
        for factors in ((wanted.factors[2], model.factors[2]), (wanted.scores, model.scores))
    )
    length = max(map(len, [*wanted.projections, *model.projections]))
    tie_breaks = cdist(_mean_profiles(wanted, length), _mean_profiles(model, length))
    if are_same_slices:
        tie_breaks += cdist(np.abs(amounts[0]), np.abs(amounts[1]))
    order, congruences = paired(loadings[0], loadings[1], _TIE_BREAK * tie_breaks)
    if unlike := np.flatnonzero(np.abs(congruences) < _LEAST_CONGRUENCE).tolist():
        text = (
            f"{subject(unlike)} in reference, but decomposition has nothing like it: the least "
            f"congruence is {np.abs(congruences).min():.2f}. Do not compare the two models there."
        )
        note(Finding("no_counterpart", text, True, tuple(unlike)))

    # Modes 0 and 2 take the reference's signs, and mode 1 makes up for both.
    if are_same_slices:
        leanings = np.vecdot(amounts[0], amounts[1][order])
    else:
        leanings = amounts[0].sum(axis=1) * amounts[1][order].sum(axis=1)
    signs = np.ones((3, rank))
    signs[0, :n_wanted], signs[2, :n_wanted] = np.where(
        np.array([leanings, congruences]) < 0, -1, 1
    )
    signs[1] = signs[0] * signs[2]
    return _rearranged(decomposition, model, np.r_[order, np.setdiff1d(range(rank), order)], signs)


def paired(
    wanted: np.ndarray, given: np.ndarray, extra_costs: np.ndarray | float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted row, the number of the given row that it is paired with, and their cosine.

    Both arrays are ``(components, length)``, with rows of unit norm. Signs do not count.
    """
    cosines = wanted @ given.T
    distances = np.sqrt(2 * np.maximum(1 - np.abs(cosines), 0))
    pairs = scipy.optimize.linear_sum_assignment(distances + extra_costs)
    return pairs[1], cosines[pairs]


def remembered_coupling(model: HostModel) -> str | None:
    """The `coupling` that made the model's profiles from parameters, if one did.

    Other fits keep in `model.profiles` only how they ended, with no parameters for the slices.
    """
    return model.profiles[0]["model"] if model.profiles and model.profiles[1].size else None


def _mean_profiles(model: HostModel, length: int) -> np.ndarray:
    """Where along the rows each component lies, ``(rank, length)``, as a mean over the slices."""
    total = np.zeros((length, len(model.weights)))
    for profiles, amounts in zip(model.evolving, model.scores, strict=True):
        # A shorter slice is stretched to the common length, by repeating some of its rows.
        total += np.abs(profiles * amounts)[np.arange(length) * len(profiles) // length]
    return unit_rows(total.T)


def _rearranged(
    decomposition: Any, model: HostModel, order: np.ndarray, signs: np.ndarray
) -> Parafac2Tensor:
    """A copy with its components in this order, and then with these signs ``(modes, rank)``."""
    if isinstance(decomposition, Parafac2Tensor) and all(map(tl.is_tensor, decomposition.factors)):
        # A copy keeps the dtype, the device, and whatever the result of a fit remembers.
        result = copy.copy(decomposition)
        result.projections = list(result.projections)
    else:
        parts = [place(part, None, dtype=float) for part in (*model.factors, *model.projections)]
        result = make_tensor(None, parts[:3], parts[3:], model.labels)
    like = result.factors[2]
    result.weights = place(model.weights[order], like)
    result.factors = [
        place(factor[:, order] * own + 0.0, like)
        for factor, own in zip(model.factors, signs, strict=True)
    ]
    if unsettled := getattr(result, UNSETTLED, None):
        setattr(result, UNSETTLED, tuple(np.flatnonzero(np.isin(order, unsettled)).tolist()))
    if model.profiles:
        coupling = coupling_for(remembered_coupling(model))
        setattr(result, PROFILES, coupling.rearranged(model.profiles, order, signs[1]))
    return result
