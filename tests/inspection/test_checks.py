"""What a fit says about itself fits the cause."""

import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import EQUAL, fit, make_data, rebuild


@pytest.mark.filterwarnings("ignore:.*far larger in the gaps")
def test_a_large_gap_is_not_blamed_on_the_rank():
    cube = np.array(make_data(EQUAL, columns=20)[0])
    cube[:3, :, :14] = cube[3:, 8:, 10:] = np.nan
    with pytest.warns(pf.ConvergenceWarning, match="entries are missing") as seen:
        fit(cube, 2, "non_negative", init="random", n_iter_max=5)
    assert "rank" not in str(seen[0].message)


def test_a_component_of_noise_is_blamed_on_the_rank():
    slices = make_data(columns=20)[0]
    with pytest.warns(pf.ConvergenceWarning, match="rank may be too high"):
        fit(slices, 3, pf.NonNegative(), n_iter_max=30, tol=1e-14, feasibility_tol=1)


def test_equally_good_starts_with_other_components_are_reported(rng):
    # With the same weights in every slice, any mixture of the components fits as well.
    weights, factors, projections = make_data(rank=3)[1]
    factors[0][:] = 1
    slices = [x + 0.01 * rng.normal(size=x.shape) for x in rebuild((weights, factors, projections))]
    with pytest.warns(UserWarning, match="not settled by the data"):
        diagnostics = fit(slices, 3, {0: pf.Box(1, 1)}, n_init=4)[1]
    assert diagnostics.agreement < 0.95
    assert "found different components" in diagnostics.message

    diagnostics = fit(make_data()[0], 2, "non_negative", n_init=4)[1]
    assert diagnostics.agreement > 0.999
    assert "different" not in diagnostics.message
