"""The kinds of start. No one kind finds the best minimum on all data."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays.factorisations import qr
from .._backend import Tensor, compiled, place, to_host
from .._slices import ProjectedSlices
from .._solver.acceleration.corrector import corrected
from .._solver.initialisation import Factors, state_from_guess
from .._solver.problem import Problem
from .._solver.state import State
from .components import unit_rows
from .even_core import EvenCore
from .guesses import from_loadings, from_residual, random_guess, regressed
from .low_rank import LowRank, best_low_rank
from .places import in_best_places, reordered

_ROUGHLY = 1e-2
"""The share of the error to which a start is corrected. Its duals are not known yet."""
_SHAKE = 0.2
"""How far a shaken column moves, relative to its norm."""


@dataclasses.dataclass
class Candidates:
    problem: Problem
    rng: np.random.RandomState
    given: Factors | None = None
    """The source of the fixed modes."""
    _n_fresh: int = 0
    _n_batches: int = 0
    _core_fits: list[tuple[np.ndarray, np.ndarray, bool]] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def low_rank(self) -> LowRank:
        return best_low_rank(self.problem)

    def move_to_stand_in(self, may_compress: bool) -> None:
        data = self.low_rank.data
        assert isinstance(data, ProjectedSlices)
        if may_compress and not self.problem.modes[1].terms:
            self.low_rank = self.low_rank._replace(data=data.compressed(self.problem.like))
        self.problem = self.for_regressions

    def starts(self, init: str) -> Iterator[State]:
        """The starts that `init` asks for, before any random ones."""
        if init == "svd":
            yield self.from_svd()
        if init == "auto":
            yield from iter(self.fresh, None)

    def fresh(self) -> State:
        """The next of a series of starts that owe nothing to each other, the likeliest first."""
        number, self._n_fresh = self._n_fresh, self._n_fresh + 1
        if number == 1:
            return self.from_svd()
        return self.from_even_core() if number == 0 or number % 2 else self.at_random()

    def at_random(self) -> State:
        return self._state(random_guess(self.problem, self.rng))

    def from_svd(self) -> State:
        """The data's leading right singular vectors as loadings."""
        directions = self._host_directions
        directions = directions * np.where(np.sum(directions**3, axis=1) < 0, -1, 1)[:, None]
        if self.problem.modes[2].is_non_negative:
            directions = np.abs(directions)
        spare = np.random.RandomState(0).uniform(size=directions.shape)
        is_spare = ~directions.any(axis=1, keepdims=True)
        loadings, blueprint = np.where(is_spare, spare, directions), np.eye(self.problem.rank)
        return self._from_loadings(self._placed(loadings), self._placed(blueprint), 0)

    def from_even_core(self) -> State:
        """The next of the better half of each batch of starts on the core."""
        if not self._core_fits:
            signed = self._n_batches % 2 == 1 and not self.problem.modes[0].is_non_negative
            fits = self._core.fits(self.rng, signed)
            self._core_fits = [(*fit, signed) for fit in fits[: len(fits) // 2]]
            self._n_batches += 1
        loadings, blueprint, signed = self._core_fits.pop(0)
        loadings = unit_rows(loadings @ self._host_directions)
        return self._from_loadings(self._placed(loadings), self._placed(blueprint), signed)

    def near(
        self, factors: Factors, replaced: Sequence[int] = (), *, may_move: bool = False
    ) -> State:
        """These loadings, with some taken from the residual, and every slice fitted afresh.

        That also frees a slice whose column points the wrong way behind a weight of zero.
        The components keep their places, unless some are replaced or they `may_move`.
        """
        problem, loadings = self.problem, factors.loadings
        if replaced and not problem.modes[2].fixed:
            flags = place(np.isin(np.arange(problem.rank), replaced)[:, None], problem.like)
            start = self._placed(self.rng.standard_normal(tuple(loadings.shape[1:])))
            loadings = from_residual(problem, factors, flags, start)
        is_placed = not (replaced or may_move)
        return self._from_loadings(loadings, factors.blueprint, self._sides(factors), is_placed)

    def refitted(self, factors: Factors) -> Factors:
        """Every slice regressed on these loadings, with no regard for the constraints."""
        return self._guess(factors.loadings, factors.blueprint, self._sides(factors))

    def _sides(self, factors: Factors) -> np.ndarray:
        sides = np.where(to_host(factors.weights)[0].sum(axis=1) < 0, -1, 1)
        return sides * (not self.problem.modes[0].is_non_negative)

    def _guess(self, loadings: Tensor, blueprint: Tensor, sides: Any) -> Factors:
        sides = np.broadcast_to(sides, self.problem.rank)[:, None]
        numbers = [place(each, self.problem.like) for each in (sides, self.low_rank.squared_error)]
        return from_loadings(self.for_regressions, loadings, blueprint, *numbers)

    def shaken(self, factors: Factors) -> State:
        """Like `near`, with the loadings mixed a little, so that slices may settle elsewhere."""
        loadings = unit_rows(to_host(factors.loadings)[0].astype(float))
        mixing = self.rng.standard_normal((len(loadings),) * 2) * _SHAKE / np.sqrt(len(loadings))
        return self.near(factors._replace(loadings=self._placed(loadings + mixing @ loadings)))

    def swapped(self, factors: Factors) -> State:
        """Like `near`, with two components in each other's places."""
        order, pair = np.arange(self.problem.rank), self.rng.permutation(self.problem.rank)[:2]
        order[pair] = pair[::-1]
        return self.near(reordered(self.problem, factors, order))

    @property
    def has_places(self) -> bool:
        """Whether constraints tell the components apart, and no given model says where they go."""
        return self.problem.has_places and self.given is None and self.problem.rank > 1

    def _from_loadings(
        self, loadings: Tensor, blueprint: Tensor, sides: Any, is_placed: bool = False
    ) -> State:
        problem = self.problem
        state = self._state(self._guess(loadings, blueprint, sides), is_placed)
        # A step would first force the constraints, which costs dearly where the data is strong.
        least_gain = _ROUGHLY * self.low_rank.squared_error
        return corrected(problem, state, least_gain)[0] if problem.corrects else state

    def _state(self, guess: Factors, is_placed: bool = False) -> State:
        if self.has_places and not is_placed:
            guess = in_best_places(self.problem, self.low_rank, guess)
        if self.given is not None:
            fixed = [mode.fixed for mode in self.problem.modes]
            fixed.append(fixed[1] or self.problem.fixed_blueprint)
            choices = zip(fixed, self.given, guess, strict=True)
            guess = Factors(*[given if keep else new for keep, given, new in choices])
        return state_from_guess(self.problem, guess)

    def _placed(self, columns: np.ndarray) -> Tensor:
        return place(columns[None], self.problem.like)

    @property
    def for_regressions(self) -> Problem:
        return self.problem.with_data(self.low_rank.data)

    @functools.cached_property
    def _host_directions(self) -> np.ndarray:
        """The leading directions, and zeros for any that the data has too few columns for."""
        directions = to_host(self.low_rank.directions)[0].astype(float)
        return np.pad(directions, ((0, self.problem.rank - len(directions)), (0, 0)))

    @functools.cached_property
    def _core(self) -> EvenCore:
        directions, like = self._placed(self._host_directions), self.problem.like
        triangles = _triangles(
            self.for_regressions, directions, place(self.low_rank.squared_error, like)
        )
        return EvenCore.of(to_host(triangles).astype(float).mT)


@compiled
def _triangles(problem: Problem, directions: Tensor, squared_error: Tensor) -> Tensor:
    scores = regressed(problem, directions, squared_error)
    return scores.per_matrix(lambda block: qr(block)[1])
