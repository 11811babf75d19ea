"""What the updates of all three modes share in setting up their subproblems."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from ..._arrays.layout import Stack
from ..._arrays.linalg import eye
from ..._backend import Tensor
from ..problem import Mode, Problem, Split
from ..state import Model, Plan
from .admm import LeastSquares
from .rho import curvature, step_sizes


class Context(NamedTuple):
    """What the updates take from the state, besides the model."""

    plan: Plan
    current: Model
    """The model without momentum, from which iterative operators start best."""
    boost: Tensor
    sizes: tuple[Tensor, ...]
    misfit: Tensor
    """The square root of the objective, relative to the data's norm."""


def splits_of(mode: Mode, rho: Tensor, entry_steps: Stack | None = None) -> list[Split]:
    """With `entry_steps`, those are for the constraints on single entries."""
    steps = step_sizes(mode, rho)
    own = steps if entry_steps is None else entry_steps
    return [functools.partial(t.operator, own if t.is_entrywise else steps) for t in mode.terms]


def with_ridge(
    problem: Problem, index: int, gram: Tensor, sizes: Sequence[Tensor], misfit: Tensor
) -> tuple[Tensor, Tensor]:
    """The data term's Gram matrices with the mode's ridge penalty, and their curvature."""
    if (ridge := problem.modes[index].ridge) is not None:
        gram = gram + eye(gram) * ridge
    return gram, curvature_of(problem, index, gram, sizes, misfit)


def curvature_of(
    problem: Problem, index: int, gram: Tensor, sizes: Sequence[Tensor], misfit: Tensor
) -> Tensor:
    return curvature(gram, problem.data.energy / sizes[index], misfit, others_follow=index == 1)


def with_damping(data_term: LeastSquares, current: Stack, weights: Tensor) -> LeastSquares:
    """Add a pull to the current value, which settles what the data leaves open."""
    return LeastSquares(
        data_term.gram + eye(data_term.gram) * weights, data_term.rhs + current.scaled(weights)
    )
