"""How often a default fit is right, wrong with a warning, or wrong in silence."""

import collections
import time
import warnings

import matcouply.decomposition
import numpy as np
from tensorly.decomposition import parafac2
from tqdm import tqdm

import tensorly_pf2admm as pf

from . import reporting
from .baselines import filled
from .problems import factors_of
from .uneven import CONSTRAINTS, KINDS, Window, window

VERDICTS = "right", "wrong, warned", "wrong in silence"


def ours(problem, seed, **options):
    model, diagnostics = pf.parafac2_aoadmm(
        problem.slices,
        problem.rank,
        problem.constraints,
        random_state=seed,
        return_diagnostics=True,
        **options,
    )
    return factors_of(model), diagnostics.converged


def _non_negative_modes(problem):
    return [
        m for m, c in problem.constraints.items() if "non_negative" in np.atleast_1d(c).tolist()
    ]


def by_matcouply(problem, seed):
    """With the hard constraints, and its defaults."""
    slices, mask = filled(problem)
    (_, factors), diagnostics = matcouply.decomposition.parafac2_aoadmm(
        slices,
        problem.rank,
        non_negative=dict.fromkeys(_non_negative_modes(problem), True),
        unimodal={1: True} if problem.constraints_name == "unimodal" else None,
        mask=mask,
        random_state=seed,
        return_errors=True,
    )
    return factors, bool(diagnostics.satisfied_stopping_condition)


def by_tensorly(problem, seed):
    """It cannot constrain mode 1, so its problem is easier. It never says that it failed."""
    slices, mask = filled(problem)
    modes = [mode for mode in _non_negative_modes(problem) if mode != 1]
    model = parafac2(slices, problem.rank, nn_modes=modes, mask=mask, random_state=seed)
    return factors_of(model), True


SOLVERS = {"ours": ours, "MatCoupLy": by_matcouply, "TensorLy": by_tensorly}


def score(solver, problem, factors):
    """What the solver minimises. The peers do not get the penalties."""
    return (problem.objective if solver == "ours" else problem.squared_error)(*factors)


def seeds_for(solver, count, args):
    return range(count if solver == "ours" else min(count, args.peer_seeds))


def attempt(solver, problem, seed):
    """The score, whether it was called converged, and the seconds. A crash is a warning."""
    start = time.process_time()
    try:
        factors, converged = SOLVERS[solver](problem, seed)
        error = score(solver, problem, factors)
    except (np.linalg.LinAlgError, ValueError):
        if solver == "ours":
            raise
        error, converged = np.inf, False
    return error, converged, time.process_time() - start


def row(name, solver, results, limits):
    errors, converged, seconds = np.transpose(results)
    verdicts = np.where(errors <= limits, 0, np.where(converged, 2, 1))
    counts = collections.Counter(verdicts.tolist())
    return (
        {"problems": name, "solver": solver, "fits": len(results)}
        | {verdict: counts[k] for k, verdict in enumerate(VERDICTS)}
        | {
            "converged": int(converged.sum()),
            "worst, over the limit": np.max(errors / limits),
            "median s": np.median(seconds),
        }
    )


def simulated(args):
    """Right means under the truth's score, which the optimum always is."""
    for kind in tqdm([kind for kind in KINDS if args.only in kind], desc="Simulated"):
        for solver in args.solvers:
            problems = [window(kind, seed) for seed in seeds_for(solver, args.seeds, args)]
            results = [attempt(solver, problem, seed) for seed, problem in enumerate(problems)]
            yield row(kind, solver, results, [score(solver, p, p.truth) for p in problems])


def real_windows(folder):
    lcms = np.load(folder / "real/lcms_faahko.npz")["X"].astype(float)
    grape = np.load(folder / "real/hplc_dad_grape.npz")["X"]
    chosen = [
        (480, 600, 10, 1),
        (100, 160, 5, 1),
        (20, 80, 4, 1),
        (240, 320, 6, 1),
        (340, 400, 3, 2),
        (400, 450, 4, 2),
        (560, 640, 5, 0),
    ]
    names = list(CONSTRAINTS)
    problems = {
        f"LC-MS {first}-{end}, rank {rank}, {names[k]}": Window(
            lcms[:, first:end], rank, names[k], None
        )
        for first, end, rank, k in chosen
    }
    for rank, name in (4, "unimodal"), (5, "non-negative"):
        problems[f"grape, rank {rank}, {name}"] = Window(grape, rank, name, None)
    return problems


def real(args):
    """Right means within 0.5% of the best of our 30 starts and of our default fits."""
    chosen = {name: p for name, p in real_windows(args.data).items() if args.only in name}
    for name, problem in tqdm(chosen.items(), desc="Real"):
        results = {
            s: [attempt(s, problem, seed) for seed in seeds_for(s, args.real_seeds, args)]
            for s in args.solvers
        }
        best = problem.squared_error(*ours(problem, 100, n_init=30)[0])
        best = min([best, *(error for error, converged, _ in results.get("ours", []) if converged)])
        for solver, own in results.items():
            yield row(name, solver, own, 1.005 * best)


def _shown(rows):
    """A whole run is long, so each row is printed as it comes."""
    return [tqdm.write(" | ".join(map(str, row.values()))) or row for row in rows]


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--seeds", type=int, default=10, help="for each simulated kind")
    parser.add_argument("--real-seeds", type=int, default=5, help="for each real problem")
    parser.add_argument("--peer-seeds", type=int, default=3, help="the most for a peer")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=list(SOLVERS))
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with reporting.threads(1):
        if args.seeds:
            reporting.table(_shown(simulated(args)), args.out, "reliability")
        if args.data and args.real_seeds:
            reporting.table(_shown(real(args)), args.out, "reliability_real")


if __name__ == "__main__":
    main()
