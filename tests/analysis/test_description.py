"""Shares, presence and twins, and the choice of rank that builds on them."""

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._analysis.soundness import Judged

from ..helpers import fit, parts, squared_error
from ..peaks import NN, SPECTRA, amounts_for, bells, frames, order_of, runs


def with_a_rare_compound(seed, size=3):
    amounts = amounts_for(12, seed)
    amounts[:, 2] = size * (np.arange(12) == 5)
    return frames(runs(amounts, seed=seed))


def test_shares_follow_their_definitions():
    data = runs()
    model = fit(data, 3, NN)[0]
    found, (amounts, evolving, loadings) = pf.describe_components(data, model), parts(model)
    scores, total = np.concatenate(np.array(evolving) * amounts[:, None]), np.sum(np.square(data))
    for r in range(3):
        part, others = np.outer(scores[:, r], loadings[:, r]), np.delete(loadings, r, axis=1)
        assert found.share[r] == pytest.approx(np.sum(part**2) / total)
        assert found.unique_share[r] == pytest.approx(
            np.linalg.lstsq(others, part.T)[1].sum() / total
        )
    assert found.unique_share.min() * total > 100 * squared_error(data, model)
    assert (found.twins, list(found.to_frame()["n_present"])) == ([], [8, 8, 8])


@pytest.mark.parametrize("weight", [1, 1e4])
def test_a_compound_is_present_only_where_it_is(weight):
    data = with_a_rare_compound(0, size=0.2)
    model = fit(data, 3, NN)[0]
    found = pf.describe_components(data, model, entry_weights=weight)
    assert np.flatnonzero(found.present[:, order_of(model)[2]]).tolist() == [5]
    assert "'run 5'" in repr(found)


@pytest.mark.filterwarnings("ignore:Component.* not settled by the data")
def test_a_skewed_spectrum_makes_twins(rng):
    slices, lag = [], np.linspace(-0.8, 0.8, 24)
    for first, second in rng.uniform(1, 5, (10, 2)):
        shift = rng.uniform(-3, 3)
        skewed = bells(range(48), 16 + shift + 2 * lag, 3) * bells(range(24), [10], 6).T
        slices.append(
            rng.normal(
                first * skewed + second * bells(range(48), [34 + shift], 3) * SPECTRA[:, 2], 0.003
            )
        )
    model = fit(slices, 3, NN)[0]
    other = order_of(model)[2]
    assert pf.describe_components(slices, model).twins == [tuple(r for r in range(3) if r != other)]


@pytest.mark.parametrize("seed", range(3))
def test_a_compound_in_one_run_is_kept_and_named(seed):
    options = {"n_splits": 1, "random_state": 0, "verbose": False}
    selection = pf.select_rank(with_a_rare_compound(seed), [2, 3, 4], NN, **options)
    assert selection.best_rank == 3
    assert [(f.code, f.slices) for f in selection.findings] == [("rare_component", ("run 5",))]
    assert np.sum(selection.component_replicability[1] > 0.9) == 2
    too_low = pf.select_rank(with_a_rare_compound(seed, size=0.3), [2], NN, **options)
    assert ("unmodelled", ("run 5",)) in [(f.code, f.slices) for f in too_low.findings]


def test_one_weak_component_condemns_only_a_low_rank():
    def fault(rank):
        return Judged(np.ones(rank), [""] * (rank - 1) + ["does not replicate"], {}).fault

    assert (fault(30), fault(4)) == ("", "does not replicate")
