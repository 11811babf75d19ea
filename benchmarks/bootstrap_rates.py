"""How often the intervals of `bootstrap` cover the true loadings, and what a resample costs."""

import warnings
from typing import NamedTuple

import numpy as np

import tensorly_pf2admm as pf

ONLY_AMOUNTS = {0: "non_negative"}


class Design(NamedTuple):
    """One of the paper's setups, at rank 3."""

    shape: tuple = (20, 30, 20)
    noise: float = 0.3
    constraints: object = "non_negative"
    setup: int = 1
    gaps: float = 0
    trials: int = 1
    """The slices of each person, whose loadings differ a little from the population's."""


DESIGNS = {
    "20 slices, mode 0 non-negative": Design(constraints=ONLY_AMOUNTS),
    "20 slices, all non-negative": Design(),
    "20 slices, all non-negative, noise 0.05": Design(noise=0.05),
    "20 slices, all non-negative, noise 0.6": Design(noise=0.6),
    "20 slices of smooth peaks, all non-negative": Design((20, 60, 20), setup=2),
    "20 slices, all non-negative, 20% missing": Design(gaps=0.2),
    "60 slices, mode 0 non-negative": Design((60, 30, 20), constraints=ONLY_AMOUNTS),
    "60 slices, all non-negative": Design((60, 30, 20)),
    "10 slices, all non-negative": Design((10, 30, 20)),
    "20 people with 3 trials each, as groups": Design((60, 30, 20), trials=3),
}


def study(design, seed):
    """Slices, their true model, and each slice's person."""
    slices, truth = pf.simulate(design.setup, design.noise, shape=design.shape, random_state=seed)
    rng, people = np.random.default_rng(seed), np.arange(len(slices)) // design.trials
    if design.trials > 1:
        _, (amounts, blueprint, loadings), projections = truth
        own = 0.1 * loadings * rng.standard_normal((people.max() + 1, *loadings.shape))
        slices = slices + np.array(projections) @ blueprint * amounts[:, None] @ own[people].mT
    return np.where(rng.random(slices.shape) < design.gaps, np.nan, slices), truth, people


def covered(design, seed, n_resamples):
    """For each loading that is not zero, whether its interval covers it."""
    slices, truth, people = study(design, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = pf.parafac2_aoadmm(slices, 3, design.constraints, random_state=0)
        options = {"n_resamples": n_resamples, "random_state": seed, "verbose": False}
        found = pf.bootstrap(slices, model, design.constraints, groups=people, **options)
        loadings = pf.align_components(model, truth).factors[2]
    loadings = loadings / np.linalg.norm(loadings, axis=0)
    return ((found.lower <= loadings) & (loadings <= found.upper))[loadings != 0]


def rate(design, count, n_resamples):
    return np.concatenate([covered(design, seed, n_resamples) for seed in range(count)]).mean()


def rows(count, n_resamples):
    for name, design in DESIGNS.items():
        found = rate(design, count, n_resamples)
        statement = "bootstrap interval covers"
        yield {"statement": statement, "design": name, "nominal": 0.95, "simulated": found}


def cost_rows(timed, count=2, n_resamples=100):
    """A resample's time, with its share of all other work, against a default call's."""
    for name in "20 slices, mode 0 non-negative", "20 slices, all non-negative":
        for setup, shape in (1, (20, 30, 20)), (2, (40, 201, 20)), (1, (50, 200, 200)):
            design, seconds = DESIGNS[name]._replace(setup=setup, shape=shape), []
            for seed in range(count):
                arguments = study(design, seed)[0], 3, design.constraints
                # The first of these calls may load the compiled kernels.
                fits = [timed(pf.parafac2_aoadmm, *arguments, random_state=0) for _ in range(3)]
                options = {"n_resamples": n_resamples, "random_state": 0, "verbose": False}
                total, _ = timed(pf.bootstrap, arguments[0], fits[0][1], arguments[2], **options)
                seconds.append([min(each for each, _ in fits), total / n_resamples])
            call, resample = np.mean(seconds, axis=0)
            yield {
                "data": f"setup {setup}, {' x '.join(map(str, shape))}, {name.split(', ')[1]}",
                "default call, ms": 1000 * call,
                "resample, ms": 1000 * resample,
                "ratio": resample / call,
            }
