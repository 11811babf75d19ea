"""Side data with labels, new slices, the older features, and every backend."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.labels import Labels
from tensorly_pf2admm._solver.state import Plan
from tensorly_pf2admm._solver.step import step
from tensorly_pf2admm.constraints._resolve import for_some_slices, matched_to, parse_constraints

from ..helpers import assert_same_model, fit, host, make_data, tensor
from .studies import column_error, study

NN = "non_negative"
DATA = study()
NAMES = [f"person {i}" for i in range(12)]
SLICES = {
    n: pd.DataFrame(x, columns=list("abcdefghij")) for n, x in zip(NAMES, DATA.slices, strict=True)
}
TABLE = pd.DataFrame(DATA.table(0, 5, noise=0.05, extra_rank=1) + 3, NAMES, list("vwxyz"))
CUBE = DATA.table(2, 4, 3)
OPTIONS = {"weight": 20, "offset": True, "extra_rank": 1}


@pytest.fixture(scope="module")
def estimator():
    constraints = {0: [NN, pf.SideData(TABLE, **OPTIONS)], 2: pf.SideData(CUBE)}
    return pf.Parafac2AOADMM(2, constraints, normalize_factors=True, random_state=0).fit(SLICES)


def merged(side, slices=NAMES):
    labels = Labels.numbered([1] * 12, 10)
    if slices is not None:
        labels = Labels(type(labels.slices).of(slices), labels.rows, labels.columns)
    table = side._matched_to(labels, 0)._on_host()
    return np.where(table.counts > 0, table.means, np.nan), table.counts


def test_rows_find_their_slices_in_every_container():
    order = [7, 2, 2, 0, 11]
    rows, expected = TABLE.iloc[order], np.full(TABLE.shape, np.nan)
    expected[order] = rows
    nested = rows.set_index(pd.Index(range(5)), append=True)
    for side, slices in [
        (pf.SideData(rows), NAMES),
        (pf.SideData(nested.astype("Float64")), NAMES),
        (pf.SideData(rows.to_numpy(), labels=rows.index), NAMES),
        (pf.SideData(rows.set_axis(order)), None),
        (pf.SideData(rows.to_numpy(), labels=np.array(order)), None),
    ]:
        means, counts = merged(side, slices)
        np.testing.assert_allclose(means, expected)
        np.testing.assert_array_equal(counts[:, 0], np.bincount(order))
    by_name = {name: row.iloc[:: (-1) ** k] for k, (name, row) in enumerate(TABLE[::-1].iterrows())}
    np.testing.assert_allclose(merged(pf.SideData(by_name))[0], TABLE)
    with pytest.warns(UserWarning, match="by position"):
        merged(pf.SideData(TABLE.reset_index(drop=True)))


def test_shuffled_rows_give_the_same_model(estimator):
    shuffled = pf.SideData(TABLE.sample(frac=1, random_state=0), **OPTIONS)
    model, _ = fit(SLICES, 2, {0: [NN, shuffled], 2: pf.SideData(CUBE)})
    assert_same_model(estimator.decomposition_, model)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda: pf.SideData(TABLE), "on mode 1, but each slice"),
        (lambda: {1: pf.OnComponents(pf.SideData(TABLE), 0)}, "on mode 1"),
        (lambda: {0: pf.SideData(TABLE.rename({"person 3": "nobody"}))}, "no slice: 'nobody'"),
        (lambda: {0: pf.SideData(TABLE.T)}, "transpose"),
        (lambda: {2: pf.SideData(TABLE.to_numpy())}, "12 rows, but the data has 10 columns"),
        (lambda: {2: pf.SideData(CUBE, per_row=True)}, "only to mode 0"),
        (lambda: {0: pf.OnComponents(pf.SideData(TABLE), 2)}, "the rank is 2"),
        (lambda: pf.SideData(TABLE.reset_index()), "column 'index'"),
        (lambda: pf.SideData(TABLE * np.inf), "infinite"),
        (lambda: pf.SideData(TABLE * np.nan), "nothing to fit"),
        (lambda: pf.SideData(CUBE[None]), "three-way"),
        (lambda: pf.SideData(TABLE, weight=-1), "non-negative"),
        (lambda: pf.SideData(TABLE, weight="best"), "'auto'"),
        (lambda: pf.SideData(TABLE, weight=[1, 2]), "each column"),
        (lambda: pf.SideData(TABLE, extra_rank=5), "nothing to share"),
        (lambda: pf.SideData(TABLE, labels=[1]), "each of the 12 rows"),
        (lambda: pf.SideData(TABLE, constraints={0: NN}), "axis 0"),
        (lambda: pf.SideData(TABLE, constraints=pf.SideData(CUBE)), "cannot hold"),
        (lambda: pf.SideData(TABLE).penalty(np.ones((12, 2))), "Only a fit"),
    ],
)
def test_refusals(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(SLICES, 2, constraints())


def test_frames_and_plot_hold_the_tables(estimator):
    diagnostics = estimator.diagnostics_
    amounts, _, loadings, tables = pf.to_frames(estimator.decomposition_, side_data=diagnostics)
    (scores, columns), three_way = tables
    assert list(columns) == [0, 1, "extra 0", "weight", "explained", "offset"]
    np.testing.assert_allclose(scores[[0, 1]], amounts)
    np.testing.assert_allclose(three_way[0], loadings)
    residuals = TABLE - scores @ columns[list(scores)].T - columns["offset"]
    explained = 1 - (residuals**2).sum() / ((TABLE - TABLE.mean()) ** 2).sum()
    np.testing.assert_allclose(columns["explained"], explained)
    assert 0.99 < diagnostics.side_data[0].explained > diagnostics.side_data[0].explained_by_shared
    figure = pf.plot_side_data(diagnostics)
    assert "weight 20" in figure.axes[0].get_title()
    np.testing.assert_allclose(
        [bar.get_height() for bar in figure.axes[1].patches], 100 * explained
    )
    plt.close(figure)


def test_transform_counts_the_rows_that_it_is_given(estimator):
    stored = pickle.dumps(estimator)
    assert b"tensorly_pf2admm." not in stored
    again, amounts = pickle.loads(stored), estimator.decomposition_.factors[0]
    assert again.constraints == estimator.constraints
    with_rows = again.transform(SLICES, side_data=TABLE.iloc[::-1, ::-1]).factors[0]
    alone = again.transform(SLICES).factors[0]
    assert abs(with_rows - amounts).max() < 1e-3 < 5e-3 < abs(alone - amounts).max()
    some = again.transform(SLICES, side_data=TABLE[:4]).factors[0]
    np.testing.assert_allclose(some, np.vstack([with_rows[:4], alone[4:]]), atol=1e-3)
    with pytest.raises(ValueError, match="lacks"):
        again.transform(SLICES, side_data=TABLE.rename(columns={"v": "u"}))


def test_a_table_is_predicted_from_new_slices_alone():
    data = study(n_slices=24, noise=0.1)
    table = pd.DataFrame(data.table(0, 3, noise=0.02) * [1, 1e3, 1] + 5, columns=list("xyz"))
    side = pf.SideData(table[:18], offset=True)
    fitted = pf.Parafac2AOADMM(2, {0: [NN, side]}, random_state=0).fit(data.slices[:18])
    predicted = fitted.predict_side_data(data.slices[18:])
    assert list(predicted) == list("xyz")
    errors = (predicted - table[18:].to_numpy()) / [1, 1e3, 1]
    assert errors.abs().max(axis=None) < 0.2 * table["z"].std()


def test_predictions_allow_for_the_noise_of_a_new_slice_s_amounts():
    data = study(n_slices=120, rows=(4, 6), columns=6, rank=1, noise=2)
    table = data.table(0, 4, noise=0.01)
    side = pf.SideData(table[:60], weight=1e3, offset=True)
    fitted = pf.Parafac2AOADMM(1, {0: [NN, side]}, random_state=0).fit(data.slices[:60])
    (found,) = fitted.diagnostics_.side_data
    naive = fitted.transform(data.slices[60:]).factors[0] @ found.factors[1].T + found.offsets
    predicted = fitted.predict_side_data(data.slices[60:])
    assert np.linalg.norm(predicted - table[60:]) < 0.8 * np.linalg.norm(naive - table[60:])


def test_a_resample_takes_the_rows_of_its_slices():
    members, positions = [0, 0, 0, 2, 5, 5], np.arange(12.0) ** 2
    values, known = np.arange(1.0, 5)[:, None], np.arange(24.0).reshape(12, 2)
    side = pf.OnComponents(pf.SideData(values, labels=[5, 0, 5, 7]), 0)
    others = [pf.Known(known), pf.Smooth(1, positions=positions), pf.Spline(4, positions=positions)]
    parsed = matched_to(parse_constraints({0: [side, *others]}), Labels.numbered([3] * 12, 4))
    side, known_part, smooth, spline = for_some_slices(parsed, members)[0]
    table = side.constraint._on_host()
    np.testing.assert_array_equal(table.counts.ravel(), [1, 1, 1, 0, 2, 2])
    np.testing.assert_array_equal(table.means.ravel(), [2, 2, 2, 0, 2, 2])
    np.testing.assert_array_equal(known_part.values, known[members])
    # Copies of a slice add nothing to the penalty, as they have equal amounts.
    distinct = pf.Smooth(1, positions=positions[[0, 2, 5]]).penalty(known[[0, 2, 5]])
    assert smooth.penalty(known[members]) == pytest.approx(distinct, rel=0.05)
    np.testing.assert_allclose(spline.prox(known[members]), known[members], atol=1e-9)


def test_ranks_and_weights_can_be_chosen():
    common = {"n_splits": 2, "random_state": 0, "verbose": False}
    constraints = {0: [NN, pf.SideData(TABLE[2:], **OPTIONS)]}
    assert pf.select_rank(SLICES, [1, 2], constraints, **common | {"n_splits": 1}).best_rank == 2
    data = study(columns=30, noise=0.5)
    values = data.table(2, 6, noise=0.02)
    candidates = [{0: NN, 2: pf.SideData(values, weight=weight)} for weight in (0.001, 100)]
    result = pf.cross_validate(data.slices, 2, candidates, tol=1e-4, **common)
    assert result.best_constraints is candidates[1]
    assert "SideData on mode 2 is the strongest" in result.message


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"loss": "poisson"},
        {"coupling": 1.0},
        {"coupling": "auto"},
        {"coupling": "shape"},
        {"entry_weights": np.geomspace(100, 300, 9)},
    ],
    ids=lambda options: str(next(iter(options.values())))[:7],
)
def test_a_table_helps_under_other_losses_weights_and_couplings(options, rng):
    slices, (_, (_, _, loadings), _) = make_data(noise=0)
    slices = [rng.poisson(40 * x).astype(float) for x in slices]
    side = pf.SideData(np.einsum("ir,jr,kr->ijk", loadings, *rng.uniform(size=(2, 4, 2))))
    errors = [
        column_error(
            fit(slices, 2, {0: NN, 1: NN, 2: on}, tol=1e-5, **options)[0].factors[2], loadings
        )
        for on in ([NN], [NN, side])
    ]
    assert errors[1] < errors[0] / 2


def short_constraints():
    side = pf.SideData(TABLE.to_numpy()[:9] * 1e20, **OPTIONS | {"weight": 2e-39}, labels=range(9))
    return {0: [NN, side], 2: pf.SideData(CUBE, weight=2, constraints={1: NN})}


SHORT = {"init": DATA.truth, "tol": 0, "n_iter_max": 4}


def test_every_backend_takes_the_same_steps_in_float32(backend):
    model, diagnostics = fit(
        [tensor(x, "float32") for x in DATA.slices], 2, short_constraints(), **SHORT
    )
    assert "32" in str(model.factors[0].dtype)
    model = host(model[0]), list(map(host, model[1])), list(map(host, model[2]))
    tl.set_backend("numpy")
    expected, reference = fit(DATA.slices, 2, short_constraints(), **SHORT)
    assert_same_model(expected, model, 1e-3)
    for found, wanted in zip(diagnostics.side_data, reference.side_data, strict=True):
        assert found.explained == pytest.approx(wanted.explained, abs=1e-4)


def test_a_step_never_waits_for_the_host():
    pytest.importorskip("torch")
    from ..backend.test_devices import Watch, fitted, on_meta

    tl.set_backend("pytorch")
    run = fitted(DATA.slices, short_constraints(), **SHORT).result.run
    plan = Plan._make(wish.item() for wish in run.state.plan)
    problem, state = on_meta((run.problem, run.state))
    # The meta device holds no values, so it refuses any read.
    with Watch() as watch:
        step(problem, state, plan)
    assert watch.devices == {"meta"}
