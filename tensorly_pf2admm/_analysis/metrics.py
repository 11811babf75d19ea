"""Measures of a fitted model: against another model, and against the data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.optimize

from .._arrays.labels import Matcher
from .._fit.comparison import Comparison, explained_shares
from .._inputs.init import HostModel, read_model
from ..constraints._resolve import parse_mode


def factor_match_score(first: Any, second: Any, *, modes: Iterable[int | str] = (0, 1, 2)) -> float:
    """Score how alike two models' components are, under their best pairing.

    For each pair of components, the cosines in the three modes are multiplied, with the
    evolving factors of all slices joined into one vector. The score is the mean product.

    Parameters
    ----------
    first, second : Parafac2Tensor or CPTensor
        Models of the same slices. If their ranks differ, the extra components are left out.
    modes : sequence of modes, default (0, 1, 2)
        Those to compare, and in which the shapes must agree. ``[2]`` compares models of
        different slices. With fewer than all three, signs do not count.

    Returns
    -------
    float
        1 for the same components, whatever their order and scale.

    Examples
    --------
    >>> _, truth = simulate(1, random_state=0)
    >>> round(factor_match_score(truth, truth), 12)
    1.0
    """
    models = read_model(first, "first"), read_model(second, "second")
    listed = modes if isinstance(modes, Iterable) else [modes]
    if not (chosen := sorted({parse_mode(mode, "modes") for mode in listed})):
        raise ValueError("modes must not be empty.")
    models = models[0], models[1].matched_to(models[0].labels, Matcher("second", "first"), chosen)
    for mode in chosen:
        if _lengths(models[0])[mode] != _lengths(models[1])[mode]:
            raise ValueError(
                f"first and second must model slices of the same shapes, but differ in mode "
                f"{mode}. Leave it out of modes."
            )
    ours, theirs = map(_unit_modes, models)
    scores = np.prod([ours[mode].T @ theirs[mode] for mode in chosen], axis=0)
    # A mode that is left out can make up for any sign.
    scores = scores if len(chosen) == 3 else np.abs(scores)
    return float(scores[scipy.optimize.linear_sum_assignment(scores, maximize=True)].mean())


def _lengths(model: HostModel) -> tuple[Any, ...]:
    return len(model.projections), list(map(len, model.projections)), len(model.factors[2])


def _unit_modes(model: HostModel) -> list[np.ndarray]:
    modes = model.scores, np.concatenate(model.evolving), model.factors[2]
    return [mode / _norms(mode) for mode in modes]


def _norms(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1)


def core_consistency(
    tensor_slices: Any,
    decomposition: Any,
    *,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = None,
) -> float:
    """Measure how little the components interact, which tells a rank that is too high.

    The slices are projected, ``P_iᵀ X_i``, and the least squares Tucker core ``G`` for the
    model's factors is compared with the superdiagonal ``T`` that the model assumes. B and C
    are scaled to unit columns first. Each residual counts by its weight, so that missing
    entries take the model's values.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
    decomposition : Parafac2Tensor
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. The default loss is the squared one, within any limits of the fit.

    Returns
    -------
    float
        ``100 * (1 − ‖G − T‖² / rank)``: near 100 for a fitting rank, and low or negative
        for one that is too high.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> core_consistency(slices, truth) > 99
    True
    """
    return consistency_of(Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss))


def consistency_of(comparison: Comparison) -> float:
    model = comparison.model
    _, blueprint, loadings = model.factors
    factors = [
        model.scores * _norms(blueprint) * _norms(loadings),
        blueprint / _norms(blueprint),
        loadings / _norms(loadings),
    ]
    inverses = list(map(np.linalg.pinv, factors))
    pairs = zip(model.projections, comparison.residuals_times(inverses[2].T), strict=True)
    projected = [inverses[1] @ (projection.T @ residual) for projection, residual in pairs]
    core = np.tensordot(inverses[0], projected, axes=1) / comparison.mean_weight()
    # The model's own part, which is the superdiagonal unless columns depend on each other.
    core += np.einsum("ar,br,cr->abc", *map(np.matmul, inverses, factors))
    core[np.diag_indices(len(core), ndim=3)] -= 1
    return float(100 * (1 - np.sum(core**2) / len(core)))


def slice_residuals(
    tensor_slices: Any,
    decomposition: Any,
    *,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = None,
) -> np.ndarray:
    """Sum each slice's squared residuals, or its weighted loss, over its observed entries.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
    decomposition : Parafac2Tensor
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. The default loss is the squared one, within any limits of the fit.
        With the fit's `Diagnostics.loss`, the slices add up to its
        objective, less the penalties.

    Returns
    -------
    ndarray of shape (slices,)
        Divide by the number of entries to compare slices of different lengths.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> slice_residuals(slices, truth).shape
    (20,)
    """
    return Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss).losses()[0]


def slice_explained_variance(
    tensor_slices: Any,
    decomposition: Any,
    *,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = None,
) -> np.ndarray:
    """Find the share of each slice that the model explains, ``1 − ‖X_i − X̂_i‖² / ‖X_i‖²``.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
    decomposition : Parafac2Tensor
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. The default loss is the squared one, within any limits of the fit.
        The ratio is then of the loss to that of a model of zeros.

    Returns
    -------
    ndarray of shape (slices,)
        Over observed entries, without centring. An all-zero slice has nothing left to
        explain, and gets 1.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> float(slice_explained_variance(slices, truth).mean().round(2))
    0.98
    """
    return explained_shares(
        *Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss).losses()
    )


def huber_weights(
    tensor_slices: Any,
    decomposition: Any,
    loss: Any = "huber",
    *,
    mask: Any = None,
    entry_weights: Any = None,
) -> list[np.ndarray]:
    """Find how far Huber's loss discounts each entry, which shows the spikes.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
    decomposition : Parafac2Tensor
    loss : "huber" or Huber, default "huber"
        Such as the fit's `Diagnostics.loss`.
    mask, entry_weights : optional
        As in `parafac2_aoadmm`.

    Returns
    -------
    list of ndarray
        For each slice, the threshold over each residual's size, but at most 1, and NaN where
        an entry is missing. Gaussian noise alone is seldom under 0.3.

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, random_state=0)
    >>> slices[3, 4, 5] += 100
    >>> model = parafac2_aoadmm(slices, 3, "non_negative", loss="huber", random_state=0)
    >>> (tl.tensor(huber_weights(slices, model)) < 0.1).nonzero()
    (array([3]), array([4]), array([5]))
    """
    comparison = Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss)
    if not comparison.loss._deviations:
        raise ValueError(f'loss must be "huber" or Huber(...), got {loss!r}.')
    return [
        comparison.loss._weights(np, at) / np.where(at.weights > 0, at.weights, np.nan)
        for at in map(comparison.entries, range(len(comparison.data.slices)))
    ]
