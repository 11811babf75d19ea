import numpy as np
import pytest

import tensorly_pf2admm as pf

from ..helpers import assert_valid, parts, rebuild


@pytest.mark.parametrize(
    ("setup", "shape"), [(1, (20, 30, 20)), (2, (40, 201, 20)), (3, (40, 200, 20))]
)
def test_setups_follow_the_paper(setup, shape):
    slices, truth = pf.simulate(setup, 0.4, random_state=0)
    first, evolving, loadings = parts(truth)
    signal = np.array(rebuild(truth))
    assert slices.shape == shape
    assert_valid(truth)
    assert np.linalg.norm(slices - signal) / np.linalg.norm(signal) == pytest.approx(0.4)
    assert 0.1 <= first.min() < first.max() <= 1.1
    assert loadings.min() == 0
    np.testing.assert_allclose(evolving[2], np.roll(evolving[0], -2, axis=0))
    np.testing.assert_array_equal(slices, pf.simulate(setup, 0.4, random_state=0)[0])
    if setup == 3:
        assert list(np.sum(np.abs(np.diff(evolving[0], axis=0)) > 1e-9, axis=0)) == [6] * 3
        np.testing.assert_allclose(evolving[0][0], evolving[0][-1])
    else:
        assert evolving[0].min() > -1e-12


def test_unknown_setup():
    with pytest.raises(ValueError, match="setup must be 1, 2 or 3"):
        pf.simulate(4)
