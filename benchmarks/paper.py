"""The paper's experiments: factor match scores, times, and error and score against time."""

import warnings

import numpy as np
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


def measure(problem, number, baseline_starts):
    """Each method's score, the seconds of our fits and of default ALS, and our convergence."""
    scores, seconds, converged = {}, [], True
    for name, n_init in (("ours, 5 starts", 5), ("ours, 1 start", 1)):
        taken, (model, diagnostics) = reporting.timed(
            problem.fit, n_init=n_init, random_state=number
        )
        scores[name] = score(problem, factors_of(model))
        seconds.append(taken)
        converged &= diagnostics.converged
    seconds.append(reporting.timed(baselines.als, problem, number)[0])
    unpenalised = problem._replace(ridge=0, smooth=0, total_variation=0)
    for name in ["ALS"] + ["Flexible coupling"] * (1 in problem.non_negative):
        fits = [METHODS[name](problem, seed) for seed in range(baseline_starts)]
        scores[name] = score(problem, min(fits, key=lambda fit: unpenalised.objective(*fit)))
    return scores, seconds, converged


def score_row(scores, converged):
    row = {"converged": f"{sum(converged)}/{len(converged)}"}
    for name in scores[0]:
        values = [each[name] for each in scores]
        row[name] = f"{np.mean(values):.3f} ± {np.std(values):.3f}"
    return row


def time_row(seconds):
    five, one, als = np.transpose(seconds)
    return {
        "ours, median s": np.median(one),
        "over ALS, median": np.median(one / als),
        "over ALS, in total": one.sum() / als.sum(),
        "5 starts over 1, median": np.median(five / one),
    }


def tables(args):
    score_rows, time_rows = [], []
    with tqdm(total=len(STRENGTHS) * args.sets, desc="Scores") as bar:
        for key in STRENGTHS:
            results = []
            for number in range(args.sets):
                problem = paper_problem(*key, number, args.data)
                results.append(measure(problem, number, args.baseline_starts))
                bar.update()
            scores, seconds, converged = zip(*results, strict=True)
            score_rows.append({"problem": problem.name} | score_row(scores, converged))
            time_rows.append({"problem": problem.name} | time_row(seconds))
    reporting.table(score_rows, args.out, "paper")
    reporting.table(time_rows, args.out, "paper_times")


def beside_the_papers_algorithm(args):
    """Both get five starts, on the same data sets."""
    rows = []
    for key in tqdm(STRENGTHS, desc="The paper's algorithm"):
        results = []
        for number in range(args.plain_sets):
            problem = paper_problem(*key, number, args.data)
            theirs, (factors, converged) = reporting.processor_timed(
                baselines.papers_algorithm, problem, number
            )
            ours, (model, _) = reporting.processor_timed(problem.fit, n_init=5, random_state=number)
            both = factors, factors_of(model)
            excess = problem.objective(*both[0]) / problem.objective(*both[1]) - 1
            results.append(
                [*(score(problem, own) for own in both), excess, theirs, ours, converged]
            )
        plain, fast, excess, theirs, ours, converged = np.transpose(results)
        rows.append(
            {
                "problem": problem.name,
                "the paper's algorithm, FMS": plain.mean(),
                "ours, FMS": fast.mean(),
                "largest difference": np.abs(plain - fast).max(),
                "its objective over ours, median": f"{np.median(excess):+.2%}",
                "it converged": f"{converged.sum():.0f}/{len(converged)}",
                "its median s": np.median(theirs),
                "our median s": np.median(ours),
            }
        )
        reporting.table(rows, args.out, "papers_algorithm")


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
    parser.add_argument("--plain-sets", type=int, default=5, help="for the paper's algorithm")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    with reporting.threads(1):
        if args.sets:
            tables(args)
            curves(args)
        if args.plain_sets:
            beside_the_papers_algorithm(args)


if __name__ == "__main__":
    main()
