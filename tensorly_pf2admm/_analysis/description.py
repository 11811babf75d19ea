"""What each component amounts to: its share, where it is present, its kind, and its twins."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays.findings import Finding, collecting, listed, subject, warn_of
from .._arrays.labels import Axis
from .._arrays.public import PickledByPublicName
from .._fit.comparison import Comparison, dense_rows, observed_by_row, row_blocks
from .._fit.tables import as_table, text_table
from .._slices.losses import Loss
from .profiles import outlines_of
from .twins import isomers_of, twins_of

PRESENT = 2
"""From this ratio of signal to noise, a component is present. Noise alone gives about 1."""
_CANCELLED = 2
"""A component with this many times the data's sum of squares is largely cancelled by others."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ComponentDescription(metaclass=PickledByPublicName):
    """The result of `describe_components`.

    Attributes
    ----------
    share : ndarray of shape (rank,)
        Each component's sum of squares over the data's, whatever the loss. Where components
        overlap, the shares do not add up to the model's. Where they cancel each other, a share may
        be far over 1.
    unique_share : ndarray of shape (rank,)
        The part of that which no mixture of the other columns of ``C`` could fit. The columns of
        its `isomers` do not count among those.
    signal_to_noise : ndarray of shape (slices, rank)
        The root mean square of that unique signal over the slice's rows, in standard deviations
        of the slice's residuals. Noise alone gives about 1, or less.
    twins : list of tuple
        Each group of components that are one thing split up.
    names : list
        The slices' labels, or their numbers.
    findings : tuple of Finding
    isomers : list of tuple
        Each pair of components that are peaks with alike spectra at different times. They are two
        compounds.
    kinds : list of str
        What each component's profile looks like: "peak", "cut peak" if a slice's end cuts it above
        half its height, "several peaks", or "background" if it does not fall to near zero.
        If the rows have no order, as cells have none, every component is likely to be a
        "background", which then says nothing against it.
    apexes, widths : ndarray of shape (slices, rank)
        The time of each profile's largest value, and its full width at half height. They are in
        the unit of the rows' times, or else in rows. They mean little for a background, or in a
        slice that lacks the component.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> describe_components(slices, truth).present.shape
    (20, 2)
    """

    share: np.ndarray
    unique_share: np.ndarray
    signal_to_noise: np.ndarray
    twins: list[tuple[int, ...]]
    names: list[Any]
    findings: tuple[Finding, ...] = ()
    # Earlier releases' pickles lack these, and so get the defaults.
    isomers: Sequence[tuple[int, int]] = ()
    kinds: Sequence[str] = ()
    apexes: Any = None
    widths: Any = None

    @property
    def present(self) -> np.ndarray:
        """Whether each component stands above the noise in each slice, by a ratio of 2."""
        return self.signal_to_noise > PRESENT

    @property
    def is_peak(self) -> np.ndarray:
        """Whether each component is one whole peak."""
        return np.array([kind == "peak" for kind in self.kinds], bool)

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each component.

        Its time and width are medians over the slices, and NaN for a background.
        """
        return as_table(self._columns(), Axis(range(len(self.share)), "component"))

    def _columns(self) -> dict[str, Any]:
        components, outlines = range(len(self.share)), {"kind": list(self.kinds)}
        if self.kinds:
            # A slice counts by how clearly it has the component.
            weights = self.signal_to_noise + np.finfo(float).tiny
            for name, values in ("time", self.apexes), ("width", self.widths):
                usual = np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")
                outlines[name] = np.where(
                    np.equal(self.kinds, "background"), np.nan, usual
                ).tolist()
        return {
            "share": self.share,
            "unique_share": self.unique_share,
            "best_signal_to_noise": self.signal_to_noise.max(axis=0),
            "n_present": self.present.sum(axis=0),
            "twins": [
                tuple(s for g in self.twins if r in g for s in g if s != r) for r in components
            ],
            **(outlines if self.kinds else {}),
        }

    def __repr__(self) -> str:
        present = [[self.names[i] for i in np.flatnonzero(flags)] for flags in self.present.T]
        where = ["all" if len(names) == len(self.names) else listed(names, 3) for names in present]
        table = text_table({"component": range(len(where)), **self._columns(), "present_in": where})
        notes = [finding.text for finding in self.findings if finding.code == "degenerate"]
        if set(self.kinds) == {"background"}:
            notes.append(
                "No profile is a peak, so none has a time or a width. Unless you expect peaks, "
                '"background" says nothing against a component.'
            )
        return "\n".join([table, *notes])


def describe_components(
    tensor_slices: Any,
    decomposition: Any,
    *,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = None,
) -> ComponentDescription:
    """Find each component's share of the data, the slices that have it, its kind and its twins.

    Twins are parts of one compound, so add their areas up. They arise when scanning skews a
    spectrum across its peak, or when strong ions saturate. They elute together, and have one
    spectrum, or alike spectra and amounts that follow each other in every slice.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
    decomposition : Parafac2Tensor
    mask, entry_weights, loss : optional
        As in `parafac2_aoadmm`. The default loss is the squared one, within any limits of the fit.

    Returns
    -------
    ComponentDescription

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> describe_components(slices, truth).twins
    []
    """
    with collecting() as noted:
        comparison = Comparison.read(tensor_slices, decomposition, mask, entry_weights, loss)
        description = description_of(comparison)
    if cancelled := tuple(np.flatnonzero(description.share > _CANCELLED).tolist()):
        text = (
            f"{subject(cancelled)} far larger than the data, with a share over 1, as components "
            "cancel each other. Do not interpret them or add them up, even as twins: lower the "
            "rank, or add non-negativity or a ridge penalty."
        )
        noted.append(Finding("degenerate", text, components=cancelled))
    for group in description.twins:
        noted.append(remark_on_twins(group, may_cancel=bool(set(group) & set(cancelled))))
    warn_of(noted)
    return dataclasses.replace(description, findings=tuple(noted))


def remark_on_twins(group: tuple[int, ...], may_cancel: bool = False) -> Finding:
    text = f"{subject(group)} parts of one thing, so add their amounts, as calibrate does."
    if may_cancel:
        text = f"{subject(group)} alike, but may only be so in order to cancel each other."
    return Finding("twins", text, components=group)


def description_of(comparison: Comparison) -> ComponentDescription:
    model, rank = comparison.model, len(comparison.model.weights)
    (losses, totals), by_row = comparison.losses(), observed_by_row(comparison.data)
    pairs = zip(model.evolving, model.scores, by_row, strict=True)
    squares = np.array([np.sum((b[seen > 0] * a) ** 2, axis=0) for b, a, seen in pairs])
    loadings, whole, unique = model.factors[2], np.empty(squares.shape), np.empty(squares.shape)
    weights, gram, outlines = None, np.empty(0), outlines_of(model)
    twins = twins_of(model)
    are_isomers = isomers_of(model, outlines, twins)
    for i, slice_weights in enumerate(comparison.column_weights()):
        if weights is None or not np.array_equal(slice_weights, weights):
            weights, gram = slice_weights, loadings.T * slice_weights @ loadings
            net = np.diag(gram) * _unexplained_by_others(gram, are_isomers)
        whole[i], unique[i] = squares[i] * np.diag(gram), squares[i] * net

    n_rows, n_entries = np.array([(np.count_nonzero(seen), seen.sum()) for seen in by_row]).T
    # Each row spends one entry on each component.
    variances = losses / np.maximum(n_entries - rank * n_rows, 1)
    least = np.finfo(float).eps ** 2 * totals.sum() / n_entries.sum() + np.finfo(float).tiny
    ratios = np.sqrt(unique / (np.maximum(n_rows, 1) * np.maximum(variances, least))[:, None])
    share = _shares(comparison._replace(loss=Loss(), limits=None))
    unique_share = share * unique.sum(axis=0) / np.maximum(whole.sum(axis=0), np.finfo(float).tiny)
    return ComponentDescription(
        share=share,
        unique_share=unique_share,
        signal_to_noise=ratios,
        twins=twins,
        names=list(model.labels.slices.values),
        isomers=[(r, s) for r, s in np.argwhere(np.triu(are_isomers)).tolist()],
        kinds=outlines.kinds,
        apexes=outlines.apexes,
        widths=outlines.widths,
    )


def _shares(squared: Comparison) -> np.ndarray:
    """Each component's sum of squares over the data's, with each entry's weight in both."""
    model, sums = squared.model, np.zeros(len(squared.model.weights))
    for i, (profiles, amounts) in enumerate(zip(model.evolving, model.scores, strict=True)):
        scores, loadings = (profiles * amounts) ** 2, model.factors[2] ** 2
        if squared.is_plain_sparse:
            sums += squared.data.weights[i].item() * scores.sum(axis=0) * loadings.sum(axis=0)
            continue
        for rows in row_blocks(squared.data, i):
            sums += np.sum(scores[rows] * (dense_rows(squared.data, i, rows)[1] @ loadings), axis=0)
    return sums / (squared.losses()[1].sum() or 1)


def _unexplained_by_others(gram: np.ndarray, are_isomers: np.ndarray) -> np.ndarray:
    """The share of each column that the others leave, from their Gram matrix.

    An isomer has the same column, but elutes at another time, and so explains nothing of it.
    """
    norms = np.sqrt(np.diag(gram))
    cosines = gram / np.outer(*[np.where(norms > 0, norms, 1)] * 2) + 1e-12 * np.eye(len(gram))
    shares = 1 / np.diag(np.linalg.inv(cosines))
    for r in np.flatnonzero(are_isomers.any(axis=1)):
        rivals = np.flatnonzero(~are_isomers[r])
        inverse = np.linalg.inv(cosines[np.ix_(rivals, rivals)])
        shares[r] = 1 / np.diag(inverse)[rivals == r][0]
    return shares
