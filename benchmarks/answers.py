"""How right the answers are: areas and spectra against the truth, and the warnings and limits."""

import warnings

import numpy as np
import scipy.optimize
from tqdm import tqdm

import tensorly_pf2admm as pf

from . import amounts, baselines, reporting, shapes
from .problems import Problem, factors_of
from .reporting import processor_timed

PEERS = {
    "TensorLy": baselines.paper_als,
    "MatCoupLy": lambda problem: baselines.matcouply_fit(problem)[0],
    "MatCoupLy, uncoupled": baselines.matcouply_uncoupled,
    "flexible coupling": lambda problem: baselines.flexible_coupling(_padded(problem)),
}


def _padded(problem):
    """Flexible coupling needs whole slices of one length, so it gets zeros for what they lack."""
    length = max(map(len, problem.slices))
    slices = [np.pad(np.nan_to_num(x), ((0, length - len(x)), (0, 0))) for x in problem.slices]
    return problem._replace(slices=np.array(slices))


def errors(known, weights, evolving, loadings):
    """The worst compound's error in area, calibrated through zero, and in its unit spectrum."""
    areas = weights * [profiles.sum(axis=0) for profiles in evolving]
    areas, truth = (own / _norms(own) for own in (areas, known.amounts))
    found, wanted = (areas, truth) if known.spectra is None else (loadings, known.spectra)
    cosines = np.abs((wanted / _norms(wanted)).T @ (found / _norms(found)))
    pairs = scipy.optimize.linear_sum_assignment(cosines, maximize=True)
    least = np.abs(truth.T @ areas)[pairs].min(), cosines[pairs].min()
    of_areas, of_spectra = np.sqrt(1 - np.minimum(least, 1) ** 2)
    return of_areas, np.nan if known.spectra is None else of_spectra


def area_error(known, model):
    return errors(known, *factors_of(model))[0]


def _norms(matrix):
    return np.linalg.norm(matrix, axis=0) + np.finfo(float).tiny


def compare(name, cases, peer_seeds):
    """Geometric means over the cases, of which the peers get only the first few."""
    found = {key: [] for key in ("exact", "auto", "shape", *PEERS)}
    slowdowns, n_exact = [], 0
    for number, known in enumerate(cases):
        problem = Problem(name, known.slices, known.amounts.shape[1])
        (short, (exact, _)), (long, (auto, said)), (longest, (shape, _)) = (
            processor_timed(problem.fit, coupling=coupling) for coupling in (None, "auto", "shape")
        )
        slowdowns.append([long / short, longest / short])
        n_exact += said.coupling is None
        fits = {"exact": factors_of(exact), "auto": factors_of(auto), "shape": factors_of(shape)}
        fits |= {key: peer(problem) for key, peer in PEERS.items() if number < peer_seeds}
        for key, factors in fits.items():
            found[key].append(errors(known, *factors))
    row = {"data": name}
    for key, own in found.items():
        means = np.exp(np.mean(np.log(own), axis=0)) if own else ()
        row[key] = " / ".join(f"{100 * mean:.1f}" for mean in means if np.isfinite(mean))
    row["auto stayed exact"] = f"{n_exact} of {len(cases)}"
    row["shape under 1%"] = f"{np.sum(np.nanmax(found['shape'], axis=1) < 0.01)} of {len(cases)}"
    times = np.median(slowdowns, axis=0)
    return row | {"auto's time over exact": times[0], "shape's": times[1]}


def real_cases(folder):
    if folder is None or not (real := folder / "real").is_dir():
        return
    file = np.load(real / "knoevenagel.npz")
    runs = np.split(file["X_concat"].astype(float), np.cumsum(file["lengths"])[:-1])
    # A longer gradient stretches a peak in time, but the area under it is the amount all the same.
    is_mixture = ~file["is_standard"]
    chosen = {"one gradient": file["gradient_min"] == 0.5, "mixtures of all gradients": is_mixture}
    for name, flags in chosen.items():
        slices = [runs[i] for i in np.flatnonzero(flags)]
        truth = file["concentrations"][flags], file["reference_spectra"]
        yield f"knoevenagel, {name}", shapes.Known(slices, *truth)
    file = np.load(real / "dorrit.npz")
    kept = np.delete(np.arange(len(file["X"])), [1, 2, 3, 4])
    slices = np.where(file["scatter"], np.nan, file["X"][kept].astype(float))
    yield "dorrit", shapes.Known(slices, file["concentrations"][kept], None)
    file = np.load(real / "amino.npz")
    yield "amino", shapes.Known(file["X"], file["concentrations"], None)


