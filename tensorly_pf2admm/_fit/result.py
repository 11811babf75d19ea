"""From a run of the solver back to factors in the user's terms."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.layout import Stack, as_matrices
from .._arrays.linalg import transposed
from .._backend import Tensor, compiled
from .._inputs.options import Options
from .._solver.run import Run
from .._solver.solution import Solution
from .._solver.state import Model
from .ordering import in_order
from .task import Task
from .wrapping import in_callers_rows, make_tensor


class Result(NamedTuple):
    solution: Solution
    """The model as the solver has it, in its final order."""
    factors: tuple[Tensor, ...]
    """A, B and C in the user's units, before `normalize_factors` takes their norms out."""
    decomposition: Parafac2Tensor
    evolving_factors: list[Tensor]


def result_of(task: Task, options: Options, run: Run) -> Result:
    """Undo the task's exact reductions, last first."""
    problem = run.problem
    # A given model, which fixed modes need too, keeps its own order.
    if not any(task.given) and problem.is_parafac2:
        state = run.state._replace(model=in_order(problem, run.state.model))
        run = run.with_state(state)
    solution = run.solution
    model = task.scales.lift(problem, solution.model)
    stacks = solution.projections, (*model.modes[1].auxiliaries, model.modes[1].value)[0]
    if task.compression:
        stacks = task.compression.in_rows(stacks[0]), task.compression.in_rows(stacks[1])
    weights, factors, projections, evolving = _as_matrices(model, *stacks)
    shown = factors
    if options.normalize_factors:
        weights, shown, evolving = _with_unit_columns(factors, evolving)

    def per_slice(matrices: Stack) -> list[Tensor]:
        parts = task.layout.unpack(matrices)
        return task.padding.lift(parts) if task.padding else parts

    decomposition = make_tensor(
        weights, shown, per_slice(projections), task.labels, task.is_measured
    )
    return Result(
        solution, factors, decomposition, in_callers_rows(per_slice(evolving), task.labels)
    )


def lifted(task: Task, run: Run) -> Run:
    """A run of the search, as one on the data itself."""
    if run.problem is not task.searched or not task.shortcuts:
        return run
    state = run.state
    for reduction in reversed(task.shortcuts):
        state = reduction.lift(state)
    return dataclasses.replace(
        run, problem=task.problem, batch=state, index=0, last_correction=None
    )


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
    norms = [_safe_norms(factor) for factor in factors]
    divisors = [tl.where(norm > 0, norm, 1.0) for norm in norms]
    units = tuple(factor / divisor for factor, divisor in zip(factors, divisors, strict=True))
    return math.prod(norms), units, evolving.map(lambda block: block / divisors[1])


def _safe_norms(factor: Tensor) -> Tensor:
    """The column norms of a factor that may be too large or small to square."""
    peaks = tl.max(tl.abs(factor), axis=0)
    return peaks * tl.sqrt(tl.sum((factor / tl.where(peaks > 0, peaks, 1.0)) ** 2, axis=0))
