"""A quick version of `benchmarks/probabilities.py`. Its margins allow for its few studies."""

import pytest

from benchmarks import bootstrap_rates, calibration_rates, outlier_rates
from tensorly_pf2admm._analysis import resampling


@pytest.mark.parametrize("design", ["6 even levels, even scatter", "7 over 6 decades, 5%"])
def test_calibration(design):
    rates = calibration_rates.rates(*calibration_rates.DESIGNS[design], count=80)
    assert min(rates[end] for end in ("low end", "middle", "high end")) > 0.88
    assert rates["false detection"] < 0.06
    assert rates["missed detection"] < 0.1
    assert max(rates[fault] for fault in calibration_rates.FAULTS) < 0.04


@pytest.mark.parametrize("design", ["15 slices of 200 columns", "short slices only among the new"])
def test_outliers(design):
    rates = outlier_rates.rates(outlier_rates.DESIGNS[design], count=6)
    assert max(rates.values()) < 0.04


def test_bootstrap_covers_only_with_the_allowance_for_bias(monkeypatch):
    design = bootstrap_rates.DESIGNS["60 slices, all non-negative"]
    assert bootstrap_rates.rate(design, count=3, n_resamples=12) > 0.85
    monkeypatch.setattr(resampling, "_BIAS_MARGIN", 0)
    assert bootstrap_rates.rate(design, count=3, n_resamples=12) < 0.8
