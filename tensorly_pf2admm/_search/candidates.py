"""From guesses at the loadings to a batch of states that the step can take."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays.factorisations import qr
from .._backend import Tensor, compiled, place, to_host
from .._slices import LowRank
from .._solver.initialisation import state_from_guess
from .._solver.problem import Problem
from .._solver.state import Factors, State
from .even_core import EvenCore
from .guesses import from_loadings, random_guesses, regressed, with_given
from .places import in_best_places

_ROUGHLY = 1e-2
"""A start's duals are not known yet, so it is corrected only to this share of the error."""


class Guess(NamedTuple):
    """A guess at C, on which each slice is then regressed. The arrays are the host's."""

    loadings: np.ndarray
    blueprint: np.ndarray
    sides: np.ndarray
    """The usual sign of each component's amounts, or 0 if they are all positive."""
    may_move: bool = True
    """Whether the components may change places, to suit constraints that tell them apart."""

    @classmethod
    def of(cls, problem: Problem, factors: Factors) -> Guess:
        """One run's own loadings, in their places."""
        amounts, loadings, blueprint = (
            to_host(own)[0, 0].astype(float)
            for own in (factors.amounts, factors.loadings, factors.blueprint)
        )
        sides = np.where(amounts.sum(axis=1) < 0, -1, 1) * (not problem.modes[0].is_non_negative)
        return cls(loadings, blueprint, sides, may_move=False)


@dataclasses.dataclass(frozen=True)
class Candidates:
    """All that it takes to make starts for one problem."""

    problem: Problem
    low_rank: LowRank
    rng: np.random.RandomState
    given: Factors | None = None
    """The source of the modes that are fixed."""
    stiff: float = 0
    """Under this relative squared error, alternating updates from a guess would mostly crawl."""

    @property
    def has_places(self) -> bool:
        """Whether constraints tell the components apart, and no given model says where they go."""
        return self.problem.has_places and self.given is None and self.problem.rank > 1

    @property
    def is_stiff(self) -> bool:
        """Whether the fit can be so close that parts far weaker than the rest still count."""
        return self.low_rank.squared_error < self.stiff * self.low_rank.squared_norm

    def at_random(self, count: int) -> State:
        """The paper's starts."""
        return self._states(random_guesses(self.problem, self.rng, count), np.ones(count, bool))

    def from_guesses(self, guesses: Sequence[Guess], to_beat: float = 0) -> State:
        """Starts at these guesses. Rivals, which have an objective `to_beat`, are rougher.

        A step would first force the constraints, which costs dearly if the problem is stiff. There
        a correction brings them in first, for as long as that gains more than all there is to beat.
        """
        state = self._states(self.regressed_on(guesses), np.array([g.may_move for g in guesses]))
        if (corrections := self.problem.method.corrections) is None or not self.is_stiff:
            return state
        least_gain = max(_ROUGHLY * self.low_rank.squared_error, to_beat)
        return corrections.applied(self.problem, state, least_gain)[0]

    def regressed_on(self, guesses: Sequence[Guess]) -> Factors:
        """The models that the data suggests for these loadings, whatever the constraints."""
        loadings, blueprints, sides, _ = map(np.array, zip(*guesses, strict=True))
        parts = (
            loadings[None],
            blueprints[None],
            sides[None, ..., None],
            self.low_rank.squared_error,
        )
        return from_loadings(
            self._for_regressions, *[place(part, self.problem.like) for part in parts]
        )

    def _states(self, factors: Factors, may_move: np.ndarray) -> State:
        if self.has_places and may_move.any():
            factors = in_best_places(self.problem, self.low_rank, factors, may_move)
        if self.given is not None:
            factors = with_given(self.problem, factors, self.given)
        return state_from_guess(self.problem, factors)

    @functools.cached_property
    def _for_regressions(self) -> Problem:
        return self.problem.with_data(self.low_rank.data)

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """The data's leading directions, and zeros for any that it has too few columns for."""
        directions = to_host(self.low_rank.directions)[0, 0].astype(float)
        return np.pad(directions, ((0, self.problem.rank - len(directions)), (0, 0)))

    @functools.cached_property
    def core(self) -> EvenCore:
        parts = self.directions[None, None], self.low_rank.squared_error
        triangles = _triangles(self._for_regressions, *[place(p, self.problem.like) for p in parts])
        return EvenCore.of(to_host(triangles)[:, 0].astype(float).mT)


@compiled
def _triangles(problem: Problem, directions: Tensor, squared_error: Tensor) -> Tensor:
    return regressed(problem, directions, squared_error).per_matrix(lambda block: qr(block)[1])
