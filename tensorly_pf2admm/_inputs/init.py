"""A model that the user passes, read with its labels and checked against the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._arrays.checks import check_matrix
from .._arrays.labels import Axis, Labels, Matcher, Order, axes_of, taken
from .._backend import to_host
from .tables import named_parts
from .times import read_times

STRATEGIES = ("auto", "random", "svd")
LABELS = "_pf2admm_labels"
"""The attribute in which a `Parafac2Tensor` remembers its labels. Users' pickles hold it."""
MEASURED = "_pf2admm_measured"
"""Likewise for the rows that are no padding, if any are."""
UNSETTLED = "_pf2admm_unsettled"
"""Likewise for the components that the fit has warned of as unsettled, if any."""
PROFILES = "_pf2admm_profiles"
"""Likewise for `HostModel.profiles`, if the model has them."""
_NEARLY_ORTHONORMAL = 1e-3
"""The most by which an entry of ``P PᵀP`` may miss that of P. It allows for rounded files."""


class HostModel(NamedTuple):
    """A PARAFAC2 model as private float64 arrays."""

    weights: np.ndarray
    factors: list[np.ndarray]
    projections: list[np.ndarray]
    labels: Labels
    is_measured: list[np.ndarray] | None = None
    """For each slice, which rows are no padding, if the fit had any."""
    profiles: tuple[Any, np.ndarray] | None = None
    """The parameters from which a model of mode 1 made the profiles, and can resume: those that
    the slices share, and an array with those of each slice."""

    @property
    def is_orthonormal(self) -> bool:
        """Whether the projections are those of exact PARAFAC2."""
        misses = (np.abs(p @ (p.T @ p) - p).max() for p in self.projections)
        return all(miss <= _NEARLY_ORTHONORMAL for miss in misses)

    @property
    def measured_rows(self) -> list[Any]:
        """An index for each slice's rows that leaves out its padding."""
        whole: list[Any] = [slice(None)] * len(self.projections)
        return self.is_measured or whole

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(len(projection), len(self.factors[2])) for projection in self.projections]

    @property
    def scores(self) -> np.ndarray:
        """Mode 0 with the weights."""
        return self.factors[0] * self.weights

    def fitted(self, i: int, rows: slice) -> np.ndarray:
        first, blueprint, loadings = self.factors
        return self.projections[i][rows] @ (blueprint * first[i] * self.weights) @ loadings.T

    @property
    def evolving(self) -> list[np.ndarray]:
        return [projection @ self.factors[1] for projection in self.projections]

    def matched_to(
        self, data: Labels, matcher: Matcher, modes: Collection[int] = (0, 1, 2)
    ) -> HostModel:
        """The model with these modes in the data's order, and with the labels that either has."""
        (first, blueprint, loadings), projections = self.factors, self.projections
        slices, rows, columns = self.labels.slices, self.labels.rows, self.labels.columns
        is_measured, profiles, record = self.is_measured, self.profiles, self.labels.record
        if 2 in modes:
            order = matcher.order(columns, data.columns, "column")
            loadings, columns = taken(loadings, order), _merged(columns, order, data.columns)
            record = record.taken(columns=order)
        if 0 in modes or 1 in modes:
            order = matcher.order(slices, data.slices, "slice", may_have_more=True)
            first, slices = taken(first, order), _merged(slices, order, data.slices)
            if order is not None:
                projections, rows = [projections[k] for k in order], [rows[k] for k in order]
                is_measured = is_measured and [is_measured[k] for k in order]
                profiles = profiles and (profiles[0], profiles[1][order])
                record = record.taken(order)
        if 1 in modes and list(map(len, rows)) == list(map(len, data.rows)):
            orders = [
                matcher.order(given, wanted, "row") if given.is_labelled else data.row_order(i)
                for i, (given, wanted) in enumerate(zip(rows, data.rows, strict=True))
            ]
            projections = list(map(taken, projections, orders))
            is_measured = is_measured and list(map(taken, is_measured, orders))
            rows, record = list(map(_merged, rows, orders, data.rows)), record.taken(rows=orders)
            if data.record.unit is not None and not record.is_settled:
                record = record.timed_as(data.record)
        factors, labels = [first, blueprint, loadings], Labels(slices, rows, columns, None, record)
        return HostModel(self.weights, factors, projections, labels, is_measured, profiles)


def _merged(given: Axis, order: Order, wanted: Axis) -> Axis:
    given = given.taken(order)
    return wanted if len(given) == len(wanted) and (wanted.is_labelled or given.is_plain) else given


