"""Weights, losses and heavy gaps, beside plain least squares and MatCoupLy's mask."""

import itertools
import statistics
import warnings

import numpy as np
import scipy.special
import scipy.stats

import tensorly_pf2admm as pf

from . import baselines, reporting
from .problems import Problem, as_model, factors_of
from .reporting import timed

PAPERS_SHAPE, SHAPE = (20, 30, 20), (20, 60, 40)


def uneven_noise(clean, rng):
    deviations = 100 ** rng.uniform(size=clean.shape)
    deviations *= np.sqrt(np.mean(clean**2) / np.mean(deviations**2))
    noisy = clean + deviations * rng.standard_normal(clean.shape)
    return noisy, {"entry_weights": deviations**-2}


def spikes(clean, rng):
    noise = 0.1 * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)
    heights = 30 * clean.std() * rng.uniform(size=clean.shape)
    return clean + noise + heights * (rng.uniform(size=clean.shape) < 0.02), {"loss": "huber"}


def counts(clean, rng):
    return 1.0 * rng.poisson(0.3 * clean / clean.mean()), {"loss": "poisson"}


def kinds_of_noise(n_seeds):
    for shape, kind in itertools.product((PAPERS_SHAPE, SHAPE), (uneven_noise, spikes, counts)):
        runs = []
        for seed in range(n_seeds):
            clean, truth = pf.simulate(1, 0, shape=shape, random_state=seed)
            slices, options = kind(clean.clip(0), np.random.default_rng(seed))
            for own in ({}, options):
                seconds, (model, found) = timed(
                    Problem("", slices, 3).fit, random_state=seed, **own
                )
                runs.append((pf.factor_match_score(truth, model), seconds, found.converged))
        plain, suited = np.mean(runs[::2], axis=0), np.mean(runs[1::2], axis=0)
        yield {
            "shape": " x ".join(map(str, shape)),
            "noise": kind.__name__.replace("_", " "),
            "FMS, least squares": plain[0],
            "FMS, suited": suited[0],
            "s, least squares": plain[1],
            "s, suited": suited[1],
            "share converged": suited[2],
        }


def gaps(n_seeds):
    for share in (0.75, 0.85):
        runs = []
        for seed in range(n_seeds):
            slices, truth = pf.simulate(1, 0.1, shape=SHAPE, random_state=seed)
            slices[np.random.default_rng(seed).uniform(size=SHAPE) < share] = np.nan
            problem = Problem("", slices, 3)
            seconds, (model, found) = timed(problem.fit, random_state=seed)
            peer_seconds, (factors, peer) = timed(baselines.matcouply_fit, problem)
            runs.append(
                {
                    "iterations": found.n_iter,
                    "s": seconds,
                    "FMS": pf.factor_match_score(truth, model),
                    "MatCoupLy's iterations": peer.n_iter,
                    "its s": peer_seconds,
                    "its FMS": pf.factor_match_score(truth, as_model(*factors)),
                    "its objective over ours": problem.objective(*factors) / found.objective,
                    "converged": found.converged,
                    "called undetermined": "cannot determine" in found.message,
                }
            )
        medians = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        sums = {key: sum(run[key] for run in runs) for key in ("converged", "called undetermined")}
        yield {"missing": share, **medians, **sums}


def separation(values, classes):
    """The best column's area under the ROC curve, whichever way it points."""
    areas = scipy.stats.mannwhitneyu(values[classes], values[~classes]).statistic
    areas = areas / (classes.sum() * (~classes).sum())
    return np.maximum(areas, 1 - areas).max()


def real_counts(folder, rank=3):
    for name, key in (("microbiome", "is_caesarean"), ("single_cell", "is_stimulated")):
        file = np.load(folder / "real" / f"{name}_counts.npz")
        rows, ends = file["X_concat"].astype(float), np.cumsum(file["lengths"])[:-1]
        is_held_out = np.random.default_rng(0).uniform(size=rows.shape) < 0.1
        held_out, background = rows[is_held_out], 0.1 * rows.mean()
        problem = Problem(name, np.split(np.where(is_held_out, np.nan, rows), ends), rank)
        for loss in ("squared", "poisson"):
            seconds, (model, found) = timed(problem.fit, loss=loss)
            weights, evolving, loadings = factors_of(model)
            scores = np.concatenate(list(map(np.multiply, evolving, weights)))
            predicted = (scores @ loadings.T)[is_held_out].clip(0)
            deviances = 2 * scipy.special.kl_div(held_out + background, predicted + background)
            yield {
                "data": name,
                "loss": loss,
                "held-out deviance, mean": deviances.mean(),
                "held-out error, RMS": np.sqrt(np.mean((held_out - predicted) ** 2)),
                "best AUC in mode 0": separation(weights, file[key].astype(bool)),
                "converged": found.converged,
                "s": seconds,
            }


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--only", default="", help="noise, gaps or counts")
    args = parser.parse_args()
    tables = {"noise": kinds_of_noise(10), "gaps": gaps(3)}
    if args.data is not None:
        tables["counts"] = real_counts(args.data)
    # The tables count the fits that do not converge.
    warnings.simplefilter("ignore", UserWarning)
    with reporting.threads(1):
        for name, rows in tables.items():
            if args.only in name:
                reporting.table(list(rows), args.out, name)


if __name__ == "__main__":
    main()
