"""Factors as the `Parafac2Tensor` that the user gets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.labels import Labels, taken
from .._backend import Tensor, place, to_host
from .._inputs.init import LABELS, MEASURED, UNSETTLED
from .._inspection.findings import Finding


def make_tensor(
    weights: Tensor,
    factors: Sequence[Tensor],
    projections: list[Tensor],
    labels: Labels | None = None,
    is_measured: list[np.ndarray] | None = None,
) -> Parafac2Tensor:
    """A `Parafac2Tensor` that remembers `labels`, in whose order its factors are given.

    The projections are orthonormal by construction. TensorLy's constructor would check them one
    by one, which is a wait for the device for each slice, and on JAX a compilation for each length.
    """
    tensor = Parafac2Tensor.__new__(Parafac2Tensor)
    if labels is not None and not labels.is_plain:
        projections = in_callers_rows(projections, labels)
        setattr(tensor, LABELS, labels.as_passed().stored)
    if labels is not None and is_measured is not None:
        orders = map(labels.restoring_order, range(len(is_measured)))
        setattr(tensor, MEASURED, list(map(taken, is_measured, orders)))
    tensor.weights, tensor.factors, tensor.projections = weights, list(factors), projections
    tensor.shape = tuple((projection.shape[0], factors[2].shape[0]) for projection in projections)
    tensor.rank = factors[0].shape[1]
    return tensor


def with_doubts(tensor: Parafac2Tensor, findings: Iterable[Finding]) -> Parafac2Tensor:
    """The tensor, which now remembers the doubts that `calibrate` must pass on."""
    for finding in findings:
        if finding.code == "unsettled" and finding.is_warning:
            setattr(tensor, UNSETTLED, finding.components)
    return tensor


def in_callers_rows(matrices: list[Tensor], labels: Labels) -> list[Tensor]:
    """Put each slice's rows back in the order in which they were passed."""
    orders = map(labels.restoring_order, range(len(matrices)))
    return [
        matrix if order is None else place(to_host(matrix)[order], matrix)
        for matrix, order in zip(matrices, orders, strict=True)
    ]
