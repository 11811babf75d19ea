"""Which components are parts of one compound, and which are two compounds with one spectrum.

A fit splits a compound in two when its spectrum is not the same everywhere: a scan skews a mass
spectrum across the peak, or the strongest ions saturate. The parts are called *twins*. True
neighbours, by contrast, have times, spectra and amounts of their own. So the less two components
agree in their spectra and their profiles, the better their amounts must agree. Each row of this
table makes two components twins. Its numbers are least congruences.

=====================  ========  ============  ==============================================
Spectra                Profiles  Amounts       The usual cause
=====================  ========  ============  ==============================================
0.99                   0.75      Any           One peak whose shape varies
0.85, of line spectra  0.75      Any           Ions that saturate in some slices
0.99                   0.2       Following     A peak and its tail
0.75, of line spectra  0.2       Following     A skewed scan, split into front and back
0.9                    0.9       Following     A band spectrum that changes with the solvent
0.85                   0.2       Proportional  A skewed scan of a band spectrum
0.3                    0.75      Proportional  A skewed scan, split into low and high columns
=====================  ========  ============  ==============================================
"""

from __future__ import annotations

import numpy as np
import scipy.sparse.csgraph

from .._inputs.init import HostModel
from .._inspection.components import unit_rows
from .profiles import Outlines

_TOUCHING, _TOGETHER = 0.2, 0.75
"""Congruences of two profiles. Gaussians have them at 2.5 and 1.1 standard deviations apart."""
_RELATED, _ALIKE, _VERY_ALIKE, _ONE_SPECTRUM = 0.3, 0.75, 0.85, 0.99
"""Congruences of two spectra."""
_DOUBLE = 0.9
"""Band spectra count as alike from this congruence, if their profiles have it too."""
_ROUGH = 0.5
"""A line spectrum's differences between neighbouring columns hold over this share of its sum of
squares. A band spectrum has far less."""
_FOLLOWING, _PROPORTIONAL = (0.7, 5.0), (0.9, 1.35)
"""How closely two components' amounts agree: their least correlation, and the largest factor by
which their ratio strays from its median in any slice that clearly has them."""
_APART = 0.6
"""Isomers lie at least this share of their width at half height apart."""
_CLEAR = 0.25
"""A slice clearly has two components if it has this share of the median slice's amount of them."""


def twins_of(model: HostModel) -> list[tuple[int, ...]]:
    """The groups of components that are one compound."""
    sizes = np.abs(model.scores) * [np.linalg.norm(own, axis=0) for own in model.evolving]
    loadings, overlaps = model.factors[2], _overlaps(model, sizes)
    spectra, steps = np.abs(_cosines(loadings)), np.diff(loadings, axis=0)
    # Unrelated band spectra are often alike, but line spectra hardly ever are by chance. The
    # differences between columns take out an offset that two spectra share.
    is_line = np.sum(steps**2, axis=0) > _ROUGH * np.sum(loadings**2, axis=0)
    lines = np.minimum(spectra, np.abs(_cosines(steps))) * np.outer(is_line, is_line)

    links = ((spectra > _ONE_SPECTRUM) | (lines > _VERY_ALIKE)) & (overlaps > _TOGETHER)
    for r, s in zip(*np.nonzero(np.triu(overlaps > _TOUCHING, 1) & ~links), strict=True):
        is_double = min(spectra[r, s], overlaps[r, s]) > _DOUBLE
        if lines[r, s] > _ALIKE or spectra[r, s] > _ONE_SPECTRUM or is_double:
            links[r, s] = _agree(sizes[:, r], sizes[:, s], *_FOLLOWING)
        elif spectra[r, s] > (_RELATED if overlaps[r, s] > _TOGETHER else _VERY_ALIKE):
            links[r, s] = _agree(sizes[:, r], sizes[:, s], *_PROPORTIONAL)
    groups = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    members = (np.flatnonzero(groups == group).tolist() for group in np.unique(groups))
    return [tuple(group) for group in members if len(group) > 1]


def isomers_of(model: HostModel, outlines: Outlines, twins: list[tuple[int, ...]]) -> np.ndarray:
    """Whether two components are peaks with alike spectra at different times, ``(rank, rank)``."""
    is_peak, widths = np.equal(outlines.kinds, "peak"), outlines.usual(outlines.widths)
    are_isomers = (np.abs(_cosines(model.factors[2])) > _VERY_ALIKE) & np.outer(is_peak, is_peak)
    for r, s in zip(*np.nonzero(are_isomers), strict=True):
        # Slices drift, so two apexes are compared within each slice that has both compounds.
        distances = np.abs(outlines.apexes[:, r] - outlines.apexes[:, s])
        weights = outlines.sizes[:, [r, s]].min(axis=1) + np.finfo(float).tiny
        distance = np.quantile(distances, 0.5, weights=weights, method="inverted_cdf")
        are_twins = any(r in group and s in group for group in twins)
        are_isomers[r, s] = distance > _APART * (widths[r] + widths[s]) / 2 and not are_twins
    return are_isomers


def _overlaps(model: HostModel, sizes: np.ndarray) -> np.ndarray:
    """The profiles' mean congruences. Where a component is absent, its profile says nothing."""
    shares = sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny) + 1e-6
    sums = sum(
        np.outer(own, own) * np.abs(_cosines(profiles))
        for own, profiles in zip(shares, model.evolving, strict=True)
    )
    return sums / (shares.T @ shares)


def _agree(first: np.ndarray, second: np.ndarray, correlation: float, factor: float) -> bool:
    """A few large standards in one ratio decide a correlation, so each slice's ratio counts too."""
    if unit_rows(first - first.mean()) @ unit_rows(second - second.mean()) <= correlation:
        return False
    parts = unit_rows(np.array([first, second]))
    both = parts.sum(axis=0)
    is_clear = both > _CLEAR * np.median(both[both > 1e-3 * both.max()])
    # A little of each is allowed for, since a fit may give a part nothing in a slice.
    ratios = np.subtract(*np.log(parts[:, is_clear] / both[is_clear] + 0.05))
    return bool(np.abs(ratios - np.median(ratios)).max() < np.log(factor))


def _cosines(factor: np.ndarray) -> np.ndarray:
    columns = unit_rows(factor.T)
    return columns @ columns.T
