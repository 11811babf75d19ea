"""How runs are scored and dropped, on made-up histories."""

import dataclasses
import math

import numpy as np
import pytest

from tensorly_pf2admm._search import race
from tensorly_pf2admm._solver.state import Measures

from .test_proposers import starts_for, two_peaked


@pytest.fixture(scope="module")
def starts():
    with np.errstate(all="ignore"):
        return starts_for(two_peaked(0), 0)


def run_with(starts, merits, **last):
    """A run whose steps had these merits, with objectives to match."""
    history = [Measures(merit, 0.1, 1e-4, 1e-3, merit, 0.0) for merit in merits]
    history[-1] = history[-1]._replace(**last)
    (run,) = starts.at_random(1)
    return dataclasses.replace(run, history=tuple(history), measures=history[-1])


def is_dropped(starts, run, to_beat):
    return race._are_hopeless([run], starts.low_rank, to_beat)[0]


def test_a_small_gap_that_flatters_the_objective_leaves_a_run_without_a_score(starts):
    assert race.reached(run_with(starts, [100], objective=99.5)) == 100
    assert race.reached(run_with(starts, [100], objective=50)) == math.inf


def test_a_run_goes_on_while_its_pace_would_take_it_under_the_best(starts):
    run = run_with(starts, 110 - np.arange(1, 9) / 4)
    assert not is_dropped(starts, run, to_beat=103)
    assert is_dropped(starts, run, to_beat=101)


def test_a_correction_counts_at_once_but_is_not_taken_for_pace(starts):
    stalled = run_with(starts, [110] * 16)
    corrected = dataclasses.replace(stalled, last_correction=(stalled, 12))
    assert is_dropped(starts, stalled, to_beat=100)
    assert not is_dropped(starts, corrected, to_beat=100)
    disappointing = run_with(starts, [110] * 16 + [101] * 4)
    assert is_dropped(
        starts, dataclasses.replace(disappointing, last_correction=(stalled, 12)), 100
    )
