"""Making starts, in batches of a size that suits the problem.

The paper's start draws A, the ``B_i`` and C at random, as `Starts.at_random` does. All other starts
come from a `Guess` at C, on which `Starts.at` regresses the slices. *Fresh* guesses owe nothing to
any run: they are fits of the whitened core, in turn with random loadings.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from .._arrays.factorisations import qr
from .._backend import Tensor, compiled, place, to_host
from .._inspection.components import unit_rows
from .._inspection.places import in_best_places
from .._slices import LowRank
from .._solver.acceleration.corrector import corrected_start
from .._solver.initialisation import state_from_guess
from .._solver.problem import Problem
from .._solver.regression import Guess, random_factors, regressed, regressed_on, with_given
from .._solver.run import Run
from .._solver.state import Factors, State
from .._solver.work import batch_width, is_large, step_work
from .whitened_core import WhitenedCore

_FEWEST_STARTS = 6
"""The starts that a proposer offers, besides two for each component, as minima multiply with rank.
"""
_LARGEST_CORE = 40
"""The highest rank for the whitened core. Beyond it, fitting that takes as long as a whole start.
"""
_MOST_WORK = 1e8
"""The most work, in the nanoseconds of `_solver/work.py`, for one step of all a proposer's starts.
"""

Source = Callable[["Starts"], Iterator[Guess]]
"""Gives an endless series of guesses that owe nothing to any run."""


@dataclasses.dataclass
class Starts:
    """Makes the starts of one problem."""

    problem: Problem
    low_rank: LowRank
    rng: np.random.RandomState
    given: Factors | None = None
    """The source of the modes that are fixed."""
    related: np.ndarray | None = None
    """C ``(rank, columns)`` of a fit of the same data at this or a lower rank. It spares most
    starts.
    """
    sources: Sequence[Source] = dataclasses.field(default_factory=lambda: SOURCES)
    replaces_columns: bool = True

    @property
    def has_places(self) -> bool:
        """Whether constraints tell the components apart, and no given model says where they go."""
        return self.problem.has_places and self.given is None and self.problem.rank > 1

    @functools.cached_property
    def width(self) -> int:
        """The most runs in one batch."""
        return batch_width(self.problem)

    @functools.cached_property
    def n_affordable(self) -> int:
        """How many starts a proposer can afford. Three are allowed on any data."""
        return max(int(_MOST_WORK // step_work(self.problem)), 3)

    @property
    def count(self) -> int:
        """How many starts a proposer offers."""
        count = min(_FEWEST_STARTS + 2 * self.problem.rank, self.n_affordable)
        return count if self.related is None else max(count // 3, 2)

    def at_random(self, count: int) -> list[Run]:
        """The paper's starts."""
        factors = random_factors(self.problem, self.rng, count)
        return Run.all_of(self.problem, self._state(factors, np.ones(count, bool)))

    def at(self, guesses: Sequence[Guess]) -> list[Run]:
        """A batch of runs, one for each guess at C."""
        problem, low_rank = self.problem, self.low_rank
        factors = regressed_on(problem, low_rank, guesses)
        state = self._state(factors, np.array([guess.may_move for guess in guesses]))
        # Beside a part that is 1,000 times the rest, the first sweep would meet the constraints at
        # the cost of the weak parts, and the run would never get them back.
        if low_rank.is_stiff and problem.method.corrections and problem.method.correction_at_start:
            state = corrected_start(problem, state, low_rank.squared_error)
        return Run.all_of(problem, state)

    def _state(self, factors: Factors, may_move: np.ndarray) -> State:
        """The state at these factors, with the components in their best order and any fixed modes
        kept.
        """
        if self.has_places and may_move.any():
            factors = in_best_places(self.problem, self.low_rank, factors, may_move)
        if self.given is not None:
            factors = with_given(self.problem, factors, self.given)
        return state_from_guess(self.problem, factors)

    @functools.cached_property
    def fresh(self) -> Iterator[Guess]:
        """A guess from each source in turn."""
        return in_turn(*[source(self) for source in self.sources])

    def from_svd(self) -> Guess:
        """The data's leading right singular vectors."""
        rank, directions = self.problem.rank, self.directions
        directions = directions * np.where(np.sum(directions**3, axis=1) < 0, -1, 1)[:, None]
        if self.problem.modes[2].is_non_negative:
            directions = np.abs(directions)
        spare = np.random.RandomState(0).uniform(size=directions.shape)
        loadings = np.where(directions.any(axis=1, keepdims=True), directions, spare)
        return Guess(loadings, np.eye(rank), np.zeros(rank))

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """The data's leading directions ``(rank, columns)``, with zeros for those that it lacks."""
        directions = to_host(self.low_rank.directions)[0, 0].astype(float)
        return np.pad(directions, ((0, self.problem.rank - len(directions)), (0, 0)))


def in_turn(*series: Iterable[Guess]) -> Iterator[Guess]:
    """A guess from each endless series in turn, which is made only when it is asked for."""
    return map(next, itertools.cycle(map(iter, series)))


def from_whitened_core(starts: Starts) -> Iterator[Guess]:
    """Fits in which small parts count as much as large ones."""
    if starts.problem.rank > _LARGEST_CORE:
        return itertools.chain([starts.from_svd()], random_loadings(starts))
    problem, directions, rng = starts.problem, starts.directions, starts.rng
    given = directions[None, None], starts.low_rank.squared_error
    placed = [place(part, problem.like) for part in given]
    triangles = _triangles(problem.with_data(starts.low_rank.data), *placed)
    core = WhitenedCore.of(to_host(triangles)[:, 0].astype(float).mT)
    # The first batch of fits is small, as an easy problem needs only one start. If the amounts may
    # be negative, every other batch allows that.
    sizes = itertools.chain([2], itertools.repeat(max(starts.count // 4, 2)))
    signs = itertools.cycle([False, not problem.modes[0].is_non_negative])
    return (
        Guess(unit_rows(loadings @ directions), blueprint, np.full(problem.rank, float(is_signed)))
        for size, is_signed in zip(sizes, signs, strict=False)
        for loadings, blueprint in core.best_fits(rng, size, is_signed)
    )


def random_loadings(starts: Starts) -> Iterator[Guess]:
    """Uniform loadings. The core has few minima, and none of them need lead to the data's best."""
    rng, rank, shape = starts.rng, starts.problem.rank, starts.directions.shape
    return (Guess(rng.uniform(size=shape), np.eye(rank), np.zeros(rank)) for _ in itertools.count())


SOURCES: tuple[Source, ...] = from_whitened_core, random_loadings


@compiled
def _triangles(problem: Problem, directions: Tensor, squared_error: Tensor) -> Tensor:
    """The R of the QR factorisation of each slice's scores, ``(slices, 1, rank, rank)``."""
    return regressed(problem, directions, squared_error).per_matrix(lambda block: qr(block)[1])


def can_repay_a_search(best: Run, low_rank: LowRank) -> bool:
    """Whether further starts are worth their time.

    On large data each costs seconds, which are spent only if the lower bound leaves room to halve
    the loss.
    """
    bound = low_rank.squared_error / low_rank.squared_norm
    return not is_large(best.problem) or not best.measures.error**2 < 2 * bound
