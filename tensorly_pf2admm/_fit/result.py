"""From a run of the solver back to the user's A, B, C and projections P_i.

This undoes the reductions that `task.Original` lists, and attaches what the result remembers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.findings import Finding
from .._arrays.labels import Labels, taken
from .._arrays.layout import Stack, as_matrices
from .._arrays.linalg import transposed
from .._backend import Tensor, compiled, place, to_host
from .._inputs.init import LABELS, MEASURED, PROFILES, UNSETTLED
from .._solver.run import Run
from .._solver.state import Model
from .couplings import Coupling
from .task import Task


class Result(NamedTuple):
    run: Run
    """The run with its components in their final order."""
    factors: tuple[Tensor, ...]
    """A, B and C in the user's units, before `normalize_factors` takes their norms out."""
    decomposition: Parafac2Tensor
    evolving_factors: list[Tensor]


def result_of(task: Task, coupling: Coupling, run: Run) -> Result:
    """Undo the task's exact reductions, last first."""
    run = coupling.tidied(task, run)
    labels, layout, is_measured, _, padding, scales, compression = task.original
    model = scales.lift(run.problem, run.solution.model)
    stacks = run.solution.projections, (*model.modes[1].auxiliaries, model.modes[1].value)[0]
    if compression:
        stacks = compression.in_rows(stacks[0]), compression.in_rows(stacks[1])
    weights, factors, projections, evolving = _as_matrices(model, *stacks)
    shown = factors
    if task.options.normalize_factors:
        weights, shown, evolving = _with_unit_columns(factors, evolving)

    def per_slice(matrices: Stack) -> list[Tensor]:
        return padding.lift(layout.unpack(matrices)) if padding else layout.unpack(matrices)

    profiles = coupling.stored_in_result(task, run)
    tensor = make_tensor(weights, shown, per_slice(projections), labels, is_measured, profiles)
    return Result(run, factors, tensor, in_callers_rows(per_slice(evolving), labels))


def make_tensor(
    weights: Tensor,
    factors: Sequence[Tensor],
    projections: list[Tensor],
    labels: Labels | None = None,
    is_measured: list[np.ndarray] | None = None,
    profiles: Any = None,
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
    if profiles is not None:
        setattr(tensor, PROFILES, profiles)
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


@compiled
def _as_matrices(
    model: Model, projections: Stack, evolving: Stack
) -> tuple[Tensor, tuple[Tensor, ...], Stack, Stack]:
    factors = tuple(transposed(model.columns(mode))[0, 0] for mode in range(3))
    return (
        tl.zeros_like(factors[1][0]) + 1,
        factors,
        as_matrices(projections),
        as_matrices(evolving),
    )


@compiled
def _with_unit_columns(
    factors: tuple[Tensor, ...], evolving: Stack
) -> tuple[Tensor, tuple[Tensor, ...], Stack]:
    """The weights that hold every column's norm, and the factors without them."""
    # A column is divided by its peak first, as it may be too large or too small to square.
    peaks = [tl.max(tl.abs(factor), axis=0) for factor in factors]
    norms = [
        peak * tl.sqrt(tl.sum((factor / tl.where(peak > 0, peak, 1.0)) ** 2, axis=0))
        for factor, peak in zip(factors, peaks, strict=True)
    ]
    divisors = [tl.where(norm > 0, norm, 1.0) for norm in norms]
    units = tuple(factor / divisor for factor, divisor in zip(factors, divisors, strict=True))
    return math.prod(norms), units, evolving.map(lambda block: block / divisors[1])
