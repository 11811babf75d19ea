"""Slices that have settled on the wrong peaks choose again."""

import numpy as np
import pytest
import tensorly as tl

from tensorly_pf2admm._search.candidates import Candidates
from tensorly_pf2admm._search.peaks import with_best_peaks, with_other_peaks
from tensorly_pf2admm._solver.driver import advance
from tensorly_pf2admm._solver.record import Record

from ..helpers import fit, host, reduced, tensor
from .test_rivals import UNIMODAL, two_peaked


def random_start(slices, seed):
    task, options = reduced(slices, UNIMODAL, random_state=seed)
    return task.problem, Candidates(task.problem, task.low_rank, options.rng).at_random(1)


def converged(problem, state):
    return advance(problem, state, [Record()], 300)[0]


@pytest.mark.parametrize(("seed", "width"), [(0, 9), (1, 2), (3, 1)])
def test_one_pass_takes_a_stuck_run_to_the_best_of_many_starts(seed, width):
    best = fit(two_peaked(seed), 2, UNIMODAL, n_init=5)[1].objective
    with np.errstate(all="ignore"):
        problem, start = random_start(two_peaked(seed), seed)
        stuck = converged(problem, start)
        rival = with_best_peaks(problem, stuck.state.model.factors, 4, width, 0)
        mended = converged(problem, rival)
        assert with_best_peaks(problem, mended.state.model.factors, 4, width, best / 100) is None
    assert stuck.record.current.objective > 1.05 * best
    assert mended.record.current.objective == pytest.approx(best, rel=1e-5)


def test_every_backend_chooses_the_same_peaks(backend):
    def objective_after_choosing(slices):
        problem, start = random_start(slices, 0)
        (run,) = advance(problem, start, [Record()], 15)
        rival = with_best_peaks(problem, run.state.model.factors, 4, 9, 0)
        return host(rival.measures.objective).item()

    with np.errstate(all="ignore"):
        own = objective_after_choosing(tensor(two_peaked(0)))
        tl.set_backend("numpy")
        assert own == pytest.approx(objective_after_choosing(two_peaked(0)), rel=1e-4)


@pytest.mark.parametrize("mode", [0, 2])
def test_a_fixed_mode_stays_as_it_was_given(mode):
    slices = two_peaked(0)
    given = fit(slices, 2, UNIMODAL, init="random")[0]
    with np.errstate(all="ignore"):
        task, _ = reduced(slices, UNIMODAL, init=given, fixed_modes=[mode], random_state=0)
        rival = with_best_peaks(task.problem, task.given.whole, 4, 9, 0)
    np.testing.assert_array_equal(rival.model.factors[mode], task.given.whole[mode])


def test_moves_in_all_slices_trade_profiles_or_renew_one():
    with np.errstate(all="ignore"):
        problem, start = random_start(two_peaked(0), 0)
        leader = converged(problem, start).state.model.factors
        first, second = with_other_peaks(problem, leader, 3, 2)
    (before,), renewed, (traded,) = (
        factors.evolving.blocks[0].argmax(axis=-1).swapaxes(0, 1)
        for factors in (leader, first.model.factors, second.model.factors)
    )
    np.testing.assert_array_equal(traded, before[:, ::-1])
    for component, peaks in enumerate(renewed):
        np.testing.assert_array_equal(peaks[:, 1 - component], before[:, 1 - component])
        assert (peaks[:, component] != before[:, component]).any()
