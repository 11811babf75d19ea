"""Slices that the model does not describe, or that it describes by unusual amounts."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from .._arrays.checks import check_positive
from .._arrays.public import PickledByPublicName
from .._fit.comparison import Comparison
from .._slices.losses import Loss, as_public, parse_loss


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Outliers(metaclass=PickledByPublicName):
    """The result of `find_outliers`. The arrays and `names` have an item for each slice.

    Attributes
    ----------
    q : ndarray
        The loss for each observed entry. It is high if the model lacks something in the slice.
    t_squared : ndarray
        Hotelling's T² of the slice's row of ``A``. It is high if the amounts are unusual.
    flagged : ndarray of bool
        Whether either is over its limit.
    q_limit, t_squared_limit : float
    level : float
        The share of normal slices that each limit lets pass.
    names : list
        The slices' labels, or their numbers.
    loss : "squared", Huber, Poisson or Bernoulli
        The loss in `q`.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, random_state=0)
    >>> find_outliers(slices, truth).q.shape
    (20,)
    """

    q: np.ndarray
    t_squared: np.ndarray
    flagged: np.ndarray
    q_limit: float
    t_squared_limit: float
    level: float
    names: list[Any]
    loss: Any
    _normal: dict[str, np.ndarray]
    """The normal amounts' `mean` and `whitening`, and the `gram` matrix of the model's C."""

    def __repr__(self) -> str:
        lines = [
            f"{np.sum(self.flagged)} of {len(self.q)} slices are over the {100 * self.level:g}% "
            f"limits, which are {self.q_limit:.4g} for Q and {self.t_squared_limit:.4g} for T²."
        ]
        for i in np.flatnonzero(self.flagged):
            lines.append(f"  {self.names[i]}: Q {self.q[i]:.4g}, T² {self.t_squared[i]:.4g}")
        return "\n".join(lines)


def find_outliers(
    tensor_slices: Any,
    decomposition: Any,
    *,
    reference: Outliers | None = None,
    level: float = 0.99,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = "squared",
) -> Outliers:
    """Flag the slices that fit badly, by Q, or that have unusual amounts, by Hotelling's T².

    Q's limit is that of a scaled χ² with the slices' mean and variance. T² is taken of the rows
    of ``A`` over the root of each slice's length, and its limit is that for a new slice, from the
    F distribution. Outliers widen the limits that they are part of, so take the limits from normal
    slices where you can, and pass that result as `reference`.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
    decomposition : Parafac2Tensor
        Their model. With a `reference`, get it from `Parafac2AOADMM.transform`.
    reference : Outliers, optional
        An earlier result, to whose limits, level and loss these slices are held.
    level : float, default 0.99
        The share of normal slices that each limit should let pass.
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`.

    Returns
    -------
    Outliers

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, shape=(40, 30, 20), random_state=0)
    >>> estimator = Parafac2AOADMM(3, "non_negative", random_state=0).fit(slices[:36])
    >>> normal = find_outliers(slices[:36], estimator.decomposition_)
    >>> new = slices[36:]
    >>> new[1, 10:15, 3] += new.max()
    >>> bool(find_outliers(new, estimator.transform(new), reference=normal).flagged[1])
    True
    """
    if (level := check_positive("level", level)) >= 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.99, got {level!r}.")
    if not (reference is None or isinstance(reference, Outliers)):
        raise TypeError(f"reference must come from find_outliers, got {type(reference).__name__}.")
    loss = parse_loss(loss) if reference is None else _loss_of(reference, parse_loss(loss))
    comparison = Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss)
    model = comparison.model
    counts, lengths = np.array([_extent(at.weights) for at in comparison.entries()]).T
    if not counts.all():
        raise ValueError(f"Slice {np.argmin(counts)} of tensor_slices has nothing observed.")
    q, amounts = comparison.losses()[0] / counts, model.scores / np.sqrt(lengths[:, None])
    gram = model.factors[2].T @ model.factors[2]
    if reference is None:
        normal = {"mean": amounts.mean(axis=0), "whitening": _whitening(amounts), "gram": gram}
        limits = _q_limit(q, level), _t_squared_limit(len(q), normal["whitening"].shape[1], level)
    else:
        normal, level = reference._normal, reference.level
        limits = reference.q_limit, reference.t_squared_limit
        _check_same_loadings(gram, normal["gram"])
    t_squared = np.sum(((amounts - normal["mean"]) @ normal["whitening"]) ** 2, axis=1)
    flagged, names = (q > limits[0]) | (t_squared > limits[1]), list(model.labels.slices.values)
    return Outliers(
        q, t_squared, flagged, *limits, level, names, as_public(comparison.loss), normal
    )


def _loss_of(reference: Outliers, given: Loss) -> Loss:
    known = parse_loss(reference.loss)
    if given not in (known, Loss(), type(known)()):
        raise ValueError(
            f"loss is {given!r}, but the limits of reference are for {reference.loss!r}."
        )
    return known


def _check_same_loadings(gram: np.ndarray, wanted: np.ndarray) -> None:
    if gram.shape != wanted.shape or np.abs(gram - wanted).max() > 1e-4 * wanted.max():
        raise ValueError(
            "decomposition has other components than the model of reference, so their amounts "
            "cannot be compared. Get it from the same estimator's transform."
        )


def _extent(weights: np.ndarray) -> tuple[int, int]:
    """A slice's number of observed entries, and of rows without the padding at its ends."""
    rows = np.flatnonzero(weights.any(axis=1))
    return int(np.count_nonzero(weights)), int(np.ptp(rows)) + 1 if rows.size else 0


def _whitening(amounts: np.ndarray) -> np.ndarray:
    """The matrix that gives the amounts unit covariance, in the directions in which they vary."""
    count, rank = amounts.shape
    if count < rank + 2:
        raise ValueError(
            f"tensor_slices has {count} slices, but limits at rank {rank} need at least "
            f"{rank + 2}. Pass an earlier result as reference."
        )
    sizes = np.abs(amounts).max(axis=0) + np.finfo(float).tiny
    _, values, axes = np.linalg.svd((amounts - amounts.mean(axis=0)) / sizes, full_matrices=False)
    varies = values > 1e-10
    return (axes[varies] / sizes).T * (np.sqrt(count - 1) / values[varies])


def _q_limit(q: np.ndarray, level: float) -> float:
    """Box's approximation, ``g χ²(ν)``."""
    if np.ptp(q) == 0:
        return float(q[0])
    scale = q.mean() * np.var(q / q.mean(), ddof=1) / 2
    return float(scale * scipy.special.chdtri(q.mean() / scale, 1 - level))


def _t_squared_limit(count: int, size: int, level: float) -> float:
    quantile = scipy.special.fdtri(max(size, 1), count - size, level)
    return float(size * (count**2 - 1) / (count * (count - size)) * quantile)
