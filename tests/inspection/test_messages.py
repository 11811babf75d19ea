"""A message leads with what matters most, is true, and uses words that suit the data."""

import re

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._analysis.soundness import unmodelled
from tensorly_pf2admm._arrays.findings import message_of
from tensorly_pf2admm._fit.comparison import Comparison
from tensorly_pf2admm._inspection.components import Components, unit_rows
from tensorly_pf2admm._solver import solution

from ..helpers import fit, fit_by, make_data, rebuild
from ..peaks import NN, bells, runs

CHEMISTRY = re.compile("peak|spectr|dilution|compound")


def codes(result):
    return [finding.code for finding in result.findings]


def with_a_missing_code():
    slices = make_data()[0]
    for matrix in slices[:3]:
        matrix[2, 3] = matrix[5, 1] = -999
    return slices


def test_warnings_come_before_remarks_and_keep_their_order():
    findings = [pf.Finding("code", text, text.isupper()) for text in "aBcD"]
    assert message_of(findings) == "B D a c"


def test_a_slip_in_the_data_comes_before_the_ending_that_it_may_have_caused():
    with pf.withhold_warnings():
        diagnostics = fit(with_a_missing_code(), n_iter_max=2)[1]
    assert codes(diagnostics)[:2] == ["missing_code", "out_of_iterations"]
    assert diagnostics.message.startswith("The value -999")


@pytest.mark.parametrize("choose", [pf.select_rank, pf.cross_validate])
def test_a_choice_of_rank_leads_with_its_warnings(choose):
    with pf.withhold_warnings():
        options = {"n_splits": 2, "n_iter_max": 3, "random_state": 0, "verbose": False}
        result = choose(with_a_missing_code(), [2, 3], **options)
    assert codes(result)[:2] == ["missing_code", "unconverged_fits"]
    assert not result.findings[-1].is_warning
    assert result.message == " ".join(finding.text for finding in result.findings)


def test_a_stored_result_without_a_status_gets_it_from_anywhere_in_its_message():
    with pf.withhold_warnings():
        stopped = fit(with_a_missing_code(), callback=lambda _: True)[1]
    assert codes(stopped)[0] == "missing_code"
    assert pf.Diagnostics(**vars(stopped) | {"status": ""}).status == "stopped"


@pytest.mark.parametrize("seed", range(3))
def test_batches_that_are_all_alike_hear_nothing_of_chemistry(seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 90)[:, None]
    batch = np.hstack([times, np.cos(3 * times)]) @ rng.normal(size=(2, 6))
    slices = [rng.normal(size * batch, 0.02) for size in rng.uniform(0.8, 1.2, 10)]
    diagnostics = fit_by(slices, 2, {0: NN}, tol=1e-6)
    assert diagnostics.message.startswith("Components [0, 1] are not settled")
    assert diagnostics.message.endswith(f"Converged after {diagnostics.n_iter} iterations.")
    assert not CHEMISTRY.search(diagnostics.message)


def test_a_returned_model_that_fails_the_test_is_not_blamed_on_n_iter_max(monkeypatch):
    measures = solution._measures

    def with_an_open_gap(*arguments):
        objective, error, gap, tolerance = measures(*arguments)
        return [objective, error, gap + 0.01, tolerance]

    monkeypatch.setattr(solution, "_measures", with_an_open_gap)
    with pytest.warns(pf.ConvergenceWarning, match="the returned model.*gap 1.0e-02"):
        diagnostics = fit(runs(), 3, NN, n_iter_max=500)[1]
    assert not diagnostics.converged
    assert diagnostics.n_iter < 500
    assert "Raise n_iter_max" not in diagnostics.message


def test_a_dead_component_does_not_hide_that_starts_disagree():
    # With the same amounts in every slice, any mixture of the components fits as well.
    rng, (weights, factors, projections) = np.random.default_rng(2), make_data(rank=3)[1]
    factors[0][:] = 1
    slices = [rng.normal(x, 0.01) for x in rebuild((weights, factors, projections))]
    constraints = {0: [NN, pf.OnComponents(pf.Box(0, 0), 3)]}
    found = fit_by(slices, 4, constraints, n_init=4, tol=1e-6, random_state=2).findings
    components = {finding.code: finding.components for finding in found}
    assert components["dead"] == (3,)
    assert 3 not in components["starts_disagree"]


def test_a_dead_column_does_not_take_the_match_of_a_live_one():
    first, second = (
        Components([None, None, unit_rows(np.array([[1, 0], [1, lean]]))], np.array([1, 0]), [1])
        for lean in (0.7, -0.7)
    )
    assert first.agreements([second])[0] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_mass_spectra_is_not_unmodelled_but_a_compound_in_one_run_is(seed):
    """Most entries are zeros, as the instrument stores only what is over a threshold."""
    rng = np.random.default_rng(seed)
    spectra = rng.exponential(size=(2, 400)) * (rng.uniform(size=(2, 400)) < 0.05)
    peak, other = bells(range(25), [10, 17], 1.6).T
    amounts = rng.uniform(5, 20, 8)
    noise = rng.exponential(size=(8, 25, 400)) * (rng.uniform(size=(8, 25, 400)) < 0.03)
    slices = amounts[:, None, None] * np.outer(peak, spectra[0]) + noise
    slices[3] += 3 * np.outer(other, spectra[1])
    norm = np.linalg.norm(peak)
    factors = [amounts[:, None], np.array([[norm]]), spectra[:1].T]
    model = np.ones(1), factors, [peak[:, None] / norm] * 8
    comparison = Comparison.read(slices, model, None, None, None)
    (finding,) = unmodelled(comparison, has_peaks=True)
    assert finding.slices == (3,)
    assert "compound" in finding.text
    assert not CHEMISTRY.search(next(unmodelled(comparison, has_peaks=False)).text)
    # Once most runs have a compound of their own, none of them stands out.
    for i in range(4, 8):
        slices[i] += 3 * np.outer(other, rng.permutation(spectra[1]))
    assert not list(unmodelled(Comparison.read(slices, model, None, None, None), has_peaks=True))


@pytest.mark.parametrize("spread", [0, 0.6])
def test_a_rank_that_is_too_low_is_not_chosen_in_silence(spread):
    """Two programmes of genes, which cannot be told apart if they keep one ratio in all donors."""
    rng = np.random.default_rng(0)
    programmes = rng.normal(size=(2, 20)) * [[2], [1]]
    scores = [np.linalg.qr(rng.normal(size=(n, 2)))[0] for n in range(30, 40)]
    slices = [rng.normal(each * rng.lognormal(0, spread, 2) @ programmes, 0.05) for each in scores]
    options = {"n_splits": 1, "tol": 1e-5, "random_state": 0, "verbose": False}
    selection = pf.select_rank(slices, [3, 1, 2], {0: NN}, **options)
    assert selection.best_rank == (2 if spread else 1)
    assert ("maybe_too_low" in codes(selection)) == (not spread)
    assert spread or selection.message.startswith("Rank 2 fits clearly better than rank 1")
