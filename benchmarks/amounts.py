"""Whether a table of amounts can be published: its intervals, rare compounds, and censored data."""

import numpy as np

import tensorly_pf2admm as pf

from . import shapes
from .problems import Problem

LEVELS = np.array([0, 0.5, 1, 2, 3, 4.5, 6, 8])


def _calibrated_runs(seed, pipetting):
    """Eight standards, twenty samples, and four blanks of the first compound."""
    rng = np.random.default_rng(seed)
    nominal = np.transpose([rng.permutation(LEVELS) for _ in range(3)])
    amounts = np.vstack([nominal, rng.uniform(0.5, 8, (24, 3))])
    amounts[-4:, 0] = 0
    injected = amounts * (1 + pipetting * rng.standard_normal(amounts.shape))
    slices = shapes.chromatograms("none", "mass", seed, amounts=injected).slices
    standards = np.where(np.arange(len(amounts))[:, None] < len(LEVELS), amounts, np.nan)
    return amounts, pf.calibrate(Problem("", slices, 3).fit()[0], standards)


def _row(name, truth, found, lower, upper, detected):
    is_blank = truth == 0
    return {
        "data": name,
        "covered": f"{np.mean((lower <= truth) & (truth <= upper)):.1%}",
        "half width over median error": np.median(upper - lower)
        / 2
        / np.median(np.abs(found - truth)),
        "blanks detected": f"{detected[is_blank].sum()} of {is_blank.sum()}",
    }


def _fields(calibration):
    return calibration.amounts, calibration.lower, calibration.upper, calibration.detected


def interval_rows(real_cases, n_seeds):
    for pipetting in 0, 0.02:
        runs = [_calibrated_runs(seed, pipetting) for seed in range(3 * n_seeds)]
        parts = [
            [part[len(LEVELS) :] for part in (truth, *_fields(found))] for truth, found in runs
        ]
        yield _row(
            f"simulated, pipetting {pipetting:.0%}", *map(np.concatenate, zip(*parts, strict=True))
        )
    for name, slices, standards in real_cases:
        model, parts = Problem(name, slices, standards.shape[1]).fit()[0], []
        for i in np.flatnonzero(~np.isnan(standards[:, 0])):
            others = np.where(np.arange(len(standards))[:, None] == i, np.nan, standards)
            parts.append([part[i] for part in (standards, *_fields(pf.calibrate(model, others)))])
        yield _row(f"{name}, leaving one out", *map(np.array, zip(*parts, strict=True)))


def real_standards(folder):
    if folder is None or not (real := folder / "real").is_dir():
        return
    file = np.load(real / "knoevenagel.npz")
    runs = np.split(file["X_concat"].astype(float), np.cumsum(file["lengths"])[:-1])
    standards = np.where(file["is_standard"][:, None], file["concentrations"], np.nan)
    for gradient in np.unique(file["gradient_min"]):
        chosen = np.flatnonzero(file["gradient_min"] == gradient)
        yield f"knoevenagel, {gradient:g} min", [runs[i] for i in chosen], standards[chosen]
    file = np.load(real / "dorrit.npz")
    kept = np.delete(np.arange(len(file["X"])), [1, 2, 3, 4])
    slices = np.where(file["scatter"], np.nan, file["X"][kept].astype(float))
    yield "dorrit", slices, file["concentrations"][kept].astype(float)


def rare_rows(folder, n_seeds):
    """A made-up compound with a tenth of one run's norm, in random windows of the LC-MS data."""
    if folder is None or not (path := folder / "real/lcms_faahko.npz").exists():
        return
    scans, counts = np.load(path)["X"], np.zeros(3, int)
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        first, run = rng.integers(scans.shape[1] - 40), rng.integers(len(scans))
        window = scans[:, first : first + 40].astype(float)
        spectrum = rng.exponential(size=window.shape[2]) * (rng.random(window.shape[2]) < 0.03)
        added = np.outer(np.exp(-0.5 * ((np.arange(40) - rng.uniform(10, 30)) / 3) ** 2), spectrum)
        window[run] += added * (0.1 * np.linalg.norm(window[run]) / np.linalg.norm(added))
        found = pf.select_rank(
            window, range(1, 6), "non_negative", n_splits=2, random_state=seed, verbose=False
        )
        cosines = spectrum @ found.best_model.factors[2] / np.linalg.norm(spectrum)
        named = {name for finding in found.findings for name in finding.slices}
        counts += cosines.max() > 0.9, cosines.max() > 0.9 or run in named, len(named - {run})
    yield {
        "in the best model": f"{counts[0]} of {n_seeds}",
        "in it or named": f"{counts[1]} of {n_seeds}",
        "other runs named, of 11": counts[2] / n_seeds,
    }


def censored_rows(n_seeds, error_of):
    """Half the entries are under a floor, and 1% over a ceiling."""
    for kind in shapes.SPECTRA:
        errors = []
        for seed in range(n_seeds):
            known = shapes.chromatograms("none", kind, seed, length=36)
            lower, upper = np.quantile(known.slices, [0.5, 0.99])
            problem = Problem("", np.clip(known.slices, lower, upper), 3)
            losses = "squared", pf.Censored(lower, upper)
            errors.append([error_of(known, problem.fit(loss=loss)[0]) for loss in losses])
        plain, censored = 100 * np.transpose(errors)
        yield {
            "spectra": kind,
            "squared, %": np.median(plain),
            "Censored, %": np.median(censored),
            "its worst, %": censored.max(),
        }
