"""What each mechanism buys: default fits with one mechanism at a time left out."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from tqdm import tqdm

import tensorly_pf2admm as pf
from tensorly_pf2admm._fit import searching, task

from . import reporting, uneven
from .problems import paper_problem
from .reliability import real_windows
from .windows import random_windows

WORSE = 5e-3
UNEVEN = "sample x100", "sample x1e4", "column x100", "compound x1e3", "alike spectra"
WITHOUT_RHO_RULE = {
    "Rho from the curvature that is left": {"others_follow": False},
    "A floor on rho in weak slices": {"weak_slice_share": 0},
    "Twice the rho in mode 1": {"evolving_boost": 1},
    "Short duals": {"duals_per_copy": 0},
    "Reviews of the boost": {"window": math.inf},
    "A boost under 1": {"least_boost": 1},
}


def variants():
    """For each mechanism's name, the method and the strategy that lack it."""
    method, strategy = task.METHOD, searching.STRATEGY
    yield "Nothing", method, strategy
    for own in method.accelerations:
        rest = _without(method.accelerations, own)
        yield type(own).__name__, replace(method, accelerations=rest), strategy
    yield "Corrections", replace(method, corrections=None), strategy
    straight = replace(method.corrections.descent, chord_steps=0)
    corrections = replace(method.corrections, descent=straight)
    yield "Chord steps", replace(method, corrections=corrections), strategy
    yield "Corrected guesses", method, replace(strategy, stiff=0)
    for name, change in WITHOUT_RHO_RULE.items():
        yield name, replace(method, rho=replace(method.rho, **change)), strategy
    for field in ("fresh_kinds", "variations"):
        for kind in (kinds := getattr(strategy, field)):
            yield kind.__name__, method, replace(strategy, **{field: _without(kinds, kind)})
    yield "other peaks", method, replace(strategy, moves_peaks=False)
    yield "Boldness", method, replace(strategy, race=replace(strategy.race, boldness=1))


def _without(members, one):
    return tuple(own for own in members if own is not one)


class Case(NamedTuple):
    slices: Any
    rank: int
    constraints: dict
    seed: int


def case_of(problem, seed=0):
    return Case(problem.slices, problem.rank, problem.constraints, seed)


def ill_suited(seed):
    """Noisy data under a constraint that it is far from meeting, where ADMM is least stable."""
    slices, _ = pf.simulate(1 + seed // 3 % 3, 0.33, shape=(12, 50, 20), random_state=seed)
    on_profiles = [pf.Monotone(), pf.Unimodal(), pf.TotalVariation(3)][seed % 3]
    return Case(slices, 3, {0: "non_negative", 1: on_profiles}, seed)


def with_many_minima(folder, count):
    """Two real problems in turn, on which most single starts end too high."""
    windows = real_windows(folder)
    grape = windows["grape, rank 4, unimodal"]._replace(rank=3)
    both = grape, windows["LC-MS 560-640, rank 5, weights"]
    return [case_of(both[seed % 2], seed) for seed in range(count)]


def families(folder, count):
    kinds = [kind for kind in uneven.KINDS if kind in UNEVEN]
    found = {
        "uneven": [case_of(uneven.window(kinds[k % len(kinds)], k)) for k in range(count)],
        "paper": [case_of(paper_problem(setup, 0.33, 1, folder)) for setup in (1, 2, 3)],
        "ill-suited": [ill_suited(seed) for seed in range(count // 2)],
    }
    if folder is not None and (folder / "real").is_dir():
        found["real"] = list(map(case_of, random_windows(folder, seed=2, count=count)))
        found["many minima"] = with_many_minima(folder, count // 2)
    return found


def outcome(problem, n_iter_max, method, strategy):
    with (
        mock.patch.object(task, "METHOD", method),
        mock.patch.object(searching, "STRATEGY", strategy),
    ):
        seconds, (_, found) = reporting.processor_timed(
            pf.parafac2_aoadmm,
            problem.slices,
            problem.rank,
            problem.constraints,
            n_iter_max=n_iter_max,
            random_state=problem.seed,
            return_diagnostics=True,
        )
    return seconds, found.objective, found.converged


def outcomes(problem, n_iter_max, solvers):
    """All solvers take a problem in turn, so that a busy spell of the machine hits them alike."""
    # A short fit loads every kernel before anything is timed.
    outcome(problem, 25, *solvers[0])
    return [outcome(problem, n_iter_max, *solver) for solver in solvers]


def summary(own, whole):
    """The time beside the whole solver's, and how many fits end higher, lower or unconverged."""
    slowdown, excess = (own[:, :2] / whole[:, :2]).T
    counts = np.sum(excess > 1 + WORSE), np.sum(excess < 1 - WORSE), np.sum(own[:, 2] == 0)
    return f"{np.exp(np.log(slowdown).mean()):.2f}x, " + " / ".join(map(str, counts))


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--count", type=int, default=8, help="uneven problems, and real ones")
    parser.add_argument("--n-iter-max", type=int, default=600)
    parser.add_argument("--only", default="", help="run the families whose name holds this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    solvers = {name: solver for name, *solver in variants()}
    rows = [{"left out": name} for name in solvers]
    with reporting.threads(1):
        for key, family in families(args.data, args.count).items():
            if args.only in key:
                found = np.array(
                    [outcomes(p, args.n_iter_max, list(solvers.values())) for p in tqdm(family)]
                )
                for row, own in zip(rows, found.swapaxes(0, 1), strict=True):
                    row[key] = summary(own, found[:, 0])
    reporting.table(rows, args.out, "ablation")


if __name__ == "__main__":
    main()
