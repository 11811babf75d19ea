"""Known amounts go to the compound that is in the standards, or the fit says it cannot tell."""

import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import fit, make_data, rebuild


def worst_error(standards, known, seed):
    """Of the amounts of compound `seed % 3`, which is the first in `standards`."""
    rng, compound = np.random.default_rng(seed), seed % 3
    weights, (_, *shared), projections = make_data((30,) * 9, rank=3, columns=15, seed=seed)[1]
    amounts = rng.uniform(3, 20, (9, 3))
    amounts[: len(standards)] = np.roll(standards, compound, axis=1)
    slices = rng.normal(rebuild((weights, [amounts, *shared], projections)), 0.02)
    sheet = pf.OnComponents(pf.Known(known + [np.nan] * (9 - len(known))), 0)
    constraints = {0: ["non_negative", sheet], 1: "non_negative", 2: "non_negative"}
    found = fit(slices, 3, constraints, random_state=seed, tol=1e-6)[0].factors[0]
    return np.abs(found[3:, 0] / amounts[3:, compound] - 1).max()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("known", [[10], [10, 10, 10], [0, 10]], ids=str)
def test_pure_standards_calibrate_their_own_compound(known, seed):
    assert worst_error([[amount, 0, 0] for amount in known], known, seed) < 0.05


def test_mixed_standards_need_two_ratios():
    with pytest.warns(UserWarning, match="cannot tell which compound.*another ratio"):
        worst_error([[10, 8, 0], [20, 16, 0]], [10, 20], 0)
    assert worst_error([[10, 8, 0], [20, 8, 0]], [10, 20], 0) < 0.05


@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_standard_that_is_a_blank_is_named():
    with pytest.warns(UserWarning, match="Component 0 is all but absent from the slices"):
        worst_error([[0, 0, 0]], [10], 0)
