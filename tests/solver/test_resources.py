"""What a fit keeps in memory, and what it says while it waits for the compiler."""

import weakref

import numpy as np
import pytest

from tensorly_pf2admm._fit.progress_bar import progress_bar
from tensorly_pf2admm._search import starts
from tensorly_pf2admm._solver import driver

from ..helpers import fit_by, make_data


def test_no_stage_keeps_the_profiles_of_earlier_steps(monkeypatch):
    step, profiles, counts = driver.step, [], []

    def counted(problem, state, plan):
        profiles.append(weakref.ref(state.model.modes[1].value.blocks[0]))
        counts.append(len({id(kept()) for kept in profiles if kept() is not None}))
        return step(problem, state, plan)

    # As on large data, there are no corrections, and one run takes one step at a time.
    monkeypatch.setattr(driver, "step", counted)
    monkeypatch.setattr(driver, "_LONGEST_WAIT", 1)
    monkeypatch.setattr(starts, "batch_width", lambda _: 1)
    monkeypatch.setattr("tensorly_pf2admm._fit.reducing.corrections_pay", lambda *_: False)
    monkeypatch.setattr("tensorly_pf2admm._search.search.is_in_doubt", lambda *_: False)
    assert fit_by(make_data()[0], 2, {0: "non_negative"}).n_iter > 12
    # These are the present profiles, and those of the step before, which momentum needs.
    assert max(counts) == 2


def test_the_bar_says_when_one_of_our_kernels_compiles(capsys):
    numba = pytest.importorskip("numba")
    if numba.config.DISABLE_JIT:
        pytest.skip("Nothing is compiled.")
    from tensorly_pf2admm._backend.kernels import running

    def doubled(values):
        return 2 * values[0]

    def drawn_during(kernel):
        with progress_bar(True, None, "Fit") as bar:
            assert kernel(np.ones(1)) == 2
            assert "compiling" not in str(bar)
        return capsys.readouterr().err

    assert "compiling" not in drawn_during(numba.njit(doubled))
    doubled.__module__ = running.__name__
    kernel = numba.njit(doubled)
    assert "Fit (compiling kernels" in drawn_during(kernel)
    assert "compiling" not in drawn_during(kernel)
