"""The search on data that is not PARAFAC2, where every kind of rival gets its turn."""

import gc
import weakref

import numpy as np
import pytest
import tensorly as tl

from tensorly_pf2admm._fit import searching
from tensorly_pf2admm._search import search
from tensorly_pf2admm._search.strategy import Strategy

from ..helpers import fit, squared_error, tensor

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


def test_seeds_agree_on_a_fit_that_no_random_start_beats():
    slices = two_peaked(0)
    objectives = [fit(slices, 2, UNIMODAL, random_state=seed)[1].objective for seed in range(3)]
    singles = fit(slices, 2, UNIMODAL, init="random", n_init=6)[1].start_objectives
    assert max(singles) > 1.01 * min(singles)
    assert max(objectives) < 1.005 * min(*objectives, *singles)


def test_every_kind_of_rival_runs_on_every_backend(backend, monkeypatch):
    monkeypatch.setattr(search, "is_in_doubt", lambda *_: True)
    monkeypatch.setattr(searching, "STRATEGY", Strategy(patience=1))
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


def test_the_bar_moves_while_rivals_run(monkeypatch):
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
