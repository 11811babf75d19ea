"""What users pickled with a release must open, whole, in every later one.

`stored/format_1.pickle` holds constraints, an estimator fitted to `SLICES` and a cross-validation,
as the first release wrote them. `stored/format_2.pickle` holds an estimator whose diagnostics have
`error_bound` and `agreement`. `stored/format_3.pickle` holds constraints, estimators with weights
and losses, a rank selection and a cross-validation. `stored/format_4.pickle` holds what has labels,
positions, a coupling or the Bernoulli loss, and outliers. `stored/format_5.pickle` holds
a finding, a censored loss, shapes, a calibration, a description, split slices and a rank selection.
`stored/format_6.pickle` holds an estimator with side data, a bootstrap, a model to resume,
the floored Poisson loss, a peak table with its calibration, and slices as they were read.
Never write any of them again.
"""

import inspect
import pickle
import re
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm.chromatography import resolve_peaks, simulate_runs

from .constraints.catalogue import cases
from .helpers import assert_same_model, make_data
from .peaks import amounts_for, runs

SLICES = make_data()[0]


def constraints():
    return [case.constraint for case in cases(4).values()] + [pf.TemporalSmoothness(2)]


def test_format_1_opens():
    stored = (Path(__file__).parent / "stored/format_1.pickle").read_bytes()
    old_constraints, estimator, validation = pickle.loads(stored)
    assert all(constraint in constraints() for constraint in old_constraints)
    assert "Smooth(0.1)" in repr(estimator.diagnostics_)
    assert estimator.diagnostics_.error_bound is estimator.diagnostics_.agreement is None
    assert_same_model(estimator.decomposition_, estimator.transform(SLICES), 1e-3)
    assert (validation.ranks, validation.best_rank, validation.errors.shape) == (
        [1, 2],
        2,
        (2, 1, 2),
    )
    assert estimator.loss == estimator.diagnostics_.loss == validation.loss == "squared"
    assert estimator.get_params()["entry_weights"] is None


def test_format_2_opens():
    estimator = pickle.loads((Path(__file__).parent / "stored/format_2.pickle").read_bytes())
    assert 0 < estimator.diagnostics_.error_bound < estimator.errors_[-1]
    assert estimator.diagnostics_.agreement > 0.99
    assert_same_model(estimator.decomposition_, estimator.transform(SLICES), 1e-3)


def test_format_3_opens():
    stored = (Path(__file__).parent / "stored/format_3.pickle").read_bytes()
    old_constraints, estimators, selection, validation = pickle.loads(stored)
    assert all(constraint in constraints() for constraint in old_constraints)
    assert [type(own.diagnostics_.loss) for own in estimators] == [pf.Huber, pf.Poisson]
    for estimator in estimators:
        new = estimator.transform([np.abs(x) for x in SLICES])
        assert_same_model(estimator.decomposition_, new, 1e-3)
    assert pf.core_consistency(SLICES, selection.best_model) > 99
    assert "too few slices" in repr(selection)
    assert validation.loss.threshold > 0


def test_format_4_opens():
    stored = (Path(__file__).parent / "stored/format_4.pickle").read_bytes()
    old_constraints, loss, estimator, outliers = pickle.loads(stored)
    assert old_constraints == [
        pf.Smooth(1, positions={"a": [0, 1, 3]}),
        pf.Spline(4, positions=[0, 1, 3, 4, 9]),
        pf.Known(pd.Series({"run 1": 2.0})),
    ]
    assert loss == pf.Bernoulli(0.1)
    assert estimator.coupling == estimator.diagnostics_.coupling == 0.5
    named = {f"run {i}": x for i, x in enumerate(SLICES)}
    assert list(pf.to_frames(estimator.decomposition_)[0].index) == outliers.names == list(named)
    again = pf.find_outliers(named, estimator.transform(named), reference=outliers)
    np.testing.assert_allclose([again.q, again.t_squared], [outliers.q, outliers.t_squared], 1e-2)


def test_format_5_opens():
    stored = (Path(__file__).parent / "stored/format_5.pickle").read_bytes()
    finding, loss, estimator, calibration, description, split, selection = pickle.loads(stored)
    assert finding == pf.Finding("dead", "text", True, (1,), ("a",), ("b",))
    assert loss == pf.Censored(0, 5)
    assert (estimator.diagnostics_.status, estimator.diagnostics_.shifts.shape) == (
        "converged",
        (8, 3),
    )
    again = calibration.predict(estimator.transform(runs()))
    np.testing.assert_allclose(again.amounts, calibration.amounts, 1e-2)
    np.testing.assert_allclose(again.amounts, amounts_for(8), 2e-2)
    assert description.present.all()
    np.testing.assert_allclose(split["b"], [[0, -1]])
    assert selection.best_rank == 2
    assert list(selection.to_frame().index) == [1, 2]


def test_format_6_opens():
    stored = (Path(__file__).parent / "stored/format_6.pickle").read_bytes()
    estimator, intervals, model, loss, table, calibration, read = pickle.loads(stored)
    (side,) = estimator.diagnostics_.side_data
    assert side.explained_by_column.min() > 0.9
    expected = estimator.decomposition_.factors[0] @ side.factors[-1].T
    np.testing.assert_allclose(estimator.predict_side_data(SLICES), expected, 0.05)
    assert intervals.to_frame().size == 3 * model.factors[2].size
    again = pf.parafac2_aoadmm(SLICES, 2, "non_negative", init=model, return_diagnostics=True)
    assert again[1].n_iter <= 10
    assert loss == pf.FlooredPoisson()
    chromatograms, areas = simulate_runs(random_state=0)
    np.testing.assert_allclose(table.to_frame(), areas, 0.05)
    with pytest.warns(UserWarning, match="3 distinct levels"):
        np.testing.assert_allclose(calibration.predict(table).amounts[:, 0], areas[:, 0], 0.05)
    refitted = resolve_peaks(chromatograms, windows=table.windows, verbose=False)
    np.testing.assert_allclose(refitted.areas, table.areas, 0.02)
    np.testing.assert_array_equal(read.matrices[1], SLICES[1])


@pytest.mark.parametrize("name", pf.__all__)
def test_public_names_pickle_as_such_and_can_be_inspected(name):
    public = getattr(pf, name)
    stored = pickle.dumps(public)
    assert b"tensorly_pf2admm." not in stored
    assert pickle.loads(stored) is public
    assert re.search(rf"(class|def) {name}\b", inspect.getsource(public))
    if isinstance(public, type):
        assert set(typing.get_type_hints(public)) >= set(inspect.get_annotations(public))
