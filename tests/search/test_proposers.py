"""The search on data that is not PARAFAC2, where every proposer gets its turn."""

import dataclasses
import gc
import weakref

import numpy as np
import pytest
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._fit import searching
from tensorly_pf2admm._inspection.components import unit_rows
from tensorly_pf2admm._search import peaks, proposers, race, search
from tensorly_pf2admm._search.starts import from_whitened_core
from tensorly_pf2admm._search.strategy import Strategy
from tensorly_pf2admm._solver.driver import advance

from ..helpers import fit, fit_by, reduced, squared_error, tensor

UNIMODAL = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}


def two_peaked(seed):
    """The second component has two peaks of about one size, and a unimodal fit must choose."""
    rng, t = np.random.default_rng(seed), np.arange(24)[:, None]
    loadings, slices = rng.uniform(size=(8, 2)) ** 2, []
    for _ in range(8):
        peaks = np.exp(-((t - rng.normal([12, 4, 19], 0.7)) ** 2) / 4) * rng.uniform(0.8, 1.2, 3)
        profiles = peaks @ [[2, 0], [0, 1], [0, 1]] * rng.uniform(0.5, 1.5, 2)
        slices.append(profiles @ loadings.T + 0.01 * rng.standard_normal((24, 8)))
    return np.array(slices)


def starts_for(slices, seed, **options):
    task, _ = reduced(slices, UNIMODAL, random_state=seed, **options)
    return searching.starts_for(task, Strategy())


def stuck_run(starts):
    """The worst of some random starts."""
    return max(advance(starts.at_random(8), 100), key=lambda run: run.measures.objective)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("proposer", [proposers.fresh_and_replaced, peaks.best_in_each_slice])
def test_each_proposer_frees_a_stuck_run(proposer, seed):
    def end(*asked):
        searching = search.Search(starts, Strategy(asked, (), ()), 1000, None)
        return searching.converged(searching.explored(stuck)).measures.objective

    best = fit(two_peaked(seed), 2, UNIMODAL, n_init=5)[1].objective
    with np.errstate(all="ignore"):
        starts = starts_for(two_peaked(seed), seed)
        stuck = stuck_run(starts)
        assert end() > 1.03 * best
        assert end(proposer) < 1.02 * best


@pytest.mark.parametrize("seed", range(3))
def test_fresh_starts_are_not_confined_to_the_minima_of_the_core(seed):
    def least_congruence(sources):
        slices = pf.simulate(1, 0.05, rank=2, random_state=seed)[0]
        starts = dataclasses.replace(starts_for(slices, seed), sources=sources)
        first, second = (unit_rows(next(starts.fresh).loadings) for _ in range(2))
        return np.abs(first @ second.T).max(axis=1).min()

    with np.errstate(all="ignore"):
        assert least_congruence(Strategy().fresh) < 0.9 < least_congruence([from_whitened_core])


def test_the_best_run_is_not_lost_while_its_gap_is_open(monkeypatch):
    def raced(runs, *_):
        """The best run is caught with an open gap, and the others end at a poor minimum."""
        caught = dataclasses.replace(
            runs[0], measures=runs[0].measures._replace(merit=0, has_passed=0)
        )
        return [caught, *[stuck] * (len(runs) - 1)]

    with np.errstate(all="ignore"):
        starts = starts_for(two_peaked(0), 0)
        stuck, searching = stuck_run(starts), search.Search(starts, Strategy(), 1000, None)
        best = searching.explored(stuck)
        monkeypatch.setattr(race, "raced", raced)
        kept = searching._better(best, starts.at_random(3))[0]
    assert kept.measures.objective == best.measures.objective < stuck.measures.objective / 1.02
    np.testing.assert_array_equal(kept.factors.loadings, best.factors.loadings)


@pytest.mark.parametrize("seed", range(3))
def test_a_dead_component_is_revived(seed):
    slices, truth = pf.simulate(1, 0.05, random_state=seed)
    weights, (amounts, blueprint, loadings), projections = truth
    start = weights, (amounts * [1, 1, 0], blueprint, loadings * [1, 1, 0]), projections
    ends = [
        fit_by(slices, 3, "non_negative", strategy=strategy, init=start).objective
        for strategy in (Strategy(), Strategy(repairs=()))
    ]
    assert ends[0] < squared_error(slices, truth) < ends[1]


def test_a_minimum_that_no_other_start_reached_is_remarked_on():
    def scattered(seed):
        """Six compounds elute in another order in each slice."""
        rng, t = np.random.default_rng(seed), np.arange(40)[:, None, None]
        profiles = np.exp(-((t - rng.uniform(2, 38, (8, 6))) ** 2) / 4).swapaxes(0, 1)
        return profiles * rng.uniform(0.5, 1.5, (8, 1, 6)) @ rng.uniform(size=(6, 12)) ** 2

    def is_remarked_on(slices, rank):
        return "lone_minimum" in [f.code for f in fit_by(slices, rank, UNIMODAL).findings]

    assert any(is_remarked_on(scattered(seed), 4) for seed in range(6))
    assert not any(is_remarked_on(two_peaked(seed), 2) for seed in range(3))


def test_the_search_runs_on_every_backend(backend, monkeypatch):
    monkeypatch.setattr(search, "is_in_doubt", lambda *_: True)
    slices = two_peaked(1)
    given = tensor(slices)
    if backend == "jax":
        from ..backend.test_devices import sharded

        given = sharded(slices)
    model, diagnostics = fit(given, 2, "non_negative", tol=1e-6)
    assert diagnostics.agreement is not None
    assert diagnostics.objective == pytest.approx(squared_error(slices, model))
    tl.set_backend("numpy")
    assert diagnostics.objective == pytest.approx(fit(slices, 2, "non_negative")[1].objective, 1e-3)


def test_the_bar_moves_while_other_starts_run(monkeypatch):
    counts = []
    monkeypatch.setattr("tqdm.std.tqdm.update", lambda _, n: counts.append(n))
    assert fit(two_peaked(1), 2, UNIMODAL, verbose=True)[1].n_iter < sum(counts) / 2


def test_the_data_is_let_go_as_soon_as_the_fit_returns():
    slices = two_peaked(1)
    kept = weakref.ref(slices)
    gc.disable()
    try:
        fit(slices, 2, "non_negative")
        del slices
        assert kept() is None
    finally:
        gc.enable()
