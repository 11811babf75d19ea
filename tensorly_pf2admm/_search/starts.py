"""Where to start: screening cheap candidates, and warm starts."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._backend import place
from .._solver.driver import Run, advance
from .._solver.initialisation import Factors, state_from_guess, state_from_model
from .._solver.problem import Mode, Problem
from .._solver.state import State
from .compression import is_tall, is_wide, lengthened, narrowed, shortened, widened
from .guesses import plain_guess, random_guess, svd_guess

_CANDIDATES = svd_guess, plain_guess, plain_guess
_RELAXED_STEPS = 6
_PROBING_STEPS = 6
_RACING_STEPS = 20
_SETTLING_STEPS = 6
_SETTLING_ITERATIONS = 16


def starts(problem: Problem, init: str, rng: np.random.RandomState) -> Iterator[State]:
    """An endless series of starts, of which the first is what `init` asks for."""
    if init == "auto":
        yield _screened(problem, rng)
        yield from rivals(problem, rng)
    if init == "svd":
        guess = svd_guess(problem, random_guess(problem, np.random.RandomState(0)))
        yield state_from_guess(problem, guess)
    while True:
        yield state_from_guess(problem, random_guess(problem, rng))


def starts_around(
    problem: Problem, given: Factors, is_complete: bool, rng: np.random.RandomState
) -> Iterator[State]:
    """Starts that keep the fixed modes of `given`. The first is `given` itself, if complete."""
    yield warm_start(problem, given) if is_complete else from_relaxed_fit(problem, given)
    while True:
        guess = with_fixed_modes(problem, random_guess(problem, rng), given)
        yield from_relaxed_fit(problem, guess)


def rivals(problem: Problem, rng: np.random.RandomState) -> Iterator[State]:
    """Fresh starts of two kinds in turn, as neither is the better one on all data."""
    while True:
        yield from_relaxed_fit(problem, plain_guess(problem, random_guess(problem, rng)))
        yield state_from_guess(problem, random_guess(problem, rng))


def _merit(run: Run) -> float:
    return run.last.merit if math.isfinite(run.last.merit) else math.inf


def _screened(problem: Problem, rng: np.random.RandomState) -> State:
    """The best of three relaxed fits, unless the constraints prove it a poor guide."""
    factors, relaxed_error = _relaxed_guide(_relaxed(problem), rng)
    run = Run(state_from_guess(problem, factors))
    advance(problem, run, _PROBING_STEPS)
    if run.last.error <= 1.2 * relaxed_error and run.last.gap < 0.05:
        return run.state
    advance(problem, run, _PROBING_STEPS + _RACING_STEPS)
    for rival in map(Run, itertools.islice(starts(problem, "random", rng), 2)):
        run = min(run, advance(problem, rival, _RACING_STEPS), key=_merit)
    return run.state


def _relaxed_guide(relaxed: Problem, rng: np.random.RandomState) -> tuple[Factors, float]:
    """The best relaxed fit and its error, found on a smaller stand-in if there is one."""
    if is_tall(relaxed):
        short, bases = shortened(relaxed)
        run = _best_relaxed_fit(short, rng)
        return lengthened(Factors.of(run.state.model), bases), run.last.error
    if is_wide(relaxed):
        narrow, directions = narrowed(relaxed, rng)
        factors = widened(Factors.of(_best_relaxed_fit(narrow, rng).state.model), directions)
        run = advance(relaxed, Run(state_from_guess(relaxed, factors)), 2)
    else:
        run = _best_relaxed_fit(relaxed, rng)
    return Factors.of(run.state.model), run.last.error


def _best_relaxed_fit(relaxed: Problem, rng: np.random.RandomState) -> Run:
    guesses = (shape(relaxed, random_guess(relaxed, rng)) for shape in _CANDIDATES)
    runs = (advance(relaxed, Run(state_from_model(relaxed, g)), _RELAXED_STEPS) for g in guesses)
    return advance(relaxed, min(runs, key=_merit), 2 * _RELAXED_STEPS)


def _relaxed(problem: Problem) -> Problem:
    """The problem with no constraint but the non-negativity of modes 0 and 2."""
    modes = tuple(mode.relaxed(keep_sign=i != 1) for i, mode in enumerate(problem.modes))
    return dataclasses.replace(problem, modes=modes)


def from_relaxed_fit(problem: Problem, guess: Factors, n_steps: int = 2 * _RELAXED_STEPS) -> State:
    """A start from a few steps on the relaxed problem."""
    relaxed = _relaxed(problem)
    run = advance(relaxed, Run(state_from_model(relaxed, guess)), n_steps)
    return state_from_guess(problem, Factors.of(run.state.model))


def warm_start(problem: Problem, factors: Factors) -> State:
    """A start at `factors`, with the duals that hold them there if they are optimal."""
    state = state_from_model(problem, factors)
    # Operators that search do so once per step, so one long step would not do.
    for _ in range(_SETTLING_STEPS):
        state = _with_settled_duals(problem, state)
    return state


def _with_settled_duals(problem: Problem, state: State) -> State:
    many = place(_SETTLING_ITERATIONS, problem.like)
    plan = state.plan._replace(inner_0=many, inner_1=many, inner_2=many)
    settled = advance(problem, Run(state._replace(plan=plan)), 1).state
    values = [factor.value for factor in state.model.factors]
    warmed = tuple(map(Mode.with_value, problem.modes, settled.model.factors, values))
    plan = state.plan._replace(use_residuals=settled.plan.use_residuals)
    return state._replace(model=state.model._replace(factors=warmed), plan=plan)


def with_fixed_modes(problem: Problem, guess: Factors, source: Factors) -> Factors:
    fixed = [mode.fixed for mode in problem.modes]
    fixed.append(fixed[1] or problem.fixed_blueprint)
    return Factors(
        *[given if keep else new for keep, given, new in zip(fixed, source, guess, strict=True)]
    )
