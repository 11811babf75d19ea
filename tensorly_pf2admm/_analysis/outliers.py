"""Slices that the model does not describe, or that it describes by unusual amounts.

A call without a reference learns from its own slices what is normal, and keeps that in its result.
A call with a reference only looks it up there. Either then computes each slice's Q and T², and
holds them to their limits. See `limits.py` for those, and `freedoms.py` for degrees of freedom.

What is learnt is one plain dict, `normal`. Users' pickles hold it, and those of earlier releases
lack some of its keys.

=============================================  ================================================
Keys                                           What they hold
=============================================  ================================================
"mean", "whitening", "power", "lengths"        The amounts' distribution: see `normal_amounts`
"count"                                        The number of slices that it was estimated from
"losses"                                       The losses' distribution: see `normal_losses`
"spent_share"                                  How free the profiles are: see `spent_share_of`
"free_share"                                   The median degrees of freedom for each entry
"in_loadings"                                  The share of all those that fitting C has used
"shortest"                                     The number of rows of the shortest normal slice
"loadings", "columns"                          The model's C, and the labels of its rows
"is_weighted", "column_weights"                The weights, if they are those of whole columns
"gram", "new_limits"                           Only in earlier releases: CᵀC, and fixed limits
=============================================  ================================================
"""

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
_DEFAULT_LEVEL = 0.99
_SAME_LOADINGS = 1e-4
"""`transform` keeps each column of C to well within this share of its largest entry."""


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
    """What later slices are held to. The module's docstring lists its keys."""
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
    level: float | None = None,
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
        An earlier result, whose slices say what is normal. Its loss and its column weights apply.
    level : float, optional
        The share of normal slices that each limit should let pass. The default is 0.99, or the
        level of `reference`.
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. The default loss is "squared", which allows for any limits of
        `Censored` that the model remembers.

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
    if not (reference is None or isinstance(reference, Outliers)):
        raise TypeError(f"reference must come from find_outliers, got {type(reference).__name__}.")
    if level is None:
        level = _DEFAULT_LEVEL if reference is None else reference.level
    level, is_weighted = check_level(level), entry_weights is not None
    loss = _loss_for(loss, reference, decomposition)
    with collecting() as noted:
        comparison = Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss)
        if reference is not None:
            comparison = _held_to(reference._normal, comparison, is_weighted)
    model, names = comparison.model, list(comparison.model.labels.slices.values)

    # `by_row` has, for each slice, the number of entries that each of its rows observes. A slice's
    # length runs from its first observed row to its last, and so leaves out any padding.
    by_row = observed_by_row(comparison.data)
    counts = np.array([rows.sum() for rows in by_row])
    if not counts.all():
        raise ValueError(f"Slice {np.argmin(counts)} of tensor_slices has nothing observed.")
    lengths = np.array([np.ptp(np.flatnonzero(rows)) + 1 for rows in by_row])
    losses, totals = comparison.losses()
    # The loss of an exact fit may be zero, which has no logarithm.
    positive = np.maximum(losses, np.finfo(float).eps ** 2 * totals + np.finfo(float).tiny ** 0.5)

    if reference is None:
        normal = _learnt(comparison, by_row, positive, lengths, is_weighted)
        limits = _limits(normal, level, is_new=False)
    else:
        normal, limits = reference._normal, _limits_of_reference(reference, level)
        noted += _short_slices(normal, lengths, names)

    if "losses" in normal:
        freedoms = degrees_of_freedom(by_row, len(model.weights), normal["spent_share"])
        q = normal["free_share"] * usual_variances(normal["losses"], positive / freedoms, freedoms)
    else:
        # The limit of an earlier release is for the plain loss per entry, whatever a slice's size.
        q, freedoms = losses / counts, counts.astype(float)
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


