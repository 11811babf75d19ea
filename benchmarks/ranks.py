"""How often `select_rank` finds the true rank, and what it picks for real data."""

import warnings

import numpy as np

import tensorly_pf2admm as pf

from . import reporting
from .problems import GCMS_WINDOWS, gcms_window, real_problems
from .reporting import timed


def simulated(n_seeds, n_jobs):
    for noise in (0.1, 0.33):
        for rank in range(2, 7):
            runs = []
            for seed in range(n_seeds):
                slices, _ = pf.simulate(1, noise, rank=rank, random_state=seed)
                ranks = range(rank - 1, rank + 3)
                options = {"random_state": seed, "n_jobs": n_jobs, "verbose": False}
                seconds, found = timed(pf.select_rank, slices, ranks, "non_negative", **options)
                runs.append((found.best_rank == rank, *found.replicability[1:3], seconds))
            found, at_rank, above, seconds = np.transpose(runs)
            yield {
                "noise": noise,
                "rank": rank,
                "found": f"{found.sum():.0f} of {n_seeds}",
                "least replicability at it": at_rank.min(),
                "most one above": above.max(),
                "median s": np.median(seconds),
            }


def real(folder, n_jobs):
    for problem in real_problems(folder):
        if problem.name in ("kinetic", "grape", "dryer"):
            options = {"random_state": 0, "n_jobs": n_jobs, "verbose": False}
            seconds, found = timed(
                pf.select_rank, problem.slices, range(1, 6), problem.constraints, **options
            )
            print(f"{problem.name}\n{found}\n", flush=True)
            yield {"data": problem.name, "rank": found.best_rank, "s": seconds}


def windows(folder, n_jobs):
    """A default call on GC-MS windows, and how many splits each rank needed."""
    for first in GCMS_WINDOWS if folder else ():
        options = {"random_state": 0, "n_jobs": n_jobs, "verbose": False}
        slices = gcms_window(folder, first)
        seconds, found = timed(pf.select_rank, slices, range(1, 7), "non_negative", **options)
        yield {
            "first scan": first,
            "rank": found.best_rank,
            "splits at ranks 1 to 6": " ".join(map(str, found.n_splits)),
            "s": seconds,
        }


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--only", default="", help="simulated, real or windows")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    tables = {"simulated": simulated(args.seeds, args.jobs), "real": real(args.data, args.jobs)}
    tables["windows"] = windows(args.data, args.jobs)
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    # A small fit loads the kernels before anything is timed.
    pf.parafac2_aoadmm(pf.simulate(1, random_state=0)[0], 3, "non_negative", random_state=0)
    with reporting.threads(1):
        for name, rows in tables.items():
            if args.only in name:
                reporting.table(list(rows), args.out, f"ranks_{name}")


if __name__ == "__main__":
    main()
