"""How much of each component a slice has: the area under its profile, or its size in each row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays.checks import check_flag
from .._arrays.findings import Finding, listed, note
from .._arrays.record import SKIPPED, usual_step
from .._fit.comparison import read_labelled
from .._fit.tables import as_frame
from .._inputs.init import HostModel
from .._inputs.times import OTHER_UNITS

_IN_A_PEAK = 0.1
"""A gap matters where a profile has this share of its height, or of its area."""
_FEWEST_STEPS = 16
"""Fewer steps between rows do not show that the rows are meant to be evenly spaced."""


def profile_areas(
    decomposition: Any, tensor_slices: Any = None, *, total: bool = False, as_table: bool = False
) -> Any:
    """Find the area under each component's profile in each slice.

    ``A`` holds the profiles' norms, so a peak of the same area reads lower there when it is wider.
    Use areas for amounts whenever the widths may differ, as under a finite `coupling`.

    Parameters
    ----------
    decomposition : Parafac2Tensor
    tensor_slices : optional
        The data, whose labels and order then count, as in `to_frames`.
    total : bool, default False
        Whether to give the component's signal summed over all columns, as a total-ion area is.
        That is in the data's units, whatever the scale of ``C``.
    as_table : bool, default False
        Whether to return a DataFrame with the slices' labels.

    Returns
    -------
    ndarray or DataFrame of shape (slices, rank)
        ``a_ir Σ_j b_ijr``, with the model's weights and without padding. If the rows have
        times, the sum becomes the integral over them, by the trapezoidal rule. Dates and durations
        count in seconds.

    Warns
    -----
    UserWarning
        If the times are in doubt, or a slice lacks rows within a peak.

    Examples
    --------
    >>> profiles = [[0.0], [1.0], [2.0], [1.0]]
    >>> profile_areas((None, ([[1.0], [10.0]], profiles, [[1.0]]))).round(9)
    array([[ 4.],
           [40.]])
    """
    model = read_labelled(decomposition, tensor_slices)
    areas = areas_of(model) * (model.factors[2].sum(axis=0) if check_flag("total", total) else 1)
    return as_frame(areas, model.labels.slices) if check_flag("as_table", as_table) else areas


def amounts_per_row(
    decomposition: Any, tensor_slices: Any = None, *, as_table: bool = False
) -> Any:
    """Find each component's root mean square score in each slice.

    Where the rows are samples, such as cells, ``A`` grows with the root of a slice's number of
    rows. Compare groups of slices by these amounts, or the larger slices will seem to differ.

    Parameters
    ----------
    decomposition, tensor_slices, as_table
        As in `profile_areas`.

    Returns
    -------
    ndarray or DataFrame of shape (slices, rank)
        ``a_ir ‖b_ir‖ / √n_i``, with the model's weights, for ``n_i`` rows without padding.

    Examples
    --------
    >>> profiles = [[[1.0]] * 4, [[1.0]] * 100]
    >>> amounts_per_row((None, ([[2.0], [2.0]], [[1.0]], [[1.0]]), profiles))
    array([[2.],
           [2.]])
    """
    model = read_labelled(decomposition, tensor_slices)
    pairs = zip(model.evolving, model.measured_rows, strict=True)
    amounts = model.scores * [
        np.sqrt(np.mean(profiles[rows] ** 2, axis=0)) for profiles, rows in pairs
    ]
    return as_frame(amounts, model.labels.slices) if check_flag("as_table", as_table) else amounts


def areas_of(model: HostModel) -> np.ndarray:
    record, areas, profiles, gaps = model.labels.record, [], [], []
    for i, (evolving, measured) in enumerate(zip(model.evolving, model.measured_rows, strict=True)):
        times = record.times[i] if record.times else np.arange(float(len(evolving)))
        rows = np.arange(len(times))[measured]
        rows = rows[np.argsort(times[rows])[: np.count_nonzero(~np.isnan(times[rows]))]]
        times, evolving = times[rows], evolving[rows]
        # Nothing was measured in an empty row, so the profile is interpolated there.
        is_kept = ~record.empty_rows[i][rows] if record.empty_rows else np.ones(len(rows), bool)
        if not is_kept.all():
            known = times[is_kept], evolving[is_kept].T
            evolving = np.transpose([np.interp(times, known[0], column) for column in known[1]])
        areas.append(
            np.trapezoid(evolving, times, axis=0) if record.times else evolving.sum(axis=0)
        )
        profiles.append((times, np.abs(evolving * model.scores[i])))
        gaps.append(_gaps(times, is_kept))
    note(*record.doubts, *_gaps_in_peaks(model, profiles, gaps))
    return model.scores * areas


def _gaps(times: np.ndarray, is_kept: np.ndarray) -> list[tuple[float, float]]:
    """The times around each stretch of empty or skipped rows. Irregular rows must leap."""
    steps, step = np.diff(times), usual_step(times)
    is_even = len(steps) >= _FEWEST_STEPS and np.mean(np.abs(steps - step) < step / 4) > 0.8
    kept = np.flatnonzero(is_kept)
    longest = SKIPPED * step if is_even else OTHER_UNITS * np.quantile(np.r_[steps, step], 0.75)
    is_gap = (np.diff(kept) > 1) | (np.diff(times[kept]) > longest)
    return list(zip(times[kept[:-1][is_gap]], times[kept[1:][is_gap]], strict=True))


def _gaps_in_peaks(
    model: HostModel, profiles: list[tuple[np.ndarray, np.ndarray]], gaps: list[list[Any]]
) -> Iterator[Finding]:
    """A gap is in a peak if the profile is high at its edges, or other slices' are within it."""
    names, components = [], set()
    others = profiles[:: max(len(profiles) // 16, 1)]
    for name, own, own_gaps in zip(model.labels.slices.values, profiles, gaps, strict=True):
        # A few rows that a slow profile lacks change no area, so the gap is set against its width.
        widths = np.trapezoid(own[1], own[0], axis=0) / (own[1].max(axis=0, initial=0) + 1e-300)
        found: Any = np.zeros(len(widths), bool)
        for start, end in own_gaps:
            heights = [
                sizes[(times >= start) & (times <= end)].max(axis=0, initial=0)
                / (sizes.max(axis=0, initial=0) + 1e-300)
                for times, sizes in (own, *(_beside(own[0], *other) for other in others))
            ]
            is_high = np.maximum(heights[0], np.median(heights[1:], axis=0)) > _IN_A_PEAK
            found |= is_high & (end - start > widths / 8)
            # Even a low profile adds much to the area if the gap is very long, as by a wrong time.
            found |= heights[0] * (end - start) > _IN_A_PEAK * np.where(widths > 0, widths, np.inf)
        names += [name] * bool(found.any())
        components |= set(np.flatnonzero(found).tolist())
    if names:
        text = (
            f"Slice {listed(names)} lacks rows, or has empty ones, where component "
            f"{listed(sorted(components))} is large. Its area there is only interpolated, and may "
            "be far off. Check that slice's rows and times, or leave it out."
        )
        yield Finding(
            "gap_in_profile",
            text,
            is_warning=True,
            components=tuple(sorted(components)),
            slices=tuple(names),
        )


def _beside(own: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Another slice's profiles. If it was measured before or after, both start at the same time."""
    is_apart = len(times) and (times[0] > own[-1] or times[-1] < own[0])
    return times - times[0] + own[0] if is_apart else times, sizes
