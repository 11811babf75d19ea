"""What each mechanism buys: default fits with one mechanism at a time left out."""

import math
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
from tqdm import tqdm

import tensorly_pf2admm as pf
from tensorly_pf2admm._fit import searching, task

from . import reporting, uneven
from .problems import paper_problem
from .windows import random_windows

WORSE = 5e-3
UNEVEN = "sample x100", "sample x1e4", "column x100", "compound x1e3"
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
    for name, change in WITHOUT_RHO_RULE.items():
        yield name, replace(method, rho=replace(method.rho, **change)), strategy
    for field in ("fresh_kinds", "variations"):
        for kind in (kinds := getattr(strategy, field)):
            yield kind.__name__, method, replace(strategy, **{field: _without(kinds, kind)})
    yield "other peaks", method, replace(strategy, moves_peaks=False)


def _without(members, one):
    return tuple(own for own in members if own is not one)


def families(folder, count):
    kinds = [kind for kind in uneven.KINDS if kind in UNEVEN]
    found = {
        "uneven": [uneven.window(kinds[k % len(kinds)], k) for k in range(count)],
        "paper": [paper_problem(setup, 0.33, 1, folder) for setup in (1, 2, 3)],
    }
    if folder is not None and (folder / "real").is_dir():
        found["real"] = random_windows(folder, seed=2, count=count)
    return found


def outcome(problem, n_iter_max):
    seconds, (_, found) = reporting.processor_timed(
        pf.parafac2_aoadmm,
        problem.slices,
        problem.rank,
        problem.constraints,
        n_iter_max=n_iter_max,
        random_state=0,
        return_diagnostics=True,
    )
    return seconds, found.objective, found.converged


def summary(own, whole):
    """The time beside the whole solver's, and how many fits end higher, lower or unconverged."""
    slowdown, excess = (own[:, :2] / whole[:, :2]).T
    counts = np.sum(excess > 1 + WORSE), np.sum(excess < 1 - WORSE), np.sum(own[:, 2] == 0)
    return f"{np.exp(np.log(slowdown).mean()):.1f}x, " + " / ".join(map(str, counts))


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--count", type=int, default=8, help="uneven problems, and real ones")
    parser.add_argument("--n-iter-max", type=int, default=600)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    problems, rows, whole = families(args.data, args.count), [], None
    with reporting.threads(1):
        # A short pass loads every kernel before anything is timed.
        for family in problems.values():
            for problem in family:
                outcome(problem, 25)
        for name, method, strategy in tqdm(list(variants())):
            with (
                mock.patch.object(task, "METHOD", method),
                mock.patch.object(searching, "STRATEGY", strategy),
            ):
                found = {
                    key: np.array([outcome(problem, args.n_iter_max) for problem in family])
                    for key, family in problems.items()
                }
            whole = whole or found
            rows.append(
                {"left out": name} | {key: summary(found[key], whole[key]) for key in found}
            )
            tqdm.write(" | ".join(rows[-1].values()))
    reporting.table(rows, args.out, "ablation")


if __name__ == "__main__":
    main()
