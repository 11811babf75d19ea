"""Slices that the model does not describe, or that it describes by unusual amounts."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.checks import check_level
from .._arrays.findings import Finding, collecting, note, warn_of
from .._arrays.labels import Axis, Matcher, taken
from .._arrays.public import PickledByPublicName
from .._fit.comparison import Comparison, observed_by_row
from .._inputs.init import read_model
from .._inputs.weights import column_weights
from .._slices.losses import Censored, Loss, as_public, parse_loss
from .limits import hotelling, normal_slices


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
    findings : tuple of Finding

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
    _normal: dict[str, Any]
    """What `normal_slices` found, the `gram` matrix of the model's C, and the weights."""
    findings: tuple[Finding, ...] = ()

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
    loss: Any = None,
) -> Outliers:
    """Flag the slices that fit badly, by Q, or that have unusual amounts, by Hotelling's T².

    Q's limit is that of a scaled χ² with the slices' mean and variance, and T²'s is that for a new
    slice, from the F distribution. Gross outliers are left out of both. T² is taken of the rows of
    ``A``, over the root of each slice's length if the amounts grow with it. Mild outliers still
    widen the limits, so take those from normal slices where you can, and pass that as `reference`.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
    decomposition : Parafac2Tensor
        Their model. With a `reference`, get it from `Parafac2AOADMM.transform`.
    reference : Outliers, optional
        An earlier result, to whose limits, level, loss and column weights these slices are held.
    level : float, default 0.99
        The share of normal slices that each limit should let pass.
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. The default loss is the squared one, within any limits of the fit.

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
    level = check_level(level)
    if not (reference is None or isinstance(reference, Outliers)):
        raise TypeError(f"reference must come from find_outliers, got {type(reference).__name__}.")
    loss = loss if reference is None else _loss_of(reference, loss, decomposition)
    with collecting() as noted:
        comparison = Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss)
        if reference is not None:
            comparison = _with_weights_of(reference, comparison, entry_weights is not None)
    model, rows = comparison.model, observed_by_row(comparison.data)
    counts = np.array([by_row.sum() for by_row in rows])
    if not counts.all():
        raise ValueError(f"Slice {np.argmin(counts)} of tensor_slices has nothing observed.")
    lengths = np.array([np.ptp(np.flatnonzero(by_row)) + 1 for by_row in rows])
    q, gram = comparison.losses()[0] / counts, model.factors[2].T @ model.factors[2]
    if reference is None:
        normal, limits = normal_slices(q, model.scores, lengths, level)
        normal |= {"gram": gram, **_weights_to_keep(comparison, entry_weights is not None)}
    else:
        normal, level = reference._normal, reference.level
        limits = reference.q_limit, reference.t_squared_limit
        _check_same_loadings(gram, normal["gram"])
    t_squared = hotelling(normal, model.scores, lengths)
    flagged, names = (q > limits[0]) | (t_squared > limits[1]), list(model.labels.slices.values)
    warn_of(noted)
    loss = as_public(comparison.loss)
    return Outliers(q, t_squared, flagged, *limits, level, names, loss, normal, tuple(noted))


def _weights_to_keep(comparison: Comparison, is_weighted: bool) -> dict[str, Any]:
    kept = column_weights(comparison.data.weights) if is_weighted else None
    return {
        "is_weighted": is_weighted,
        "column_weights": kept,
        "columns": comparison.data.labels.columns.stored,
    }


def _with_weights_of(reference: Outliers, comparison: Comparison, is_weighted: bool) -> Comparison:
    normal, data = reference._normal, comparison.data
    if not is_weighted and (kept := normal.get("column_weights")) is not None:
        order = Matcher("reference").order(Axis(*normal["columns"]), data.labels.columns, "column")
        kept = kept if kept.size == 1 else taken(kept, order, axis=1)
        if kept.shape[1] in (1, len(data.labels.columns)):
            slices = [
                m if scipy.sparse.issparse(m) else np.where(kept > 0, m, np.nan)
                for m in data.slices
            ]
            return comparison._replace(
                data=data._replace(slices=slices, weights=[kept] * len(slices))
            )
    elif normal.get("is_weighted", is_weighted) != is_weighted:
        text = (
            f"The limits of reference were set {'without' if is_weighted else 'with'} "
            "entry_weights, and Q cannot be held to them unless these slices are weighted alike."
        )
        note(Finding("reference_weights", text, True))
    return comparison


def _loss_of(reference: Outliers, given: Any, decomposition: Any) -> Any:
    """The reference's loss. Only a detector's limits may differ, as they belong to the slices."""
    known, loss = parse_loss(reference.loss), parse_loss(given or "squared")
    if isinstance(known, Censored) and type(loss) in (Loss, Censored):
        has_limits = read_model(decomposition, "decomposition").labels.record.limits
        return loss if type(loss) is Censored else None if has_limits else known
    is_unspecified = type(loss) is Loss or (type(loss) is type(known) and loss._number is None)
    if loss != known and not is_unspecified:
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