def read_model(model: Any, name: str) -> HostModel:
    """Copy a `Parafac2Tensor` or `CPTensor`, or the tuple that would make one."""
    try:
        weights, factors, *rest = model
        first, second, third = factors
        (projections,) = rest or [None]
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a Parafac2Tensor or a 3-way CPTensor, got {type(model).__name__}."
        ) from error
    factors = [
        check_matrix(f"{name}'s factor {i}", f) for i, f in enumerate((first, second, third))
    ]
    rank = factors[0].shape[1]
    weights = np.ones(rank) if weights is None else to_host(weights)
    weights = check_matrix(f"{name}'s weights", np.reshape(weights, (1, -1)))
    if any(matrix.shape[1] != rank for matrix in (weights, *factors)):
        raise ValueError(f"{name}'s weights and factors differ in their number of components.")
    names, projections = named_parts(projections) or (None, projections)
    given = [second] * len(factors[0]) if projections is None else list(projections)
    if projections is None:
        projection, factors[1] = polar(factors[1])
        projections = [projection] * len(factors[0])
    else:
        projections = [check_matrix(f"{name}'s projection {i}", p) for i, p in enumerate(given)]
    if len(projections) != len(factors[0]) or any(
        size != rank for size in (len(factors[1]), *(p.shape[1] for p in projections))
    ):
        raise ValueError(f"{name} needs a square B, and a (rows, rank) projection for each slice.")
    labels = _remembered(model, list(map(len, projections)), len(factors[2]))
    slices = _row_labels(first, labels.slices if names is None else names)
    if names is not None:
        order = Matcher(f"{name}'s projections", "its mode 0").order(names, slices, "slice")
        if order is not None:
            projections, given = [projections[k] for k in order], [given[k] for k in order]
    rows = list(map(_row_labels, given, labels.rows))
    labels = Labels(slices, rows, _row_labels(third, labels.columns), None, labels.record)
    # A model of an earlier release, or one made by hand, has no record, but may have labels.
    if labels.record.unit is None:
        labels = dataclasses.replace(labels, record=labels.record.timed_as(read_times(labels)))
    # What a result remembers no longer holds if its owner has since changed its shape.
    is_measured, profiles = getattr(model, MEASURED, None), getattr(model, PROFILES, None)
    if is_measured and list(map(len, is_measured)) != list(map(len, projections)):
        is_measured = None
    if profiles and len(profiles[1]) != len(projections):
        profiles = None
    return HostModel(weights[0], factors, projections, labels, is_measured, profiles)


def _remembered(model: Any, lengths: list[int], n_columns: int) -> Labels:
    """The labels that a result holds, unless its owner has since changed its shape."""
    plain, stored = Labels.numbered(lengths, n_columns), getattr(model, LABELS, None)
    if stored is None:
        return plain
    labels = Labels.from_stored(stored)
    same_slices = labels if list(map(len, labels.rows)) == lengths else plain
    same_columns = labels if len(labels.columns) == n_columns else plain
    record = (labels if same_slices is same_columns else plain).record
    return Labels(same_slices.slices, same_slices.rows, same_columns.columns, None, record)


def _row_labels(factor: Any, otherwise: Axis) -> Axis:
    axes = axes_of(factor)
    return otherwise if axes is None or axes[0].is_plain else axes[0]


def polar(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right, right.T * values @ right


def fits_slices(
    init: HostModel, lengths: list[int], n_columns: int, rank: int, fixed_modes: Collection[int]
) -> bool:
    """Whether init describes these slices. If not, only a fixed mode 2 can be taken from it."""
    if len(init.weights) != rank:
        raise ValueError(f"init has rank {len(init.weights)}, but rank is {rank}.")
    if len(init.factors[2]) != n_columns:
        raise ValueError(
            f"init's mode 2 has {len(init.factors[2])} rows, but the slices have {n_columns} "
            "columns."
        )
    init_lengths = [len(projection) for projection in init.projections]
    if init_lengths == lengths or set(fixed_modes) == {2}:
        return init_lengths == lengths
    if len(init_lengths) != len(lengths):
        raise ValueError(
            f"init describes {len(init_lengths)} slices, but there are {len(lengths)}."
        )
    i = next(i for i in range(len(init_lengths)) if init_lengths[i] != lengths[i])
    raise ValueError(f"init gives slice {i} {init_lengths[i]} rows, but it has {lengths[i]}.")


def with_virtual_rows(projection: np.ndarray) -> np.ndarray:
    """A projection with fewer rows than columns, completed to an orthogonal matrix."""
    rows, rank = projection.shape
    if rows >= rank:
        return projection
    return np.vstack([projection, scipy.linalg.svd(projection)[2][rows:]])
