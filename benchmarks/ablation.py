"""What each mechanism buys: default fits without it, and with its time spent on more starts."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import tensorly_pf2admm as pf
from tensorly_pf2admm._fit import stages
from tensorly_pf2admm._inputs.options import Options
from tensorly_pf2admm._search.strategy import Strategy
from tensorly_pf2admm._solver.method import Method

from . import reporting, uneven
from .reliability import real_windows
from .windows import random_windows

WORSE = 5e-3
UNEVEN = (
    "sample x100",
    "sample x1e4",
    "column x100",
    "column x1e4",
    "compound x1e3",
    "alike spectra",
)


def variants():
    """For each mechanism's name, the method and the strategy that lack it."""
    method, strategy = Method(), Strategy()
    yield "nothing", method, strategy
    for field in dataclasses.fields(method):
        yield field.name, dataclasses.replace(method, **{field.name: False}), strategy
    for field in dataclasses.fields(strategy):
        members = getattr(strategy, field.name)
        if isinstance(members, bool):
            yield field.name, method, dataclasses.replace(strategy, **{field.name: False})
            continue
        for proposer in members:
            rest = tuple(other for other in members if other is not proposer)
            name = f"{proposer.__name__}, {field.name}"
            yield name, method, dataclasses.replace(strategy, **{field.name: rest})


class Case(NamedTuple):
    slices: Any
    rank: int
    constraints: dict
    seed: int
    init: str = "auto"


def case_of(problem, seed=0):
    return Case(problem.slices, problem.rank, problem.constraints, seed)


def ill_suited(seed):
    """Noisy data under a constraint that it is far from meeting, where ADMM is least stable."""
    slices, _ = pf.simulate(1 + seed // 3 % 3, 0.33, shape=(12, 50, 20), random_state=seed)
    on_profiles = [pf.Monotone(), pf.Unimodal(), pf.TotalVariation(3)][seed % 3]
    return Case(slices, 3, {0: "non_negative", 1: on_profiles}, seed)


def known_profiles(seed):
    """Two peaks, of which one has a known entry on its flank, and the other a known zero."""
    rng, rows = np.random.default_rng(seed), np.arange(16)[:, None]
    profiles = np.exp(-0.5 * ((rows - [3.75, 11.25]) / 2) ** 2)
    slices = 10 * profiles * rng.uniform(0.3, 1.5, (6, 1, 2)) @ rng.uniform(size=(2, 9)) ** 2
    slices += 0.2 * np.sqrt(np.mean(slices**2)) * rng.standard_normal(slices.shape)
    known = np.full((16, 2), np.nan)
    known[8, 0], known[0, 1] = 0.3, 0
    return Case(slices, 2, {0: "non_negative", 1: pf.Known(known)}, seed)


def single_start(seed):
    """A penalised fit from one of the paper's random starts, which meets no other start."""
    slices, _ = pf.simulate(1, 0.33, random_state=seed)
    return Case(slices, 3, {0: "non_negative", 2: pf.L1(0.1)}, seed, "random")


def with_many_minima(folder, count):
    """Real problems in turn, on which most single starts end too high."""
    windows = real_windows(folder)
    grape = windows["grape, rank 4, unimodal"]
    problems = grape, grape._replace(rank=3), windows["LC-MS 560-640, rank 5, weights"]
    return [case_of(problems[seed % 3], seed) for seed in range(count)]


def families(folder, count):
    found = {
        "uneven": [case_of(uneven.window(UNEVEN[k % len(UNEVEN)], k), k) for k in range(count)],
        "single start": [single_start(seed) for seed in range(count // 2)],
        "ill-suited": [ill_suited(seed) for seed in range(count // 2)],
        "known profiles": [known_profiles(seed) for seed in range(count)],
    }
    if folder is not None and (folder / "real").is_dir():
        windows = random_windows(folder, seed=3, count=count)
        found["real"] = [case_of(window, seed) for seed, window in enumerate(windows)]
        found["many minima"] = with_many_minima(folder, count // 2)
    return found


def outcome(case, method, strategy, **given):
    estimator = pf.Parafac2AOADMM(
        case.rank, case.constraints, init=case.init, random_state=case.seed, **given
    )
    _, data, options = stages.read(case.slices, None, None, Options.check(**estimator.get_params()))
    seconds, fit = reporting.processor_timed(stages.fit, data, options, (), None, method, strategy)
    return seconds, fit.diagnostics.objective, fit.diagnostics.converged


def outcomes(case, n_iter_max, solvers):
    """All solvers take a problem in turn, so that a busy spell of the machine hits them alike."""
    # A short fit loads every kernel before anything is timed.
    outcome(case, *solvers[0], n_iter_max=25)
    found = [outcome(case, *solver, n_iter_max=n_iter_max) for solver in solvers]
    for k, (solver, (seconds, *_)) in enumerate(zip(solvers, found, strict=True)):
        # A default fit races about 6 + 2 rank starts, which tells how many the saved time buys.
        n_init = 1 + int((found[0][0] / seconds - 1) * (6 + 2 * case.rank))
        if n_init > 1 and found[k][1] > (1 + WORSE) * found[0][1]:
            found[k] = seconds, *outcome(case, *solver, n_iter_max=n_iter_max, n_init=n_init)[1:]
    reseeded = case._replace(seed=case.seed + 1000)
    return [*found, outcome(reseeded, *solvers[0], n_iter_max=n_iter_max)]


def summary(variant, whole):
    """The time beside the whole solver's, and how many fits end higher, lower or unconverged."""
    slowdown, excess = (variant[:, :2] / whole[:, :2]).T
    counts = np.sum(excess > 1 + WORSE), np.sum(excess < 1 - WORSE), np.sum(variant[:, 2] == 0)
    return f"{np.exp(np.log(slowdown).mean()):.1f}x, " + " / ".join(map(str, counts))


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--count", type=int, default=8, help="uneven problems, and real ones")
    parser.add_argument("--n-iter-max", type=int, default=600)
    parser.add_argument("--only", default="", help="run the families whose name holds this text")
    parser.add_argument("--without", nargs="+", help="the mechanisms to measure; by default all")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    solvers = {name: solver for name, *solver in variants()}
    if args.without:
        solvers = {name: solvers[name] for name in ("nothing", *args.without)}
    rows = [{"left out": name} for name in (*solvers, "nothing, with another seed")]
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
