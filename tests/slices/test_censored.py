"""Entries at a limit cost only where the model is on the other side of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tensorly_pf2admm as pf

from ..helpers import fit, make_data, rebuild, tensor
from ..peaks import NN, amounts_for, frames, order_of, runs

SLICES = make_data()[0]
SHORT = {"init": "svd", "tol": 0, "n_iter_max": 10}


def definition(slices, model, lower, upper, weights=1):
    total = 0
    for x, m in zip(slices, rebuild(model), strict=True):
        excess = np.where(
            x >= upper,
            np.maximum(upper - m, 0),
            np.where(x <= lower, np.maximum(m - lower, 0), x - m),
        )
        total += np.nansum(weights * excess**2)
    return total


def test_the_objective_follows_the_definition(backend, rng):
    lower, upper, weights = rng.uniform(0.02, 0.1, 9), 0.6, rng.uniform(1, 2, 9)
    slices = [x.copy() for x in SLICES]
    slices[1][3, 4] = slices[2][-1] = np.nan
    options = {"loss": pf.Censored(lower, upper), "entry_weights": weights}
    model, diagnostics = fit(list(map(tensor, slices)), 2, NN, **SHORT, **options)
    expected = definition(slices, model, lower, upper, weights)
    assert diagnostics.objective == pytest.approx(expected)
    assert pf.slice_residuals(slices, model, **options).sum() == pytest.approx(expected)


def test_no_small_change_of_the_loadings_lowers_it(rng):
    model, diagnostics = fit(SLICES, 2, NN, loss=pf.Censored(0.02, 0.8), init="svd")
    weights, (a, b, c), projections = model
    for _ in range(10):
        moved = weights, (a, b, c * rng.normal(1, 1e-3, c.shape)), projections
        assert definition(SLICES, moved, 0.02, 0.8) > diagnostics.objective


@pytest.mark.parametrize("seed", range(2))
def test_areas_survive_a_floor_and_a_ceiling(seed):
    data = np.array(runs(seed=seed))
    lower, upper = np.quantile(data, [0.5, 0.97])

    def error(loss):
        model = fit(data.clip(lower, upper), 3, NN, loss=loss, init="svd", tol=1e-6)[0]
        ratios = pf.profile_areas(model)[:, order_of(model)] / amounts_for(8, seed)
        return np.max(ratios.std(axis=0) / ratios.mean(axis=0))

    assert error(pf.Censored(lower, upper)) < 0.02 < error("squared")


@pytest.mark.filterwarnings("ignore:No rank on offer")
def test_limits_follow_their_labels_and_their_slices(rng):
    data = frames(runs())
    upper = pd.Series(rng.uniform(2, 4, 24), data["run 0"].columns)
    by_slice = {name: np.full((1, 1), 0.01 * k) for k, name in enumerate(data)}
    labelled = pickle.loads(
        pickle.dumps(pf.Censored(dict(reversed(by_slice.items())), upper[::-1]))
    )
    plain = pf.Censored(0.01 * np.arange(8)[:, None, None], upper.to_numpy())
    sparse = list(map(scipy.sparse.csr_array, runs()))
    found, right = fit(data, 3, loss=labelled, **SHORT)[1], fit(sparse, 3, loss=plain, **SHORT)[1]
    assert found.objective == pytest.approx(right.objective)
    options = {"loss": labelled, "n_splits": 2, "verbose": False, "random_state": 0, "init": "svd"}
    assert pf.select_rank(data, 1, NN, **options).explained_variance[0] > 0.5
    assert pf.cross_validate(data, 1, NN, **options).mean < 0.7


def test_refusals():
    with pytest.raises(ValueError, match="needs a lower or an upper"):
        pf.Censored()
    with pytest.raises(ValueError, match="lower must be under its upper"):
        fit(SLICES, loss=pf.Censored(2, 1))
    with pytest.raises(ValueError, match="upper has shape"):
        fit(SLICES, loss=pf.Censored(upper=np.ones(4)))
