"""The kinds of guess at the loadings. No one kind finds the best minimum on all data.

Each is an endless series. The fresh kinds owe nothing to any fit, and the others vary the leader.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.optimize

from .._backend import place, to_host
from .._solver.state import Factors
from .candidates import Candidates, Guess
from .components import unit_rows
from .guesses import loadings_of_slices, worst_rows

_SHAKE = 0.2
"""A shaken column moves by about this share of its norm."""


def from_even_core(candidates: Candidates) -> Iterator[Guess]:
    """The better half of each batch of random starts on the core."""
    problem = candidates.problem
    for is_signed in itertools.cycle([False, not problem.modes[0].is_non_negative]):
        fits = candidates.core.fits(candidates.rng, is_signed)
        for loadings, blueprint in fits[: len(fits) // 2]:
            sides = np.full(problem.rank, float(is_signed))
            yield Guess(unit_rows(loadings @ candidates.directions), blueprint, sides)


def from_svd(candidates: Candidates) -> Iterator[Guess]:
    """The data's leading right singular vectors, and after them uniform random loadings."""
    rank, directions = candidates.problem.rank, candidates.directions
    directions = directions * np.where(np.sum(directions**3, axis=1) < 0, -1, 1)[:, None]
    if candidates.problem.modes[2].is_non_negative:
        directions = np.abs(directions)
    spare = np.random.RandomState(0).uniform(size=directions.shape)
    loadings = np.where(directions.any(axis=1, keepdims=True), directions, spare)
    while True:
        yield Guess(loadings, np.eye(rank), np.zeros(rank))
        loadings = candidates.rng.uniform(size=directions.shape)


def replaced(candidates: Candidates, leader: Factors) -> Iterator[Guess]:
    """Each column in turn gives way to the spectrum at a place that one slice fits badly."""
    own = Guess.of(candidates.problem, leader)
    while True:
        for component in candidates.rng.permutation(candidates.problem.rank):
            yield _with_columns(own, [component], _badly_fitted_rows(candidates, leader))


def revived(candidates: Candidates, leader: Factors, dead: Sequence[int]) -> Guess:
    """The leader's loadings, with the spectra of badly fitted places for its dead components."""
    return _with_columns(
        Guess.of(candidates.problem, leader), dead, _badly_fitted_rows(candidates, leader)
    )


def extended(candidates: Candidates, leader: Factors, related: np.ndarray) -> Guess:
    """Another fit's loadings, each in the place of its likeness among the leader's."""
    own = Guess.of(candidates.problem, leader)
    loadings = unit_rows(own.loadings)
    congruences = loadings @ related.T
    places, matches = scipy.optimize.linear_sum_assignment(np.abs(congruences), maximize=True)
    loadings[places] = related[matches] * np.where(congruences[places, matches] < 0, -1, 1)[:, None]
    return own._replace(loadings=loadings)


def shaken(candidates: Candidates, leader: Factors) -> Iterator[Guess]:
    """The loadings are mixed a little, so that slices may settle elsewhere."""
    rank, own = candidates.problem.rank, Guess.of(candidates.problem, leader)
    loadings = unit_rows(own.loadings)
    while True:
        mixing = candidates.rng.standard_normal((rank, rank)) * _SHAKE / np.sqrt(rank)
        yield own._replace(loadings=loadings + mixing @ loadings)


def donated(candidates: Candidates, leader: Factors) -> Iterator[Guess]:
    """The loadings that one slice would choose for its own profiles.

    When slices give a component different peaks, its column of C is a blend that suits each of
    them too well to leave. One slice's own column draws the others to that slice's peak.
    """
    problem, own = candidates.problem, Guess.of(candidates.problem, leader)
    for donor in itertools.cycle(candidates.rng.permutation(leader.amounts.shape[-1])):
        is_donor = _one_slice(candidates, donor)
        yield own._replace(loadings=_on_host(loadings_of_slices(problem, leader, is_donor)))


def _badly_fitted_rows(candidates: Candidates, leader: Factors) -> np.ndarray:
    problem, rng = candidates.problem, candidates.rng
    directions = place(rng.standard_normal(tuple(leader.loadings.shape)), problem.like)
    is_chosen = _one_slice(candidates, rng.randint(leader.amounts.shape[-1]))
    return unit_rows(_on_host(worst_rows(problem, leader, directions, is_chosen)))


def _one_slice(candidates: Candidates, number: int) -> Any:
    flags = np.arange(len(candidates.problem.data.layout.lengths)) == number
    return place(flags[None, None, None], candidates.problem.like, slice_axis=3)


def _with_columns(guess: Guess, components: Sequence[int], directions: np.ndarray) -> Guess:
    is_new = np.isin(np.arange(len(directions)), components)[:, None]
    return guess._replace(loadings=np.where(is_new, directions, guess.loadings), may_move=True)


def _on_host(columns: Any) -> np.ndarray:
    return to_host(columns)[0, 0].astype(float)
