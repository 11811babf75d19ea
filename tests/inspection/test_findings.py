"""A program can read how a fit ended, and no doubt hides another."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tensorly_pf2admm as pf

from ..helpers import EQUAL, fit, fit_by, make_data, squared_error
from ..peaks import NN, amounts_for, runs

DILUTIONS = np.linspace(1, 5, 10)[:, None] * [1, 0.7, 1.2]


def codes(diagnostics, warnings_only=True):
    return [f.code for f in diagnostics.findings if f.is_warning or not warnings_only]


def test_each_status():
    assert (fit(runs(), 3, NN)[1].status, codes(fit(runs(), 3, NN)[1])) == ("converged", [])
    assert fit(runs(), 3, NN, callback=lambda _: True)[1].status == "stopped"
    with pytest.warns(pf.ConvergenceWarning) as caught:
        diagnostics = fit(runs(), 3, NN, n_iter_max=2)[1]
    assert diagnostics.status == "out_of_iterations"
    assert caught[0].message.finding is diagnostics.findings[0]
    assert all(finding.text in diagnostics.message for finding in diagnostics.findings)


def test_the_manual_lists_every_code():
    root = Path(__file__).parents[2]
    source = "".join(
        p.read_text(encoding="utf-8") for p in (root / "tensorly_pf2admm").rglob("*.py")
    )
    used = set(re.findall(r'Finding\(\s*"(\w+)"', source)) | {
        "out_of_iterations",
        "stalled",
        "stopped",
        # One loop makes the findings about single amounts.
        *re.findall(r'"(\w+)": \(\s*(?:flags|tests)', source),
    }
    manual = (root / "docs/findings.md").read_text(encoding="utf-8")
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)\|$", manual, re.MULTILINE))
    rows.pop("resolve_peaks")  # This row is in the page's table of contents.
    assert set(rows) == used
    for code, cells in rows.items():
        assert [bool(cell.strip()) for cell in cells.split("|")] == [True] * 3, code


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("on_spectra", [None, "unit_norm", pf.L2Ball(1)], ids=repr)
def test_a_dilution_series_warns_whatever_fixes_the_scale(on_spectra, seed):
    diagnostics = fit_by(runs(DILUTIONS, seed=seed), 3, {0: NN, 2: on_spectra}, tol=1e-6)
    assert "unsettled" in codes(diagnostics)


def test_masked_tops_point_to_censoring_and_random_gaps_do_not(rng):
    data = np.array(runs(amounts_for(8) ** 3))
    diagnostics = fit_by(np.where(data > 12, np.nan, data), 3, NN)
    # With nothing known of the tops, some seeds creep on until they run out of iterations.
    assert set(codes(diagnostics)) - {"out_of_iterations"} == {"masked_tops"}
    assert "Ridge" not in diagnostics.message
    gappy = np.where(rng.uniform(size=data.shape) < 0.3, np.nan, data)
    assert "masked_tops" not in codes(fit_by(gappy, 3, NN))


@pytest.mark.parametrize("seed", range(2))
def test_the_model_that_is_returned_is_the_one_that_converged(seed):
    """Most slices have a lower rank than the model, by being short or by rows of zeros."""
    rng = np.random.default_rng(seed)
    rates = rng.gamma(0.1, 1, (6, 30))
    draws = [rng.poisson(rng.gamma(0.3, 0.5, (n, 6)) @ rates) for n in rng.integers(2, 12, 80)]
    slices = [x * 1.0 for x in draws if x.any()]
    diagnostics = fit_by(slices, 5, {0: NN, 2: NN}, tol=1e-6, init="svd")
    assert diagnostics.converged
    assert diagnostics.objective == pytest.approx(diagnostics.objectives[-2], rel=1e-4)


def test_ctrl_c_keeps_the_best_model():
    objectives = []

    def interrupt(progress):
        objectives.append(progress.objective)
        if progress.iteration == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        fit(runs(), 3, init="random", callback=interrupt)
    model = caught.value.decomposition
    assert squared_error(runs(), model) == pytest.approx(min(objectives))
    assert fit_by(runs(), 3, None, init=model).objective < min(objectives)


def test_a_rank_far_beyond_the_data_ends():
    diagnostics = fit_by(pf.simulate(1, shape=(3, 30, 20))[0], 150, None, n_iter_max=2)
    assert "rank_over_columns" in codes(diagnostics)


def _calibrated(runs, **options):
    model = _quietly(_plain_model, runs)
    standards = _quietly(pf.profile_areas, model, runs)[:, 0]
    return pf.calibrate(model, standards, tensor_slices=runs)


QUIET = {"verbose": False, "n_splits": 2, "coupling": "shape", "n_iter_max": 6}
CALLS = {
    "fit": lambda x, **k: fit(x, coupling="shape", n_iter_max=6, **k)[1],
    "estimator": lambda x, **k: pf.Parafac2AOADMM(2, coupling="shape").fit(x, **k).diagnostics_,
    "select_rank": lambda x, **k: pf.select_rank(x, [1, 2], **QUIET, **k),
    "cross_validate": lambda x, **k: pf.cross_validate(x, 2, **QUIET, **k),
    "calibrate": _calibrated,
    "predict": lambda x, **k: _quietly(_calibrated, x).predict(_quietly(_plain_model, x), x),
    "outliers": lambda x, **k: pf.find_outliers(x, _quietly(_plain_model, x), **k),
    "describe": lambda x, **k: pf.describe_components(x, _quietly(_plain_model, x), **k),
}


def _plain_model(runs):
    return fit({name: run.to_numpy() for name, run in runs.items()})[0]


def _quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_warns_of_exactly_its_grave_findings(name):
    steps = [0.1] * 5 + [6]
    slices = zip("abcdef", make_data(EQUAL)[0], steps, strict=True)
    runs = {run: pd.DataFrame(x, np.arange(16) * step, range(1, 10)) for run, x, step in slices}
    weights = pd.Series(1.0, range(11, 20))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        findings = CALLS[name](runs, entry_weights=weights).findings
    assert [each.message.finding for each in caught] == [f for f in findings if f.is_warning]
    found = {finding.code: finding.slices for finding in findings}
    assert name in ("calibrate", "predict") or "matched_by_position" in found
    assert name in ("outliers", "describe") or found["time_units"] == ("f",)


def test_only_the_route_for_findings_warns():
    files = Path(pf.__file__).parent.rglob("*.py")
    assert [f.name for f in files if "warnings.warn(" in f.read_text("utf-8")] == ["findings.py"]
