"""Speed beside MatCoupLy and TensorLy's ALS, in processor time on one thread."""

import statistics
import time

import numpy as np
from tqdm import tqdm

import tensorly_pf2admm as pf

from . import baselines, reporting
from .problems import STRENGTHS, Problem, chromatograms, factors_of, paper_problem, real_problems
from .reporting import processor_timed as timed

REPEATS = 3


def wide_problems():
    return [
        Problem(" x ".join(map(str, shape)), pf.simulate(1, shape=shape, random_state=0)[0], 3)
        for shape in ((20, 50, 3000), (3, 200, 4000))
    ]


def time_to_reach(problem, target, seed):
    """From the call until the model is within 0.1% of `target`, with every gap under 1e-4."""
    reached = []

    def watch(progress):
        if progress.objective <= 1.001 * target and progress.feasibility_gap < 1e-4:
            reached.append(time.process_time())
        return bool(reached)

    start = time.process_time()
    model, _ = problem.fit(callback=watch, random_state=seed)
    is_there = reached and problem.objective(*factors_of(model)) <= 1.001 * target
    return reached[0] - start if is_there else np.inf


def compare(problem):
    peer_time, (factors, peer) = timed(baselines.matcouply_fit, problem)
    target = problem.objective(*factors)
    reach = statistics.median(time_to_reach(problem, target, seed) for seed in range(REPEATS))
    own, als = [], []
    for seed in range(REPEATS):
        own.append(timed(problem.fit, random_state=seed))
        # On the real data, ALS is slow enough to time once.
        if problem.truth is not None or seed == 0:
            als.append(timed(baselines.als, problem, seed)[0])
    times, fits = zip(*own, strict=True)
    worst = max(problem.objective(*factors_of(model)) for model, _ in fits)
    return {
        "problem": problem.name,
        "MatCoupLy, s": peer_time,
        "its iterations": peer.n_iter,
        "ours to its objective, s": reach,
        "ratio": peer_time / reach,
        "ours to convergence, s": statistics.median(times),
        "whole ratio": peer_time / statistics.median(times),
        "our iterations": statistics.median(diagnostics.n_iter for _, diagnostics in fits),
        "converged": all(diagnostics.converged for _, diagnostics in fits),
        "our worst objective against its": f"{worst / target - 1:+.2%}",
        "ALS, s": statistics.median(als),
    }


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    args = parser.parse_args()
    problems = [paper_problem(*key, 1, args.data) for key in STRENGTHS]
    problems += [*real_problems(args.data), *wide_problems(), *chromatograms(args.data)[:4]]
    with reporting.threads(1):
        # A short pass loads every kernel before anything is timed.
        for problem in problems:
            problem.fit(n_iter_max=3, tol=0, init="svd")
        rows = [compare(problem) for problem in tqdm([p for p in problems if args.only in p.name])]
    reporting.table(rows, args.out, "speed")
    for key in ("whole ratio", "ratio"):
        ratios = [row[key] for row in rows]
        mean = statistics.geometric_mean(ratios)
        print(f"The {key}: geometric mean {mean:.0f}, least {min(ratios):.1f}")

    figure, axis = reporting.figure()
    for key in ("MatCoupLy, s", "ALS, s", "ours to convergence, s", "ours to its objective, s"):
        axis.semilogx(
            [row[key] for row in rows], [row["problem"] for row in rows], "o", label=key[:-3]
        )
    axis.set_xlabel("Seconds")
    axis.legend()
    reporting.save(figure, args.out, "speed")


if __name__ == "__main__":
    main()
