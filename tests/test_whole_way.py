"""From a fit to `transform`, areas and outliers, under random mixes of options."""

import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf

from .helpers import parts
from .peaks import NN, frames, runs

pytestmark = pytest.mark.filterwarnings("ignore:Component.* not settled by the data")

RULES = [
    {0: NN, 1: NN, 2: NN},
    {0: NN, 1: [NN, "unimodal"], 2: NN},
    {0: NN, 1: [NN, pf.Smooth(1)], 2: NN},
    {0: NN, 1: NN, 2: [NN, pf.L1(0.1)]},
    {0: [NN, pf.L2Ball(1)], 1: [NN, pf.Smooth(1)], 2: [NN, "unit_norm"]},
    {0: pf.Simplex(), 1: NN, 2: NN},
]


def drawn(seed):
    rng = np.random.default_rng(seed)
    data = runs(seed=seed, noise=0.02, times=[np.arange(n) for n in rng.integers(44, 50, 8)])
    loss = [pf.Huber(0.05), "squared", "squared"][rng.integers(3)]
    return rng, data, {"loss": loss, "coupling": [None, 0.3][rng.integers(2)], "random_state": 0}


def distance(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)


@pytest.mark.parametrize("seed", range(2 * len(RULES)))
def test_a_training_slice_gets_its_own_amounts(seed):
    rng, data, options = drawn(seed)
    estimator = pf.Parafac2AOADMM(3, RULES[seed % len(RULES)], **options).fit(data)
    some, model = rng.permutation(8)[:3], estimator.decomposition_
    new = estimator.transform([data[i] + 1e-7 for i in some])
    assert distance(pf.profile_areas(new), pf.profile_areas(model)[some]) < 0.01
    assert distance(new.factors[0], model.factors[0][some]) < 0.01


@pytest.mark.parametrize("seed", range(6))
def test_the_objective_is_that_of_the_returned_model(seed):
    _, data, options = drawn(seed)
    rules = RULES[seed]
    estimator = pf.Parafac2AOADMM(3, rules, **options | {"coupling": None}).fit(data)
    model, (_, evolving, loadings) = estimator.decomposition_, parts(estimator.decomposition_)
    expected = pf.slice_residuals(data, model, loss=options["loss"]).sum()
    expected += (seed in (2, 4)) * sum(np.sum(np.diff(b, axis=0) ** 2) for b in evolving)
    expected += (seed == 3) * 0.1 * np.abs(loadings).sum()
    assert estimator.diagnostics_.objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_nothing_depends_on_the_container_the_order_the_padding_or_the_units(seed):
    rng, data, options = drawn(seed)
    options["loss"] = "squared" if seed % 2 else "huber"

    def results(given, unit=1, columns=slice(None)):
        estimator = pf.Parafac2AOADMM(3, RULES[seed // 2], **options).fit(given)
        model, loss = estimator.transform(given), estimator.diagnostics_.loss
        order = np.argsort(np.asarray(model.factors[2])[columns].argmax(axis=0))
        areas = pf.profile_areas(model, total=True, as_table=True)[order] / unit
        q = pd.Series(pf.find_outliers(given, model, loss=loss).q / unit**2, areas.index)
        return areas.sort_index().to_numpy(), q.sort_index().to_numpy()

    expected, shuffle = results(data), rng.permutation(24)
    named = list(frames([1e3 * x for x in data]).items())
    shuffled = {named[i][0]: named[i][1].iloc[:, shuffle] for i in rng.permutation(8)}
    padded = np.array([np.pad(x, ((1, 50 - len(x)), (0, 0)), constant_values=np.nan) for x in data])
    for found in results(shuffled, 1e3, np.argsort(shuffle)), results(padded):
        assert max(map(distance, found, expected)) < 0.01


def test_positions_of_the_training_slices_pass_only_to_those(rng):
    times = [np.sort(rng.uniform(0, 48, 48)) for _ in range(8)]
    data, rules = runs(times=times), {0: NN, 1: [NN, pf.Smooth(0.01, positions=times)], 2: NN}
    estimator = pf.Parafac2AOADMM(3, rules, coupling=0.1, random_state=0).fit(data)
    again = estimator.transform(data[::-1])
    assert distance(again.factors[0][::-1], estimator.decomposition_.factors[0]) < 0.01
    with pytest.raises(ValueError, match="positions on mode 1 are those of the training slices"):
        estimator.transform(runs(times=times, seed=1))