def _learnt(
    comparison: Comparison,
    by_row: list[np.ndarray],
    losses: np.ndarray,
    lengths: np.ndarray,
    is_weighted: bool,
) -> dict[str, Any]:
    """The dict `normal`, from these slices' positive losses and their amounts."""
    amounts, loadings = comparison.model.scores, comparison.model.factors[2]
    count, rank = amounts.shape
    if count < rank + 2:
        raise ValueError(
            f"tensor_slices has {count} slices, but limits at rank {rank} need at least "
            f"{rank + 2}. Pass an earlier result as reference."
        )
    spent_share = spent_share_of(comparison, by_row, losses)
    freedoms = degrees_of_freedom(by_row, rank, spent_share)
    of_losses, has_normal_loss = normal_losses(losses / freedoms, freedoms)
    of_amounts, has_normal_amounts = normal_amounts(amounts, lengths)
    n_in_loadings = rank * max(len(loadings) - rank, 0)
    return of_amounts | {
        "count": int(has_normal_amounts.sum()),
        "losses": of_losses,
        "spent_share": spent_share,
        "free_share": float(np.median(freedoms / list(map(np.sum, by_row)))),
        "in_loadings": min(float(n_in_loadings / freedoms.sum()), _MOST_IN_LOADINGS),
        "shortest": int(lengths[has_normal_loss & has_normal_amounts].min(initial=lengths.max())),
        "loadings": loadings,
        "columns": comparison.data.labels.columns.stored,
        "is_weighted": is_weighted,
        "column_weights": column_weights(comparison.data.weights) if is_weighted else None,
    }


def _limits(normal: dict[str, Any], level: float, is_new: bool) -> tuple[float, float]:
    """The limits of Q and T², for new slices or for those that `normal` was learnt from."""
    # A variance is the loss for each degree of freedom, while Q is the loss for each entry.
    q_limit = normal["free_share"] * variance_limit(normal["losses"], level, is_new)
    if is_new:
        # C has fitted some of the normal slices' noise. That lowered their losses, and as an error
        # in C it raises a new slice's loss by as much.
        q_limit *= (1 + normal["in_loadings"]) / (1 - normal["in_loadings"])
    return q_limit, t_squared_limit(normal["count"], normal["whitening"].shape[1], level, is_new)


def _limits_of_reference(reference: Outliers, level: float) -> tuple[float, float]:
    if "count" in reference._normal:
        return _limits(reference._normal, level, is_new=True)
    if level != reference.level:
        raise ValueError(
            f"level is {level:g}, but reference comes from an earlier release, and has limits only "
            f"at {reference.level:g}. Make it again from the normal slices."
        )
    return reference._normal.get("new_limits", (reference.q_limit, reference.t_squared_limit))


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


def _held_to(normal: dict[str, Any], comparison: Comparison, is_weighted: bool) -> Comparison:
    """New slices with the reference's column weights, if they have the reference's components."""
    data, order = comparison.data, None
    if "columns" in normal:
        order = Matcher("reference").order(Axis(*normal["columns"]), data.labels.columns, "column")
    found = comparison.model.factors[2]
    if "loadings" in normal:
        wanted = taken(normal["loadings"], order)
    else:
        found, wanted = found.T @ found, normal["gram"]
    allowed = _SAME_LOADINGS * np.abs(wanted).max(axis=0)
    if found.shape != wanted.shape or (np.abs(found - wanted) > allowed).any():
        raise ValueError(
            "decomposition has other components than the model of reference, or has them in "
            "another order, so their amounts cannot be compared. Get it from the same estimator's "
            "transform."
        )

    if not is_weighted and (weights := normal.get("column_weights")) is not None:
        weights = weights if weights.size == 1 else taken(weights, order, axis=1)
        # A column without weight counts as missing.
        slices = [
            m if scipy.sparse.issparse(m) else np.where(weights > 0, m, np.nan) for m in data.slices
        ]
        return comparison._replace(
            data=data._replace(slices=slices, weights=[weights] * len(slices))
        )
    if normal.get("is_weighted", is_weighted) != is_weighted:
        text = (
            f"The limits of reference were set {'without' if is_weighted else 'with'} "
            "entry_weights, and Q cannot be held to them unless these slices are weighted alike."
        )
        note(Finding("reference_weights", text, True))
    return comparison


def _loss_for(given: Any, reference: Outliers | None, decomposition: Any) -> Loss | None:
    """The loss in Q. None is the squared loss, within any limits that the model remembers."""
    loss = parse_loss("squared" if given is None else given)
    is_default = type(loss) is Loss
    if reference is None:
        return None if is_default else loss
    known = parse_loss(reference.loss)
    # A detector's limits belong to the slices, so new slices may bring their own.
    if isinstance(known, Censored) and isinstance(loss, Censored):
        return loss
    if is_default and type(known) in (Loss, Censored):
        return None if read_model(decomposition, "decomposition").labels.record.limits else known
    # A loss such as "huber" names only the kind, and takes its number from the reference.
    is_same_kind = isinstance(known, type(loss)) and loss._number is None
    if not (is_default or is_same_kind or loss == known):
        raise ValueError(
            f"loss is {given!r}, but the limits of reference are for {reference.loss!r}."
        )
    return known
