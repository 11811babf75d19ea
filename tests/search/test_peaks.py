"""Slices that have settled on the wrong peaks choose again."""

import numpy as np
import pytest
import tensorly as tl

from tensorly_pf2admm._search.peaks import best_in_each_slice
from tensorly_pf2admm._solver.driver import advance

from ..helpers import fit, tensor
from .test_proposers import UNIMODAL, starts_for, stuck_run, two_peaked


@pytest.mark.parametrize("seed", range(3))
def test_the_width_of_the_batches_changes_nothing(seed):
    with np.errstate(all="ignore"):
        starts, found = starts_for(two_peaked(seed), seed), []
        stuck = stuck_run(starts)
        for starts.width in (9, 2, 1):
            ((moved,),) = best_in_each_slice(starts, stuck)
            found.append(advance([moved], 300)[0].measures.objective)
    assert found[0] < stuck.measures.objective / 1.02
    np.testing.assert_allclose(found, found[0], rtol=1e-4)


def test_every_backend_chooses_the_same_peaks(backend):
    def objective_after_choosing(slices):
        starts = starts_for(slices, 0)
        ((moved,),) = best_in_each_slice(starts, advance(starts.at_random(1), 15)[0])
        return moved.measures.objective

    with np.errstate(all="ignore"):
        found = objective_after_choosing(tensor(two_peaked(0)))
        tl.set_backend("numpy")
        assert found == pytest.approx(objective_after_choosing(two_peaked(0)), rel=1e-4)


@pytest.mark.parametrize("mode", [0, 2])
def test_a_fixed_mode_stays_as_it_was_given(mode):
    slices = two_peaked(0)
    given = fit(slices, 2, UNIMODAL, init="random")[0]
    with np.errstate(all="ignore"):
        starts = starts_for(slices, 0, init=given, fixed_modes=[mode])
        ((moved,),) = best_in_each_slice(starts, stuck_run(starts))
    np.testing.assert_array_equal(moved.factors[mode], starts.given[mode])
