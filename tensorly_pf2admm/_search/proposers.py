"""Proposers: sources of starts that might beat the best run.

A proposer gets the best run so far, and yields batches of new runs, or nothing if it does not
apply. Those here guess C, ``(rank, columns)``, and `Starts.at` regresses the slices on it for A and
the ``B_i``.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.optimize

from .._backend import place, to_host
from .._inspection.components import Components, unit_rows
from .._inspection.presence import presences
from .._solver.regression import Guess, worst_rows
from .._solver.run import Run
from .starts import Starts, can_repay_a_search, in_turn

Proposer = Callable[[Starts, Run], Iterator[list[Run]]]


def fresh_and_replaced(starts: Starts, best: Run) -> Iterator[list[Run]]:
    """Fresh guesses, in turn with the best run's C in which one column has been replaced."""

    def replaced() -> Iterator[Guess]:
        """The best run's loadings with one column replaced, for a compound that it has missed."""
        while True:
            for component in starts.rng.permutation(starts.problem.rank):
                yield _with_new_columns(starts, best, [component])

    # The first start takes the loadings of a fit at a lower rank, if there is one. Each replaces
    # the column of the best run's that is most like it.
    first = []
    if (related := starts.related) is not None:
        guess = Guess.of(starts.problem, best.factors)
        loadings = unit_rows(guess.loadings)
        congruences = loadings @ related.T
        places, matches = scipy.optimize.linear_sum_assignment(np.abs(congruences), maximize=True)
        signs = np.where(congruences[places, matches] < 0, -1, 1)
        loadings[places] = related[matches] * signs[:, None]
        first.append(guess._replace(loadings=loadings))
    others = replaced() if starts.replaces_columns else starts.fresh
    endless = itertools.chain(first, in_turn(starts.fresh, others))
    guesses = itertools.islice(endless, starts.count)
    # Each batch leaves room for the best run, which takes part in the race.
    while batch := list(itertools.islice(guesses, max(starts.width - 1, 1))):
        yield starts.at(batch)


def repairs(starts: Starts, best: Run) -> Iterator[list[Run]]:
    """Starts that mend a fault of the best run, if it has one of three.

    A *dead* component has vanished, and gets a new column of C. A *misplaced* one is only a trace
    where `Known` gives its size, so the components may change places. A *hidden* profile belongs to
    an amount of zero, and a new regression gives it another chance.
    """
    problem, components = starts.problem, Components.of(starts.problem, best.factors)
    can_revive = bool(components.dead) and not problem.modes[2].fixed
    (found,) = presences(problem, starts.low_rank, best.factors)
    is_misplaced = starts.has_places and any(np.diag(each.is_faint).any() for each in found)
    guesses = [_with_new_columns(starts, best, components.dead) for _ in range(2 * can_revive)]
    # A column is hidden if non-negativity holds an amount at zero, which cuts its profile off from
    # the data.
    amounts, evolving, _ = problem.modes
    is_hidden = (
        can_repay_a_search(best, starts.low_rank)
        and amounts.is_non_negative
        and not (amounts.has("makes_zeros") or amounts.fixed or evolving.fixed)
        and not np.delete(components.columns[0], components.dead, axis=0).all()
    )
    if is_misplaced or is_hidden or (components.dead and not guesses):
        guesses.append(Guess.of(problem, best.factors)._replace(may_move=is_misplaced))
    for guess in guesses:
        yield starts.at([guess])


def _with_new_columns(starts: Starts, best: Run, components: Sequence[int]) -> Guess:
    """The run's loadings, with these columns taken from rows that a random slice fits badly."""
    problem, rng, factors = starts.problem, starts.rng, best.factors
    n_slices, guess = factors.amounts.shape[-1], Guess.of(problem, factors)
    directions = place(rng.standard_normal(tuple(factors.loadings.shape)), problem.like)
    is_chosen = (np.arange(n_slices) == rng.randint(n_slices))[None, None, None]
    rows = worst_rows(problem, factors, directions, place(is_chosen, problem.like, slice_axis=3))
    is_new = np.isin(np.arange(problem.rank), components)[:, None]
    loadings = np.where(is_new, unit_rows(to_host(rows)[0, 0].astype(float)), guess.loadings)
    return guess._replace(loadings=loadings, may_move=True)
