"""A run takes the same steps in a batch as alone."""

import numpy as np
import pytest

from tensorly_pf2admm._arrays.batches import taken_runs
from tensorly_pf2admm._search.candidates import Candidates
from tensorly_pf2admm._solver.driver import advance
from tensorly_pf2admm._solver.record import Record

from ..constraints.catalogue import NAMES, cases
from ..helpers import EQUAL, fit, make_data, reduced


def assert_runs_are_independent(slices, constraints, **given):
    # A batch shares its numbers of inner iterations, which are fixed if there are only three.
    with np.errstate(all="ignore"):
        task, options = reduced(slices, constraints, tol=0, n_iter_inner=3, random_state=0, **given)
        state = Candidates(task.problem, task.low_rank, options.rng).at_random(3)
        together = advance(task.problem, state, [Record()] * 3, 5)
        last = taken_runs(state, [2], task.problem.like)
        (alone,) = advance(task.problem, last, [Record()], 5)
    first, _, third = (run.record.current.objective for run in together)
    assert third == pytest.approx(alone.record.current.objective, rel=1e-6)
    assert third != first


@pytest.mark.parametrize("name", NAMES)
def test_under_each_constraint(name):
    assert_runs_are_independent(make_data(EQUAL)[0], {1: cases(EQUAL[0])[name].constraint})


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"loss": "poisson"}, {"coupling": 0.1}])
def test_under_each_data_term(options):
    slices = [np.abs(x) for x in make_data()[0]]
    slices[1][2, 3] = np.nan
    assert_runs_are_independent(slices, "non_negative", **options)


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
def test_the_fused_kernels_take_the_steps_of_their_twins(loss, request):
    slices = [np.abs(x) for x in make_data(EQUAL)[0]]
    options = {"loss": loss, "init": "random", "tol": 0, "n_iter_max": 12}
    fused = fit(slices, 2, "non_negative", **options)[1].objectives
    request.getfixturevalue("without_numba")
    np.testing.assert_allclose(fit(slices, 2, "non_negative", **options)[1].objectives, fused, 1e-7)
