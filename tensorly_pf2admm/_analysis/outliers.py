"""Slices that the model does not describe, or that it describes by unusual amounts."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.checks import check_level
from .._arrays.findings import Finding, collecting, listed, message_of, note, warn_of
from .._arrays.labels import Axis, Matcher, taken
from .._arrays.public import PickledByPublicName
from .._fit.comparison import Comparison, observed_by_row
from .._fit.tables import as_table
from .._inputs.init import read_model
from .._inputs.weights import column_weights
from .._slices.losses import Censored, Loss, as_public, parse_loss
from .freedoms import degrees_of_freedom, spent_share_of
from .limits import (
    hotelling,
    normal_amounts,
    normal_losses,
    t_squared_limit,
    usual_variances,
    variance_limit,
)

_FAR_SHORTER = 0.75
"""A slice with under this share of the rows of the shortest normal slice may be unfinished."""
_MOST_IN_LOADINGS = 0.5
"""C is taken to use up at most this share of the degrees of freedom, which keeps a limit finite."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Outliers(metaclass=PickledByPublicName):
    """The result of `find_outliers`. The arrays and `names` have an item for each slice.

    Attributes
    ----------
    q : ndarray
        The loss for each observed entry. It is high if the model lacks something in the slice.
        Chance moves that loss further in a short slice or one with gaps. So if the slices differ
        in size, each gets the value that would be just as unlikely in a slice of the usual size,
        and one limit serves them all.
    t_squared : ndarray
        Hotelling's T² of the slice's row of ``A``. It is high if the amounts are unusual.
    flagged : ndarray of bool
        Whether either is over its limit.
    q_limit, t_squared_limit : float
        The limits for these slices. Those for new slices are wider than those of their
        reference, whose own slices have pulled the model and the limits towards themselves.
    level : float
        The share of normal slices that each limit lets pass.
    names : list
        The slices' labels, or their numbers.
    loss : "squared", Huber, Poisson or Bernoulli
        The loss in `q`.
    findings : tuple of Finding
    loss_per_entry : ndarray
        The loss for each observed entry as it is, whatever the slice's size.
    degrees_of_freedom : ndarray
        The number of observed entries, less the number that the slice's own profiles have fitted.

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
    """What `_normal_slices` found, the `gram` matrix of the model's C, and the weights."""
    # Earlier releases' pickles lack these, and so get the defaults.
    findings: tuple[Finding, ...] = ()
    loss_per_entry: Any = None
    degrees_of_freedom: Any = None

    @property
    def message(self) -> str:
        """The texts of all findings."""
        return message_of(self.findings)

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each slice, and its Q, its T² and its flag."""
        columns = {"q": self.q, "t_squared": self.t_squared, "flagged": self.flagged}
        return as_table(columns, Axis(tuple(self.names)))

    def __repr__(self) -> str:
        lines = [
            f"{np.sum(self.flagged)} of {len(self.q)} slices are over the {100 * self.level:g}% "
            f"limits, which are {self.q_limit:.4g} for Q and {self.t_squared_limit:.4g} for T²."
        ]
        for i in np.flatnonzero(self.flagged):
            lines.append(f"  {self.names[i]}: Q {self.q[i]:.4g}, T² {self.t_squared[i]:.4g}")
        return "\n".join([*lines, self.message]).rstrip()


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

    Q is a slice's loss, judged by the slice's degrees of freedom, so that its length and its gaps
    do not matter. T² is taken of the rows of ``A``, over the root of each slice's length if the
    amounts grow with it. Both limits come from the scatter between the slices, without the gross
    outliers. Mild outliers still widen the limits, so take those from normal slices where you can,
    and pass that result as `reference`.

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

    Warns
    -----
    UserWarning
        If a slice is far shorter than those of the reference, or is weighted unlike them.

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
    names = list(model.labels.slices.values)
    counts = np.array([by_row.sum() for by_row in rows])
    if not counts.all():
        raise ValueError(f"Slice {np.argmin(counts)} of tensor_slices has nothing observed.")
    lengths = np.array([np.ptp(np.flatnonzero(by_row)) + 1 for by_row in rows])
    (losses, totals), gram = comparison.losses(), model.factors[2].T @ model.factors[2]
    # The loss of an exact fit may be zero, which has no logarithm.
    positive = np.maximum(losses, np.finfo(float).eps ** 2 * totals + np.finfo(float).tiny ** 0.5)
    if reference is None:
        normal, limits = _normal_slices(comparison, rows, positive, lengths, level)
        normal |= {"gram": gram, **_weights_to_keep(comparison, entry_weights is not None)}
    else:
        normal, level = reference._normal, reference.level
        # Earlier releases had the limits for new slices as their only ones.
        limits = normal.get("new_limits", (reference.q_limit, reference.t_squared_limit))
        _check_same_loadings(gram, normal["gram"])
        noted += _short_slices(normal, lengths, names)

    # They also held every slice's loss for each entry to one limit, whatever the slice's size.
    q, freedoms = losses / counts, counts.astype(float)
    if "losses" in normal:
        freedoms = degrees_of_freedom(rows, len(gram), normal["spent_share"])
        q = normal["free_share"] * usual_variances(normal["losses"], positive / freedoms, freedoms)
    t_squared = hotelling(normal, model.scores, lengths)
    warn_of(noted)
    return Outliers(
        q=q,
        t_squared=t_squared,
        flagged=(q > limits[0]) | (t_squared > limits[1]),
        q_limit=limits[0],
        t_squared_limit=limits[1],
        level=level,
        names=names,
        loss=as_public(comparison.loss),
        _normal=normal,
        findings=tuple(noted),
        loss_per_entry=losses / counts,
        degrees_of_freedom=freedoms,
    )


def _normal_slices(
    comparison: Comparison,
    by_row: list[np.ndarray],
    losses: np.ndarray,
    lengths: np.ndarray,
    level: float,
) -> tuple[dict[str, Any], tuple[float, float]]:
    """What later slices are to be held to, and the limits of Q and T² for these slices."""
    amounts, width = comparison.model.scores, len(comparison.model.factors[2])
    count, rank = amounts.shape
    if count < rank + 2:
        raise ValueError(
            f"tensor_slices has {count} slices, but limits at rank {rank} need at least "
            f"{rank + 2}. Pass an earlier result as reference."
        )
    spent_share = spent_share_of(comparison, by_row, losses)
    freedoms = degrees_of_freedom(by_row, rank, spent_share)
    of_losses, fit_well = normal_losses(losses / freedoms, freedoms)
    normal, are_usual = normal_amounts(amounts, lengths)

    # Q is reported for each entry, of which the usual slice has this share left free.
    free_share = float(np.median(freedoms / list(map(np.sum, by_row))))
    own, new = (
        (
            free_share * variance_limit(of_losses, level, is_new),
            t_squared_limit(int(are_usual.sum()), normal["whitening"].shape[1], level, is_new),
        )
        for is_new in (False, True)
    )
    # C has fitted some of these slices' noise, and that same error adds to a new slice's loss.
    in_loadings = min(rank * max(width - rank, 0) / freedoms.sum(), _MOST_IN_LOADINGS)
    normal |= {
        "losses": of_losses,
        "spent_share": spent_share,
        "free_share": free_share,
        "new_limits": (float(new[0] * (1 + in_loadings) / (1 - in_loadings)), new[1]),
        "shortest": int(lengths[fit_well & are_usual].min(initial=lengths.max())),
    }
    return normal, own


def _short_slices(normal: dict[str, Any], lengths: np.ndarray, names: list[Any]) -> list[Finding]:
    # Earlier releases kept only the range of all the lengths, and the earliest not even that.
    shortest = normal.get("shortest", normal.get("lengths", [0])[0])
    is_short = lengths < _FAR_SHORTER * shortest
    if not is_short.any():
        return []
    short = tuple(name for name, flag in zip(names, is_short, strict=True) if flag)
    text = (
        f"Slice {listed(short)} is far shorter than those of reference, with as few as "
        f"{lengths.min()} rows where they have {shortest} or more. If it is unfinished, its "
        "amounts are not those of a whole slice, so a flag may mean no more than that. Judge it "
        "when it is complete, or against a model of normal slices that are cut to its length."
    )
    return [Finding("short_slices", text, True, slices=short)]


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
    is_unspecified = type(loss) is Loss or (isinstance(known, type(loss)) and loss._number is None)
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
