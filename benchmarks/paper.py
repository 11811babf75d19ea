"""The paper's experiments: factor match scores, and error and score against time."""

import warnings

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import tensorly_pf2admm as pf

from . import baselines, reporting
from .problems import STRENGTHS, as_model, factors_of, paper_problem

BUDGETS = (1, 3, 10, 30, 100, 300, 1000)
METHODS = {
    "AO-ADMM": lambda problem, **options: factors_of(problem.fit(**options)[0]),
    "ALS": baselines.paper_als,
    "Flexible coupling": baselines.flexible_coupling,
}


def score(problem, factors):
    return pf.factor_match_score(problem.truth, as_model(*factors))


def scores(problem, number, baseline_starts):
    result, converged = {}, True
    for name, n_init in (("ours, 5 starts", 5), ("ours, 1 start", 1)):
        model, diagnostics = problem.fit(n_init=n_init, random_state=number)
        result[name] = score(problem, factors_of(model))
        converged &= diagnostics.converged
    unpenalised = problem._replace(ridge=0, smooth=0, total_variation=0)
    for name in ["ALS"] + ["Flexible coupling"] * (1 in problem.non_negative):
        fits = [METHODS[name](problem, seed) for seed in range(baseline_starts)]
        result[name] = score(problem, min(fits, key=lambda fit: unpenalised.objective(*fit)))
    return result, converged


def score_table(args):
    rows = []
    with tqdm(total=len(STRENGTHS) * args.sets, desc="Scores") as bar:
        for key in STRENGTHS:
            results = []
            for number in range(args.sets):
                problem = paper_problem(*key, number, args.data)
                results.append(scores(problem, number, args.baseline_starts))
                bar.update()
            row = {
                "problem": problem.name,
                "converged": f"{sum(r[1] for r in results)}/{args.sets}",
            }
            for name in results[0][0]:
                values = [result[name] for result, _ in results]
                row[name] = f"{np.mean(values):.3f} ± {np.std(values):.3f}"
            rows.append(row)
    reporting.table(rows, args.out, "paper")


def curves(args):
    """Each method is run afresh for each budget of iterations, so that all are timed alike."""
    problems = [paper_problem(1, 0.5, number, args.data) for number in range(min(args.sets, 5))]
    figure, axes = reporting.figure(2, (10, 4))
    for name, method in tqdm(METHODS.items(), desc="Curves"):
        points = np.empty((len(problems), len(BUDGETS), 3))
        for i, j in np.ndindex(*points.shape[:2]):
            problem = problems[i]
            seconds, factors = reporting.timed(method, problem, n_iter_max=BUDGETS[j])
            error = problem.objective(*factors) / problem.squared_norm
            points[i, j] = seconds, error, score(problem, factors)
        seconds, *medians = np.median(points, axis=0).T
        for axis, values, label in zip(axes, medians, ("Relative SSE", "FMS"), strict=True):
            axis.semilogx(seconds, values, "o-", label=name)
            axis.set(xlabel="Seconds", ylabel=label)
    axes[0].legend(title="Setup 1, eta 0.5: medians")
    reporting.save(figure, args.out, "paper")


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--sets", type=int, default=20, help="data sets for each setup")
    parser.add_argument("--baseline-starts", type=int, default=1, help="the paper has 5")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    with threadpool_limits(1):
        score_table(args)
        curves(args)


if __name__ == "__main__":
    main()
