"""The steps that a converged model takes when it is passed as `init`, after a pickle."""

import pickle
import warnings

from . import reporting
from .problems import GCMS_WINDOWS, Problem, gcms_window
from .reporting import processor_timed


def row(first, problem):
    cold_seconds, (model, cold) = processor_timed(problem.fit)
    seconds, (_, resumed) = processor_timed(problem.fit, init=pickle.loads(pickle.dumps(model)))
    return {
        "first scan": first,
        "rank": f"{problem.rank}" + ", unimodal" * problem.unimodal,
        "first fit, steps": cold.n_iter,
        "first fit, s": cold_seconds,
        "resumed, steps": resumed.n_iter,
        "resumed, s": seconds,
        # A tuple of the factors does not remember how its fit ended.
        "from a plain tuple, steps": problem.fit(init=tuple(model))[1].n_iter,
        "change of the objective": resumed.objective / cold.objective - 1,
    }


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--first", type=int, nargs="+", default=GCMS_WINDOWS[2:], help="scans")
    args = parser.parse_args()
    if args.data is None:
        parser.error("this benchmark needs --data")
    warnings.simplefilter("ignore")
    cases = [
        (first, Problem("", gcms_window(args.data, first), rank, unimodal=unimodal))
        for first in args.first
        for rank, unimodal in ((3, False), (5, False), (8, False), (4, True))
    ]
    with reporting.threads(1):
        # A short pass loads every kernel before anything is timed.
        for _, problem in cases:
            problem.fit(n_iter_max=3, tol=0, init="svd")
        reporting.table([row(*case) for case in cases], args.out, "resuming")


if __name__ == "__main__":
    main()
