"""Starts that give a part of the model which has dropped to zero another chance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import tensorly as tl

from .._backend import Tensor, compiled, to_host
from .._solver.initialisation import Factors
from .._solver.problem import Problem
from .._solver.result import dead_components
from .._solver.state import State
from .guesses import blend, random_guess
from .starts import from_relaxed_fit, with_fixed_modes

_TURNING_STEPS = 2


def dead(problem: Problem, state: State) -> list[int]:
    return np.flatnonzero(to_host(dead_components(problem, state))).tolist()


def redrawn(problem: Problem, state: State, rng: np.random.RandomState) -> Iterator[State]:
    """Two starts that are `state` with its dead components drawn again."""
    current, replaced = Factors.of(state.model), dead_components(problem, state)
    for _ in range(2):
        guess = blend(current, random_guess(problem, rng), replaced)
        yield from_relaxed_fit(problem, with_fixed_modes(problem, guess, current))


def lifted(problem: Problem, state: State) -> Iterator[State]:
    """A start that is `state` without the weights that non-negativity holds at zero, if any.

    Such a weight cuts its evolving column off from the data, even if the column only points
    the wrong way. With a small weight, a step without mode 1's constraints turns it round.
    """
    weights, evolving, _ = problem.modes
    wants_zeros = any(term.traits.makes_zeros for term in weights.terms)
    if not weights.is_non_negative or wants_zeros or weights.fixed or evolving.fixed:
        return
    guess, has_changed = _lift(Factors.of(state.model))
    if to_host(has_changed):
        yield from_relaxed_fit(problem, guess, _TURNING_STEPS)


@compiled
def _lift(factors: Factors) -> tuple[Factors, Tensor]:
    weights = factors.weights
    small = 0.1 * tl.sum(weights, axis=-1)[..., None] / weights.shape[-1]
    is_held = (weights == 0) & (small > 0)
    return factors._replace(weights=tl.where(is_held, small, weights)), tl.any(is_held)
