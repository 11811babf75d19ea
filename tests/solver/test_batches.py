"""A run takes the same steps in a batch as alone."""

import numpy as np
import pytest

from tensorly_pf2admm._backend import kernels
from tensorly_pf2admm._search.starts import Starts
from tensorly_pf2admm._solver.driver import advance
from tensorly_pf2admm._solver.run import Run

from ..constraints.catalogue import NAMES, cases
from ..helpers import EQUAL, fit, make_data, reduced


def assert_runs_are_independent(slices, constraints, **given):
    # A batch shares its numbers of inner iterations, which are fixed if there are only three.
    with np.errstate(all="ignore"):
        task, options = reduced(slices, constraints, tol=0, n_iter_inner=3, random_state=0, **given)
        runs = Starts(task.problem, task.low_rank, options.rng).at_random(3)
        first, _, third = advance(runs, 5)
        (alone,) = advance([Run(task.problem, runs[2].state)], 5)
    assert (third.batch.n_runs, alone.batch.n_runs) == (3, 1)
    assert third.measures.objective == pytest.approx(alone.measures.objective, rel=1e-6)
    assert third.measures.objective != first.measures.objective


@pytest.mark.parametrize("name", NAMES)
def test_under_each_constraint(name):
    assert_runs_are_independent(make_data(EQUAL)[0], {1: cases(EQUAL[0])[name].constraint})


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"loss": "poisson"}, {"coupling": 0.1}])
def test_under_each_data_term(options):
    slices = [np.abs(x) for x in make_data()[0]]
    slices[1][2, 3] = np.nan
    assert_runs_are_independent(slices, "non_negative", **options)


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
def test_the_kernels_take_the_steps_of_their_twins(loss, request):
    slices = [np.abs(x) for x in make_data(EQUAL)[0]]
    options = {"loss": loss, "init": "random", "tol": 0, "n_iter_max": 12}
    assert kernels.routines()
    compiled = fit(slices, 2, "non_negative", **options)[1].objectives
    request.getfixturevalue("without_numba")
    assert not kernels.routines()
    twins = fit(slices, 2, "non_negative", **options)[1].objectives
    np.testing.assert_allclose(twins, compiled, 1e-7)
