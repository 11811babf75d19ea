"""Conjugate gradients, with a system of its own for every column."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorly as tl

from ..._arrays.linalg import eps, squared_norms
from ..._backend import Tensor, column_dot, loop, repeat

_REDUCTION = 1e-4
"""Of the residual in one call. The next call starts from this one's result."""
_STEPS_PER_TEST = 8
"""Each test is a read by the host."""


class _Search(NamedTuple):
    solution: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    steps: Tensor


def improve(system: Callable[[Tensor], Tensor], rhs: Tensor, guess: Tensor) -> Tensor:
    """Cut the residual of ``system(x) = rhs`` ten thousandfold, or to rounding."""
    residual = rhs - system(guess)
    size = squared_norms(residual)
    goal = tl.maximum(_REDUCTION**2 * size, eps(rhs) ** 2 * squared_norms(rhs))

    def ratio(top: Tensor, bottom: Tensor, wanted: Tensor) -> Tensor:
        wanted = wanted & (bottom > 0)
        return tl.where(wanted, top, 0.0) / tl.where(wanted, bottom, 1.0)

    def step(search: _Search) -> _Search:
        unfinished = search.size > goal
        image = system(search.direction)
        distance = ratio(search.size, column_dot(search.direction, image), unfinished)
        residual = search.residual - distance * image
        size = squared_norms(residual)
        direction = residual + ratio(size, search.size, unfinished) * search.direction
        solution = search.solution + distance * search.direction
        return _Search(solution, residual, direction, size, search.steps + 1)

    return loop(
        lambda search: tl.any(search.size > goal) & (search.steps < 4 * rhs.shape[-1]),
        lambda search: repeat(_STEPS_PER_TEST, step, search),
        _Search(guess, residual, residual, size, 0 * tl.sum(goal)),
    ).solution
