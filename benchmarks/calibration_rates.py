"""How often the statements of `calibrate` hold, for standards as laboratories lay them out."""

import warnings

import numpy as np
import pandas as pd

import tensorly_pf2admm as pf

# Each design has its standards, the scatter s0 of a blank, and the relative scatter s1.
DESIGNS = {
    "6 even levels, even scatter": ([0, 2, 4, 6, 8, 10], 0.1, 0),
    "6 even levels, 3%": ([0, 2, 4, 6, 8, 10], 0.02, 0.03),
    "6 levels from 1 to 40, 5% alone": ([1, 2, 5, 10, 20, 40], 1e-4, 0.05),
    "6 levels from 80 to 120, 1%": ([80, 88, 96, 104, 112, 120], 0.1, 0.01),
    "6 over 2 decades, even scatter": ([1, 3, 10, 20, 50, 100], 0.2, 0),
    "6 over 2 decades, 5%": ([1, 3, 10, 20, 50, 100], 0.05, 0.05),
    "8 over 3 decades, 5%": ([1, 2, 5, 10, 50, 100, 500, 1000], 0.05, 0.05),
    "9 over 4 decades, 4%": ([0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000], 0.005, 0.04),
    "7 over 6 decades, 5%": ([1, 10, 100, 1e3, 1e4, 1e5, 1e6], 0.1, 0.05),
    "7 over 6 decades, 5% from the middle": ([1, 10, 100, 1e3, 1e4, 1e5, 1e6], 30, 0.05),
    "5 levels and a blank, thrice, 10%": ([0, 1, 5, 20, 50, 100] * 3, 0.1, 0.1),
}
FAULTS = "curved", "stray_standard", "intercept"
STATEMENTS = "low end", "middle", "high end", "false detection", "missed detection", *FAULTS


def rates(standards, s0, s1, count, seed=0):
    """The shares of `count` calibrations, with data that follows calibrate's own model."""
    rng, standards = np.random.default_rng(seed), np.array(standards, float)
    low, high = standards[standards > 0].min(), standards.max()
    samples = np.repeat([low, np.sqrt(low * high), 0.9 * high, 0], 5)
    truth, known = np.r_[standards, samples], dict(enumerate(standards))
    rows = []
    for _ in range(count):
        areas = pd.DataFrame(rng.normal(truth, np.hypot(s0, s1 * truth)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = pf.calibrate(areas, known, components=[0])
            limit = found.detection_limits[0]
            at_limit = rng.normal(limit, np.hypot(s0, s1 * limit), 20) if limit < np.inf else [high]
            missed = 1 - found.predict(pd.DataFrame(at_limit)).detected.mean()
        covers = (found.lower[-20:, 0] <= samples) & (samples <= found.upper[-20:, 0])
        codes = [finding.code for finding in found.findings]
        false = found.detected[-5:].mean()
        rows.append(
            [*covers.reshape(4, 5)[:3].mean(axis=1), false, missed, *map(codes.count, FAULTS)]
        )
    return dict(zip(STATEMENTS, np.mean(rows, axis=0), strict=True))


def rows(count):
    nominal = [0.95] * 3 + [0.025, 0.05] + [0.01] * len(FAULTS)
    for design, settings in DESIGNS.items():
        for (name, rate), wanted in zip(rates(*settings, count).items(), nominal, strict=True):
            statement = f"interval covers, {name}" if wanted > 0.5 else name
            statement = f"false alarm of `{name}`" if name in FAULTS else statement
            yield {"statement": statement, "design": design, "nominal": wanted, "simulated": rate}
