"""The slips in a table of patients, visits and lab values are named."""

import numpy as np
import pytest

import tensorly_pf2admm as pf

pd = pytest.importorskip("pandas")

LABS = list("abcdefghijkl")
NN = "non_negative"


def visits(count=12, seed=0):
    """The first six labs follow one component, and the other six a second."""
    rng, frames = np.random.default_rng(seed), []
    loadings = np.kron(np.eye(2), np.linspace(1, 0.5, 6)) + 0.02
    for i in range(count):
        times = np.linspace(0, 1, rng.integers(8, 14))
        profiles = np.exp(-(((times[:, None] - [0.3, 0.7]) / 0.25) ** 2))
        values = rng.normal(20 * profiles * rng.lognormal(0, 0.4, 2) @ loadings, 0.3)
        days = np.cumsum(rng.integers(5, 40, len(times)))
        frames.append(pd.DataFrame(values, columns=LABS).assign(patient=f"P{i}", day=days))
    return pd.concat(frames, ignore_index=True)


def split(table, **options):
    return pf.split_slices(table, "patient", **{"times": "day"} | options)


def found(slices, constraints=None, **options):
    options = {"n_iter_max": 3, "n_init": 1, "random_state": 0} | options
    with pf.withhold_warnings():
        result = pf.parafac2_aoadmm(slices, 2, constraints, return_diagnostics=True, **options)
    return {finding.code: finding for finding in result[1].findings}


@pytest.fixture
def estimator():
    return pf.Parafac2AOADMM(2, NN, tol=1e-5, random_state=0).fit(split(visits()))


@pytest.mark.parametrize("value", [999, -999])
@pytest.mark.parametrize("center", [False, True])
def test_a_wild_entry_is_named_first_unless_the_loss_is_robust(value, center):
    table = visits()
    table.loc[3, "e"] = value
    first = next(iter(found(split(table, center=center)).values()))
    assert (first.code, first.slices, first.columns) == ("wild_entry", ("P0",), ("e",))
    assert "row 3" in first.text
    assert "wild_entry" not in found(split(table), loss="huber")


def test_a_narrow_peak_and_a_lone_count_are_not_wild():
    table = visits()
    table.loc[2:4, "e"] = 200, 999, 200
    assert "wild_entry" not in found(split(table))
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 200, (10, 30, 40)) * (rng.uniform(size=(10, 30, 40)) < 0.1)
    counts[2, 5, 7] = 9000
    assert "wild_entry" not in found(counts)


def test_a_placeholder_is_found_after_standardising():
    table = visits()
    values = table[LABS].mask(np.random.default_rng(0).random(table[LABS].shape) < 0.07, -999)
    table[LABS] = (values - values.mean()) / values.std()
    assert "missing_code" in found(split(table))


def test_leftover_and_unscaled_columns_are_named():
    table = visits()
    assert not {"constant_column", "wild_entry", "missing_code"} & set(found(split(table)))
    aged = table.assign(age=30 + table.patient.str[1:].astype(int))
    assert found(split(aged))["constant_column"].columns == ("age",)
    assert "column 'd'" in found(split(table.assign(d=300 * table.d)))["out_of_iterations"].text
    with pytest.raises(TypeError, match="times='date'"):
        split(table.assign(date=pd.to_datetime(table.day, unit="D")))


def test_centred_bumps_hear_of_the_centring_and_not_of_peaks():
    text = found(split(visits(), center=True), {0: NN}, n_iter_max=500, tol=1e-5)["strained"].text
    assert "one more component" in text
    assert "peak" not in text


def test_new_slices_that_lack_a_component_or_are_centred_are_not_taken_in_silence(estimator):
    new = visits(3, seed=1)
    lacking, thinned = new.copy(), new.copy()
    lacking.loc[new.patient == "P1", LABS[6:]] = thinned.loc[new.patient == "P1", LABS[::2]] = (
        np.nan
    )
    with pf.withhold_warnings() as findings:
        estimator.transform(split(thinned))
        assert not findings
        estimator.transform(split(lacking))
        estimator.transform(split(new, center=True))
    by_code = {finding.code: finding for finding in findings}
    second = int(estimator.decomposition_.factors[2][6].argmax())
    assert by_code["unseen_component"].components == (second,)
    assert by_code["unseen_component"].slices == ("P1",)
    assert "centred_unlike_model" in by_code


def test_profiles_are_indexed_by_the_times_that_were_given(estimator):
    days = visits().query("patient == 'P1'").day
    index = pf.to_frames(estimator.decomposition_)[1]["P1"].index
    assert (index.name, list(index)) == ("day", list(days))
    slices, minutes = pf.simulate(1, shape=(4, 5, 6), random_state=0)[0], [1, 2.5, 3, 7, 9]
    model = pf.parafac2_aoadmm(slices, 1, times=minutes, tol=0, n_iter_max=2)
    assert list(pf.to_frames(model, slices)[1][0].index) == minutes


def test_a_share_over_the_whole_is_explained():
    slices, (_, (amounts, blueprint, loadings), projections) = pf.simulate(1, random_state=0)
    amounts = amounts[:, [0, 0, 1]] * [20, -19, 1]
    model = np.ones(3), [amounts, blueprint[:, [0, 0, 1]], loadings[:, [0, 0, 1]]], projections
    description = pf.describe_components(slices, model)
    assert description.findings[0].code == "degenerate"
    assert "cancel each other" in repr(description)
    assert not any("add their amounts" in finding.text for finding in description.findings)


def test_each_of_a_few_named_columns_is_labelled(estimator):
    plt = pytest.importorskip("matplotlib.pyplot")
    figure = pf.plot_fit(split(visits()), estimator.decomposition_)
    figure.canvas.draw()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == LABS
    plt.close(figure)
