"""A user's own start, checked against the data."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._arrays.checks import check_matrix
from .._backend import to_host

STRATEGIES = ("auto", "random", "svd")


class HostModel(NamedTuple):
    """A PARAFAC2 model as private float64 arrays."""

    weights: np.ndarray
    factors: list[np.ndarray]
    projections: list[np.ndarray]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(len(projection), len(self.factors[2])) for projection in self.projections]

    @property
    def scores(self) -> np.ndarray:
        """Mode 0 with the weights."""
        return self.factors[0] * self.weights

    def slice(self, i: int) -> np.ndarray:
        first, blueprint, loadings = self.factors
        return self.projections[i] @ (blueprint * first[i] * self.weights) @ loadings.T

    @property
    def evolving(self) -> list[np.ndarray]:
        return [projection @ self.factors[1] for projection in self.projections]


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
    if projections is None:
        projection, factors[1] = polar(factors[1])
        projections = [projection] * len(factors[0])
    projections = [check_matrix(f"{name}'s projection {i}", p) for i, p in enumerate(projections)]
    if len(projections) != len(factors[0]) or any(
        size != rank for size in (len(factors[1]), *(p.shape[1] for p in projections))
    ):
        raise ValueError(f"{name} needs a square B, and a (rows, rank) projection for each slice.")
    return HostModel(weights[0], factors, projections)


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
    own = [len(projection) for projection in init.projections]
    if own == lengths or set(fixed_modes) == {2}:
        return own == lengths
    if len(own) != len(lengths):
        raise ValueError(f"init describes {len(own)} slices, but there are {len(lengths)}.")
    i = next(i for i in range(len(own)) if own[i] != lengths[i])
    raise ValueError(f"init gives slice {i} {own[i]} rows, but it has {lengths[i]}.")


def with_virtual_rows(projection: np.ndarray) -> np.ndarray:
    """A projection with fewer rows than columns, completed to an orthogonal matrix."""
    rows, rank = projection.shape
    if rows >= rank:
        return projection
    return np.vstack([projection, scipy.linalg.svd(projection)[2][rows:]])
