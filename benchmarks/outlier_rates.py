"""How often `find_outliers` flags a normal slice, over many designs of a study."""

import warnings
from typing import NamedTuple

import numpy as np

import tensorly_pf2admm as pf

RANK = 2
N_NEW = 40


class Design(NamedTuple):
    """Every fourth slice is *odd*: it has the second length, and only it has any gaps."""

    count: int = 30
    lengths: tuple = (30, 30)
    columns: int = 10
    gaps: float = 0
    noise_spread: float = 0
    """The relative standard deviation of the noise's level, between slices."""
    is_trained_on_odd: bool = True
    constraints: object = "non_negative"
    loss: object = "squared"


DESIGNS = {
    "30 slices": Design(),
    "10 slices": Design(count=10),
    "100 slices": Design(count=100),
    "15 slices of 200 columns": Design(count=15, lengths=(15, 15), columns=200),
    "lengths 100 and 8": Design(lengths=(100, 8)),
    "lengths 15 and 150": Design(lengths=(15, 150)),
    "lengths 100 and 8, noise varies by 15%": Design(lengths=(100, 8), noise_spread=0.15),
    "short slices only among the new": Design(lengths=(60, 10), is_trained_on_odd=False),
    "some slices lack 40%": Design(gaps=0.4),
    "only new slices lack 40%, free profiles": Design(
        gaps=0.4, is_trained_on_odd=False, constraints={0: "non_negative"}
    ),
    "Huber, heavy tails, lengths 60 and 15": Design(lengths=(60, 15), loss="huber"),
    "Poisson, lengths 60 and 15": Design(lengths=(60, 15), loss="poisson"),
    "Censored, lengths 60 and 15": Design(lengths=(60, 15), loss=pf.Censored(lower=1.0)),
}


def batches(design, count, has_odd, loadings, rng):
    """Slices with two phases whose amounts are Gaussian, and which of the slices are odd."""
    slices, is_odd = [], (np.arange(count) % 4 == 3) & has_odd
    for odd in is_odd:
        progress = (np.arange(length := design.lengths[int(odd)])[:, None] + 0.5) / length
        phases = np.exp(-0.5 * ((progress - [0.35, 0.65]) / 0.14) ** 2)
        signal = phases * rng.normal(20, 3, RANK) @ loadings.T
        level = 0.3 * np.exp(design.noise_spread * rng.standard_normal())
        if design.loss == "poisson":
            matrix = rng.poisson(5 * signal).astype(float)
        elif design.loss == "huber":
            matrix = signal + level * rng.standard_t(3, signal.shape)
        else:
            floor = -np.inf if design.loss == "squared" else design.loss.lower
            matrix = np.maximum(rng.normal(signal, level), floor)
        slices.append(np.where(rng.random(matrix.shape) < design.gaps * odd, np.nan, matrix))
    return slices, is_odd


def flags(design, seed):
    """For each statement, whether each normal slice that it concerns is over its limit."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(size=(design.columns, RANK)) ** 2
    old, old_odd = batches(design, design.count, design.is_trained_on_odd, loadings, rng)
    new, new_odd = batches(design, N_NEW, True, loadings, rng)
    options = {"loss": design.loss, "random_state": 0, "tol": 1e-6, "feasibility_tol": 1e-4}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator = pf.Parafac2AOADMM(RANK, design.constraints, **options).fit(old)
        own = pf.find_outliers(old, estimator.decomposition_, loss=estimator.diagnostics_.loss)
        later = pf.find_outliers(new, estimator.transform(new), reference=own)
    found = {}
    for name, result, is_odd in ("training", own, old_odd), ("new", later, new_odd):
        # Slices that are named as too short are not promised a rate for T².
        unjudged = [i for each in result.findings for i in each.slices]
        found[f"Q, {name}"] = result.q > result.q_limit
        found[f"T², {name}"] = np.delete(result.t_squared > result.t_squared_limit, unjudged)
        found[f"odd {name}"] = found[f"Q, {name}"][is_odd]
    is_uneven = design.gaps or len(set(design.lengths)) > 1
    odd = np.r_[found.pop("odd training"), found.pop("odd new")]
    return found | ({"Q, odd slices alone": odd} if is_uneven else {})


def rates(design, count, seed=0):
    """The shares of the normal slices, in `count` studies, that are over a 99% limit."""
    studies = [flags(design, [seed, k]) for k in range(count)]
    return {name: np.concatenate([each[name] for each in studies]).mean() for name in studies[0]}


def rows(count):
    for name, design in DESIGNS.items():
        for statement, rate in rates(design, count).items():
            statement = f"false alarm of {statement}"
            yield {"statement": statement, "design": name, "nominal": 0.01, "simulated": rate}
