import pickle

import joblib
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._analysis import halves, rank_selection
from tensorly_pf2admm._analysis.soundness import Judged
from tensorly_pf2admm._backend import with_active_backend

from ..helpers import assert_same_model, rebuild, squared_error

SLICES, TRUTH = pf.simulate(1, 0.15, shape=(12, 14, 16), rank=2, random_state=1)


def select(slices=SLICES, ranks=(1, 2, 3), constraints="non_negative", **options):
    options = {"n_splits": 1, "random_state": 0, "verbose": False} | options
    return pf.select_rank(slices, ranks, constraints, **options)


def test_a_rank_that_replicates_with_a_negative_core_consistency_gets_a_remark(monkeypatch):
    monkeypatch.setattr(rank_selection, "consistency_of", lambda _: -20.0)
    result = select()
    assert result.best_rank == 2
    assert result.message.startswith("At rank 2, the core consistency is negative, so consider")


def test_finds_the_true_rank_and_its_table_describes_its_models(capsys):
    result = select(dict(enumerate(SLICES)), n_splits=3, verbose=True)
    assert (result.best_rank, result.message) == (2, "")
    assert result.replicability[1] > 0.99 > 0.9 > result.replicability[2]
    assert result.faults == ["", "", "does not replicate"]
    assert pf.factor_match_score(TRUTH, result.best_model) > 0.97
    for i, model in enumerate(result.models):
        explained = 1 - squared_error(SLICES, model) / np.sum(SLICES**2)
        assert result.explained_variance[i] == pytest.approx(explained)
        assert result.core_consistency[i] == pytest.approx(pf.core_consistency(SLICES, model))
    assert "9/9" in capsys.readouterr().err
    stored = pickle.dumps(result)
    assert b"tensorly_pf2admm." not in stored
    assert repr(pickle.loads(stored)).splitlines()[2].endswith("<- best")


def test_a_choice_at_the_edge_is_remarked_on():
    assert "highest on offer" in repr(select(ranks=[1, 2]))
    assert "lowest on offer" in select(ranks=[2, 3]).message
    validation = pf.cross_validate(SLICES, [1, 2], ["non_negative"], random_state=0, verbose=False)
    assert "highest on offer" in repr(validation)


def test_no_sound_rank_is_a_warning():
    with pytest.warns(UserWarning, match="No rank on offer is sound"):
        select(ranks=[3])


def test_few_slices_fall_back_on_starts():
    result = select(SLICES[:5])
    assert result.best_rank == 2
    assert "too few slices to halve" in result.message


@pytest.mark.parametrize("kind", ["gaps", "weights", "huber", "sparse", "known amounts"])
def test_finds_the_rank_in_other_data(kind, rng):
    slices, options = SLICES.copy(), {}
    if kind == "gaps":
        options["mask"] = rng.uniform(size=slices.shape) > 0.2
    if kind == "weights":
        slices[..., 0] += 30 * slices.std() * rng.standard_normal(slices.shape[:2])
        options["entry_weights"] = np.r_[0.15**2 / 30**2, np.ones(15)]
    if kind == "huber":
        slices += 20 * slices.std() * (rng.uniform(size=slices.shape) < 0.01)
        options.update(loss="huber", init="svd")
    if kind == "sparse":
        slices = list(map(scipy.sparse.csr_array, slices))
    if kind == "known amounts":
        amounts = np.where(np.arange(12) < 6, TRUTH.factors[0][:, 0], np.nan)
        options["constraints"] = dict.fromkeys(range(3), "non_negative")
        options["constraints"][0] = ["non_negative", pf.OnComponents(pf.Known(amounts), 0)]
    result = select(slices, **options)
    assert (result.best_rank, result.message) == (2, "")


@pytest.mark.parametrize("seed", range(3))
def test_a_component_too_many_on_exact_data_is_not_recommended(seed):
    assert select(rebuild(TRUTH), n_iter_max=300, random_state=seed).best_rank == 2


def assert_same_selection(first, second):
    np.testing.assert_allclose(first.replicability, second.replicability, rtol=1e-12)
    assert_same_model(first.best_model, second.best_model, 1e-12)


