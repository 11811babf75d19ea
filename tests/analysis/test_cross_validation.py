import pickle

import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import fit


def test_finds_the_true_rank(capsys):
    slices = pf.simulate(1, 0.3, shape=(10, 20, 12), rank=2, random_state=0)[0]
    result = pf.cross_validate(
        iter(slices), range(1, 4), "non_negative", n_splits=3, random_state=0, tol=1e-5
    )
    assert (result.best_rank, result.best_constraints) == (2, "non_negative")
    assert result.errors.shape == (3, 1, 3)
    np.testing.assert_allclose(result.std[1], np.std(result.errors[1], ddof=1))
    # Held-out noise cannot be predicted, so the error stays above the noise level.
    assert 0.3 / np.hypot(1, 0.3) < result.mean.min() < 0.45
    assert "3/3" in capsys.readouterr().err
    assert b"tensorly_pf2admm." not in pickle.dumps(result)
    assert "<- best" in repr(pickle.loads(pickle.dumps(result)))


def test_finds_a_smoothing_strength_that_raises_the_score():
    slices, truth = pf.simulate(2, 0.6, shape=(10, 50, 10), rank=2, random_state=0)
    candidates = [{0: "non_negative", 1: pf.Smooth(s)} for s in (0, 0.1, 1000)]
    result = pf.cross_validate(slices, 2, candidates, n_splits=2, random_state=0, verbose=False)
    assert result.best_constraints == candidates[1]
    plain, smooth = (pf.factor_match_score(truth, fit(slices, 2, c)[0]) for c in candidates[:2])
    assert smooth > plain + 0.02


def test_a_quarter_missing_costs_little(rng):
    slices, truth = pf.simulate(1, 0.25, random_state=0)
    complete = fit(slices, 3, "non_negative")[0]
    gappy = fit(slices, 3, "non_negative", mask=rng.uniform(size=slices.shape) > 0.25)[0]
    assert pf.factor_match_score(truth, gappy) > pf.factor_match_score(truth, complete) - 0.02


def test_unconverged_fits_get_one_warning_and_a_lone_entry_is_never_held_out():
    slices = pf.simulate(1, shape=(4, 8, 5), random_state=0)[0]
    slices[1:, :, 0] = slices[0, 1:, 0] = np.nan
    with pytest.warns(pf.ConvergenceWarning, match="2 of 2 fits") as seen:
        pf.cross_validate(slices, 2, n_splits=2, n_iter_max=2, verbose=False)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranks": []}, "ranks"),
        ({"n_splits": 1}, "n_splits"),
        ({"candidates": [None, "x"]}, "unknown"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        pf.cross_validate(np.ones((2, 3, 4)), **{"ranks": 1, **arguments})