def warnings_row(n_seeds):
    def warns(slices, rank=3):
        return "not settled by the data" in Problem("", slices, rank).fit()[1].message

    series = [
        shapes.chromatograms("none", "ultraviolet", s, is_series=True) for s in range(n_seeds)
    ]
    sound = [
        shapes.chromatograms("none", kind, s).slices
        for kind in shapes.SPECTRA
        for s in range(n_seeds)
    ]
    sound += [
        pf.simulate(1, noise, random_state=s)[0] for noise in (0.33, 0.5) for s in range(n_seeds)
    ]
    return {
        "dilution series that warn": f"{sum(warns(own.slices) for own in series)} of {len(series)}",
        "well-posed problems that warn": f"{sum(map(warns, sound))} of {len(sound)}",
    }


def monitored(normal, new, rank, constraints):
    estimator = pf.Parafac2AOADMM(rank, constraints, random_state=0).fit(normal)
    reference = pf.find_outliers(normal, estimator.decomposition_)
    return reference, pf.find_outliers(new, estimator.transform(new), reference=reference)


def outliers_row(folder, n_seeds):
    fresh = []
    for seed in range(n_seeds):
        slices = shapes.chromatograms("none", "mass", seed, count=250).slices
        fresh.append(monitored(slices[:50], slices[50:], 3, "non_negative")[1].flagged)
    row = {"fresh normal slices flagged": f"{np.mean(fresh):.1%}"}
    if folder is None or not (path := folder / "real/etch_machine.npz").exists():
        return row
    file, counts = np.load(path), np.zeros(2, int)
    rows = file["X_concat"][:, 2:]
    wafers = np.split(
        (rows - rows.mean(axis=0)) / rows.std(axis=0), np.cumsum(file["lengths"])[:-1]
    )
    experiments = np.array([name[:3] for name in file["wafer"]])
    for experiment in np.unique(experiments):
        normal, faulty = (
            [wafers[i] for i in np.flatnonzero((experiments == experiment) & flags)]
            for flags in (~file["is_fault"], file["is_fault"])
        )
        counts += [own.flagged.sum() for own in monitored(normal, faulty, 2, {0: "non_negative"})]
    n_faulty = file["is_fault"].sum()
    return row | {
        "faulty wafers flagged": f"{counts[1]} of {n_faulty}",
        "normal wafers flagged": f"{counts[0]} of {len(wafers) - n_faulty}",
    }


def binary_row(n_seeds):
    """Setup 1 gives the odds of a one, with a mean of 2."""
    scores = []
    for seed in range(n_seeds):
        odds, truth = pf.simulate(1, 0, shape=(20, 60, 40), random_state=seed)
        odds = odds.clip(0) * (2 / odds.mean())
        problem = Problem("", np.random.default_rng(seed).random(odds.shape) < odds / (1 + odds), 3)
        models = (problem.fit(loss=loss)[0] for loss in ("squared", "bernoulli"))
        scores.append([pf.factor_match_score(truth, model) for model in models])
    squared, bernoulli = np.transpose(scores)
    return {
        "FMS, least squares": squared.mean(),
        "FMS, Bernoulli": bernoulli.mean(),
        "Bernoulli is better": f"{np.sum(bernoulli > squared)} of {n_seeds}",
    }


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peer-seeds", type=int, default=2)
    parser.add_argument("--only", default="", help="run the tables whose name holds this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(args.seeds)
    cases = [
        (f"{fault}, {kind}", [shapes.chromatograms(fault, kind, seed) for seed in seeds])
        for fault in shapes.FAULTS
        for kind in shapes.SPECTRA
    ]
    cases += [(name, [known]) for name, known in real_cases(args.data)]
    tables = {
        "areas": lambda: [compare(*case, args.peer_seeds) for case in tqdm(cases)],
        "warnings": lambda: [warnings_row(args.seeds)],
        "outliers": lambda: [outliers_row(args.data, args.seeds)],
        "intervals": lambda: list(
            amounts.interval_rows(amounts.real_standards(args.data), args.seeds)
        ),
        "rare": lambda: list(amounts.rare_rows(args.data, args.seeds)),
        "censored": lambda: list(amounts.censored_rows(args.seeds, area_error)),
        "binary": lambda: [binary_row(args.seeds)],
    }
    with reporting.threads(1):
        for name, rows in tables.items():
            if args.only in name:
                reporting.table(rows(), args.out, f"answers_{name}")


if __name__ == "__main__":
    main()