def test_workers_change_no_result_and_get_the_callers_backend():
    tl.set_backend("pytorch")
    alone, shared = (select(ranks=[1, 2], n_jobs=n) for n in (1, 2))
    assert tl.is_tensor(shared.best_model.factors[0])
    assert_same_selection(alone, shared)
    options = {"n_splits": 2, "random_state": 0, "verbose": False}
    errors = [pf.cross_validate(SLICES, 1, n_jobs=n, **options).errors for n in (1, 2)]
    np.testing.assert_allclose(*errors, rtol=1e-12)


def test_workers_get_the_callers_precision_on_jax():
    import jax

    tl.set_backend("jax")
    job = with_active_backend(lambda: str(tl.tensor(np.ones(1)).dtype))
    jax.config.update("jax_enable_x64", False)
    try:
        assert job() == "float64"
    finally:
        jax.config.update("jax_enable_x64", True)
    options = {"n_splits": 1, "init": "random", "tol": 0, "n_iter_max": 2, "verbose": False}
    selection = pf.select_rank(SLICES[:3], 1, n_jobs=2, **options)
    amounts = np.array(selection.best_model.factors[0])
    assert np.any(amounts != amounts.astype("float32"))


def test_a_dask_cluster_does_the_fits():
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(n_workers=2, **local) as client:
        with distributed.get_task_stream(client) as stream, joblib.parallel_config("dask"):
            spread = select(ranks=[1, 2], n_jobs=-1)
        assert stream.data
    assert_same_selection(select(ranks=[1, 2]), spread)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ranks": []}, ValueError, "ranks"),
        ({"n_splits": 0}, ValueError, "n_splits"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"init": TRUTH}, TypeError, "init must be a name"),
        ({"rank": 2}, TypeError, "sets rank itself"),
        ({"tolerance": 1}, TypeError, "'tolerance'"),
        ({"constraints": {1: pf.OnComponents("unimodal", 1)}}, ValueError, "the rank is 1"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        select(**arguments)


def test_ranks_that_clearly_fail_get_fewer_splits_and_a_majority_ends_them():
    result = select(ranks=range(1, 6), n_splits=5)
    assert result.best_rank == 2
    assert result.n_splits == (3, 3, 2, 2, 1)
    assert all(result.faults[2:])
    assert np.isfinite(result.replicability).all()


def test_the_true_rank_is_found_beyond_two_that_fail(rng):
    """Of four equally strong components, each half keeps other ones at a rank that is too low."""
    profiles, loadings = (np.linalg.qr(rng.normal(size=s))[0] for s in ((16, 12, 4), (10, 4)))
    amounts = rng.uniform(0.3, 1.5, (16, 1, 4))
    slices = profiles * (amounts / np.linalg.norm(amounts, axis=0)) @ loadings.T
    slices += 0.002 * rng.standard_normal(slices.shape)
    result = select(slices, [2, 3, 4], {0: "non_negative"}, n_splits=3)
    assert result.best_rank == 4
    assert all(result.faults[:2])


@pytest.mark.parametrize(
    ("congruences", "has_majority", "wanted"),
    [
        ([[1], [0.5], [0.5]], False, [1, 2, 3]),
        ([[0.5], [0.5], [0.5]], False, [1, 2]),
        ([[1, 1], [0.5, 0.5], [0.85, 0.85]], False, [1, 2, 3]),
        ([[1, 1], [0.5, 1], [0.5, 0.5]], False, [1, 2]),
        ([[1, 1, 1], [1, 0.5, 1], [0.85, 0.85, 0.85]], True, [1, 2]),
        ([[1, 0.5, 1], [1, 1, 1], [0.85, 0.85, 0.85]], True, []),
        ([[0.5, 0.5], [0.5, 0.5], [0.5, 0.5]], False, [1, 2, 3]),
    ],
)
def test_which_ranks_get_further_splits(congruences, has_majority, wanted):
    verdicts = {
        rank: [Judged(np.array([c]), ["does not replicate" * (c < 0.9)], {}) for c in of_splits]
        for rank, of_splits in enumerate(congruences, 1)
    }
    assert halves._ranks_to_go_on(verdicts, has_majority) == wanted
