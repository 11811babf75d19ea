"""Measures of a fitted model: against another model, and against the data."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from .._inputs.arrangement import on_host
from .._inputs.init import HostModel, read_model


def factor_match_score(first: Any, second: Any) -> float:
    """Score how alike two models' components are, under their best pairing.

    For each pair of components, the cosines in the three modes are multiplied, with the
    evolving factors of all slices joined into one vector. The score is the mean product.

    Parameters
    ----------
    first, second : Parafac2Tensor or CPTensor
        Models of the same slices. If their ranks differ, the extra components are left out.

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
    if models[0].shapes != models[1].shapes:
        raise ValueError("first and second must model slices of the same shapes.")
    cosines = [a.T @ b for a, b in zip(*map(_unit_modes, models), strict=True)]
    scores = np.prod(cosines, axis=0)
    return float(scores[scipy.optimize.linear_sum_assignment(scores, maximize=True)].mean())


def _unit_modes(model: HostModel) -> list[np.ndarray]:
    modes = model.scores, np.concatenate(model.evolving), model.factors[2]
    return [mode / _norms(mode) for mode in modes]


def _norms(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1)


def core_consistency(tensor_slices: Any, decomposition: Any, *, mask: Any = None) -> float:
    """Measure how little the components interact, which tells a rank that is too high.

    The slices are projected, ``P_iᵀ X_i``, and the least squares Tucker core ``G`` for the
    model's factors is compared with the superdiagonal ``T`` that the model assumes. B and C
    are scaled to unit columns first. Missing entries take the model's values.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
    decomposition : Parafac2Tensor
    mask : optional
        0 or False where an entry is missing.

    Returns
    -------
    float
        ``100 * (1 − ‖G − T‖² / rank)``: near 100 for a fitting rank, and low or negative
        for one that is too high.
    """
    slices, model = _matched(tensor_slices, decomposition, mask)
    _, blueprint, loadings = model.factors
    scores = model.scores * _norms(blueprint) * _norms(loadings)
    inverses = [
        np.linalg.pinv(f)
        for f in (scores, blueprint / _norms(blueprint), loadings / _norms(loadings))
    ]
    weights, unmixed_loadings, projected = model.scores, (inverses[2] @ loadings).T, []
    for i, (matrix, projection) in enumerate(zip(slices, model.projections, strict=True)):
        if not scipy.sparse.issparse(matrix):
            matrix = np.where(np.isnan(matrix), model.slice(i), matrix)
        # Rows that a short slice lacks are missing too.
        lacking = blueprint - projection.T @ projection @ blueprint
        filling = lacking * weights[i] @ unmixed_loadings
        projected.append(inverses[1] @ (projection.T @ (matrix @ inverses[2].T) + filling))
    core = np.tensordot(inverses[0], projected, axes=1)
    core[np.diag_indices(len(core), ndim=3)] -= 1
    return float(100 * (1 - np.sum(core**2) / len(core)))


def slice_residuals(tensor_slices: Any, decomposition: Any, *, mask: Any = None) -> np.ndarray:
    """Sum each slice's squared residuals, over its observed entries.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
    decomposition : Parafac2Tensor
    mask : optional
        0 or False where an entry is missing.

    Returns
    -------
    ndarray of shape (slices,)
        Divide by the number of entries to compare slices of different lengths.
    """
    return _sums_of_squares(*_matched(tensor_slices, decomposition, mask))[0]


def slice_explained_variance(
    tensor_slices: Any, decomposition: Any, *, mask: Any = None
) -> np.ndarray:
    """Find the share of each slice that the model explains, ``1 − ‖X_i − X̂_i‖² / ‖X_i‖²``.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
    decomposition : Parafac2Tensor
    mask : optional
        0 or False where an entry is missing.

    Returns
    -------
    ndarray of shape (slices,)
        Over observed entries, without centring. An all-zero slice has nothing left to
        explain, and gets 1.
    """
    residuals, totals = _sums_of_squares(*_matched(tensor_slices, decomposition, mask))
    return 1 - np.divide(residuals, totals, out=np.zeros_like(totals), where=totals > 0)


def _matched(tensor_slices: Any, decomposition: Any, mask: Any) -> tuple[list[Any], HostModel]:
    slices, model = on_host(tensor_slices, mask), read_model(decomposition, "decomposition")
    if len(slices) != len(model.shapes):
        raise ValueError(
            f"decomposition models {len(model.shapes)} slices, but there are {len(slices)}."
        )
    for i, (matrix, shape) in enumerate(zip(slices, model.shapes, strict=True)):
        if matrix.shape != shape:
            raise ValueError(
                f"tensor_slices[{i}] has shape {matrix.shape}, but decomposition gives it {shape}."
            )
    return slices, model


def _sums_of_squares(slices: list[Any], model: HostModel) -> np.ndarray:
    """Each slice's squared residual, and its squared norm."""
    weights, loadings = model.scores, model.factors[2]
    loading_gram, sums = loadings.T @ loadings, []
    for i, (matrix, evolving) in enumerate(zip(slices, model.evolving, strict=True)):
        if scipy.sparse.issparse(matrix):
            scores, total = evolving * weights[i], matrix.data @ matrix.data
            fit = np.sum(scores * (2 * (matrix @ loadings) - scores @ loading_gram))
            sums.append((max(total - fit, 0), total))
        else:
            sums.append((np.nansum((matrix - model.slice(i)) ** 2), np.nansum(matrix**2)))
    return np.array(sums).T
