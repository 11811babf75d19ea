"""What the outer loop and the step do with copies, rejected steps, and runs that go wrong."""

import dataclasses
import math

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._search.starts import Starts
from tensorly_pf2admm._solver import driver
from tensorly_pf2admm._solver.run import Run, Status

from ..helpers import EQUAL, fit, make_data, reduced

SLICES = make_data(EQUAL)[0]


def random_runs(count):
    task, options = reduced(SLICES, "non_negative", tol=0, random_state=0)
    runs = Starts(task.problem, task.low_rank, options.rng).at_random(count)
    return [dataclasses.replace(run, start=k) for k, run in enumerate(runs)]


def test_the_stopping_rule_sees_no_copies_that_fill_a_compiled_batch(monkeypatch):
    monkeypatch.setattr(driver, "compiles", lambda: True)
    monkeypatch.setattr(driver, "_compiled_steps", driver._eager_steps)
    seen = []

    def drops_the_last(runs):
        seen.append([run.start for run in runs])
        return [run is runs[-1] for run in runs]

    with np.errstate(all="ignore"):
        ends = driver.advance(random_runs(3), 20, should_drop=drops_the_last)
    assert seen == [[0, 1, 2], [0, 1], [0]]
    assert [run.status for run in ends] == [Status.DROPPED] * 3


def test_a_rejected_step_leaves_the_costs_of_the_gaps_as_they_were():
    with np.errstate(all="ignore"):
        (run,) = driver.advance(random_runs(1), 3)
        # No step can lower a merit of zero, so an extrapolated one is rejected.
        measures = run.state.measures._replace(merit=0 * run.state.measures.merit)
        before = run.state._replace(measures=measures)
        (after,) = driver.advance([Run(run.problem, before)], 1)
    assert after.measures.merit == 0
    np.testing.assert_array_equal(after.state.schedule.costs, before.schedule.costs)


def test_a_fit_that_diverges_as_the_callback_stops_it_still_raises():
    steps = []
    breaks = pf.Proximal(lambda matrix, step: matrix * (math.nan if steps else 1))

    def callback(progress):
        steps.append(progress)
        return not math.isfinite(progress.objective)

    with pytest.raises(FloatingPointError):
        fit(SLICES, 2, {2: breaks}, init="random", callback=callback)


@pytest.mark.parametrize("components", [None, [0]])
@pytest.mark.parametrize("resumes", [False, True])
def test_a_penalty_that_makes_the_objective_negative_is_named(components, resumes):
    offset = 10 * np.sum(np.square(SLICES))
    own = pf.Proximal(lambda x, step: x / (1 + 2 * step), lambda x: (x * x).sum() - offset)
    own = own if components is None else pf.OnComponents(own, components)
    init = fit(SLICES, tol=0, n_iter_max=3, init="svd")[0] if resumes else "auto"
    with pytest.raises(ValueError, match="add a constant"):
        fit(SLICES, 2, {2: own}, init=init)


def test_a_batch_goes_on_when_its_corrections_end_before_the_next_is_due():
    def without_further_corrections(runs):
        stepper = driver.AOADMM(runs)
        stepper.corrector.is_active, stepper.corrector.steps_to_go = False, 5
        return stepper

    runs = driver.advance(random_runs(2), 40, algorithm=without_further_corrections)
    assert [len(run.history) for run in runs] == [40, 40]
