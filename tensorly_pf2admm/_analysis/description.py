"""What each component amounts to: its share, where it is present, and whether it has twins."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse.csgraph

from .._arrays.findings import Finding, collecting, listed, warn_of
from .._arrays.labels import Axis
from .._arrays.public import PickledByPublicName
from .._fit.comparison import Comparison, observed_by_row
from .._fit.tables import as_table, text_table
from .._inputs.init import HostModel
from .._inspection.components import unit_rows

PRESENT = 2
"""From this ratio of signal to noise, a component is present. Noise alone gives about 1."""
_ONE_SPECTRUM = 0.99
"""From this congruence in C, components that elute together are twins whatever their amounts."""
_SKEWED = 0.85, 0.75
"""From this congruence in C, or this in the profiles, they are if their amounts keep one ratio."""
_ONE_RATIO = 0.98, 0.8
"""Amounts keep one ratio from this congruence and this correlation."""
_OVERLAP = 0.2
"""From this congruence of their profiles, two components elute together."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ComponentDescription(metaclass=PickledByPublicName):
    """The result of `describe_components`.

    Attributes
    ----------
    share : ndarray of shape (rank,)
        Each component's sum of squares over the data's. Where components overlap, the shares do
        not add up to the model's.
    unique_share : ndarray of shape (rank,)
        The part of that which no mixture of the other columns of ``C`` could fit.
    signal_to_noise : ndarray of shape (slices, rank)
        The root mean square of that unique signal over the slice's rows, in standard deviations
        of the slice's residuals. Noise alone gives about 1, or less.
    twins : list of tuple
        Each group of components that are one thing split up.
    names : list
        The slices' labels, or their numbers.
    findings : tuple of Finding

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

    @property
    def present(self) -> np.ndarray:
        """Whether each component stands above the noise in each slice, by a ratio of 2."""
        return self.signal_to_noise > PRESENT

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each component."""
        return as_table(self._columns(), Axis(range(len(self.share)), "component"))

    def _columns(self) -> dict[str, Any]:
        components = range(len(self.share))
        return {
            "share": self.share,
            "unique_share": self.unique_share,
            "best_signal_to_noise": self.signal_to_noise.max(axis=0),
            "n_present": self.present.sum(axis=0),
            "twins": [
                tuple(s for g in self.twins if r in g for s in g if s != r) for r in components
            ],
        }

    def __repr__(self) -> str:
        present = [[self.names[i] for i in np.flatnonzero(flags)] for flags in self.present.T]
        where = ["all" if len(names) == len(self.names) else listed(names, 3) for names in present]
        return text_table({"component": range(len(where)), **self._columns(), "present_in": where})


def describe_components(
    tensor_slices: Any,
    decomposition: Any,
    *,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = None,
) -> ComponentDescription:
    """Find each component's share of the data, the slices that have it, and its twins.

    Twins elute together, and either have one spectrum, or are similar and keep one ratio
    in all slices, as when scanning skews a spectrum across its peak. Add their areas up.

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
    warn_of(noted)
    return dataclasses.replace(description, findings=tuple(noted))


def description_of(comparison: Comparison) -> ComponentDescription:
    model, rank = comparison.model, len(comparison.model.weights)
    (losses, totals), by_row = comparison.losses(), observed_by_row(comparison.data)
    pairs = zip(model.evolving, model.scores, by_row, strict=True)
    squares = np.array([np.sum((b[seen > 0] * a) ** 2, axis=0) for b, a, seen in pairs])
    loadings, whole, unique = model.factors[2], np.empty(squares.shape), np.empty(squares.shape)
    weights, gram = None, np.empty(0)
    for i, slice_weights in enumerate(comparison.column_weights()):
        if weights is None or not np.array_equal(slice_weights, weights):
            weights, gram = slice_weights, loadings.T * slice_weights @ loadings
            net = np.diag(gram) * _unexplained_by_others(gram)
        whole[i], unique[i] = squares[i] * np.diag(gram), squares[i] * net

    n_rows, n_entries = np.array([(np.count_nonzero(seen), seen.sum()) for seen in by_row]).T
    # Each row spends one entry on each component.
    variances = losses / np.maximum(n_entries - rank * n_rows, 1)
    least = np.finfo(float).eps ** 2 * totals.sum() / n_entries.sum() + np.finfo(float).tiny
    ratios = np.sqrt(unique / (np.maximum(n_rows, 1) * np.maximum(variances, least))[:, None])
    share, unique_share = (part.sum(axis=0) / (totals.sum() or 1) for part in (whole, unique))
    return ComponentDescription(
        share, unique_share, ratios, twins_of(model), list(model.labels.slices.values)
    )


def _unexplained_by_others(gram: np.ndarray) -> np.ndarray:
    """The share of each column that the others leave, from their Gram matrix."""
    norms = np.sqrt(np.diag(gram))
    cosines = gram / np.outer(*[np.where(norms > 0, norms, 1)] * 2)
    return 1 / np.diag(np.linalg.inv(cosines + 1e-12 * np.eye(len(gram))))


def twins_of(model: HostModel) -> list[tuple[int, ...]]:
    evolving = model.evolving
    sizes = np.abs(model.scores) * [np.linalg.norm(profiles, axis=0) for profiles in evolving]
    overlaps = np.mean([np.abs(_cosines(profiles)) for profiles in evolving], axis=0)
    spectra = np.abs(_cosines(model.factors[2]))
    keep_ratio = (_cosines(sizes) > _ONE_RATIO[0]) & (
        _cosines(sizes - sizes.mean(0)) > _ONE_RATIO[1]
    )
    are_skewed = keep_ratio & ((spectra > _SKEWED[0]) | (overlaps > _SKEWED[1]))
    are_alike = (spectra > _ONE_SPECTRUM) | are_skewed
    links = are_alike & (overlaps > _OVERLAP)
    groups = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    members = (np.flatnonzero(groups == group).tolist() for group in np.unique(groups))
    return [tuple(group) for group in members if len(group) > 1]


def _cosines(factor: np.ndarray) -> np.ndarray:
    columns = unit_rows(factor.T)
    return columns @ columns.T
