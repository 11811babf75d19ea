"""What `torch.compile` would do for the step. It needs a C++ compiler, and takes minutes."""

import statistics
import time
from unittest import mock

import tensorly as tl
import torch
from tqdm import tqdm

from tensorly_pf2admm._solver import driver
from tensorly_pf2admm._solver.state import Plan

from . import reporting
from .problems import large_problem, paper_problem

STEPS = 20
# The host's plan steers the step, and each new plan would compile it again. So this is a best case.
PLAN = Plan(inner_0=5, inner_1=5, inner_2=5, use_residuals=0, ill_conditioned=0)


def time_steps(problem, step):
    """The seconds of a whole short fit, and of its median step."""
    times = []

    def timed_step(solver_problem, state, _):
        start = time.perf_counter()
        state = step(solver_problem, state, PLAN)
        times.append(time.perf_counter() - start)
        return state

    with mock.patch.object(driver, "step", timed_step):
        problem.fit(init="random", tol=0, n_iter_max=STEPS)
    return sum(times), statistics.median(times)


def compare(problem):
    torch.compiler.reset()
    problem, step = (
        problem._replace(slices=torch.tensor(problem.slices)),
        torch.compile(driver.step),
    )
    first = time_steps(problem, step)[0]
    eager, warm = (time_steps(problem, each)[1] for each in (driver.step, step))
    return {
        "problem": problem.name,
        "eager step, ms": 1e3 * eager,
        "compiled step, ms": 1e3 * warm,
        "compiling, s": first - STEPS * warm,
        "steps to break even": (first - STEPS * warm) / (eager - warm) if warm < eager else None,
    }


def main():
    parser = reporting.parser(__doc__, data=True)
    args = parser.parse_args()
    problems = [paper_problem(1, 0.33, 1, args.data), large_problem()]
    tl.set_backend("pytorch")
    torch.set_num_threads(1)
    rows = [compare(problem) for problem in tqdm(problems)]
    reporting.table(rows, args.out, "torch_compile", digits=4)


if __name__ == "__main__":
    main()
